//! Runs the C programs in `interception/` under the preloaded library, with no instance.
//!
//! A mount path then fails with `ENOTCONN`, which shows that a call was caught.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const LIBRARY: &str = env!("FAASFS_LIBRARY");

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{errors}", output.status);
}

/// A folder with one compiled program, and the library `shapes.so`.
struct Program(TempDir);

impl Program {
    fn build(name: &str, flags: &[&str]) -> Self {
        let program = Self(tempfile::tempdir().unwrap());
        let source = |name| Path::new("tests/interception").join(name).with_extension("c");
        let compiler = |output: &str| {
            let mut command = Command::new("cc");
            command.args(["-O2", "-Wall", "-Wextra", "-Werror", "-fexceptions", "-pthread", "-o"]);
            command.arg(program.0.path().join(output)).arg(source("shapes"));
            command
        };
        succeed(compiler("shapes.so").args(["-shared", "-fPIC"]));
        succeed(
            compiler("program").args(["-rdynamic", "-Wl,-z,now"]).arg(source(name)).args(flags),
        );
        program
    }

    fn command(&self, case: &str) -> Command {
        let mut command = Command::new(self.0.path().join("program"));
        command.arg(case).env_clear().current_dir(&self.0);
        command
    }

    fn passes(&self, case: &str) {
        succeed(self.command(case).env("LD_PRELOAD", LIBRARY));
    }

    fn passes_with_and_without_the_library(&self, case: &str) {
        succeed(&mut self.command(case));
        self.passes(case);
    }
}

#[test]
fn calls_are_caught_wherever_they_are_made() {
    let program = Program::build("sites", &[]);
    for case in ["from_libc", "from_loader", "from_program", "from_reloaded_library"] {
        program.passes(case);
        assert!(!program.command(case).output().unwrap().status.success());
    }
}

#[test]
fn a_program_at_a_fixed_address_is_patched() {
    Program::build("sites", &["-no-pie", "-Wl,--build-id=none"]).passes("from_program");
}

#[test]
fn a_caught_call_disturbs_neither_registers_nor_unwinders() {
    let program = Program::build("sites", &[]);
    program.passes("registers_survive");
    program.passes("unwinds_from_every_instruction");
}

#[test]
fn the_library_may_be_loaded_twice_or_by_a_relative_path() {
    let program = Program::build("sites", &[]);
    std::fs::copy(LIBRARY, program.0.path().join("copy.so")).unwrap();
    for preload in ["./copy.so", &format!("{LIBRARY} ./copy.so"), &format!("./copy.so {LIBRARY}")] {
        succeed(program.command("from_program").env("LD_PRELOAD", preload));
    }
}

#[test]
fn as_an_auditor_it_catches_the_search_for_the_programs_own_libraries() {
    let program = Program::build("sites", &[]);
    for case in ["from_libc", "from_program", "from_reloaded_library"] {
        succeed(program.command(case).envs([("LD_AUDIT", LIBRARY), ("LD_PRELOAD", LIBRARY)]));
    }
    // The program needs a library that is named by a path on the mount.
    let needed = program.0.path().join("needed.so");
    let soname = "-Wl,-soname,/mnt/faasfs/needed.so";
    succeed(Command::new("cc").args(["-shared", soname, "-xc", "/dev/null", "-o"]).arg(&needed));
    let needy = Program::build("sites", &["-Wl,--no-as-needed", needed.to_str().unwrap()]);
    let output = needy.command("from_libc").env("LD_AUDIT", LIBRARY).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    // The loader has words for only a few errors.
    assert!(errors.contains(&format!("Error {}", libc::ENOTCONN)), "{errors}");
}

#[test]
fn threads_signals_and_children_work_through_patched_sites() {
    let program = Program::build("threads", &[]);
    program.passes_with_and_without_the_library("blocked_calls_are_cancelled");
    program.passes_with_and_without_the_library("cancellation_is_never_lost");
    program.passes_with_and_without_the_library("interrupted_call_restarts");
    program.passes("children_stay_patched");
}

#[test]
fn faults_behave_as_without_the_library() {
    let program = Program::build("faults", &[]);
    program.passes_with_and_without_the_library("bad_addresses_give_efault");
    program.passes_with_and_without_the_library("handlers_get_their_faults");
    program.passes_with_and_without_the_library("overflow_uses_the_alternate_stack");
    program.passes_with_and_without_the_library("default_and_ignored_signals");
    program.passes_with_and_without_the_library("ignored_signal_survives_exec");
    program.passes_with_and_without_the_library("vfork_child_has_its_own_handlers");
}

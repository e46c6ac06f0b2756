//! Random sequences of system calls give the same results on the mount as on a disk.
//!
//! A sequence is text, one call a line, cut into runs by a line that says how the calls before it
//! take effect: `commit`, `autocommit` or `abort`. This test binary runs itself to interpret each
//! run. The disk imitates an abort by starting afresh and repeating what was committed.
//! `SEQUENCE_SEEDS=100..5000` tries other seeds.

mod arguments;
mod generate;
mod interpret;
mod kernel;
mod observe;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::sandbox::{Drive, Sandbox};

const SEEDS: Range<u64> = 0..24;
const SHRINK_ATTEMPTS: usize = 300;

/// Runs only when this binary is started as the interpreter, and so before the test harness.
#[allow(unsafe_code)]
#[used]
#[unsafe(link_section = ".init_array")]
static INTERPRETER: extern "C" fn() = interpret::run_if_asked;

struct Bench {
    sandbox: Sandbox,
    interpreter: PathBuf,
    /// As long as the mount's path, so that absolute symlinks have the same size.
    disk: PathBuf,
    volumes: usize,
    /// How often each call has succeeded on the disk.
    successes: BTreeMap<String, usize>,
}

impl Bench {
    fn new(sandbox: Sandbox) -> Bench {
        let interpreter = sandbox.work.join("interpreter");
        // Another user may be unable to reach the original.
        Command::new("cp").arg(env::current_exe().unwrap()).arg(&interpreter).succeeds();
        let disk = sandbox.root.join("dsk/faasfs");
        Bench { sandbox, interpreter, disk, volumes: 0, successes: BTreeMap::new() }
    }

    fn interpret(&self, mut command: Command, root: &Path, calls: &[String]) -> Vec<String> {
        let file = self.sandbox.work.join("calls");
        fs::write(&file, calls.join("\n")).unwrap();
        let finished =
            command.env("SEQUENCE_FILE", file).env("SEQUENCE_ROOT", root).start().finish();
        let ending = format!("{} {:?}", finished.status, finished.stderr);
        finished.stdout.lines().map(String::from).chain([ending]).collect()
    }

    fn on_disk(&self, calls: &[String]) -> Vec<String> {
        let lines = self.interpret(self.sandbox.command(&self.interpreter), &self.disk, calls);
        assert!(lines.last().unwrap().ends_with(" \"\""), "the interpreter failed: {lines:#?}");
        lines
    }

    fn on_mount(&self, cache: &str, calls: &[String]) -> Vec<String> {
        let volume = format!("v{}", self.volumes);
        let mut command = self.sandbox.faasfs(&["run", "--volume", &volume, "--cache-size", cache]);
        if calls.last().is_some_and(|call| call == "autocommit") {
            command.arg("--autocommit");
        }
        command.args(["--retries", "0", "--timeout", "60", "--"]).arg(&self.interpreter);
        self.interpret(command, &self.sandbox.mount, calls)
    }

    fn empty_the_disk(&self) {
        let script = "umask 022; mkdir -p $0; chmod -R u+rwx $0; rm -r $0; mkdir $0";
        self.sandbox.shell(script).arg(&self.disk).succeeds();
    }

    fn first_difference(&mut self, cache: &str, sequence: &[String]) -> Option<String> {
        self.volumes += 1;
        self.empty_the_disk();
        let mut committed = Vec::new();
        // A last, empty transaction shows what the one before it left.
        for calls in sequence.split_inclusive(|call| is_boundary(call)).chain([&[][..]]) {
            let (expected, actual) = (self.on_disk(calls), self.on_mount(cache, calls));
            if let Some((disk, mount)) = expected.iter().zip(&actual).find(|(a, b)| a != b) {
                return Some(format!("disk:  {disk}\nmount: {mount}"));
            }
            for (call, _) in expected.iter().filter_map(|line| line.split_once(" = ok")) {
                *self.successes.entry(call.split(' ').next().unwrap().into()).or_default() += 1;
            }
            if calls.last().is_some_and(|call| call == "abort") {
                self.empty_the_disk();
                committed.iter().for_each(|calls: &&[String]| drop(self.on_disk(calls)));
            } else {
                committed.push(calls);
            }
        }
        None
    }

    /// Fails the test with as short a sequence as can be found.
    fn check(&mut self, name: &str, cache: &str, mut sequence: Vec<String>) {
        let Some(mut difference) = self.first_difference(cache, &sequence) else { return };
        eprintln!("{name} differs, and is being shortened:\n{difference}");
        let (mut stride, mut at) = (sequence.len().div_ceil(2), 0);
        for _ in 0..SHRINK_ATTEMPTS {
            if at >= sequence.len() && stride == 1 {
                break;
            } else if at >= sequence.len() {
                (stride, at) = (stride.div_ceil(2), 0);
            }
            let shorter = [&sequence[..at], &sequence[sequence.len().min(at + stride)..]].concat();
            match self.first_difference(cache, &shorter) {
                Some(found) => (sequence, difference) = (shorter, found),
                None => at += stride,
            }
        }
        panic!("{name}, with a cache of {cache}:\n{}\n{difference}", sequence.join("\n"));
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        // Otherwise an ordinary user could not delete the sandbox.
        let _ = self.sandbox.command("chmod").args(["-Rf", "u+rwx"]).arg(&self.disk).status();
    }
}

fn is_boundary(call: &str) -> bool {
    matches!(call, "commit" | "autocommit" | "abort")
}

fn seeds() -> Range<u64> {
    let Ok(range) = env::var("SEQUENCE_SEEDS") else { return SEEDS };
    let (start, end) = range.split_once("..").expect("SEQUENCE_SEEDS is START..END");
    start.parse().unwrap()..end.parse().unwrap()
}

fn check_seeds(sandbox: Sandbox, parity: u64) {
    let mut bench = Bench::new(sandbox);
    for seed in seeds().filter(|seed| seed % 2 == parity) {
        let cache = if seed / 2 % 2 == 0 { "256K" } else { "256M" };
        bench.check(&format!("seed {seed}"), cache, generate::sequence(seed));
    }
    if seeds().count() >= SEEDS.count() {
        for call in arguments::call_names().chain(interpret::COMPOSITE_CALLS) {
            assert!(
                bench.successes.contains_key(call),
                "{call} never succeeded: {:?}",
                bench.successes
            );
        }
    }
}

#[test]
fn as_the_user_who_runs_the_tests() {
    check_seeds(Sandbox::new(), 0);
}

#[test]
fn without_privileges() {
    check_seeds(Sandbox::unprivileged(), 1);
}

#[test]
fn that_once_differed() {
    for sandbox in [Sandbox::new(), Sandbox::unprivileged()] {
        let mut bench = Bench::new(sandbox);
        for case in include_str!("sequences/regressions.txt").split("\n\n") {
            let (title, calls) = case.split_once('\n').unwrap();
            bench.check(title, "256K", calls.lines().map(String::from).collect());
        }
    }
}

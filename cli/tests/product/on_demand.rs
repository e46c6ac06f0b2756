//! The backend that `--store DIR` starts.

use std::fs;
use std::os::unix::net::UnixListener;

use nix::sys::signal::{Signal, kill};
use nix::unistd::getsid;

use crate::sandbox::{Drive, Sandbox, is_alive, wait_until};

const NEVER_IDLE: (&str, &str) = ("FAASFS_BACKEND_IDLE", "1h");

fn starts(sandbox: &Sandbox) -> usize {
    fs::read_to_string(sandbox.store.join("backend.log")).unwrap().matches("listening on").count()
}

#[test]
fn simultaneous_runs_share_one_backend() {
    let sandbox = Sandbox::new();
    let start = |n| sandbox.run(&format!("touch $M/{n}")).envs([NEVER_IDLE]).start();
    for run in (0..24).map(start).collect::<Vec<_>>() {
        run.succeeds();
    }
    assert_eq!(sandbox.listing().lines().count(), 24);
    assert_eq!(starts(&sandbox), 1);
}

#[test]
fn the_backend_holds_nothing_of_its_starters() {
    let sandbox = Sandbox::new();
    let script = "echo | faasfs run -- true 7> held 8>&1";
    sandbox.shell(script).envs([NEVER_IDLE]).env("LD_PRELOAD", "libc.so.6").succeeds();
    let backend = sandbox.backend().unwrap();
    assert_eq!(getsid(Some(backend)), Ok(backend));
    let script = format!("cd /proc/{backend}; readlink cwd fd/* || true; cat maps environ");
    let state = sandbox.shell(&script).succeeds();
    assert!(state.starts_with("/\n"), "{state}");
    for held in ["/held", "libfaasfs", "LD_PRELOAD"] {
        assert!(!state.contains(held), "{held} in {state}");
    }
}

#[test]
fn the_backend_outlasts_a_slow_run_and_then_leaves() {
    let sandbox = Sandbox::new();
    let mut run = sandbox.run("sleep 0.5; touch $M/f; pause running");
    let run = run.env("FAASFS_BACKEND_IDLE", "10ms").start();
    sandbox.reached("running");
    let backend = sandbox.backend().unwrap();
    sandbox.release("running");
    run.succeeds();
    wait_until("the backend leaves", || !is_alive(backend));
    assert_eq!(starts(&sandbox), 1);
    assert!(!sandbox.store.join("backend.sock").exists());
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn runs_that_race_with_a_leaving_backend_start_another() {
    let sandbox = Sandbox::new();
    let script = "for n in $(seq 15); do faasfs run -- touch $M/$$-$n; sleep 0.0$((n % 10)); done";
    let start = |_| sandbox.shell(script).env("FAASFS_BACKEND_IDLE", "0").start();
    for shell in (0..2).map(start).collect::<Vec<_>>() {
        shell.succeeds();
    }
    assert_eq!(sandbox.listing().lines().count(), 30);
    assert!(starts(&sandbox) > 1);
}

#[test]
fn a_long_path_works() {
    let mut sandbox = Sandbox::new();
    sandbox.store = sandbox.root.join("a long name ".repeat(20)).join("é".repeat(100));
    sandbox.run("touch $M/f").succeeds();
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn a_stale_socket_is_replaced() {
    let sandbox = Sandbox::new();
    fs::create_dir(&sandbox.store).unwrap();
    drop(UnixListener::bind(sandbox.store.join("backend.sock")).unwrap());
    sandbox.run("touch $M/f").envs([NEVER_IDLE]).succeeds();

    kill(sandbox.backend().unwrap(), Signal::SIGKILL).unwrap();
    wait_until("the backend is dead", || sandbox.backend().is_none());
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn the_store_and_its_socket_are_private() {
    let sandbox = Sandbox::new();
    sandbox.shell("umask 0; faasfs run -- touch $M/f").envs([NEVER_IDLE]).succeeds();
    let script = "cd $FAASFS_STORE; stat -c %a . backend.* FORMAT data";
    let modes = sandbox.shell(script).succeeds();
    assert!(modes.lines().all(|mode| mode.ends_with("00")), "{modes}");
}

#[test]
fn deleting_the_store_ends_its_backend() {
    let sandbox = Sandbox::new();
    sandbox.run("touch $M/old").envs([NEVER_IDLE]).succeeds();
    let backend = sandbox.backend().unwrap();
    fs::remove_dir_all(&sandbox.store).unwrap();
    sandbox.run("touch $M/new").succeeds();
    wait_until("the old backend leaves", || !is_alive(backend));
    assert_eq!(sandbox.listing(), "new\n");
}

//! Signals, terminals and `--timeout`.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use crate::sandbox::{Drive, Sandbox, is_alive, wait_until};

#[test]
fn a_signal_reaches_the_tree_and_aborts() {
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT] {
        let sandbox = Sandbox::new();
        let run = sandbox.run("ulimit -c 0; touch $M/f; bash -ec 'pause child'; true").start();
        let child = sandbox.reached("child");
        run.signal(signal);
        let status = run.finish().status;
        match signal {
            Signal::SIGINT => assert_eq!(status.signal(), Some(libc::SIGINT)),
            _ => assert_eq!(status.code(), Some(128 + signal as i32)),
        }
        assert!(!is_alive(child));
        assert_eq!(sandbox.listing(), "");
    }
}

#[test]
fn handling_the_signal_does_not_save_the_transaction() {
    for (handler, status, output) in
        [("echo bye; exit 0", 143, "bye\n"), ("echo bye; exit 9", 9, "bye\n"), ("", 143, "")]
    {
        let sandbox = Sandbox::new();
        let script = format!("set +e; trap '{handler}' TERM; touch $M/f; pause running");
        let run = sandbox.run(&script).start();
        sandbox.reached("running");
        run.signal(Signal::SIGTERM);
        assert_eq!(run.fails(status, ""), output);
        assert_eq!(sandbox.listing(), "");
    }
}

#[test]
fn signals_that_the_caller_ignores_stay_ignored() {
    let sandbox = Sandbox::new();
    let script = "trap '' HUP CHLD; exec faasfs run -- bash -c 'touch $M/f; pause running'";
    let run = sandbox.shell(script).start();
    sandbox.reached("running");
    run.signal(Signal::SIGHUP);
    sandbox.release("running");
    run.succeeds();
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn the_command_inherits_the_callers_mask_group_and_descriptors() {
    let script = "state=(grep -E '^(SigBlk|NSpgid|NSsid|Umask)' /proc/self/status)
        cmp <(\"${state[@]}\") <(faasfs run -- \"${state[@]}\")
        faasfs run -- sh -c 'echo passed >&7' 7>&1";
    assert_eq!(Sandbox::new().shell(script).succeeds(), "passed\n");
}

#[test]
fn a_time_out_kills_the_whole_tree_and_leaves_nothing() {
    let sandbox = Sandbox::new();
    let script = "trap '' TERM; touch $M/f; echo partial
        (pause child) &
        ( (pause orphan) & )
        (set -m; (pause own-group) & )
        pause main";
    let run =
        sandbox.run_with(&["--timeout", "5s"], script).env("FAASFS_BACKEND_IDLE", "1h").start();
    let tree = ["child", "orphan", "own-group", "main"].map(|name| sandbox.reached(name));
    let backend = sandbox.backend().unwrap();
    assert_eq!(run.fails(124, "timed out after 5s"), "partial\n");
    assert!(!tree.into_iter().any(is_alive));
    assert!(is_alive(backend), "the backend is a child of the run, but no part of its tree");
    assert_eq!(sandbox.listing(), "");
}

#[test]
#[ignore = "needs setsid; run scripts/test"]
fn a_time_out_kills_a_daemon() {
    let sandbox = Sandbox::new();
    let script = "setsid --fork bash -c 'pause daemon' > /dev/null 2>&1; pause main";
    let run = sandbox.run_with(&["--timeout", "5"], script).start();
    let daemon = sandbox.reached("daemon");
    run.fails(124, "timed out");
    assert!(!is_alive(daemon));
}

#[test]
fn a_time_out_spares_children_that_the_caller_left_behind() {
    let sandbox = Sandbox::new();
    let script = "(pause bystander) & exec faasfs run --timeout 0.3 -- sleep 600";
    let run = sandbox.shell(script).start();
    let bystander = sandbox.reached("bystander");
    assert_eq!(run.exited().code(), Some(124));
    assert!(is_alive(bystander));
}

#[test]
fn the_time_out_covers_all_attempts_together() {
    let sandbox = Sandbox::new();
    // Either attempt alone would fit.
    let script = "count_attempt; sleep 3; if ((attempt == 1)); then contend first; fi";
    let run = sandbox.run_with(&["--timeout", "5.9"], script).start();
    sandbox.defeat("first");
    run.fails(124, "timed out");
}

#[test]
#[ignore = "needs script; run scripts/test"]
fn a_terminal_is_passed_through_and_ctrl_c_is_the_commands_to_handle() {
    for (handler, status, files) in [("reach interrupted", 0, "typed\n"), ("-", 130, "")] {
        let sandbox = Sandbox::new();
        let command = format!(
            "test -t 0 -a -t 1 || exit 9; trap '{handler}' INT
            read name; touch $M/$name; echo asking; pause running"
        );
        let (keys, mut keyboard) = std::io::pipe().unwrap();
        let mut terminal = sandbox.command("script");
        terminal.args(["-qec", "exec faasfs run -- bash -c \"$COMMAND\"", "/dev/null"]);
        let terminal = terminal.env("COMMAND", command).stdin(keys).start();
        keyboard.write_all(b"typed\n").unwrap();
        wait_until("the output appears", || terminal.stdout().contains("asking"));
        sandbox.reached("running");
        keyboard.write_all(b"\x03").unwrap();
        if status == 0 {
            sandbox.reached("interrupted");
            sandbox.release("running");
        }
        terminal.fails(status, "");
        assert_eq!(sandbox.listing(), files);
    }
}

//! Standard output is held until the transaction ends, and only the last attempt's is shown.

use crate::sandbox::{Drive, Sandbox, wait_until};

#[test]
fn only_the_last_attempts_output_is_shown() {
    let sandbox = Sandbox::new();
    let script = "count_attempt; echo out$attempt; echo err$attempt >&2; contend $attempt";
    let run = sandbox.run(script).start();
    sandbox.defeat("1");
    sandbox.reached("2");
    assert_eq!(run.stdout(), "");
    sandbox.release("2");
    assert_eq!(run.fails(0, "err1\nerr2\n"), "out2\n");
}

#[test]
fn large_output_spills_and_arrives_whole() {
    let sandbox = Sandbox::new();
    let script = "TMPDIR=$M/tmp faasfs run -- bash -ec 'seq 2000000; contend first' > held
        seq 2000000 | cmp - held";
    let shell = sandbox.shell(script).start();
    sandbox.defeat("first");
    shell.succeeds();
}

#[test]
fn without_retries_output_streams_directly() {
    let sandbox = Sandbox::new();
    let run = sandbox.run_with(&["--retries", "0"], "echo early; pause running").start();
    wait_until("the output appears", || run.stdout() == "early\n");
    sandbox.release("running");
    run.succeeds();
}

#[test]
fn a_straggler_that_floods_the_pipe_does_not_hold_the_run() {
    let script = "faasfs run -- sh -c 'echo first; yes & touch $M/f' > held; head -1 held";
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.shell(script).succeeds(), "first\n");
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn output_that_cannot_be_held_aborts() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir tmp").succeeds();
    let mut run = sandbox.run("rm -r tmp; touch $M/f; head -c 1048577 /dev/zero");
    run.env("TMPDIR", sandbox.work.join("tmp")).fails(125, "cannot hold the command's output");
    assert_eq!(sandbox.listing(), "");
}

#[test]
fn a_reader_that_stops_early_does_not_change_the_outcome() {
    let sandbox = Sandbox::new();
    let script = "set -o pipefail; faasfs run -- sh -c 'touch $M/f; seq 1000000' | head -1";
    assert_eq!(sandbox.shell(script).succeeds(), "1\n");
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn endless_output_for_a_reader_that_left_ends_in_sigpipe() {
    let script = "ulimit -f 1000000; set -o pipefail; faasfs run -- yes | true";
    Sandbox::new().shell(script).fails(141, "");
}

#[test]
fn output_lost_after_the_commit_is_reported_as_such() {
    let sandbox = Sandbox::new();
    let script = "faasfs run -- sh -c 'touch $M/f; echo lost' > /dev/full";
    sandbox.shell(script).fails(74, "committed, but its output is lost");
    assert_eq!(sandbox.listing(), "f\n");
}

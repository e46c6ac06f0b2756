//! Standard input: a re-run sees the same bytes, and what CMD leaves unread is not lost.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use crate::sandbox::{Drive, Sandbox};

#[test]
fn a_rerun_sees_the_same_input_and_the_rest_remains() {
    for source in ["exec < lines", "exec < <(cat lines)"] {
        let sandbox = Sandbox::new();
        let script = format!(
            "seq 5 > lines; {source}; read skipped
            faasfs run -- bash -ec 'read a; read b; echo $a$b >> seen; contend first'
            cat seen -"
        );
        let shell = sandbox.shell(&script).start();
        sandbox.defeat("first");
        assert_eq!(shell.succeeds(), "23\n23\n4\n5\n", "{source}");
    }
}

#[test]
fn a_socket_is_replayed_too() {
    let sandbox = Sandbox::new();
    let (mut ours, mut theirs) = UnixStream::pair().unwrap();
    ours.write_all(b"one\ntwo\n").unwrap();
    let stdin = OwnedFd::from(theirs.try_clone().unwrap());
    let run = sandbox.run("read line; contend first; echo $line").stdin(stdin).start();
    sandbox.defeat("first");
    assert_eq!(run.succeeds(), "one\n");
    ours.shutdown(Shutdown::Write).unwrap();
    let mut rest = String::new();
    theirs.read_to_string(&mut rest).unwrap();
    assert_eq!(rest, "two\n");
}

#[test]
fn a_rerun_may_read_far_past_the_first_attempt() {
    let sandbox = Sandbox::new();
    let script = "seq 2000000 | faasfs run -- bash -ec '
            count_attempt
            if ((attempt == 1)); then head -c 5M > /dev/null; contend first; else cksum; fi'
        seq 2000000 | cksum";
    let shell = sandbox.shell(script).start();
    sandbox.defeat("first");
    let sums = shell.succeeds();
    let (replayed, expected) = sums.split_once('\n').unwrap();
    assert_eq!(replayed, expected.trim_end());
}

#[test]
fn runs_can_take_turns_on_one_pipe() {
    let script = "while read x; do faasfs run -- true; echo $x; done < <(seq 3)
        seq 1000000 | { for n in 1 2 3; do faasfs run -- head -c 1234567; done; cat; } > pieces
        seq 1000000 | cmp - pieces";
    assert_eq!(Sandbox::new().shell(script).succeeds(), "1\n2\n3\n");
}

#[test]
fn input_that_never_ends_is_not_waited_for() {
    let sandbox = Sandbox::new();
    let (reader, _kept_open) = std::io::pipe().unwrap();
    assert_eq!(sandbox.run("echo done").stdin(reader).succeeds(), "done\n");
    assert_eq!(sandbox.shell("yes | faasfs run -- head -1").succeeds(), "y\n");
}

#[test]
fn input_that_cannot_be_recorded_aborts() {
    let sandbox = Sandbox::new();
    let script = "mkdir tmp; export TMPDIR=$W/tmp
        head -c 3M /dev/zero | faasfs run -- sh -ec 'rm -r tmp; cat > $M/f'";
    sandbox.shell(script).fails(125, "cannot relay standard input");
    assert_eq!(sandbox.listing(), "");
}

#[test]
fn a_pipe_named_in_the_arguments_prevents_a_rerun() {
    let sandbox = Sandbox::new();
    let script = "faasfs run -- bash -ec 'cat $0 > $M/copy; contend first' <(echo once)";
    let shell = sandbox.shell(script).start();
    sandbox.defeat("first");
    shell.fails(75, "cannot be rewound");
    assert_eq!(sandbox.listing(), "contended\n");
}

#[test]
fn closed_standard_streams_work() {
    let sandbox = Sandbox::new();
    sandbox
        .shell("faasfs run -- sh -ec 'cat; echo lost; echo kept > $M/f' <&- >&- 2>&-")
        .succeeds();
    assert_eq!(sandbox.run("cat $M/f").succeeds(), "kept\n");
}

//! `--autocommit`, and explicit transactions by the control file, the subcommands and the header.

use std::{fs, thread};

use nix::sys::signal::Signal;

use crate::sandbox::{Drive, INCLUDE, Sandbox, Server, wait_until};

#[test]
fn each_call_commits_by_itself_and_output_streams() {
    let sandbox = Sandbox::new();
    let script = "echo 1 > $M/f; echo written; pause running; cat $M/g; exit 3";
    let run = sandbox.run(script).env("FAASFS_AUTOCOMMIT", "true").start();
    wait_until("the output appears", || run.stdout() == "written\n");
    sandbox.run("cp $M/f $M/g").succeeds();
    sandbox.release("running");
    assert_eq!(run.fails(3, ""), "written\n1\n");

    let mut overridden = sandbox.run_with(&["--autocommit=no"], "rm $M/f; exit 3");
    overridden.env("FAASFS_AUTOCOMMIT", "1").fails(3, "");
    assert_eq!(sandbox.listing(), "f\ng\n");
}

#[test]
fn messages_do_not_claim_that_nothing_was_committed() {
    let sandbox = Sandbox::new();
    let timed_out =
        sandbox.run_with(&["--autocommit", "--timeout=0.2"], "sleep 600").start().finish();
    let bypassed = sandbox.run_with(&["--autocommit"], "pause running").start();
    sandbox.reached("running");
    fs::create_dir_all(&sandbox.mount).unwrap();
    sandbox.release("running");
    for (finished, status) in [(timed_out, 124), (bypassed.finish(), 125)] {
        assert_eq!(finished.status.code(), Some(status));
        assert!(finished.stderr.contains("committed before stays"), "{finished:?}");
    }
}

#[test]
fn a_large_write_is_atomic_and_seen_as_soon_as_it_returns() {
    let sandbox = Sandbox::new();
    let mut reader = sandbox.puppet_with(&["--cache-size", "1M"]);
    reader.does("put f 0*3000000; open %f f r");
    let writers = ["a", "b"].map(|byte| {
        let mut writer = sandbox.puppet_with(&["--cache-size", "1M"]);
        thread::spawn(move || {
            writer.does("open %f f w").does(&format!("pwrite %f 0 {byte}*3000000;").repeat(8));
            writer
        })
    });
    while !writers.iter().all(|writer| writer.is_finished()) {
        assert_eq!(&reader.ask("get %f")[1..], "*3000000");
    }
    for (mut writer, byte) in
        writers.map(|writer| writer.join().unwrap()).into_iter().zip(["c", "d"])
    {
        writer.does(&format!("pwrite %f 0 {byte}*3000000"));
        reader.does(&format!("get %f => {byte}*3000000"));
    }
}

#[test]
fn appends_from_many_instances_are_whole_and_none_is_lost() {
    const TURNS: usize = 12;
    let records = [('a', 10), ('b', 5000), ('c', 70_000), ('d', 300_000)];
    let sandbox = Sandbox::new();
    let mut reader = sandbox.puppet();
    reader.does("put log");
    thread::scope(|scope| {
        for (byte, len) in records {
            let mut writer = sandbox.puppet();
            scope.spawn(move || {
                writer.does("open %l log wa");
                for _ in 0..TURNS {
                    writer.does(&format!("write %l {byte}*{len}"));
                    let start = writer.ask("tell %l").parse::<usize>().unwrap() - len;
                    writer.does(&format!("pread %l {start} {len} => {byte}*{len}"));
                }
            });
        }
    });
    let log = reader.ask("get log");
    for (byte, len) in records {
        let runs = log.split(' ').filter_map(|run| run.strip_prefix(&format!("{byte}*")));
        let runs: Vec<usize> = runs.map(|run| run.parse().unwrap()).collect();
        assert!(runs.iter().all(|run| run % len == 0), "{log}");
        assert_eq!(runs.iter().sum::<usize>(), TURNS * len, "{log}");
    }
}

#[test]
fn of_instances_that_race_for_a_name_exactly_one_wins() {
    let sandbox = Sandbox::new();
    let mut racers = [(); 4].map(|()| sandbox.puppet());
    for turn in 0..15 {
        for (step, refusal) in [
            (format!("open %f {turn} wcx"), "!EEXIST"),
            (format!("mv {turn} moved"), "!ENOENT"),
            ("rm moved".into(), "!ENOENT"),
        ] {
            racers.iter_mut().for_each(|racer| racer.tell(&step));
            let mut answers = racers.each_mut().map(|racer| racer.answer(&step));
            answers.sort();
            assert_eq!(answers, [refusal, refusal, refusal, "ok"], "{step}");
        }
    }
}

#[test]
fn the_control_file_refuses_what_makes_no_sense() {
    let sandbox = Sandbox::new();
    let mut puppet = sandbox.puppet();
    puppet.does("ls . =>; get .faasfs/txn => none~; commit => !EINVAL; abort => !EINVAL");
    puppet.does("reason => no transaction is open; write .faasfs/txn start => !EINVAL");
    puppet.does("write .faasfs/txn b*5000 => !EINVAL; put .faasfs/txn begin; put f kept");
    puppet.does("get .faasfs/txn => open~; begin => !EBUSY; write .faasfs/txn comit => !EINVAL");
    puppet.does("commit; get f => kept; ls . => f");
    for step in
        ["rm .faasfs/txn", "mv .faasfs x", "mv f .faasfs/txn", "put .faasfs/x x", "mkdir .faasfs"]
    {
        assert!(puppet.ask(step).starts_with('!'), "{step}");
    }
    puppet.does("begin; commit; ls . => f");

    let mut run = sandbox.puppet_in_transaction(&[]);
    run.does("put g g; begin => !EPERM; commit => !EPERM; abort => !EPERM");
    run.end().succeeds();
    puppet.does("ls . => f g");
}

#[test]
fn the_control_file_can_be_copied_to_and_from() {
    let script = r"printf 'begin\r\n' > word; echo abort > $M/word; cat word > $M/.faasfs/txn
        cat $M/.faasfs/txn > state; cat $M/.faasfs/txn > $M/state; cat state $M/state
        cat $M/word > $M/.faasfs/txn; ls $M";
    let printed = Sandbox::new().run_with(&["--autocommit"], script).succeeds();
    assert_eq!(printed, "open\nopen\nword\n");
}

#[test]
fn an_abort_does_not_rewind_a_script_on_the_mount() {
    for start in ["bash $M/script", "$M/script", "sh -e $M/script", "bash < $M/script"] {
        let script = format!(
            r"printf '%s\n' '#!/bin/bash' 'faasfs begin' 'rm $M/kept' 'faasfs abort' 'ls $M' > $M/script
            chmod +x $M/script; touch $M/kept; {start}"
        );
        let listed = Sandbox::new().run_with(&["--autocommit"], &script).succeeds();
        assert_eq!(listed, "kept\nscript\n", "{start}");
    }
}

#[test]
fn an_abort_rewinds_a_file_that_is_named_like_a_script_on_the_host() {
    let script = r"seq 2 > $M/job; cd $W
        echo 'exec 3< $M/job; faasfs begin; read a <&3; faasfs abort; read b <&3; echo $a $b' > job
        bash job";
    assert_eq!(Sandbox::new().run_with(&["--autocommit"], script).succeeds(), "1 1\n");
}

#[test]
fn a_commit_that_is_written_again_reports_the_same_conflict() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = (sandbox.puppet(), sandbox.puppet());
    own.does("open %t .faasfs/txn w; begin; find f => !ENOENT; put g x");
    other.does("put f x");
    own.does("write %t commit => !ECANCELED; write %t commit => !ECANCELED");
    assert!(own.ask("reason").contains("/f\""));
    own.does("write %t abort => !EINVAL");
}

#[test]
fn a_shell_script_uses_the_control_file_or_the_subcommands() {
    let sandbox = Sandbox::new();
    let script = "cd $M; echo begin > .faasfs/txn; touch a; echo commit > .faasfs/txn
        printf begin >> .faasfs/txn; touch b; echo abort | tee .faasfs/txn > /dev/null
        faasfs begin; touch c; faasfs commit; faasfs begin; touch d; faasfs abort
        faasfs begin; contend first; faasfs commit";
    let run = sandbox.run_with(&["--autocommit"], script).start();
    sandbox.defeat("first");
    run.fails(75, "/contended\" was made");
    assert_eq!(sandbox.listing(), "a\nc\ncontended\n");
}

#[test]
fn the_subcommands_say_why_they_cannot_work() {
    let sandbox = Sandbox::new();
    for command in ["begin", "commit", "abort"] {
        sandbox.faasfs(&[command]).fails(125, "not running in an instance");
        sandbox.run(&format!("faasfs {command}")).fails(125, "need --autocommit");
    }
    sandbox.run_with(&["--autocommit"], "faasfs commit").fails(125, "no transaction is open");
    sandbox.run_with(&["--autocommit"], "faasfs begin; faasfs begin").fails(125, "open already");
}

#[test]
fn a_transaction_left_open_is_aborted_loudly() {
    for (own_status, status) in [(0, 125), (3, 3)] {
        let sandbox = Sandbox::new();
        let script = format!("touch $M/before; faasfs begin; touch $M/inside; exit {own_status}");
        sandbox
            .run_with(&["--autocommit"], &script)
            .fails(status, "inside an explicit transaction");
        assert_eq!(sandbox.listing(), "before\n");
    }
}

#[test]
fn a_commit_whose_outcome_cannot_be_learnt_gives_74() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let script = "faasfs begin; touch $M/f; pause written; faasfs commit";
    let run = sandbox.run_with(&["--autocommit", "--backend", &server.url], script).start();
    sandbox.reached("written");
    server.process.signal(Signal::SIGSTOP);
    sandbox.release("written");
    run.fails(74, "is unknown");
}

#[test]
fn a_warm_instance_survives_a_restart_of_its_backend() {
    let sandbox = Sandbox::new();
    let socket = format!("unix:{}/socket", sandbox.work.display());
    let serve = || Server::start_with(&sandbox, &["--listen", &socket]);
    let kill = |server: Server| {
        server.process.signal(Signal::SIGKILL);
        server.process.exited();
    };
    let server = serve();
    let mut warm = sandbox.puppet_with(&["--backend", &socket]);
    warm.does("put f a*262144; put g old; open %f f w; get %f; begin; get g; put spans restart");
    kill(server);
    let server = serve();
    warm.does("commit; begin; get g => old; put lost update");
    kill(server);
    let server = serve();
    sandbox.puppet().does("get spans => restart; put g new; pwrite f 0 X");
    warm.conflicts("/g\"");
    let cost = sandbox.cost(|| warm.does("get %f => X a*262143"));
    assert!(cost.bytes_sent < 16384, "the cache went cold: {cost:?}");

    kill(server);
    warm.does("pwrite %f 1 Y => !EIO; begin => !EIO");
    assert!(warm.instance.stderr().contains("cannot reach"));
    let _server = serve();
    warm.does("pwrite %f 2 Z; pread %f 0 4 => XaZa; ls . => f g spans");
}

#[test]
fn a_real_lock_is_kept_or_loudly_lost_when_the_backend_restarts() {
    let sandbox = Sandbox::new();
    let mut holder = sandbox.puppet_with(&["--lease=5m"]);
    holder.does("put f old; open %f f w; flock %f exclusive");
    nix::sys::signal::kill(sandbox.backend().unwrap(), Signal::SIGKILL).unwrap();
    let mut rival = sandbox.puppet();
    let answers =
        [rival.does("open %f f w").ask("flock %f exclusive"), holder.ask("pwrite %f 0 new")];
    assert!(answers == ["!EAGAIN", "ok"] || answers == ["ok", "!EIO"], "{answers:?}");
}

const HEADER_USER: &str = r#"#include <faasfs.h>
#include <stdio.h>
int main(void) {
    char reason[8];
    if (faasfs_begin() != 0) return errno == ENOTCONN && faasfs_reason(reason, 8) == -1 ? 7 : 1;
    if (faasfs_abort() != 0 || faasfs_commit() != -1 || errno != EINVAL) return 2;
    return faasfs_reason(reason, sizeof reason) != 7 || puts(reason) < 0;
}
"#;

fn header_works_with(compiler: &str) {
    let sandbox = Sandbox::new();
    fs::write(sandbox.work.join("user.c"), HEADER_USER).unwrap();
    let build = format!("{compiler} -O2 -Wall -Wextra -Werror -pedantic -I \"$0\" user.c -o user");
    sandbox.shell(&build).arg(INCLUDE).succeeds();
    assert_eq!(sandbox.faasfs(&["run", "--autocommit", "./user"]).succeeds(), "no tran\n");
    sandbox.shell("./user").fails(7, "");
}

#[test]
fn the_header_is_strict_c99() {
    header_works_with("cc -std=c99");
}

#[test]
#[ignore = "needs c++; run scripts/test"]
fn the_header_is_cpp() {
    header_works_with("c++ -x c++ -std=c++11");
}

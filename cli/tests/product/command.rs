//! Finding and starting CMD, and what its end means for the transaction.

use std::fs;

use crate::sandbox::{Drive, Sandbox, is_alive, wait_until};

#[test]
fn success_commits_and_leaves_the_host_alone() {
    let sandbox = Sandbox::unprivileged();
    assert_eq!(sandbox.run("mkdir $M/d; echo kept > $M/d/f").succeeds(), "");
    assert_eq!(sandbox.run("cat $M/d/f").succeeds(), "kept\n");
    assert!(!sandbox.mount.parent().unwrap().exists());
}

#[test]
fn a_command_that_fails_or_is_killed_leaves_nothing() {
    let sandbox = Sandbox::new();
    sandbox.run("echo old > $M/old").succeeds();
    for (end, status) in [("exit 3", 3), ("kill -KILL $$", 137), ("kill -40 $$", 168)] {
        let script = format!("echo new > $M/new; echo changed > $M/old; echo said; {end}");
        assert_eq!(sandbox.run(&script).fails(status, ""), "said\n");
        assert_eq!(sandbox.run("ls $M; cat $M/old").succeeds(), "old\nold\n");
    }
}

#[test]
fn commands_that_cannot_start_give_a_shells_statuses() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.work.join("text"), "").unwrap();
    for (program, status, cause) in [
        ("no-such-\x1bcommand", 127, "no-such-\\u{1b}command: command not found"),
        ("./missing", 127, "not found"),
        (sandbox.mount.join("missing").to_str().unwrap(), 127, "not found"),
        ("./text", 126, "Permission denied"),
        ("/", 126, "Permission denied"),
    ] {
        sandbox.faasfs(&["run", "--", program]).fails(status, cause);
    }
}

#[test]
fn a_script_without_an_interpreter_line_runs_in_sh() {
    let script = "echo 'echo plain $1' > s; chmod +x s; faasfs run -- ./s text";
    assert_eq!(Sandbox::new().shell(script).succeeds(), "plain text\n");
}

#[test]
fn the_command_may_live_on_the_mount() {
    let sandbox = Sandbox::new();
    let install = r"mkdir $M/bin; printf '#!/bin/sh\necho mounted $1\n' > $M/bin/date
        chmod +x $M/bin/date";
    sandbox.run(install).succeeds();
    let script = "faasfs run -- $M/bin/date path; PATH=$M/bin:$PATH faasfs run -- date search";
    assert_eq!(sandbox.shell(script).succeeds(), "mounted path\nmounted search\n");
}

#[test]
fn a_hidden_working_directory_becomes_the_volumes() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir $M/both; touch $M/both/in-volume").succeeds();
    sandbox.shell("mkdir -p $M/both $M/host-only; touch $M/both/on-host").succeeds();
    let mut list = sandbox.faasfs(&["run", "--", "ls"]);
    assert_eq!(list.current_dir(sandbox.mount.join("both")).succeeds(), "in-volume\n");
    list.current_dir(sandbox.mount.join("host-only")).fails(125, "hides the working directory");
}

#[test]
fn faasfs_refuses_to_start_inside_a_run() {
    let sandbox = Sandbox::new();
    for inner in ["faasfs run touch $M/inner", "env -i $(type -p faasfs) serve --store s"] {
        let script = format!("touch $M/outer; {inner} || echo $?");
        assert_eq!(sandbox.run(&script).fails(0, "cannot be nested"), "125\n");
    }
    assert_eq!(sandbox.listing(), "outer\n");
}

#[test]
fn a_straggler_is_named_and_cannot_write() {
    let sandbox = Sandbox::new();
    let run = sandbox
        .run(
            r"exec 3> $M/$'log\e'; echo early >&3
            (pause straggler; echo late >&3 || touch refused) 2> /dev/null &
            exec 3>&-; pause main; echo done",
        )
        .start();
    let straggler = sandbox.reached("straggler");
    sandbox.release("main");
    assert!(run.exited().success(), "{run:?}");
    assert!(is_alive(straggler));
    sandbox.release("straggler");
    wait_until("the straggler's write fails", || sandbox.work.join("refused").exists());

    let finished = run.finish();
    assert_eq!(finished.stdout, "done\n");
    assert!(finished.stderr.contains(&format!("process {straggler} ")), "{finished:?}");
    assert!(finished.stderr.contains(r"log\u{1b} open for writing"), "{finished:?}");
    assert_eq!(sandbox.run("cat $M/log*").succeeds(), "early\n");
}

#[test]
fn a_straggler_cannot_touch_a_later_attempt() {
    let sandbox = Sandbox::new();
    let run = sandbox
        .run(
            "count_attempt
            if ((attempt == 1)); then
                (pause straggler; touch $M/intruder || reach refused) 2> /dev/null &
                contend first
            else
                touch $M/second; pause second
            fi",
        )
        .start();
    sandbox.defeat("first");
    sandbox.reached("second");
    sandbox.release("straggler");
    sandbox.reached("refused");
    sandbox.release("second");
    run.succeeds();
    assert_eq!(sandbox.listing(), "contended\nsecond\n");
}

#[test]
fn orphans_are_reaped_while_the_command_runs() {
    let sandbox = Sandbox::new();
    let run = sandbox.run("( (pause orphan) & ); pause main").start();
    let orphan = format!("/proc/{}/status", sandbox.reached("orphan"));
    sandbox.reached("main");
    assert!(fs::read_to_string(&orphan).unwrap().contains(&format!("PPid:\t{}\n", run.pid())));
    sandbox.release("orphan");
    wait_until("the orphan is reaped", || !fs::exists(&orphan).unwrap_or(true));
    sandbox.release("main");
    run.succeeds();
}

#[test]
fn the_library_is_readable_by_all_whatever_the_umask() {
    let script = r#"umask 077; faasfs run -- sh -c 'stat -c %a "$LD_PRELOAD" "${LD_PRELOAD%/*}"'"#;
    assert_eq!(Sandbox::unprivileged().shell(script).succeeds(), "644\n755\n");
}

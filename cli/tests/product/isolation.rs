//! Transactions that overlap: snapshots, conflicts and retries.

use crate::sandbox::{Drive, Sandbox};

#[test]
fn a_transaction_keeps_its_snapshot_while_others_commit() {
    let sandbox = Sandbox::new();
    sandbox.run("cd $M; echo 1 > a; mkdir d; seq 500000 > d/big; echo 1 > d/gone").succeeds();
    let script = "count_attempt; cat $M/a; pause reading
        cd $M; cat a d/gone; ls d; seq 500000 | cmp - d/big; echo attempt $attempt";
    let reader = sandbox.run(script).start();
    sandbox.reached("reading");
    sandbox.run("cd $M; echo 2 > a; seq 7 400000 > d/big; rm d/gone; touch d/new").succeeds();
    sandbox.release("reading");
    assert_eq!(reader.succeeds(), "1\n1\n1\nbig\ngone\nattempt 1\n");
    assert_eq!(sandbox.run("cat $M/a; ls $M/d").succeeds(), "2\nbig\nnew\n");
}

#[test]
fn writes_are_invisible_until_the_commit() {
    let sandbox = Sandbox::new();
    let writer = sandbox.run("echo 1 > $M/a; sync $M/a; pause between; echo 1 > $M/b").start();
    sandbox.reached("between");
    assert_eq!(sandbox.listing(), "");
    sandbox.release("between");
    writer.succeeds();
    assert_eq!(sandbox.listing(), "a\nb\n");
}

#[test]
fn conflicts_that_outlast_the_retries_give_75() {
    for retries in [0, 2] {
        let sandbox = Sandbox::new();
        let script = "count_attempt; echo $attempt; contend $attempt";
        let run = sandbox.run_with(&["--retries", &retries.to_string()], script).start();
        (1..=retries + 1).for_each(|attempt| sandbox.defeat(&attempt.to_string()));
        assert_eq!(run.fails(75, "conflict"), format!("{}\n", retries + 1));
        assert_eq!(sandbox.listing(), "contended\n");
    }
}

/// Each increment prints the new value, so together they must print every number once.
fn increment_in_parallel(sandbox: &Sandbox, loops: u32, turns: u32, increment: &str) {
    let script = format!("for n in $(seq {turns}); do faasfs run -- {increment}; done");
    let running: Vec<_> = (0..loops).map(|_| sandbox.shell(&script).start()).collect();
    let printed: String = running.into_iter().map(|shell| shell.succeeds()).collect();
    let mut answers: Vec<u32> = printed.lines().map(|line| line.parse().unwrap()).collect();
    answers.sort();
    assert_eq!(answers, (1..=loops * turns).collect::<Vec<_>>());
}

#[test]
fn sixteen_loops_on_one_file_lose_no_update() {
    let sandbox = Sandbox::new();
    sandbox.run("echo 0 > $M/n").succeeds();
    let increment = "sh -ec 'read n < $M/n; echo $((n + 1)) > $M/n; echo $((n + 1))'";
    increment_in_parallel(&sandbox, 16, 10, increment);
    assert_eq!(sandbox.run("cat $M/n").succeeds(), "160\n");
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn eight_loops_on_one_sqlite_row_lose_no_update() {
    let sandbox = Sandbox::new();
    sandbox.run("sqlite3 $M/db 'create table t(n); insert into t values(0)'").succeeds();
    increment_in_parallel(
        &sandbox,
        8,
        25,
        "sqlite3 $M/db 'update t set n = n + 1; select n from t'",
    );
    let check = "sqlite3 $M/db 'select n from t; pragma integrity_check'";
    assert_eq!(sandbox.run(check).succeeds(), "200\nok\n");
}

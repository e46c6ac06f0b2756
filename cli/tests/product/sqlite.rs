//! SQLite connections that outlive transactions, and writers that share a database.

mod modes;

use std::fs;

use crate::sandbox::{Drive, Puppet, Sandbox};

const WITH_AND_WITHOUT_LOCKS: [&str; 2] = ["file:db", "file:db?nolock=1"];

/// Two warm connections to a database whose tables `a` and `b` have a page each.
fn connections(sandbox: &Sandbox, uri: &str) -> (Puppet, Puppet) {
    sandbox.puppet().does(
        "connect %c db; sql %c create table a(v); sql %c create table b(v);
        sql %c insert into a values('start'); sql %c insert into b values('start'); disconnect %c",
    );
    let warm = format!("connect %c {uri}; begin; sql %c select * from a, b => start start; commit");
    let [mut first, mut second] = [(); 2].map(|()| sandbox.puppet());
    first.does(&warm);
    second.does(&warm);
    (first, second)
}

#[track_caller]
fn assert_committed(sandbox: &Sandbox, query: &str) {
    let check = format!("connect %c db; sql %c pragma integrity_check => ok; sql %c {query}");
    sandbox.puppet_in_transaction(&[]).does(&check);
}

fn stored_bytes(sandbox: &Sandbox) -> Vec<u8> {
    sandbox.run("cp $M/db stored").succeeds();
    fs::read(sandbox.work.join("stored")).unwrap()
}

/// The change counter and its copy.
fn counters(database: &[u8]) -> [u32; 2] {
    [24, 92].map(|at| u32::from_be_bytes(database[at..at + 4].try_into().unwrap()))
}

/// The aborted write and the other's commit would both leave the same change counter.
#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn aborted_pages_are_not_trusted_when_another_commits_the_same_counter() {
    for uri in WITH_AND_WITHOUT_LOCKS {
        for (begin, commit) in [("begin", "commit"), ("", "")] {
            let sandbox = Sandbox::new();
            let (mut own, mut other) = connections(&sandbox, uri);
            own.does("begin; sql %c update a set v = 'aborted'; sql %c select v from a; abort");
            other.does("begin; sql %c update b set v = 'theirs'; commit");
            own.does(begin).does("sql %c select * from a, b => start theirs");
            own.does("sql %c update a set v = v || '+'").does(commit);
            assert_committed(&sandbox, "select * from a, b => start+ theirs");
        }
    }
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn a_connection_sees_others_data_and_schemas_and_retries_after_a_conflict() {
    for uri in WITH_AND_WITHOUT_LOCKS {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = connections(&sandbox, uri);
        let update = "begin; sql %c update a set v = v || '1'";
        own.does(update);
        other.does("begin; sql %c update a set v = v || '2'; commit");
        own.conflicts("/db\"").does(update).does("commit; sql %c select v from a => start21");
        other.does("begin; sql %c create table c as select zeroblob(99999) v; sql %c drop table b");
        other.does("commit");
        own.does("begin; sql %c select length(v) from c => 99999");
        own.does("sql %c select v from b => !no such table: b; commit");
        assert_committed(&sandbox, "select v from a => start21");
    }
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn a_query_answered_from_the_connections_cache_is_still_validated() {
    for uri in WITH_AND_WITHOUT_LOCKS {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = connections(&sandbox, uri);
        own.does("begin; sql %c update a set v = (select v from b) || '1'");
        other.does("begin; sql %c update b set v = (select v from a) || '2'; commit");
        own.conflicts("/db\"");
        assert_committed(&sandbox, "select * from a, b => start start2");
    }
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn an_aborted_schema_change_makes_the_connection_fail_until_it_is_reopened() {
    for uri in WITH_AND_WITHOUT_LOCKS {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = connections(&sandbox, uri);
        own.does("open %f db r; begin; sql %c create table mine(v); sql %c select * from mine");
        own.does("abort; pread %f 0 1 => !ESTALE");
        other.does("begin; sql %c create table theirs as select 'secret' v; commit");
        own.does("begin; sql %c select v from mine => !disk I/O error");
        own.does("sql %c insert into mine values(1) => !disk I/O error; abort; disconnect %c");
        own.does(&format!("connect %c {uri}; sql %c select v from theirs => secret"));
        assert_committed(&sandbox, "select name from sqlite_master => a b theirs");
    }
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn warm_writers_of_different_pages_commit_together() {
    for uri in WITH_AND_WITHOUT_LOCKS {
        let sandbox = Sandbox::new();
        let (mut first, mut second) = connections(&sandbox, uri);
        let [before, _] = counters(&stored_bytes(&sandbox));
        for turn in 0..3 {
            first.does(&format!(
                "begin; sql %c update a set v = 'x'; sql %c update a set v = {turn}"
            ));
            second.does(&format!("begin; sql %c update b set v = {turn}; commit"));
            first.does("commit");
            second.does(&format!("sql %c select * from a, b => {turn} {turn}"));
        }
        assert_eq!(counters(&stored_bytes(&sandbox)), [before + 9; 2]);
        assert_committed(&sandbox, "select * from a, b => 2 2");
    }
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn fresh_runs_that_write_different_pages_commit_together() {
    let sandbox = Sandbox::new();
    connections(&sandbox, "db");
    let [before, _] = counters(&stored_bytes(&sandbox));
    let runs = ["a", "b"].map(|table| {
        let script = format!("sqlite3 $M/db \"update {table} set v = '{table}'\"; pause {table}");
        let run = sandbox.run_with(&["--retries=0"], &script).start();
        sandbox.reached(table);
        (table, run)
    });
    for (table, run) in runs {
        sandbox.release(table);
        run.succeeds();
    }
    assert_eq!(counters(&stored_bytes(&sandbox)), [before + 2; 2]);
    assert_committed(&sandbox, "select * from a, b => a b");
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn writers_that_both_grow_the_database_conflict() {
    let sandbox = Sandbox::new();
    let (mut first, mut second) = connections(&sandbox, "db");
    first.does("begin; sql %c update a set v = zeroblob(20000)");
    second.does("begin; sql %c update b set v = zeroblob(20000); commit");
    first.conflicts("/db\"");
    assert_committed(&sandbox, "select a.v, length(b.v) from a, b => start 20000");
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn other_programs_see_exactly_the_stored_bytes() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = connections(&sandbox, "db");
    let [before, _] = counters(&stored_bytes(&sandbox));
    own.does("begin; sql %c update a set v = 1; sh cp db $W/inside; commit; sh cp db $W/after");
    let stored = stored_bytes(&sandbox);
    assert_eq!(counters(&stored), [before + 1; 2]);
    for copy in ["inside", "after"] {
        assert!(fs::read(sandbox.work.join(copy)).unwrap() == stored, "{copy}");
    }

    own.does("begin; pread db 20 8; put saw-the-counter x");
    other.does("begin; sql %c update b set v = 2; commit");
    own.conflicts("/db\"");
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn a_connection_notices_its_database_being_overwritten_within_the_instance() {
    let sandbox = Sandbox::new();
    let (mut own, _) = connections(&sandbox, "db");
    own.does("sh cp db backup; sql %c update a set v = 'later'; sql %c select v from a => later");
    own.does("sh cp backup db; sql %c select v from a => start");
}

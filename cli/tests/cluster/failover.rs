//! The database's primary is lost, with or without its newest commits.

use faasfs_test_servers::{Postgres, free_port};

use crate::product::sandbox::Puppet;
use crate::{Backend, Drive, Sandbox, own_server, serve, url_at, wait_until};

/// While the standby is frozen, a commit is made but not acknowledged.
fn start_commit(writer: &mut Puppet, primary: &Postgres, standby: &mut Postgres) {
    let waiting = "select count(*) from pg_stat_activity where wait_event = 'SyncRep'";
    standby.freeze();
    writer.tell("commit");
    wait_until("the commit waits", || primary.psql(waiting).unwrap() == "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_in_doubt_is_resolved_on_another_backend_and_on_another_primary() {
    let (sandbox, mut primary) = (Sandbox::new(), own_server());
    let mut standby = primary.synchronous_standby(free_port().unwrap()).unwrap();
    let store = primary.url_through(&[primary.port, standby.port]);
    let (first, port) = (Backend::start(&sandbox, &store), free_port().unwrap());
    let mut writer =
        sandbox.puppet_with(&["--backend", &format!("{},{}", first.url, url_at(port))]);
    writer.does("put log a");
    let second = Backend::run_at(&mut serve(&sandbox, &store), port);

    start_commit(writer.does("begin; append log b"), &primary, &mut standby);
    drop(first);
    standby.thaw();
    assert_eq!(writer.answer("commit"), "ok");
    writer.does("get log => ab");

    start_commit(writer.does("begin; append log c"), &primary, &mut standby);
    primary.crash();
    standby.thaw();
    standby.promote().unwrap();
    // The standby may or may not have got it before the crash.
    let expected = if writer.answer("commit") == "ok" { "abc" } else { "ab" };
    assert_eq!(writer.ask("get log"), expected);
    assert_eq!(sandbox.puppet_with(&second.option()).ask("get log"), expected);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn instances_that_saw_lost_commits_never_mix_them_with_the_new_history() {
    let (sandbox, mut primary, port) = (Sandbox::new(), own_server(), free_port().unwrap());
    let store = primary.url_through(&[primary.port, port]);
    let [first, second] = [(); 2].map(|()| Backend::start(&sandbox, &store));
    let mut writer = sandbox.puppet_with(&first.option());
    writer.does("put a old; put b old; put big o*500000");
    let mut standby = primary.standby(port).unwrap();
    standby.crash();

    writer.does("begin; put a lost; put big l*500000; put gone x; commit");
    let [mut warm, mut reading, mut writing] =
        [(); 3].map(|()| sandbox.puppet_with(&second.option()));
    warm.does("get a => lost; get gone => x");
    reading.does("begin; get a => lost");
    writing.does("begin; get a => lost; put b lost");
    primary.crash();
    standby.restart().unwrap();
    standby.promote().unwrap();

    // The same version number as the lost commit's now means something else.
    writer.does("begin; get a => old; put big n*500000; commit");
    warm.does("get a => old; get gone => !ENOENT; get big => n*500000");
    let seen = reading.ask("pread big 400000 8");
    assert!(["l*8", "!EIO"].contains(&seen.as_str()), "{seen}");
    let outcome = writing.ask("commit");
    assert!(["!ECANCELED", "!EIO"].contains(&outcome.as_str()), "{outcome}");
    reading.ask("abort");
    for puppet in [&mut reading, &mut writing, &mut writer] {
        puppet.does("get a => old; get b => old; get big => n*500000");
    }
}

/// A commit that is resolved by its id leaves the instance without a cache to carry on from.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_sqlite_connection_outlives_a_failover_unless_that_loses_its_last_commit() {
    for is_lost in [false, true] {
        let (sandbox, mut primary) = (Sandbox::new(), own_server());
        let [successor_port, other_port, backend_port] = [(); 3].map(|()| free_port().unwrap());
        let store = primary.url_through(&[primary.port, successor_port]);
        let first = Backend::start(&sandbox, &store);
        let backends = format!("{},{}", first.url, url_at(backend_port));
        let mut writer = sandbox.puppet_with(&["--backend", &backends]);
        writer.does("connect %c db; begin; sql %c create table old(v); commit");
        let mut lagging = is_lost.then(|| primary.standby(successor_port).unwrap());
        lagging.iter_mut().for_each(Postgres::crash);
        let port = if is_lost { other_port } else { successor_port };
        let mut standby = primary.synchronous_standby(port).unwrap();
        let second = Backend::run_at(&mut serve(&sandbox, &store), backend_port);

        start_commit(writer.does("begin; sql %c create table mine(v)"), &primary, &mut standby);
        drop(first);
        standby.thaw();
        assert_eq!(writer.answer("commit"), "ok");
        primary.crash();
        lagging.iter_mut().for_each(|lagging| lagging.restart().unwrap());
        let successor = lagging.unwrap_or(standby);
        successor.promote().unwrap();

        second.script(&sandbox, "sqlite3 $FAASFS_MOUNT/db 'create table theirs(v)'").succeeds();
        let reason = writer.does("begin").ask("reason");
        let answer = writer.ask("sql %c insert into mine values(1)");
        assert_eq!(answer.contains('!'), is_lost, "{answer}");
        assert_eq!(reason.contains("earlier schema"), is_lost, "{reason}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backend_is_unhealthy_while_its_calls_still_wait_for_the_database() {
    let (sandbox, mut primary) = (Sandbox::new(), own_server());
    let backend = Backend::start(&sandbox, &primary.url());
    primary.crash();
    wait_until("it says so", || backend.process.stderr().contains("the store has not answered"));
}

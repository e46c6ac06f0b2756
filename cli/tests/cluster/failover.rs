//! The database's primary is lost, with or without its newest commits.

use faasfs_test_servers::free_port;

use crate::{Backend, Sandbox, own_server, serve, url_at, wait_until};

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
    let waiting = "select count(*) from pg_stat_activity where wait_event = 'SyncRep'";

    // While the standby is frozen, a commit is made but not acknowledged.
    standby.freeze();
    writer.does("begin; append log b").tell("commit");
    wait_until("the commit waits", || primary.psql(waiting).unwrap() == "1");
    drop(first);
    standby.thaw();
    assert_eq!(writer.answer("commit"), "ok");
    writer.does("get log => ab");

    standby.freeze();
    writer.does("begin; append log c").tell("commit");
    wait_until("the commit waits", || primary.psql(waiting).unwrap() == "1");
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

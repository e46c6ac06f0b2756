//! Instances on different backends, and backends that die under them.

use faasfs_test_servers::{Database, free_port};
use nix::sys::signal::Signal;

use crate::{Backend, Drive, Sandbox, serve, url_at, wait_until};

#[test]
#[ignore = "needs PostgreSQL"]
fn instances_on_different_backends_see_conflict_with_and_lock_out_each_other() {
    let (sandbox, database) = (Sandbox::new(), Database::create().unwrap());
    let backends = [(); 2].map(|()| Backend::start(&sandbox, &database.url));
    let [mut one, mut two] = backends.each_ref().map(|it| sandbox.puppet_with(&it.option()));
    two.does("get a => !ENOENT");
    one.does("put a 1; put b 1");
    two.does("get a => 1");

    one.does("begin; get a => 1; put b 0");
    two.does("begin; get b => 1; put a 0; commit");
    one.does("get a => 1; commit => !ECANCELED; get a => 0; get b => 1");

    one.does("open %f a w; flock %f exclusive");
    two.does("open %f a w; flock %f exclusive => !EAGAIN");
    one.does("pwrite %f 0 2; flock %f unlock");
    two.does("flock %f exclusive; get %f => 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_transaction_and_a_lock_outlive_their_backend_whether_it_dies_or_freezes() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let (sandbox, database) = (Sandbox::new(), Database::create().unwrap());
        let (first, port) = (Backend::start(&sandbox, &database.url), free_port().unwrap());
        first.script(&sandbox, "cd $M; touch lock; mkdir d; printf old > d/unread").succeeds();
        let both = format!("{},{}", first.url, url_at(port));
        let [mut writer, mut holder] = [(); 2].map(|()| sandbox.puppet_with(&["--backend", &both]));
        holder.does("open %f lock w; flock %f exclusive");
        writer.does("begin; put made before");

        let second = Backend::run_at(&mut serve(&sandbox, &database.url), port);
        let mut other = sandbox.puppet_with(&second.option());
        other.does("put d/newer x");
        first.process.signal(signal);
        writer.does("get d/unread => old; append made -after; commit");
        other.does("get made => before-after; open %f lock w; flock %f exclusive => !EAGAIN");
        holder.does("pwrite %f 0 held; flock %f unlock");
        other.does("flock %f exclusive; get %f => held");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn those_who_wait_for_commits_leave_a_backend_that_has_lost_its_database() {
    let (sandbox, postgres, port) = (Sandbox::new(), crate::own_server(), free_port().unwrap());
    postgres
        .psql(&format!("create role cut superuser login password '{}'", postgres.password))
        .unwrap();
    let cut = Backend::start(&sandbox, &format!("{}?user=cut", postgres.url()));
    cut.script(&sandbox, "mkdir $M/inbox; echo first > $M/inbox/first").succeeds();
    let both = format!("--backend={},{}", cut.url, url_at(port));
    let waiters = [&["consume", &both, "inbox", "cat"][..], &["watch", &both, "--from=0"]]
        .map(|words| sandbox.faasfs(words).start());
    let have_seen = |word| waiters.iter().all(|waiter| waiter.stdout().contains(word));
    wait_until("they wait", || have_seen("first"));

    let whole = Backend::run_at(&mut serve(&sandbox, &postgres.url()), port);
    postgres.psql("alter role cut nologin").unwrap();
    postgres
        .psql("select pg_terminate_backend(pid) from pg_stat_activity where usename = 'cut'")
        .unwrap();
    whole.script(&sandbox, "echo second > $M/inbox/second").succeeds();
    wait_until("they have moved", || have_seen("second"));
}

//! Instances on different backends of one database.

use nix::sys::signal::Signal;

use crate::sandbox::{Drive, wait_until};
use crate::site::{Site, Store};

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn real_locks_exclude_across_backends_and_outlive_them() {
    let mut site = Site::new(Store::Postgres);
    let [mut first, mut second] = [0, 1].map(|index| site.puppet_with(&[&site.via(index)]));
    first.does("put f 1; open %f f w; flock %f exclusive");
    second.does("open %f f w; flock %f exclusive => !EAGAIN; begin; flock %f exclusive; flock %f unlock").conflicts("held a lock");
    site.restart();
    second.does("flock %f exclusive => !EAGAIN");
    first.does("pwrite %f 0 2; flock %f unlock");
    second.does("flock %f exclusive; pread %f 0 1 => 2");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_frozen_holder_is_fenced_by_another_backend() {
    let site = Site::new(Store::Postgres);
    let [mut frozen, mut other] =
        [0, 1].map(|index| site.puppet_with(&[&site.via(index), "--lease=2s"]));
    frozen.does("put f 1; open %f f w; flock %f exclusive");
    other.does("open %f f w");
    // Renewals through one backend count on the other.
    for _ in 0..30 {
        other.does("flock %f exclusive => !EAGAIN");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    frozen.instance.signal(Signal::SIGSTOP);
    wait_until("the lease ends", || other.ask("flock %f exclusive") == "ok");
    frozen.instance.signal(Signal::SIGCONT);
    frozen.does("pwrite %f 0 2 => !EIO");
    other.does("pread %f 0 1 => 1");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_transaction_goes_on_when_its_backend_dies_or_freezes() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let site = Site::new(Store::Postgres);
        site.commits("seq 100000 | tee a > b");
        let begins = |index| site.json(&format!("stats {}", site.via(index)))["begins"].clone();
        let before = begins(0);
        let run = site
            .run_with(&["--retries=0"], "cd $M; tail -1 a > c; pause half; tail -1 b >> c")
            .start();
        site.reached("half");
        let own = usize::from(begins(0) == before);
        site.servers[own].signal(signal);
        site.release("half");
        run.succeeds();
        assert_eq!(site.run_with(&[&site.via(own + 1)], "cat $M/c").succeeds(), "100000\n100000\n");
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_slow_transaction_is_not_starved_from_another_backend() {
    let site = Site::new(Store::Postgres);
    site.commits("echo 0 > n");
    let increment = "echo $(($(< $M/n) + 1)) > $M/n";
    let forever = format!(
        "reach busy; until [[ -e $W/done ]]; do faasfs begin; {increment}; faasfs commit 2> /dev/null || true; done"
    );
    let busy = site.run_with(&["--autocommit", &site.via(0)], &forever).start();
    site.reached("busy");
    site.run_with(&["--retries=10", &site.via(1)], &format!("{increment}; sleep 0.3")).succeeds();
    std::fs::write(site.work.join("done"), "").unwrap();
    busy.succeeds();
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_lease_outlasts_a_wait_behind_another_backends_priority() {
    let site = Site::new(Store::Postgres);
    let mut holder = site.puppet_with(&[&site.via(0), "--lease=2s"]);
    let [mut slow, mut rival] = [(); 2].map(|()| site.puppet_with(&[&site.via(1)]));
    holder.does("put f 0; put lock 0; open %l lock w; flock %l exclusive");
    rival.does("open %l lock w");
    // Two losses, of which one took a while, earn a priority of twice as long.
    for (round, milliseconds) in [(1, 2000), (2, 0)] {
        slow.does(&format!("begin; get f; put out {round}"));
        std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        rival.does(&format!("put f {round}"));
        slow.does("commit => !ECANCELED");
    }
    slow.does("begin");
    holder.does("begin; put f held").tell("commit");
    for _ in 0..30 {
        rival.does("flock %l exclusive => !EAGAIN");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    slow.does("abort");
    assert_eq!(holder.answer("commit"), "ok");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_run_can_name_the_database_itself() {
    let site = Site::new(Store::Postgres);
    site.run_with(&["--store", &site.location], "echo direct > $M/f").succeeds();
    assert_eq!(site.commits("cat f"), "direct\n");
}

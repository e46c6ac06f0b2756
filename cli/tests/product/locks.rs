//! Locks between instances: real under autocommit, elided in transactions, and the two together.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::{Drive, Puppet, Sandbox};

const KINDS: [&str; 3] = ["flock", "posix", "ofd"];
/// With this lease, a test that passes cannot have waited for one to end.
const LONG_LEASE: &[&str] = &["--lease", "5m"];
const SHORT_LEASE: &[&str] = &["--lease", "3s"];
const HELD: &str = "another instance held a lock on";

/// Two instances, each with `%f` open on one file.
fn pair(sandbox: &Sandbox, options: &[&str]) -> (Puppet, Puppet) {
    let [mut first, mut second] = [(); 2].map(|()| sandbox.puppet_with(options));
    first.does("put f a*12288; put data old; open %f f w");
    second.does("open %f f w");
    (first, second)
}

#[test]
fn a_real_lock_excludes_other_instances() {
    let sandbox = Sandbox::new();
    let (mut first, mut second) = pair(&sandbox, LONG_LEASE);
    for kind in KINDS {
        let does = |puppet: &mut Puppet, steps: &str| {
            puppet.does(&steps.replace("lock %", &format!("{kind} %")));
        };
        does(&mut first, "lock %f exclusive");
        does(&mut second, "lock %f exclusive => !EAGAIN; lock %f shared => !EAGAIN");
        does(&mut first, "lock %f shared");
        does(&mut second, "lock %f exclusive => !EAGAIN; lock %f shared");
        does(&mut first, "close %f; open %f f w");
        does(&mut second, "lock %f exclusive; lock %f unlock");
    }
}

#[test]
fn real_locks_have_ranges_and_flock_is_apart_from_them() {
    let sandbox = Sandbox::new();
    let (mut first, mut second) = pair(&sandbox, LONG_LEASE);
    first.does("posix %f exclusive 10 20; flock %f exclusive");
    second.does("posix %f test 0 15 => held 10 20; posix %f test 30 5 => free");
    second.does("ofd %f shared 29 2 => !EAGAIN; posix %f exclusive 0 10; posix %f exclusive 30 0");
    first.does("posix %f unlock 10 5");
    second.does("posix %f exclusive 10 5; posix %f exclusive 15 1 => !EAGAIN");
}

#[test]
fn the_next_holder_sees_all_that_was_written_under_the_lock() {
    for policy in ["eager", "lazy", "adaptive", "stale"] {
        let sandbox = Sandbox::new();
        let (mut first, mut second) = pair(&sandbox, &["--lease=5m", "--cache-policy", policy]);
        first.does("map %f %m 8192");
        second.does("map %f %m 8192; peek %m 0 1; get data => old");
        for kind in KINDS {
            first.does(&format!("{kind} %f exclusive"));
            second.tell(&format!("{kind} %f wait"));
            first.does(&format!("put data {kind}; pwrite %f 0 {kind}; poke %m 4096 {kind}"));
            first.does(&format!("{kind} %f unlock"));
            assert_eq!(second.answer("wait"), "ok");
            let len = kind.len();
            second.does(&format!("peek %m 4096 {len} => {kind}; peek %m 0 {len} => {kind}"));
            second.does(&format!("get data => {kind}; {kind} %f unlock"));
        }
    }
}

#[test]
fn a_holder_that_is_idle_keeps_its_lock_past_the_lease() {
    let sandbox = Sandbox::new();
    let (mut first, mut second) = pair(&sandbox, SHORT_LEASE);
    first.does("flock %f exclusive; sh sleep 4; begin; sh sleep 4; commit");
    second.does("flock %f exclusive => !EAGAIN");
    first.does("put data new");
}

#[test]
fn a_frozen_holder_loses_its_lock_and_cannot_write() {
    let sandbox = Sandbox::new();
    let (mut frozen, mut next) = pair(&sandbox, SHORT_LEASE);
    frozen.does("open %d data w; map %f %m 4096; flock %f exclusive; poke %m 0 late");
    frozen.instance.signal(Signal::SIGSTOP);
    next.does("flock %f wait; put data new; flock %f unlock");
    frozen.instance.signal(Signal::SIGCONT);
    frozen.does("pwrite %d 0 late => !EIO; mkdir late => !EIO; msync %m => !EIO; begin => !EIO");
    frozen.does("flock %f unlock; get data => new; flock %f exclusive; pwrite %d 3 er");
    let finished = frozen.end().finish();
    assert!(finished.stderr.contains("lease"), "{finished:?}");
    next.does("get data => newer; get f => a*12288; ls . => data f");
}

#[test]
fn a_frozen_holder_cannot_commit_the_transaction_that_it_had_begun() {
    let sandbox = Sandbox::new();
    let (mut frozen, mut next) = pair(&sandbox, SHORT_LEASE);
    frozen.does("flock %f exclusive; begin; put late late");
    frozen.instance.signal(Signal::SIGSTOP);
    next.does("flock %f wait; flock %f unlock");
    frozen.instance.signal(Signal::SIGCONT);
    assert!(frozen.does("commit => !EIO").ask("reason").contains("lease"));
    next.does("find late => !ENOENT");
}

#[test]
fn a_dead_instance_blocks_others_only_until_its_lease_ends() {
    let sandbox = Sandbox::new();
    let (mut dead, mut next) = pair(&sandbox, SHORT_LEASE);
    dead.does("posix %f exclusive; put data new");
    dead.instance.signal(Signal::SIGKILL);
    next.does("posix %f wait; get data => new");
}

#[test]
#[ignore = "needs flock; run scripts/test"]
fn a_process_that_dies_or_a_run_that_ends_gives_its_locks_back_at_once() {
    let sandbox = Sandbox::new();
    let (mut ending, mut next) = pair(&sandbox, LONG_LEASE);
    ending.does("posix %f exclusive; flock %f exclusive");
    ending.end().succeeds();
    next.does("posix %f exclusive; flock %f exclusive; flock %f unlock");

    let script = "(exec 3< $M/f; flock 3; reach locked; exec sleep 600) & pause outliving";
    let _run = sandbox.run_with(&["--autocommit", "--lease=5m"], script).start();
    let holder: Pid = sandbox.reached("locked");
    next.does("flock %f exclusive => !EAGAIN");
    kill(holder, Signal::SIGKILL).unwrap();
    next.does("flock %f wait");
}

#[test]
fn locks_in_transactions_are_elided_between_instances_but_real_within_one() {
    for kind in KINDS {
        let sandbox = Sandbox::new();
        let (mut first, mut second) = pair(&sandbox, LONG_LEASE);
        first.does("begin");
        second.does("begin");
        let cost = sandbox.cost(|| {
            first.does(&format!("{kind} %f exclusive"));
            second.does(&format!("{kind} %f exclusive"))
        });
        assert_eq!(cost.round_trips, 0);
        let rival = if kind == "flock" { "flock" } else { "ofd" };
        first.does(&format!("open %g f w; {rival} %g shared => !EAGAIN"));
        first.does(&format!("pwrite %f 0 1; {kind} %f unlock; commit"));
        second.does(&format!("pwrite %f 1 2; {kind} %f unlock; commit; pread %f 0 3 => 12a"));
    }
}

#[test]
fn a_carried_lock_stays_elided_and_counts_as_a_read_of_its_file() {
    let sandbox = Sandbox::new();
    let (mut carrier, mut other) = pair(&sandbox, LONG_LEASE);
    carrier.does("begin; posix %f exclusive 0 1; commit");
    other.does("posix %f exclusive; posix %f unlock");
    carrier.does("begin; put data 1; commit; begin; put data 2");
    other.does("pwrite %f 9000 X");
    carrier.conflicts("/f\"").does("get data => 1");
}

#[test]
fn eliding_a_lock_that_was_really_held_at_the_snapshot_conflicts_even_when_read_only() {
    for kind in KINDS {
        let sandbox = Sandbox::new();
        let (mut holder, mut reader) = pair(&sandbox, LONG_LEASE);
        holder.does(&format!("{kind} %f exclusive; put data half"));
        let mut run = sandbox.puppet_in_transaction(&[]);
        reader.does("begin");
        holder.does(&format!("put data whole; {kind} %f unlock"));

        let read = format!("{kind} %f shared; get data => half; {kind} %f unlock");
        reader.does(&read).conflicts(&format!("{HELD} \"{}/f\"", sandbox.mount.display()));
        reader.does(&format!("begin; {kind} %f shared; get data => whole; commit"));
        run.does("open %f f w").does(&read);
        run.end().fails(75, HELD);
    }
}

#[test]
fn a_real_lock_after_the_snapshot_conflicts_with_writers_only() {
    for release in ["flock %f unlock", ""] {
        let sandbox = Sandbox::new();
        let (mut holder, mut writer) = pair(&sandbox, LONG_LEASE);
        let mut reader = sandbox.puppet();
        writer.does("begin; flock %f exclusive; put data new; flock %f unlock");
        reader.does("begin; flock f exclusive; get data");
        holder.does("flock %f exclusive").does(release);
        writer.conflicts(HELD);
        reader.does("commit; get data => old");
    }
}

#[test]
fn real_locks_that_are_not_in_the_way_do_not_conflict() {
    let sandbox = Sandbox::new();
    let (mut holder, mut writer) = pair(&sandbox, LONG_LEASE);
    holder.does("flock %f shared; posix %f exclusive 0 10");
    writer.does("begin; flock %f shared; posix %f exclusive 10 10; pwrite %f 10 X; commit");
    writer.does("close %f; begin; pwrite f 0 unlocked; commit");
    holder.does("pread %f 0 11 => unlockedaaX");
}

#[test]
fn a_real_lock_released_inside_a_transaction_is_kept_until_its_end() {
    for (ending, data) in [("commit", "new"), ("abort", "old")] {
        let sandbox = Sandbox::new();
        let (mut holder, mut next) = pair(&sandbox, LONG_LEASE);
        holder.does("flock %f exclusive; begin; put data new; flock %f unlock");
        next.does("flock %f exclusive => !EAGAIN");
        holder.does(ending);
        next.does(&format!("flock %f exclusive; get data => {data}"));
    }
}

#[test]
#[ignore = "needs flock; run scripts/test"]
fn a_command_that_fails_under_anothers_real_lock_is_run_again() {
    let sandbox = Sandbox::new();
    let (mut holder, _other) = pair(&sandbox, LONG_LEASE);
    holder.does("flock %f exclusive; put data half");
    let script = "count_attempt; data=$(flock $M/f cat $M/data); pause read
        echo $data $attempt; [[ $data == whole ]]";
    let run = sandbox.run(script).start();
    sandbox.reached("read");
    holder.does("put data whole; flock %f unlock");
    sandbox.release("read");
    assert_eq!(run.succeeds(), "whole 2\n");
}

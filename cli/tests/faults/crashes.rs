//! Kills and power cuts, at any point.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::disk::Disk;
use crate::ledger::Told;
use crate::rig::{Backend, Fault, Rig, WRITER};
use crate::sandbox::{Drive, wait_until};
use crate::seeds;
use crate::writers::Writers;

/// For each seed, which has a store of its own.
const KILLS: u32 = 25;
const KILLS_PER_CHECK: u32 = 5;

/// Runs a backend until it is killed: at one of its calls on the disk, which may be in recovery or
/// in a clean stop, or at a moment of its work. Returns false if it stopped cleanly after all.
fn live_and_die(rig: &Rig, writers: &Writers, random: &mut Rng) -> bool {
    let fault = match random.u8(..8) {
        0 | 1 => Fault::Kill(random.u32(1..16)),
        2 => Fault::None,
        _ => Fault::Kill(random.u32(1..400)),
    };
    let backend = rig.try_backend(fault);
    let acknowledged = || rig.ledger().count(Told::Committed);
    let enough = acknowledged() + random.usize(1..40);
    wait_until("the backend has worked or died", || {
        writers.keep_busy(6);
        !backend.is_alive() || acknowledged() >= enough
    });
    sleep(Duration::from_micros(random.u64(..3000)));
    let stops_cleanly = fault != Fault::None && random.bool();
    let (code, log) = writers.see_off(backend, if stops_cleanly { SIGTERM } else { SIGKILL });
    assert!(matches!(code, None | Some(0)), "{log}");
    code.is_none()
}

/// `after_death` is called whenever a backend has gone.
fn kill_again_and_again(rig: &Rig, random: &mut Rng, mut after_death: impl FnMut(&mut Rng)) {
    // The first two may die while they create the store.
    for _ in 0..2 {
        let (code, log) = rig.try_backend(Fault::Kill(random.u32(1..160))).end(SIGKILL);
        assert_eq!(code, None, "{log}");
        after_death(random);
    }
    let mut backend = rig.backend();
    let writers = rig.writers();
    for _ in 0..KILLS / KILLS_PER_CHECK {
        backend.end(SIGKILL);
        after_death(random);
        let mut kills = 0;
        while kills < KILLS_PER_CHECK {
            kills += u32::from(live_and_die(rig, &writers, random));
            after_death(random);
        }
        backend = rig.backend();
        assert!(writers.run(6) > 0, "{}", writers.messages());
        rig.verify();
    }
    let counts =
        [Told::Committed, Told::NotCommitted, Told::Nothing].map(|it| rig.ledger().count(it));
    eprintln!("committed, not committed, in doubt: {counts:?}");
}

#[test]
fn killing_the_backend_harms_no_commit() {
    for seed in seeds(1) {
        kill_again_and_again(&Rig::new(seed), &mut Rng::with_seed(seed), |_| {});
    }
}

#[test]
fn a_power_cut_harms_no_commit() {
    for seed in seeds(1) {
        let rig = Rig::new(seed);
        let mut disk = Disk::new(&rig.disk);
        kill_again_and_again(&rig, &mut Rng::with_seed(seed), |random| {
            // If the trace is whole, the next backend can start on what this one left unsynced.
            let is_whole = disk.replay(&rig.trace());
            if !is_whole || random.u8(..3) > 0 {
                eprintln!("the power is cut");
                disk.cut_power(random);
            }
        });
    }
}

/// A backend first collects 2 s after it starts, and compacts what that has freed after 4 s.
#[test]
fn kills_and_power_cuts_during_collection_harm_no_commit() {
    for seed in seeds(1) {
        let (mut rig, mut random) = (Rig::new(seed), Rng::with_seed(seed));
        rig.options = vec!["--retain", "1s"];
        let mut disk = Disk::new(&rig.disk);
        let mut backend = rig.backend();
        let writers = rig.writers();
        for (delay_ms, most_calls) in [(3900, 150), (1900, 40), (1900, 12)] {
            writers.run(if delay_ms > 2000 { 300 } else { 60 });
            backend.end(SIGKILL);
            disk.replay(&rig.trace());
            disk.cut_power(&mut random);

            let mut command = rig.backend_command(Fault::Kill(random.u32(1..most_calls)));
            command.env("DISK_DELAY", delay_ms.to_string());
            let (collector, started) = (Backend::start(command), Instant::now());
            // Writers would take most of the calls, so they only sometimes join in at once.
            let quiet = Duration::from_millis(delay_ms + random.u64(50..600));
            wait_until("the backend dies", || {
                writers.keep_busy(usize::from(started.elapsed() > quiet));
                !collector.is_alive()
            });
            assert_eq!(collector.end(SIGKILL).0, None);
            if !disk.replay(&rig.trace()) || random.bool() {
                disk.cut_power(&mut random);
            }
            backend = rig.backend();
            writers.drain();
            rig.verify();
        }
        rig.sandbox
            .run_with(&["--backend", &rig.url, "--at", "1"], "ls $M")
            .fails(125, "collected");
    }
}

#[test]
fn a_power_cut_is_noticed_on_a_disk_that_ignores_syncs() {
    let rig = Rig::new(0);
    let backend = rig.backend();
    rig.writers().run(3);
    backend.end(SIGTERM);
    let mut disk = Disk::new(&rig.disk);
    disk.ignores_syncs = true;
    let backend = rig.backend();
    rig.writers().run(40);
    backend.end(SIGKILL);
    disk.replay(&rig.trace());
    disk.cut_power(&mut Rng::with_seed(0));
    let _backend = rig.try_backend(Fault::None);
    rig.read().and_then(|files| rig.ledger().check(&files)).unwrap_err();
}

#[test]
fn the_trace_has_every_write_that_the_backend_makes() {
    let rig = Rig::new(0);
    let mut disk = Disk::new(&rig.disk);
    let backend = rig.backend();
    rig.writers().run(80);
    backend.end(SIGTERM);
    rig.sandbox.shell("ls $FAASFS_STORE/data/{packs,index/keyspaces/1/tables}/*").succeeds();
    disk.replay(&rig.trace());
    disk.assert_complete();
}

#[test]
fn killing_a_program_or_its_local_server_harms_no_commit() {
    for seed in seeds(1) {
        let (rig, mut random) = (Rig::new(seed), Rng::with_seed(seed));
        let _backend = rig.backend();
        let start = |(id, size): (usize, usize), lifetime: Duration| {
            let mut command = rig.sandbox.faasfs(&["run", "--backend", &rig.url]);
            let numbers = [id, size, lifetime.as_micros() as usize].map(|it| it.to_string());
            command.arg(&*WRITER).args(numbers).start()
        };
        for size in [100, 200_000, 5 << 20] {
            let (transaction, started) = (rig.ledger().issue_of(size), Instant::now());
            start(transaction, Duration::ZERO).succeeds();
            let usual = started.elapsed();
            rig.ledger().settle(transaction.0, Told::Committed);
            for round in 0..20 {
                let (transaction, delay) =
                    (rig.ledger().issue_of(size), usual.mul_f64(random.f64()));
                let kills_server = round % 2 == 0;
                let run = start(transaction, if kills_server { Duration::ZERO } else { delay / 8 });
                if kills_server {
                    sleep(delay);
                    run.signal(SIGKILL);
                }
                let finished = run.finish();
                let told = match finished.status.code() {
                    Some(0) => Told::Committed,
                    Some(137) => Told::NotCommitted,
                    None => Told::Nothing,
                    _ => panic!("{finished:?}"),
                };
                rig.ledger().settle(transaction.0, told);
            }
            rig.verify();
        }
        let [aborted, cut_off] =
            [Told::NotCommitted, Told::Nothing].map(|it| rig.ledger().count(it));
        assert!(aborted > 0 && cut_off > 0, "the kills came too late: {aborted}, {cut_off}");
    }
}

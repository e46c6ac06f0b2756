//! A disk that is full, and one whose sync fails.

use std::fs;

use fastrand::Rng;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::disk::{Disk, records};
use crate::ledger::Told;
use crate::rig::{Fault, Rig};
use crate::sandbox::{Drive, wait_until};
use crate::seeds;

#[test]
fn a_disk_that_is_nearly_full_refuses_data_until_there_is_room_again() {
    let rig = Rig::new(0);
    let _backend = rig.backend();
    let run = |script| rig.sandbox.run_with(&["--backend", &rig.url], script);
    run("echo old > $M/old").succeeds();
    let (writers, flag) = (rig.writers(), rig.disk.with_extension("low"));
    fs::write(&flag, "").unwrap();
    assert_eq!(writers.run(30), 0);
    assert_eq!(rig.ledger().count(Told::NotCommitted), 30);
    run("head -c 5M /dev/zero > $M/new").fails(125, "no space left");
    run("rm $M/old").succeeds();
    fs::remove_file(flag).unwrap();
    assert!(writers.run(6) > 0, "{}", writers.messages());
    rig.verify();
}

#[test]
fn a_disk_that_fills_without_warning_refuses_commits_and_still_serves_reads() {
    for seed in seeds(1) {
        let (rig, mut random) = (Rig::new(seed), Rng::with_seed(seed));
        let (code, log) = rig.try_backend(Fault::Full(random.u32(1..60))).end(SIGKILL);
        assert!(code == Some(125) && log.contains("No space left"), "{log}");
        let mut backend = rig.backend();
        let writers = rig.writers();
        for _ in 0..5 {
            assert!(writers.run(random.usize(6..60)) > 0, "{}", writers.messages());
            backend.end(SIGKILL);
            backend = rig.try_backend(Fault::Full(random.u32(1..300)));
            let told = || writers.messages().matches("No space left").count();
            let before = told();
            wait_until("a writer is told that the disk is full", || {
                assert!(backend.is_alive(), "{}", backend.log());
                writers.run(4);
                told() > before
            });
            rig.verify();
            writers.see_off(backend, if random.bool() { SIGTERM } else { SIGKILL });

            backend = rig.try_backend(Fault::Full(0));
            assert!(backend.is_alive(), "it does not open on a full disk: {}", backend.log());
            writers.drain();
            rig.verify();
            backend.end(SIGKILL);
            backend = rig.backend();
        }
        rig.verify();
    }
}

#[test]
fn after_a_failed_sync_nothing_is_acknowledged_until_a_restart_makes_it_safe() {
    for seed in seeds(1) {
        let (rig, mut random) = (Rig::new(seed), Rng::with_seed(seed));
        let mut disk = Disk::new(&rig.disk);
        let (code, log) = rig.try_backend(Fault::BadSync(random.u32(1..40))).end(SIGKILL);
        assert!(code == Some(125) && log.contains("Input/output error"), "{log}");
        disk.replay(&rig.trace());
        let mut backend = rig.backend();
        let writers = rig.writers();
        for _ in 0..8 {
            backend.end(SIGKILL);
            disk.replay(&rig.trace());
            disk.cut_power(&mut random);

            backend = rig.try_backend(Fault::BadSync(random.u32(1..50)));
            wait_until("the backend stops", || !backend.is_alive() || writers.run(6) == 0);
            let had_started = backend.is_alive();
            if had_started {
                assert_eq!(writers.run(6), 0);
                rig.verify();
            }
            let (_, log) = backend.end(SIGKILL);
            assert!(log.contains("Input/output error") || log.contains("failed"), "{log}");
            let trace = rig.trace();
            let mut rest = records(&trace).skip_while(|record| record.kind != b'F');
            let failed = rest.next().unwrap().inode;
            // When a start fails, fjall syncs its journal as it closes. Nothing rests on that.
            let is_retried = rest.any(|it| it.inode == failed && matches!(it.kind, b'S' | b'L'));
            assert!(!(had_started && is_retried), "the sync was tried again: {log}");
            disk.replay(&trace);

            // The machine stays up, so this one finds data in the cache that is not on the disk.
            backend = rig.backend();
            assert!(writers.run(6) > 0, "{}", writers.messages());
            rig.verify();
            backend.end(SIGKILL);
            disk.replay(&rig.trace());
            disk.cut_power(&mut random);
            backend = rig.backend();
            rig.verify();
        }
    }
}

//! Damage to a store's files is an error and a log line. It is never other bytes or an older tree.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::ledger::PACKED_BYTES;
use crate::rig::{Fault, Rig};
use crate::sandbox::Drive;
use crate::seeds;

/// A store with packs, tables and a journal. Nearly all of its data is in the newest version.
fn filled(seed: u64) -> Rig {
    let rig = Rig::new(seed);
    let small = PACKED_BYTES - 9000;
    for sizes in [&[small, small, small, small, small, 900_000, 30][..], &[500_000, 9000, 30, 30]] {
        let backend = rig.backend();
        let writers = rig.writers();
        for &size in sizes {
            let transaction = rig.ledger().issue_of(size);
            writers.submit(transaction);
            writers.drain();
        }
        rig.verify();
        drop(writers);
        backend.end(SIGTERM);
    }
    rig
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(path).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|it| if it.is_dir() { files_below(&it) } else { vec![it] }).collect()
}

/// Does one of five kinds of harm, and says what it was.
fn harm(path: &Path, kind: u64, random: &mut Rng) -> String {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let found = file.metadata().unwrap();
    let at = random.u64(..found.len().min(found.blocks() * 512).max(1));
    match kind % 5 {
        0 => {
            let mut byte = [0];
            let _ = file.read_exact_at(&mut byte, at);
            file.write_all_at(&[byte[0] ^ 1 << random.u8(..8)], at).unwrap();
            format!("a bit of byte {at} flipped")
        }
        1 => {
            let start = at / 512 * 512;
            file.write_all_at(&vec![0; (found.len() - start).min(512) as usize], start).unwrap();
            format!("the sector at {start} wiped")
        }
        2 => file.set_len(at).map(|()| format!("cut at {at}")).unwrap(),
        3 => file.set_len(0).map(|()| "emptied".into()).unwrap(),
        _ => fs::remove_file(path).map(|()| "removed".into()).unwrap(),
    }
}

#[test]
fn damage_to_any_file_is_harmless_or_loud() {
    let rig = filled(0);
    rig.sandbox.shell("cp -a $FAASFS_STORE intact").succeeds();
    let mut files = files_below(&rig.sandbox.store);
    files.retain(|path| !path.file_name().unwrap().to_str().unwrap().starts_with("backend."));
    let store = rig.sandbox.store.to_str().unwrap();
    let (mut refused, mut failed_reads) = (0, 0);
    for seed in seeds(2) {
        let mut random = Rng::with_seed(seed);
        for (kind, path) in (seed..).zip(&files) {
            rig.sandbox.shell("rm -r $FAASFS_STORE; cp -a intact $FAASFS_STORE").succeeds();
            let case = format!("seed {seed}, {path:?}: {}", harm(path, kind, &mut random));
            eprintln!("{case}");
            let backend = rig.try_backend(Fault::None);
            let read = backend.is_alive().then(|| rig.read());
            if let Some(Err(_)) = read {
                assert!(
                    !rig.check().start().finish().status.success(),
                    "{case}: it passes the check"
                );
            }
            let (code, log) = backend.end(SIGKILL);
            match read {
                Some(Ok(files)) => rig.ledger().check(&files).expect(&case),
                Some(Err(said)) => {
                    assert!(log.contains("ERROR") && said.contains(store), "{log}{said}");
                    failed_reads += 1;
                }
                None => {
                    assert!(
                        code == Some(125) && log.contains(&format!("the store in {store:?}")),
                        "{case}: {code:?} {log}"
                    );
                    let (again, log) = rig.try_backend(Fault::None).end(SIGKILL);
                    assert_eq!(again, Some(125), "{case}: it opens the second time: {log}");
                    refused += 1;
                }
            }
        }
    }
    assert!(refused > 0 && failed_reads > 0, "{refused}, {failed_reads}");
}

#[test]
fn a_damaged_block_gives_a_program_eio_and_spares_other_files() {
    let rig = filled(0);
    for pack in files_below(&rig.sandbox.store.join("data/packs")) {
        File::options().write(true).open(pack).unwrap().write_all_at(b"rot", 400_000).unwrap();
    }
    let backend = rig.backend();
    let script = "! cat $M/slot-5 > /dev/null; wc -c < $M/slot-0; cat $M/slot-0 | wc -c";
    let mut run = rig.sandbox.run_with(&["--autocommit", "--backend", &rig.url], script);
    let sizes = run.fails(0, "slot-5: Input/output error");
    assert_eq!(sizes, format!("{}\n", PACKED_BYTES - 9000).repeat(2));
    assert!(backend.end(SIGTERM).1.contains("fails its checksum"));
}

/// fjall has no checksum for these bytes.
#[test]
fn a_wrong_sequence_number_in_the_journal_is_refused() {
    let rig = filled(0);
    let path = rig.sandbox.store.join("data/index/0.jnl");
    let intact = fs::read(&path).unwrap();
    let starts = (0..intact.len()).filter(|&at| at == 0 || intact[..at].ends_with(b"FJL\x03"));
    // Zeros follow the last batch.
    let starts: Vec<usize> = starts.filter(|&at| intact[at] != 0).collect();
    assert!(starts.len() > 3);
    for at in starts.into_iter().map(|start| start + 5) {
        for sequence in [1, u64::MAX] {
            let mut journal = intact.clone();
            journal[at..at + 8].copy_from_slice(&sequence.to_le_bytes());
            fs::write(&path, journal).unwrap();
            let (code, log) = rig.try_backend(Fault::None).end(SIGKILL);
            assert!(code == Some(125) && log.contains("is damaged"), "{at}: {log}");
        }
    }
}

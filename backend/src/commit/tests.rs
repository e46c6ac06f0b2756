//! Commits from a client that sends anything at all. `FAASFS_FUZZ_CASES` makes the run longer.

use faasfs_proto::wire::mutation::Change;
use faasfs_proto::wire::*;
use fastrand::Rng;
use prost::Message;

use super::Commit;
use crate::apply::Rejection;
use crate::committer::{Decision, Job, commit_group};
use crate::error::CallError;
use crate::fixture::Fixture;
use crate::fixture::mutations::*;
use crate::store::random;
use crate::{check, describe, log};

const SEEDS: u64 = 4;
const DEFAULT_CASES: u64 = 1500;

struct Generator {
    random: Rng,
    next_ino: u64,
    /// What exists, by whether it is a directory.
    live: [Vec<u64>; 2],
}

impl Generator {
    /// Mostly one that exists, and mostly of the kind that is wanted.
    fn ino(&mut self, is_directory: bool) -> u64 {
        let live = &self.live[usize::from(is_directory != (self.random.u8(..20) == 0))];
        match self.random.choice(live).copied() {
            Some(ino) if self.random.u8(..20) != 0 => ino,
            _ => self.number(),
        }
    }

    fn note(&mut self, changes: &[log::Change]) {
        for change in changes {
            let live = &mut self.live[usize::from(change.is_directory)];
            live.retain(|ino| !(change.deleted && *ino == change.ino));
            live.extend(change.created.then_some(change.ino));
        }
    }

    fn number(&mut self) -> u64 {
        let near = [0_u64, 24, 96, 4096, 256 << 10, 1 << 46, 1 << 53, 1 << 63];
        near[self.random.usize(..near.len())].wrapping_add_signed(self.random.i64(-2..=2))
    }

    fn name(&mut self) -> &'static str {
        let names = ["", ".", "..", "a/b", "a\0", "a", "b", "c", "d", "e", "f"];
        names[if self.random.u8(..20) == 0 {
            self.random.usize(..5)
        } else {
            self.random.usize(5..11)
        }]
    }

    fn range(&mut self) -> Range {
        Range { start: self.number(), end: self.number() }
    }

    fn mutations(&mut self) -> Vec<Mutation> {
        let kind = self.random.u8(..12);
        let (ino, data) = (self.ino(kind <= 5), vec![7; self.random.usize(..200)].into());
        let change = match kind {
            0..=3 => {
                self.next_ino += 1;
                let mode =
                    [0o100644, 0o100644, 0o40755, self.random.u32(..0o200000)][usize::from(kind)];
                let inode = Inode {
                    mode,
                    size: self.number(),
                    nlink: 7,
                    first_parent: self.ino(true),
                    ..Inode::default()
                };
                let create = Mutation { ino: self.next_ino, change: Some(Change::Create(inode)) };
                return vec![create, bind(ino, self.name(), self.next_ino)];
            }
            4 => {
                let is_directory = self.random.bool();
                let (from, target) = (self.ino(true), self.ino(is_directory));
                return vec![bind(ino, self.name(), target), bind(from, self.name(), 0)];
            }
            5 => return vec![bind(ino, self.name(), 0)],
            6 => Change::Write(Extent { offset: self.number(), data }),
            7 => Change::Append(data),
            8 => Change::Truncate(self.number()),
            9 => Change::Punch(self.range()),
            10 => Change::AddToCounter(self.random.u32(..)),
            _ => Change::SetAttributes(SetAttributes {
                mode: Some(self.random.u32(..0o11000)),
                ..Default::default()
            }),
        };
        vec![Mutation { ino, change: Some(change) }]
    }

    /// An encoded part, sometimes with damaged bytes.
    fn bytes(&mut self) -> Vec<u8> {
        let mutations = (0..self.random.usize(1..4)).flat_map(|_| self.mutations()).collect();
        let observed = Observed {
            ino: self.ino(true),
            names: vec![self.name().into()],
            ranges: vec![self.range()],
            ..Default::default()
        };
        let reads = Vec::from_iter((self.random.u8(..4) == 0).then_some(observed));
        let mut bytes = CommitPart { reads, mutations, ..CommitPart::default() }.encode_to_vec();
        while self.random.u8(..3) == 0 && !bytes.is_empty() {
            let at = self.random.usize(..bytes.len());
            match self.random.u8(..4) {
                0 => bytes.truncate(at),
                1 => bytes.insert(at, self.random.u8(..)),
                _ => bytes[at] ^= 1 << self.random.u8(..8),
            }
        }
        bytes
    }
}

#[test]
fn whatever_is_sent_is_refused_or_leaves_a_sound_tree() {
    let cases =
        std::env::var("FAASFS_FUZZ_CASES").map_or(DEFAULT_CASES, |cases| cases.parse().unwrap());
    for seed in 0..SEEDS {
        let (fixture, mut generator) = (
            Fixture::new(),
            Generator { random: Rng::with_seed(seed), next_ino: A, live: [vec![], vec![ROOT]] },
        );
        let (volume, mut refused) = (&fixture.volume, 0);
        for case in 0..cases {
            let Ok(part) = CommitPart::decode(&generator.bytes()[..]) else { continue };
            let header =
                CommitHeader { id: random::<16>().unwrap().to_vec().into(), ..Default::default() };
            let (before, snapshot) = (volume.newest(), volume.newest().0.saturating_sub(case % 3));
            let mut commit =
                Commit::new(volume.store.clone(), faasfs_proto::Version(snapshot), header).unwrap();
            let verdict = commit.add(part).map_err(Rejection::Error).and_then(|()| {
                commit_group(volume, &mut [Job::Commit(commit.into())]).unwrap().remove(0)
            });
            match verdict {
                Ok(Decision::Made(version, _)) => {
                    let (_, changes) = log::read(&*volume.store, volume.id, version, true).unwrap();
                    generator.note(&changes);
                    let described =
                        describe::changes(volume.view(before), volume.view(version), &changes)
                            .unwrap();
                    assert!(
                        described.iter().all(|change| !change.path.starts_with(b"(inode")),
                        "{described:?}"
                    );
                }
                Err(
                    Rejection::Conflict(_)
                    | Rejection::Error(CallError::Invalid(_) | CallError::TooLarge(_)),
                ) => {
                    refused += 1;
                }
                other => panic!("seed {seed}, case {case}: {other:?}"),
            }
        }
        let mut problems = Vec::new();
        check::check(volume, &mut |progress| {
            problems.extend(progress.problems);
            true
        })
        .unwrap();
        assert_eq!(problems, [""; 0], "seed {seed}");
        assert!(
            refused > cases / 10 && volume.newest().0 > cases / 20,
            "{refused} refused, {:?}",
            volume.newest()
        );
    }
}

#[test]
fn an_inode_of_another_volume_cannot_be_named_or_changed() {
    let fixture = Fixture::new();
    fixture.commit([file(ROOT, "a", A), vec![append(A, b"secret")]].concat()).unwrap();
    let store = fixture.volume.store.clone();
    let (record, _) = crate::volumes::create(&*store, "other", 0).unwrap();
    let other =
        crate::volume::Volume::load(store, record, fixture.volume.shared_settings.clone(), None)
            .unwrap();
    for mutation in [bind(ROOT, "stolen", A), append(A, b"x")] {
        let job = Job::Commit(crate::fixture::prepare(&other, Vec::new(), vec![mutation]).unwrap());
        let verdict = commit_group(&other, &mut [job]).unwrap().remove(0);
        assert!(
            matches!(&verdict, Err(Rejection::Error(error)) if error.to_string().contains("does not exist")),
            "{verdict:?}"
        );
    }
}

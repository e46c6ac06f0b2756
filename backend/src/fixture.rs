//! A volume on a temporary store, for tests that choose exactly which commits form a group.

use std::sync::Arc;

use faasfs_proto::wire::{CommitHeader, CommitPart, Inode, Mutation, Observed};

use crate::commit::Commit;
use crate::committer::{Job, Verdict, commit_group};
use crate::error::CallError;
use crate::store::embedded::EmbeddedStore;
use crate::store::{Store, random};
use crate::volume::Volume;
use crate::volumes::{self, Volumes};

#[allow(dead_code, reason = "shared with the gRPC tests, which use more of it")]
#[path = "../tests/grpc/harness.rs"]
pub mod harness;
#[allow(dead_code, reason = "shared with the gRPC tests, which use more of it")]
#[path = "../tests/grpc/mutations.rs"]
pub mod mutations;
#[allow(dead_code, reason = "shared with the gRPC tests, which use more of it")]
#[path = "../tests/grpc/sharing.rs"]
pub mod sharing;
pub mod spy;

pub struct Fixture {
    pub volume: Volume,
    _dir: tempfile::TempDir,
}

/// Loads the test volume, as each backend on a shared store would.
pub fn load(store: Arc<dyn Store>) -> Volume {
    let (record, _) = volumes::create(&*store, "test", 0).unwrap();
    Volume::load(store.clone(), record, Volumes::new(store).unwrap().settings, None).unwrap()
}

/// A commit whose snapshot is the head.
pub fn prepare(
    volume: &Volume,
    reads: Vec<Observed>,
    mutations: Vec<Mutation>,
) -> Result<Box<Commit>, CallError> {
    let header = CommitHeader { id: random::<16>()?.to_vec().into(), ..Default::default() };
    let mut commit = Commit::new(volume.store.clone(), volume.newest(), header)?;
    commit.add(CommitPart { reads, mutations, ..CommitPart::default() })?;
    Ok(Box::new(commit))
}

impl Fixture {
    pub fn new() -> Fixture {
        let dir = tempfile::tempdir().unwrap();
        Fixture { volume: load(Arc::new(EmbeddedStore::open(dir.path()).unwrap())), _dir: dir }
    }

    pub fn prepare(
        &self,
        reads: Vec<Observed>,
        mutations: Vec<Mutation>,
    ) -> Result<Box<Commit>, CallError> {
        prepare(&self.volume, reads, mutations)
    }

    pub fn commit(&self, mutations: Vec<Mutation>) -> Verdict {
        let job = Job::Commit(self.prepare(Vec::new(), mutations)?);
        commit_group(&self.volume, &mut [job])?.remove(0)
    }

    pub fn inode(&self, ino: u64) -> Option<Inode> {
        self.volume.view(self.volume.newest()).inode(ino).unwrap()
    }
}

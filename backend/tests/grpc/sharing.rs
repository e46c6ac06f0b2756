//! Short ways to lock, to take priorities and to commit with a fuller header.

use std::ops::Range;

use faasfs_proto::PROTOCOL_VERSION;
use faasfs_proto::limits::{MAX_LEASE_MS, MAX_PRIORITY_MS};
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::*;
use tokio::task::JoinHandle;

use super::harness::*;
use super::mutations::*;

pub const GRANTED: SetLocksReply = SetLocksReply { obstacle: None, lease_lost: false };
pub const LOST: SetLocksReply = SetLocksReply { obstacle: None, lease_lost: true };

/// A server whose version 1 has the empty files `A` and `B` and the folder `C`.
pub async fn two_files(server: &Server) -> (Client, Snapshot) {
    let mut client = server.client().await;
    let setup = [file(ROOT, "a", A), file(ROOT, "b", B), folder(ROOT, "c", C)];
    let at = client.change(setup.concat()).await;
    (client, at)
}

pub fn shared(range: Range<u64>) -> Lock {
    Lock { range: Some(range.into()), exclusive: false, whole_file: false }
}

pub fn exclusive(range: Range<u64>) -> Lock {
    Lock { exclusive: true, ..shared(range) }
}

pub fn flock(exclusive: bool) -> Lock {
    Lock { exclusive, whole_file: true, ..shared(0..u64::MAX) }
}

/// Its sequence is above that of every request made before it.
pub fn lock_request(at: &Snapshot, lease: u64, ino: u64, locks: &[Lock]) -> SetLocksRequest {
    SetLocksRequest {
        snapshot: Some(at.clone()),
        lease,
        duration_ms: MAX_LEASE_MS,
        wanted: Some(FileLocks { ino, locks: locks.to_vec() }),
        sequence: u128::from_be_bytes(new_id()[..].try_into().unwrap()) as u64,
        ..Default::default()
    }
}

pub fn begin_request(cached: &Snapshot) -> BeginRequest {
    let (volume, cached) = (cached.volume.clone(), Some(cached.clone()));
    BeginRequest { protocol_version: PROTOCOL_VERSION, volume, cached, ..Default::default() }
}

pub fn priority_request(at: &Snapshot, id: u64, inodes: &[u64]) -> BeginRequest {
    let priority = Priority { id, inodes: inodes.to_vec(), duration_ms: MAX_PRIORITY_MS };
    BeginRequest { priority: Some(priority), ..begin_request(at) }
}

pub fn part_with(
    at: &Snapshot,
    mutations: Vec<Mutation>,
    change: impl FnOnce(&mut CommitHeader),
) -> CommitPart {
    let mut part = only_part(at, new_id(), mutations);
    change(part.header.as_mut().unwrap());
    part
}

pub fn lost_by(outcome: &Outcome) -> Option<Kind> {
    if let Outcome::Conflict(conflict) = outcome { Some(conflict.kind()) } else { None }
}

/// Long enough for any call, and shorter than a priority or the wait for one.
pub async fn soon<T>(call: impl Future<Output = T>) -> T {
    tokio::time::timeout(std::time::Duration::from_secs(30), call).await.expect("it was held up")
}

impl Client {
    pub async fn begin_with(&mut self, request: BeginRequest) -> BeginReply {
        soon(self.0.begin(request)).await.unwrap().into_inner()
    }

    pub async fn reply_to(&mut self, part: CommitPart) -> CommitReply {
        soon(self.0.commit(tokio_stream::once(part))).await.unwrap().into_inner()
    }

    pub async fn outcome_of(&mut self, part: CommitPart) -> Outcome {
        self.reply_to(part).await.outcome.unwrap()
    }

    pub async fn set_locks(&mut self, request: SetLocksRequest) -> SetLocksReply {
        soon(self.0.set_locks(request)).await.unwrap().into_inner()
    }

    pub async fn lock(
        &mut self,
        at: &Snapshot,
        lease: u64,
        ino: u64,
        locks: &[Lock],
    ) -> SetLocksReply {
        self.set_locks(lock_request(at, lease, ino, locks)).await
    }

    pub async fn release_priority(&mut self, at: &Snapshot, priority: u64) {
        let request = ReleasePriorityRequest { snapshot: Some(at.clone()), priority };
        self.0.release_priority(request).await.unwrap();
    }

    pub async fn stats(&mut self) -> GetStatsReply {
        let request = GetStatsRequest { volume: "default".into() };
        soon(self.0.get_stats(request)).await.unwrap().into_inner()
    }

    /// Starts a call and returns once the backend has it. On a runtime of one thread, it has then
    /// taken its place in whatever line it joins.
    pub async fn start<F>(&mut self, call: impl FnOnce(Client) -> F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let before = self.stats().await.round_trips;
        let call = tokio::spawn(call(self.clone()));
        soon(async { while self.stats().await.round_trips == before {} }).await;
        call
    }

    pub async fn start_commit(&mut self, part: CommitPart) -> JoinHandle<Outcome> {
        self.start(|mut client| async move { client.outcome_of(part).await }).await
    }

    pub async fn start_begin(&mut self, request: BeginRequest) -> JoinHandle<BeginReply> {
        self.start(|mut client| async move { client.begin_with(request).await }).await
    }

    /// The newest version once the committer has looked at every commit that has arrived.
    pub async fn settled_version(&mut self, at: &Snapshot) -> u64 {
        self.resolve(at, new_id()).await;
        self.begin().await.version
    }
}

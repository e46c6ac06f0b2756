//! Brings a cache from its version to a newer moment, for `Begin` and for a commit's reply.
//!
//! The cost is bounded however old the cache is: past the limits, it is told to start afresh.

mod merge;
mod push;

use std::sync::Arc;

use faasfs_proto::wire::{BeginReply, Inode, Invalidation, Push};
use faasfs_proto::{PROTOCOL_VERSION, Version};
use prost::Message;
use tokio::task::spawn_blocking;

use crate::error::CallError;
use crate::limits::{MAX_REPLY_BYTES, MAX_SCANNED_COMMITS};
use crate::locks::LockReport;
use crate::log;
use crate::store::StoreResult;
use crate::volume::Volume;
use crate::window::Recent;
use merge::Merger;
pub use merge::OwnCommit;

/// A version, and the locks that were held while it was the newest.
#[derive(Debug)]
pub struct Moment {
    pub version: Version,
    pub root: Inode,
    pub locks: LockReport,
}

/// Touches the store only to push blocks, or for a cache that is older than the window.
pub async fn catch_up(
    volume: Arc<Volume>,
    cached: Option<Version>,
    Moment { version, root, locks }: Moment,
    push: Option<Push>,
    own: Option<OwnCommit>,
) -> Result<BeginReply, CallError> {
    let mut reply = BeginReply {
        protocol_version: PROTOCOL_VERSION,
        snapshot: Some(volume.snapshot(version)),
        root: Some(root),
        changes_complete: false,
        changes: Vec::new(),
        lock_moment: Some(locks.moment),
        locks_complete: locks.of_others.is_some(),
        locks: locks.of_others.unwrap_or_default(),
        lease_lost: locks.lease_lost,
    };
    let is_near = |cached: &Version| version.0 - cached.0 <= MAX_SCANNED_COMMITS;
    let Some(cached) = cached.filter(is_near) else {
        return Ok(reply);
    };
    let max_bytes = MAX_REPLY_BYTES.saturating_sub(reply.encoded_len());
    let mut recent = volume.recent_since(cached);
    recent.retain(|commit| commit.version <= version);
    let changes = if version.0 - cached.0 == recent.len() as u64 {
        from_window(Merger::new(own.as_ref()), &recent, max_bytes)?
    } else {
        let volume = volume.clone();
        let merge =
            move || from_log(Merger::new(own.as_ref()), &volume, cached, version, max_bytes);
        spawn_blocking(merge).await??
    };
    let Some(changes) = changes else { return Ok(reply) };
    (reply.changes_complete, reply.changes) = (true, changes);

    let room_bytes = MAX_REPLY_BYTES.saturating_sub(reply.encoded_len()) as u64;
    let plan = push.map(|push| push::plan(&reply.changes, &push, room_bytes)).unwrap_or_default();
    if plan.is_empty() {
        return Ok(reply);
    }
    let fill = move || {
        push::fill(volume.view(version), &mut reply.changes, plan);
        reply
    };
    Ok(spawn_blocking(fill).await?)
}

fn from_window(
    mut merger: Merger,
    recent: &[Arc<Recent>],
    max_bytes: usize,
) -> StoreResult<Option<Vec<Invalidation>>> {
    if recent.iter().any(|commit| merger.add(commit.version, &commit.changes).is_break()) {
        return Ok(None);
    }
    merger.finish(max_bytes, |ino, version| {
        let commit = recent.get(recent.partition_point(|commit| commit.version < version));
        Ok(commit.and_then(|commit| commit.inode(ino)).cloned())
    })
}

fn from_log(
    mut merger: Merger,
    volume: &Volume,
    cached: Version,
    last: Version,
    max_bytes: usize,
) -> StoreResult<Option<Vec<Invalidation>>> {
    let add = |version, changes: &[_]| merger.add(version, changes);
    if log::scan(&*volume.store, volume.id, cached, last, add)?.is_some() {
        return Ok(None);
    }
    merger.finish(max_bytes, |ino, version| volume.view(version).inode(ino))
}

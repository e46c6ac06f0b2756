//! Brings a cache from its version to a newer moment, for `Begin` and for a commit's reply.
//!
//! The cost is bounded however old the cache is: past the limits, it is told to start afresh.

mod merge;
mod push;

use std::sync::Arc;

use faasfs_proto::wire::{BeginReply, Inode, Invalidation, Push, Usage};
use faasfs_proto::{PROTOCOL_VERSION, Version};
use prost::Message;

use crate::clock::millis;
use crate::error::CallError;
use crate::limits::{MAX_REPLY_BYTES, MAX_SCANNED_COMMITS};
use crate::locks::LockReport;
use crate::log;
use crate::store::{StoreError, StoreResult};
use crate::view::{View, inode_key};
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
    pub usage: Usage,
    pub rewound_at: u64,
}

/// Touches the store only to push blocks, or for a cache that is older than the window.
pub async fn catch_up(
    volume: Arc<Volume>,
    cached: Option<Version>,
    Moment { version, root, locks, usage, rewound_at }: Moment,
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
        usage: Some(usage),
        rewound_at,
        max_age_ms: millis(volume.settings().max_transaction_age),
        ancestors: volume.ancestors(),
        ..BeginReply::default()
    };
    let oldest = version.0.saturating_sub(MAX_SCANNED_COMMITS).max(volume.tip().state.log_start);
    let is_near = |cached: &Version| *cached == version || (oldest..version.0).contains(&cached.0);
    let Some(cached) = cached.filter(is_near) else {
        return Ok(reply);
    };
    let max_bytes = MAX_REPLY_BYTES.saturating_sub(reply.encoded_len());
    let recent = volume.recent(cached, version);
    let is_in_window = version.0 - cached.0 == recent.len() as u64
        && recent.last().is_none_or(|commit| commit.has_its_tree);
    let changes = if is_in_window {
        from_window(Merger::new(own.as_ref()), &recent, max_bytes)?
    } else {
        let merge = move |volume: &Volume| {
            let merge = |_: View| {
                Ok(from_log(Merger::new(own.as_ref()), volume, cached, version, max_bytes)?)
            };
            match volume.read_at(version, merge) {
                Err(CallError::Store(StoreError::Damaged(_)))
                    if cached.0 < volume.tip().state.log_start =>
                {
                    Ok(None)
                }
                result => result,
            }
        };
        volume.work(merge).await?
    };
    let Some(changes) = changes else { return Ok(reply) };
    (reply.changes_complete, reply.changes) = (true, changes);
    reply.ancestors.clear();

    let room_bytes = MAX_REPLY_BYTES.saturating_sub(reply.encoded_len()) as u64;
    let plan = push.map(|push| push::plan(&reply.changes, &push, room_bytes)).unwrap_or_default();
    if plan.is_empty() {
        return Ok(reply);
    }
    let fill = move |view: View| {
        push::fill(view, &mut reply.changes, plan);
        Ok(reply)
    };
    volume.work(move |volume| volume.read_at(version, fill)).await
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
    volume.view(last).expect(merger.inodes().map(inode_key));
    merger.finish(max_bytes, |ino, _| volume.view(last).inode(ino))
}

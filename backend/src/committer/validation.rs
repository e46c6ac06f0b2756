//! Whether a commit's locks and reads still hold, at its place in a group.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use faasfs_proto::Version;
use faasfs_proto::wire::Conflict;
use faasfs_proto::wire::conflict::Kind;

use super::Round;
use crate::apply::Rejection;
use crate::commit::Commit;
use crate::limits::MAX_SCANNED_COMMITS;
use crate::log;
use crate::store::StoreResult;
use crate::validate::{Validator, conflict, distant};
use crate::window::Recent;

impl Round<'_> {
    pub(super) fn validate(
        &mut self,
        commit: &Commit,
        validator: &mut Validator,
    ) -> Result<(), Rejection> {
        // Without the log since its snapshot, a repeat of an earlier commit would pass for new.
        let is_gone = !self.head.has(commit.snapshot) || commit.snapshot.0 < self.state.log_start;
        let found = match self.check_locks(commit) {
            None if is_gone => Some(conflict(Kind::SnapshotGone, 0, Version(0))),
            None => self.check_reads(commit, validator)?,
            found => found,
        };
        found.map_or(Ok(()), |conflict| Err(Rejection::Conflict(conflict)))
    }

    fn check_locks(&mut self, commit: &Commit) -> Option<Conflict> {
        self.with_locks(|locks| {
            if commit.lease != 0 && !locks.renew(commit.lease, Instant::now()) {
                return Some(conflict(Kind::LeaseLost, 0, Version(0)));
            }
            locks.check_elided(&commit.elided, commit.lock_moment, commit.lease)
        })
    }

    /// Goes through what is only in the store, the window and this group, in that order.
    fn check_reads(
        &self,
        commit: &Commit,
        validator: &mut Validator,
    ) -> StoreResult<Option<Conflict>> {
        if commit.reads.is_empty() {
            return Ok(None);
        }
        let (volume, snapshot, head) = (self.volume, commit.snapshot, self.start.head.version);
        let mut window = volume.recent(snapshot, head);
        let found = if head.0.saturating_sub(snapshot.0) > MAX_SCANNED_COMMITS {
            // Where the window starts may have been collected.
            window.retain(|commit| commit.version > self.head.horizon);
            let before_window = Version(head.0 - window.len() as u64);
            distant::compare(&commit.reads, volume.view(snapshot), volume.view(before_window))?
        } else {
            let check = |version, changes: &[_]| validator.check_changes(version, changes);
            log::scan(
                &*volume.store,
                volume.id,
                snapshot,
                Version(head.0 - window.len() as u64),
                check,
            )?
        };
        if found.is_some() {
            return Ok(found);
        }
        for Recent { version, changes, .. } in window.iter().chain(&self.recent).map(Arc::as_ref) {
            if let ControlFlow::Break(conflict) = validator.check_changes(*version, changes) {
                return Ok(Some(conflict));
            }
        }
        validator.check_sizes(|ino| Ok(self.view().inode(ino)?.map(|inode| inode.size)))
    }
}

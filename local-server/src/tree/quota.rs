//! Telling a program of the volume's quota before the commit does, which has the last word.

use std::ops::Range;

use faasfs_proto::Ino;
use nix::errno::Errno;

use super::Tree;
use crate::error::{CallResult, require};

impl Tree {
    /// How much the transaction may add in all. `None`: there is no quota.
    fn allowance(&self) -> Option<i64> {
        let usage = &self.snapshot.usage;
        let left = usage.quota_bytes.saturating_sub(usage.bytes).min(i64::MAX as u64 / 2);
        (usage.quota_bytes != 0).then_some(left as i64)
    }

    /// Whether a write buffer of this size could take the transaction over the quota.
    pub fn is_near_quota(&self, buffer_bytes: u64) -> bool {
        self.allowance().is_some_and(|allowed| self.growth_bound + buffer_bytes as i64 > allowed)
    }

    pub(super) fn check_room(&mut self, bytes: u64) -> CallResult<()> {
        if bytes > 0 && self.is_near_quota(bytes) {
            // The bound knows nothing of what has been deleted.
            self.growth_bound = self.changes.values().map(|changed| changed.growth()).sum();
            require(!self.is_near_quota(bytes), Errno::EDQUOT)?;
        }
        Ok(())
    }

    pub fn check_room_to_write(&mut self, ino: Ino, range: Range<u64>) -> CallResult<()> {
        if !self.is_near_quota(range.end - range.start) {
            return Ok(());
        }
        let (inode, content, _) = self.edit_content(ino)?;
        let added = range.end - range.start - content.known_data_bytes(&range);
        let added = added.min(inode.size.max(range.end).saturating_sub(inode.data_bytes));
        self.check_room(added)
    }

    /// The quota, the bytes in use and the inodes in use.
    pub fn space(&self) -> [u64; 3] {
        let usage = &self.snapshot.usage;
        [usage.quota_bytes, usage.bytes.saturating_add_signed(self.growth_bound), usage.inodes]
    }
}

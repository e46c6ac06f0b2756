//! Refusing commits before the disk is full.
//!
//! A write that fails inside fjall stops the store until it is restarted, and leaves the commit's
//! outcome open. So some space is kept for fjall's tables, for barring ids and for collection.

use std::path::{Path, PathBuf};

use nix::sys::statvfs::statvfs;

use crate::store::{Group, StoreError, StoreResult};

/// Enough to save every memtable.
const MIN_RESERVE_BYTES: u64 = 64 << 20;
const MAX_RESERVE_BYTES: u64 = 256 << 20;
/// Between those, a disk keeps one part in this many.
const RESERVE_SHARE: u64 = 16;
/// What a row takes besides its value, at most.
const ROW_BYTES: usize = 320;

pub struct Space(PathBuf);

impl Space {
    pub fn of(data: &Path) -> Space {
        Space(data.into())
    }

    pub fn admit_pack(&self, bytes: usize) -> StoreResult<()> {
        self.admit(bytes, true)
    }

    /// A compaction writes all that it keeps before it frees anything.
    pub fn admit_compaction(&self, kept_bytes: u64) -> StoreResult<()> {
        self.admit(kept_bytes as usize, false)
    }

    pub fn admit_group(&self, group: &Group) -> StoreResult<()> {
        // Among the facts are the outputs that keys store.
        let mut bytes: usize = group.facts.values().flatten().map(|it| it.len()).sum();
        let mut has_data = false;
        for commit in &group.commits {
            let rows =
                commit.rows.values().map(|it| ROW_BYTES + it.as_ref().map_or(0, |it| it.len()));
            let rest = commit.small_blobs.iter().chain(&commit.log_pages).map(|it| it.len());
            bytes += rows.chain(rest).sum::<usize>();
            has_data |= !commit.small_blobs.is_empty();
        }
        if group.commits.is_empty() { Ok(()) } else { self.admit(bytes, has_data) }
    }

    /// Without file data it may use half of the reserve, so that files can still be deleted.
    fn admit(&self, bytes: usize, has_data: bool) -> StoreResult<()> {
        // Some file systems cannot say, or say that they have no size.
        let Some(disk) = statvfs(&self.0).ok().filter(|disk| disk.blocks() > 0) else {
            return Ok(());
        };
        let [total, free] = [disk.blocks(), disk.blocks_available()]
            .map(|blocks| blocks.saturating_mul(disk.fragment_size()));
        let reserve =
            (total / RESERVE_SHARE).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES).min(total / 2);
        if free < bytes as u64 + if has_data { reserve } else { reserve / 2 } {
            return Err(StoreError::Full(format!(
                "the disk of {:?} has {} MiB free, and {} MiB are kept in reserve",
                self.0,
                free >> 20,
                reserve >> 20
            )));
        }
        Ok(())
    }
}

//! Merges the changes of consecutive commits into what a cache must learn, at a bounded cost.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::{Binding, Inode, Invalidation};
use rangemap::RangeSet;

use crate::limits::MAX_INVALIDATION_RECORDS;
use crate::log::Change;
use crate::store::StoreResult;

#[derive(Default)]
pub struct Merger {
    inodes: BTreeMap<u64, Merged>,
    records: usize,
}

#[derive(Default)]
struct Merged {
    /// No cache can hold an inode that is newer than itself.
    is_new: bool,
    changed_at: Version,
    ranges: RangeSet<u64>,
    names: BTreeMap<Bytes, u64>,
}

impl Merger {
    /// Takes changes oldest first, and breaks when there are too many.
    pub fn add(&mut self, version: Version, changes: &[Change]) -> ControlFlow<()> {
        for change in changes {
            let merged = self.inodes.entry(change.ino).or_default();
            merged.is_new |= change.created;
            merged.changed_at = version;
            self.records += if merged.is_new { 1 } else { change.records() };
            if self.records > MAX_INVALIDATION_RECORDS {
                return ControlFlow::Break(());
            }
            if !merged.is_new {
                let ranges = change.ranges.iter().filter(|range| range.start < range.end);
                merged.ranges.extend(ranges.map(|range| range.start..range.end));
                merged.names.extend(change.names.iter().map(|name| (name.name.clone(), name.ino)));
            }
        }
        ControlFlow::Continue(())
    }

    /// The invalidations, unless they encode to more than `max_bytes`. `inode_at` is given an
    /// inode's number and the last version that changed it.
    pub fn finish(
        self,
        max_bytes: usize,
        inode_at: impl Fn(u64, Version) -> StoreResult<Option<Inode>>,
    ) -> StoreResult<Option<Vec<Invalidation>>> {
        let mut invalidations = Vec::new();
        let mut bytes = 0;
        for (ino, merged) in self.inodes.into_iter().filter(|(_, merged)| !merged.is_new) {
            let invalidation = Invalidation {
                ino,
                now: inode_at(ino, merged.changed_at)?,
                ranges: merged.ranges.into_iter().map(Into::into).collect(),
                names: merged.names.into_iter().map(|(name, ino)| Binding { name, ino }).collect(),
                ..Default::default()
            };
            bytes += prost::encoding::message::encoded_len(1, &invalidation);
            if bytes > max_bytes {
                return Ok(None);
            }
            invalidations.push(invalidation);
        }
        Ok(Some(invalidations))
    }
}

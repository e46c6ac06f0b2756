//! Merges the changes of consecutive commits into what a cache must learn, at a bounded cost.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::{Binding, Inode, Invalidation};
use rangemap::RangeSet;

use crate::limits::{MAX_INVALIDATION_INODES, MAX_INVALIDATION_RANGES, MAX_INVALIDATION_RECORDS};
use crate::log::Change;
use crate::store::StoreResult;

/// Passing over this many names or ranges costs about as much as merging one.
const SKIPS_PER_RECORD: usize = 64;

/// The last of the commits, when the cache's owner made it.
pub struct OwnCommit {
    pub version: Version,
    pub appended_to: HashSet<u64>,
}

pub struct Merger<'a> {
    own: Option<&'a OwnCommit>,
    inodes: BTreeMap<u64, Merged>,
    records: usize,
}

#[derive(Default)]
struct Merged {
    /// No cache can hold an inode that another has made since.
    is_new: bool,
    changed_at: Version,
    content_changed: bool,
    is_rewound: bool,
    /// The size that the cache has, if another has changed it.
    cached_size: Option<u64>,
    ranges: RangeSet<u64>,
    /// There were too many ranges, so `ranges` is one that starts at zero.
    is_whole: bool,
    names: BTreeMap<Bytes, u64>,
}

impl Merged {
    /// Returns how many ranges it had to look at.
    fn add_content(&mut self, change: &Change) -> usize {
        let is_resized = change.resized && !change.is_directory;
        self.content_changed |= is_resized || !change.ranges.is_empty();
        self.is_rewound |= change.rewound;
        self.cached_size = self.cached_size.or(is_resized.then_some(change.size_before));
        self.is_whole |= change.ranges.len() > MAX_INVALIDATION_RANGES;
        let listed = if self.is_whole { &[][..] } else { &change.ranges };
        listed.iter().for_each(|range| self.add_range(range.start, range.end));
        self.is_whole |= self.ranges.len() > MAX_INVALIDATION_RANGES;
        if self.is_whole {
            let merged_end = self.ranges.last().map_or(0, |range| range.end);
            self.add_range(0, change.ranges.last().map_or(0, |range| range.end).max(merged_end));
        }
        listed.len()
    }

    fn add_range(&mut self, start: u64, end: u64) {
        if start < end {
            self.ranges.insert(start..end);
        }
    }
}

impl<'a> Merger<'a> {
    pub fn new(own: Option<&'a OwnCommit>) -> Merger<'a> {
        Merger { own, inodes: BTreeMap::new(), records: 0 }
    }

    /// Takes changes oldest first, and breaks when there are too many.
    pub fn add(&mut self, version: Version, changes: &[Change]) -> ControlFlow<()> {
        let is_own = self.own.is_some_and(|own| own.version == version);
        for change in changes {
            let merged = self.inodes.entry(change.ino).or_default();
            merged.is_new |= change.created && !is_own;
            merged.changed_at = version;
            self.records += 1 + change.records() / SKIPS_PER_RECORD;
            if !merged.is_new {
                self.records += change.names.len();
                self.records += if is_own { 0 } else { merged.add_content(change) };
            }
            if !merged.is_new && self.records <= MAX_INVALIDATION_RECORDS {
                merged.names.extend(change.names.iter().map(|name| (name.name.clone(), name.ino)));
            }
            if self.records > MAX_INVALIDATION_RECORDS
                || self.inodes.len() > MAX_INVALIDATION_INODES
            {
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }

    pub fn inodes(&self) -> impl Iterator<Item = u64> {
        self.inodes.iter().filter(|(_, merged)| !merged.is_new).map(|(ino, _)| *ino)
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
        for (ino, mut merged) in self.inodes.into_iter().filter(|(_, merged)| !merged.is_new) {
            let now = inode_at(ino, merged.changed_at)?;
            let size = now.as_ref().map_or(0, |inode| inode.size);
            if merged.is_whole {
                merged.add_range(0, size);
            }
            // The caller has the bytes that it appended, but not where they landed.
            if let Some(cached_size) = merged.cached_size
                && self.own.is_some_and(|own| own.appended_to.contains(&ino))
            {
                merged.add_range(cached_size, size);
            }
            let invalidation = Invalidation {
                ino,
                now,
                ranges: merged.ranges.into_iter().map(Into::into).collect(),
                names: merged.names.into_iter().map(|(name, ino)| Binding { name, ino }).collect(),
                pushed: Vec::new(),
                content_changed: merged.content_changed,
                rewound: merged.is_rewound,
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

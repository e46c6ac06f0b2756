//! Validation: whether what a transaction read has changed since its snapshot.
//! Only `distant` does I/O.

pub mod distant;

use std::collections::{BTreeSet, HashMap};
use std::ops::{ControlFlow, RangeInclusive};

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Conflict, Observed};
use rangemap::RangeSet;

use crate::error::{CallError, refuse};
use crate::log::Change;

const ANY_SIZE: RangeInclusive<u64> = 0..=u64::MAX;

pub fn conflict(kind: Kind, ino: u64, winner: Version) -> Conflict {
    Conflict { kind: kind.into(), ino, version: winner.0, ..Default::default() }
}

#[derive(Default)]
pub struct ReadSet {
    inodes: HashMap<u64, Reads>,
}

/// All of a transaction's observations of one inode.
struct Reads {
    attributes: bool,
    times: bool,
    listing: bool,
    names: BTreeSet<Bytes>,
    ranges: RangeSet<u64>,
    sizes: RangeInclusive<u64>,
}

impl ReadSet {
    pub fn add(&mut self, observed: &Observed) -> Result<(), CallError> {
        let reads = self.inodes.entry(observed.ino).or_insert_with(|| Reads {
            attributes: false,
            times: false,
            listing: false,
            names: BTreeSet::new(),
            ranges: RangeSet::new(),
            sizes: ANY_SIZE,
        });
        reads.attributes |= observed.attributes;
        reads.times |= observed.times;
        reads.listing |= observed.listing;
        // Copied, because a slice would keep its whole message in memory.
        reads.names.extend(observed.names.iter().map(|name| Bytes::copy_from_slice(name)));
        for range in observed.ranges.iter().filter(|range| range.start != range.end) {
            if range.start > range.end {
                refuse!("a range read of inode {} ends before it starts", observed.ino);
            }
            reads.ranges.insert(range.start..range.end);
        }
        let max_size = observed.max_size.unwrap_or(u64::MAX).min(*reads.sizes.end());
        reads.sizes = observed.min_size.max(*reads.sizes.start())..=max_size;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.inodes.is_empty()
    }
}

impl Reads {
    fn conflict_with(&self, change: &Change, version: Version) -> Option<Conflict> {
        let of_kind = |kind| conflict(kind, change.ino, version);
        if change.deleted || (self.attributes && (change.attributes || change.created)) {
            return Some(of_kind(Kind::Attributes));
        }
        if let Some(binding) = change.names.iter().find(|bound| self.names.contains(&bound.name)) {
            return Some(Conflict { name: binding.name.clone(), ..of_kind(Kind::Name) });
        }
        if let (true, Some(binding)) = (self.listing, change.names.first()) {
            return Some(Conflict { name: binding.name.clone(), ..of_kind(Kind::Listing) });
        }
        for changed in &change.ranges {
            if let Some(read) = self.ranges.overlapping(changed.start..changed.end).next() {
                let overlap = read.start.max(changed.start)..read.end.min(changed.end);
                return Some(Conflict { range: Some(overlap.into()), ..of_kind(Kind::Bytes) });
            }
        }
        self.times.then(|| of_kind(Kind::Times))
    }
}

/// Is shown every change between the snapshot and the head, then checks sizes at the head.
pub struct Validator<'a> {
    reads: &'a ReadSet,
    pub resized_at: HashMap<u64, Version>,
}

impl<'a> Validator<'a> {
    pub fn new(reads: &'a ReadSet) -> Validator<'a> {
        Validator { reads, resized_at: HashMap::new() }
    }

    pub fn check_changes(&mut self, version: Version, changes: &[Change]) -> ControlFlow<Conflict> {
        for change in changes {
            let Some(reads) = self.reads.inodes.get(&change.ino) else { continue };
            if let Some(conflict) = reads.conflict_with(change, version) {
                return ControlFlow::Break(conflict);
            }
            if change.resized {
                self.resized_at.insert(change.ino, version);
            }
        }
        ControlFlow::Continue(())
    }

    /// An inode with no size at the head is one that the transaction itself creates: a deletion
    /// has been caught by now.
    pub fn check_sizes<E>(
        &self,
        size_at_head: impl Fn(u64) -> Result<Option<u64>, E>,
    ) -> Result<Option<Conflict>, E> {
        for (&ino, reads) in self.reads.inodes.iter().filter(|(_, reads)| reads.sizes != ANY_SIZE) {
            if size_at_head(ino)?.is_some_and(|size| !reads.sizes.contains(&size)) {
                let winner = self.resized_at.get(&ino).copied().unwrap_or_default();
                return Ok(Some(conflict(Kind::Size, ino, winner)));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests;

//! The locks of one owner on one file.

use faasfs_proto::wire::{FileLocks, Lock, Range};
use rangemap::RangeMap;

use crate::error::{CallError, refuse};

const WHOLE_FILE: Range = Range { start: 0, end: u64::MAX };

/// In both fields, true means exclusive.
#[derive(Clone, Default)]
pub struct LockSet {
    flock: Option<bool>,
    ranges: RangeMap<u64, bool>,
}

impl LockSet {
    /// Where locks overlap, the stronger one counts.
    pub fn add(&mut self, file: &FileLocks) -> Result<(), CallError> {
        for lock in &file.locks {
            if lock.whole_file {
                self.flock = self.flock.max(Some(lock.exclusive));
                continue;
            }
            let Some(range) = lock.range.filter(|range| range.start < range.end) else {
                refuse!("a lock on inode {} covers no bytes", file.ino);
            };
            let range = range.start..range.end;
            if lock.exclusive {
                self.ranges.insert(range, true);
            } else {
                let gaps: Vec<_> = self.ranges.gaps(&range).collect();
                self.ranges.extend(gaps.into_iter().map(|gap| (gap, false)));
            }
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.ranges.len() + usize::from(self.flock.is_some())
    }

    pub fn iter(&self) -> impl Iterator<Item = Lock> {
        self.flock.map(flock).into_iter().chain(self.ranges.iter().map(range_lock))
    }

    /// One of these locks that cannot be held together with `wanted`.
    pub fn obstacle_to(&self, wanted: &LockSet) -> Option<Lock> {
        if let (Some(held), Some(wanted)) = (self.flock, wanted.flock)
            && (held || wanted)
        {
            return Some(flock(held));
        }
        let found = if self.ranges.len() < wanted.ranges.len() {
            self.ranges.iter().find(|&(range, &held)| wanted.meeting(range, held).is_some())
        } else {
            wanted.ranges.iter().find_map(|(range, &wanted)| self.meeting(range, wanted))
        };
        found.map(range_lock)
    }

    fn meeting(
        &self,
        range: &std::ops::Range<u64>,
        exclusive: bool,
    ) -> Option<(&std::ops::Range<u64>, &bool)> {
        self.ranges.overlapping(range.clone()).find(|&(_, &held)| held || exclusive)
    }

    /// An exclusive lock on the whole file, of a kind that these locks would meet.
    pub fn widest_obstacle(&self) -> Option<Lock> {
        (self.len() > 0).then(|| Lock { whole_file: self.ranges.is_empty(), ..flock(true) })
    }

    /// Whether going from these locks to `other` only releases and downgrades.
    pub fn covers(&self, other: &LockSet) -> bool {
        self.flock >= other.flock
            && other.ranges.iter().all(|(range, wanted)| {
                self.ranges.gaps(range).next().is_none()
                    && self.ranges.overlapping(range).all(|(_, held)| held >= wanted)
            })
    }
}

fn flock(exclusive: bool) -> Lock {
    Lock { range: Some(WHOLE_FILE), exclusive, whole_file: true }
}

fn range_lock((range, &exclusive): (&std::ops::Range<u64>, &bool)) -> Lock {
    Lock { range: Some(range.clone().into()), exclusive, whole_file: false }
}

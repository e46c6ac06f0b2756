//! Locks that are no longer held, for transactions that began while they were.
//!
//! The newest are kept exactly. Of older ones there remains only when a lock was last released on
//! any inode of a bucket, which can make a needless conflict but never misses one.

use std::collections::{HashMap, VecDeque};

use faasfs_proto::wire::Lock;
use xxhash_rust::xxh3::xxh3_64;

use super::LockSet;

#[derive(Clone)]
pub struct History {
    /// Oldest first.
    pub released: VecDeque<Released>,
    lock_count: usize,
    pub forgotten: HashMap<u16, u64>,
    max_locks: usize,
    bucket_mask: u16,
}

#[derive(Clone)]
pub struct Released {
    /// The first moment at which they were not all held.
    pub sequence: u64,
    pub ino: u64,
    pub lease: u64,
    pub locks: LockSet,
}

impl History {
    pub fn new(max_locks: usize, bucket_mask: u16) -> History {
        let (released, forgotten) = Default::default();
        History { released, lock_count: 0, forgotten, max_locks, bucket_mask }
    }

    fn bucket(&self, ino: u64) -> u16 {
        xxh3_64(&ino.to_be_bytes()) as u16 & self.bucket_mask
    }

    pub fn record(&mut self, sequence: u64, ino: u64, lease: u64, locks: LockSet) {
        self.lock_count += locks.len();
        self.released.push_back(Released { sequence, ino, lease, locks });
        while self.lock_count > self.max_locks
            && let Some(oldest) = self.released.pop_front()
        {
            self.lock_count -= oldest.locks.len();
            self.forgotten.insert(self.bucket(oldest.ino), oldest.sequence);
        }
    }

    /// An inode on which another lease released, after `since`, a lock in the way of `elided`.
    /// The lock is absent if it has been forgotten.
    pub fn obstacle_to(
        &self,
        elided: &HashMap<u64, LockSet>,
        since: u64,
        lease: u64,
    ) -> Option<(u64, Option<Lock>)> {
        let recent = self.released.iter().rev().take_while(|released| released.sequence > since);
        let exact = recent.filter(|released| released.lease != lease).find_map(|released| {
            Some((released.ino, Some(released.locks.obstacle_to(elided.get(&released.ino)?)?)))
        });
        let is_in_doubt = |&&ino: &&u64| self.forgotten.get(&self.bucket(ino)) > Some(&since);
        exact.or_else(|| Some((*elided.keys().find(is_in_doubt)?, None)))
    }
}

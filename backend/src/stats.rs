//! What a volume has been asked and has answered since the backend started.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Conflict, GetStatsReply, Tally};

/// How many of the things that conflicts were over are counted, and how many are reported.
const COUNTED_CAUSES: usize = 256;
const REPORTED_CAUSES: usize = 10;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// An inode, or with a name that entry of it.
pub type Cause = (u64, Bytes);

#[derive(Default)]
pub struct Stats {
    pub round_trips: Counter,
    pub begins: Counter,
    pub commits: Counter,
    pub conflicts: Counter,
    pub bytes_sent: Counter,
    pub bytes_received: Counter,
    /// Of every commit that got an answer, from its first part on.
    pub decisions: Counter,
    pub decision_micros: Counter,
    reported: Mutex<Reported>,
}

#[derive(Default)]
struct Reported {
    tally: Tally,
    causes: HashMap<Cause, u64>,
}

impl Stats {
    fn reported(&self) -> MutexGuard<'_, Reported> {
        self.reported.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count_request(&self, bytes: usize) {
        self.round_trips.add(1);
        self.bytes_received.add(bytes);
    }

    pub fn add_tally(&self, tally: Option<Tally>) {
        tally.into_iter().for_each(|tally| self.reported().tally.add(tally));
    }

    /// When the table is full every count drops by one, so frequent causes stay and rare ones go.
    pub fn count_conflict(&self, conflict: &Conflict) {
        self.conflicts.add(1);
        let name = if conflict.kind() == Kind::Name { conflict.name.clone() } else { Bytes::new() };
        let (causes, cause) = (&mut self.reported().causes, (conflict.ino, name));
        if causes.len() == COUNTED_CAUSES && !causes.contains_key(&cause) {
            causes.values_mut().for_each(|count| *count -= 1);
            causes.retain(|_, count| *count > 0);
        } else if conflict.ino != 0 {
            *causes.entry(cause).or_default() += 1;
        }
    }

    pub fn most_contended(&self) -> Vec<(Cause, u64)> {
        let mut causes = Vec::from_iter(self.reported().causes.clone());
        causes.sort_by(|left, right| right.1.cmp(&left.1).then(left.0.cmp(&right.0)));
        causes.truncate(REPORTED_CAUSES);
        causes
    }

    pub fn report(&self) -> GetStatsReply {
        GetStatsReply {
            round_trips: self.round_trips.get(),
            begins: self.begins.get(),
            commits: self.commits.get(),
            conflicts: self.conflicts.get(),
            bytes_sent: self.bytes_sent.get(),
            bytes_received: self.bytes_received.get(),
            tally: Some(self.reported().tally),
            contended: Vec::new(),
        }
    }
}

//! What a volume has been asked and has answered since the backend started.

use std::sync::atomic::{AtomicU64, Ordering};

use faasfs_proto::wire::GetStatsReply;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub struct Stats {
    pub round_trips: Counter,
    pub begins: Counter,
    pub commits: Counter,
    pub conflicts: Counter,
    pub bytes_sent: Counter,
    pub bytes_received: Counter,
}

impl Stats {
    pub fn count_request(&self, bytes: usize) {
        self.round_trips.add(1);
        self.bytes_received.add(bytes);
    }

    pub fn report(&self) -> GetStatsReply {
        GetStatsReply {
            round_trips: self.round_trips.get(),
            begins: self.begins.get(),
            commits: self.commits.get(),
            conflicts: self.conflicts.get(),
            bytes_sent: self.bytes_sent.get(),
            bytes_received: self.bytes_received.get(),
        }
    }
}

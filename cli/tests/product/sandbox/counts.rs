//! The backend's counters, as `faasfs stats` prints them.

use super::{Drive, Sandbox};

#[derive(Clone, Copy, Debug)]
pub struct Counts {
    pub round_trips: u64,
    pub commits: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl Sandbox {
    /// What the backend counts while `work` is done.
    pub fn cost<T>(&self, work: impl FnOnce() -> T) -> Counts {
        let before = self.faasfs(&["stats"]).succeeds();
        work();
        let after = self.faasfs(&["stats"]).succeeds();
        let growth = |name| counter(&after, name) - counter(&before, name);
        Counts {
            round_trips: growth("round_trips"),
            commits: growth("commits"),
            bytes_sent: growth("bytes_sent"),
            bytes_received: growth("bytes_received"),
        }
    }
}

fn counter(table: &str, name: &str) -> u64 {
    table.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
}

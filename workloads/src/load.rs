//! What the workloads with many instances share: their options, and a worker's part of the work.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cluster::POLICIES;
use crate::{Result, clock};

pub const MAX_INSTANCES: i64 = 64;
const MAX_SECONDS: u64 = 3600;

#[derive(clap::Args)]
pub struct Load {
    /// Fixes each instance's choices, but not their timing
    #[arg(long, default_value_t = fastrand::u32(..).into(), hide_default_value = true)]
    pub seed: u64,
    /// Start no more work after this long, in each row
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=MAX_SECONDS))]
    seconds: u64,
    /// The cache policies to use
    #[arg(long, value_delimiter = ',', value_parser = POLICIES, default_values = POLICIES)]
    pub cache_policy: Vec<String>,
    /// Leave out transactions and locks, to see the check fail
    #[arg(long)]
    without_isolation: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Share {
    pub instance: u32,
    pub seed: u64,
    pub deadline_ns: u64,
    pub is_isolated: bool,
}

impl Load {
    pub fn time_limit(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    /// The time limit starts now.
    pub fn shares(&self, instances: u32) -> impl Iterator<Item = Share> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let (deadline_ns, is_isolated) = (clock::after(self.time_limit()), !self.without_isolation);
        (0..instances).map(move |instance| Share {
            instance,
            seed: random.u64(..),
            deadline_ns,
            is_isolated,
        })
    }

    /// For instances that take the policies in turn.
    pub fn policy(&self, turn: u32) -> &str {
        &self.cache_policy[turn as usize % self.cache_policy.len()]
    }

    /// Adds to a failure what it takes to try again.
    pub fn blame<T>(&self, row: &str, result: Result<T>) -> Result<T> {
        result.map_err(|error| format!("{row}, with --seed {}: {error}", self.seed).into())
    }
}

impl Share {
    pub fn has_time(&self) -> bool {
        clock::now_ns() < self.deadline_ns
    }
}

//! What the benchmarks share: the file systems to measure, and the size of the work.

use std::path::PathBuf;
use std::time::Duration;

use crate::Result;
use crate::load::MAX_INSTANCES;
use crate::report::figures::{DISK, FAASFS, JUICEFS, OTHER};
use crate::system::System;
use crate::testbed::Testbed;

const MAX_DELAY_MS: u64 = 100;
const MAX_MILLISECONDS: u64 = 600_000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Size {
    /// Only shows that the workload runs
    Quick,
    Normal,
    Long,
}

#[derive(clap::Args)]
pub struct Options {
    /// How much work is done
    #[arg(long, default_value = "normal")]
    pub size: Size,
    /// Measure only these
    #[arg(long, value_delimiter = ',', value_parser = [DISK, JUICEFS, OTHER, FAASFS])]
    on: Vec<String>,
    /// Also measure JuiceFS, with this binary and the redis-server on PATH
    #[arg(long, value_name = "PATH", required_if_eq("on", JUICEFS))]
    pub juicefs: Option<PathBuf>,
    /// Also measure the file system that holds this folder
    #[arg(long, value_name = "DIR", required_if_eq("on", OTHER))]
    pub other: Option<PathBuf>,
    /// Add this much to each round trip of faasfs and JuiceFS
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=MAX_DELAY_MS))]
    pub delay_ms: u64,
    /// For filebench and tpcc: the numbers of instances
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..=MAX_INSTANCES))]
    instances: Vec<u32>,
    /// For sqlite, filebench and tpcc: how long each row is measured
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=MAX_MILLISECONDS))]
    milliseconds: Option<u64>,
}

pub struct Setup<'a> {
    pub options: &'a Options,
    pub testbed: &'a dyn Fn() -> Result<Testbed>,
    /// Set once JuiceFS has failed to start.
    pub skips_juicefs: bool,
}

impl Setup<'_> {
    pub fn sized<T>(&self, [quick, normal, long]: [T; 3]) -> T {
        match self.options.size {
            Size::Quick => quick,
            Size::Normal => normal,
            Size::Long => long,
        }
    }

    pub fn duration(&self, milliseconds: [u64; 3]) -> Duration {
        Duration::from_millis(self.options.milliseconds.unwrap_or(self.sized(milliseconds)))
    }

    pub fn instances(&self, defaults: [&[u32]; 3]) -> Vec<u32> {
        match &self.options.instances[..] {
            [] => self.sized(defaults).to_vec(),
            chosen => chosen.to_vec(),
        }
    }

    /// The names of the systems to measure.
    pub fn systems(&self) -> Vec<&'static str> {
        let Options { on, juicefs, other, .. } = self.options;
        let has_juicefs = juicefs.is_some() && !self.skips_juicefs;
        [(DISK, true), (JUICEFS, has_juicefs), (OTHER, other.is_some()), (FAASFS, true)]
            .into_iter()
            .filter(|(name, exists)| *exists && (on.is_empty() || on.iter().any(|on| on == name)))
            .map(|(name, _)| name)
            .collect()
    }

    /// Gives `work` each system, new and empty, while no other is running.
    pub fn in_turn(&self, mut work: impl FnMut(&mut System) -> Result<()>) -> Result<()> {
        self.systems().into_iter().try_for_each(|name| {
            let result = System::start(self, name).and_then(|mut system| work(&mut system));
            result.map_err(|error| format!("on {name}: {error}").into())
        })
    }
}

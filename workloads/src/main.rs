//! Benchmarks and checkers that use faasfs as a user does: through its binary and system calls.
//!
//! A workload is a module that checks its own results and returns rows. One that compares faasfs
//! with a baseline takes a [`Testbed`]. One with many instances takes a [`Cluster`], and runs this
//! program again in each of them with a [`Job`].

mod bank;
mod calls;
mod clock;
mod cluster;
mod control;
mod fleet;
mod load;
mod market;
mod process;
mod proxy;
mod report;
mod sqlite;
mod testbed;
mod verify;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use serde::{Deserialize, Serialize};

use cluster::Cluster;
use report::rates;
use testbed::Testbed;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    workload: Workload,
    /// The faasfs binary [default: the one beside this program, else on PATH]
    #[arg(long, global = true, value_name = "PATH")]
    faasfs: Option<PathBuf>,
    /// A folder on the disk to compare with; the store goes there too
    #[arg(long, global = true, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Workload {
    /// The cost of single system calls, of starting a program, and of an empty transaction
    Calls(calls::Options),
    /// Random transactions under faults, and a check that they were strictly serializable
    Verify(verify::Options),
    /// Transfers over files and SQLite, whose total must hold in every snapshot
    Bank(bank::Options),
    /// Purchases under real locks, which must never oversell
    Market(market::Options),
    #[command(hide = true)]
    CallsProbe(calls::Probe),
    #[command(hide = true)]
    Worker { job: String },
}

#[derive(Serialize, Deserialize)]
enum Job {
    Verify(verify::Job),
    Bank(bank::Job),
    Market(market::Job),
}

impl Job {
    /// What makes this program do the job.
    fn arguments(&self) -> Result<[String; 2]> {
        Ok(["worker".into(), serde_json::to_string(self)?])
    }

    fn run(&self) -> Result<()> {
        match self {
            Job::Verify(job) => job.run(),
            Job::Bank(job) => job.run(),
            Job::Market(job) => job.run(),
        }
    }
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "faasfs-bench: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let testbed = || Testbed::new(arguments.faasfs.as_deref(), &arguments.dir);
    let on_cluster = |workload: &dyn Fn(&mut Cluster) -> Result<Vec<rates::Row>>| -> Result<_> {
        fleet::catch_interruptions()?;
        let rows = workload(&mut Cluster::start(&testbed()?)?)?;
        Ok(if arguments.json { rates::json(&rows) } else { rates::table(&rows) })
    };
    let text = match &arguments.workload {
        Workload::Calls(options) => {
            let rows = calls::run(&testbed()?, options)?;
            if arguments.json { report::json(&rows) } else { report::table(&rows) }
        }
        Workload::Verify(options) => on_cluster(&|cluster| verify::run(cluster, options))?,
        Workload::Bank(options) => on_cluster(&|cluster| bank::run(cluster, options))?,
        Workload::Market(options) => on_cluster(&|cluster| market::run(cluster, options))?,
        Workload::CallsProbe(probe) => return probe.run(),
        Workload::Worker { job } => return serde_json::from_str::<Job>(job)?.run(),
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

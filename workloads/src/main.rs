//! Benchmarks and checkers that use faasfs as a user does: through its binary and system calls.
//!
//! A workload is a module that checks its own results and returns rows. One that compares faasfs
//! with a baseline takes a [`Setup`]. One that checks isolation takes a [`Cluster`]. Both run this
//! program again in each instance with a [`Job`].

mod bank;
mod calls;
mod checkout;
mod clock;
mod cluster;
mod compare;
mod contents;
mod control;
mod filebench;
mod fleet;
mod forum;
mod hotel;
mod load;
mod market;
mod memory;
mod postgres;
mod process;
mod proxy;
mod queue;
mod race;
mod report;
mod scaling;
mod scenario;
mod session;
mod setup;
mod sqlite;
mod stream;
mod system;
mod testbed;
mod tpcc;
mod tree;
mod updates;
mod verify;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use serde::{Deserialize, Serialize};

use cluster::Cluster;
use report::figures::Figures;
use report::rates;
use setup::Setup;
use testbed::Testbed;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Benchmark = fn(&Setup, &mut Figures) -> Result<()>;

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
    /// Keep the store in a new PostgreSQL, shared by this many backends
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=5))]
    backends: Option<u32>,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Workload {
    /// The cost of single system calls, of starting a program, and of an empty transaction
    Calls(setup::Options),
    /// One-row updates of a SQLite database
    Sqlite(setup::Options),
    /// Unpack, read, walk and delete small files
    Tree(setup::Options),
    /// Write and read a large file
    Stream(setup::Options),
    /// Filebench's six personalities
    Filebench(setup::Options),
    /// TPC-C on SQLite, with each cache policy
    Tpcc(setup::Options),
    /// The local server's peak memory, and its CPU time while idle
    Memory(setup::Options),
    /// The cost of ten times the files, the file size or the history
    Scaling(setup::Options),
    /// All of the benchmarks above, and their page of results
    Compare(compare::Options),
    /// The store on PostgreSQL, against the embedded one and with many instances
    Postgres(setup::Options),
    /// The time from a message's commit to its handler, and the cost of draining a full inbox
    Queue(setup::Options),
    /// Random transactions under faults, and a check that they were strictly serializable
    Verify(verify::Options),
    /// Transfers over files and SQLite, whose total must hold in every snapshot
    Bank(bank::Options),
    /// Purchases under real locks, which must never oversell
    Market(market::Options),
    /// Bookings through queues while consumers and backends are killed, each answered once
    Hotel(hotel::Options),
    /// Workflows whose steps, coordinators and backends are killed, each all or nothing
    Checkout(checkout::Options),
    /// Reads of threads and comments on them, with 1 to 16 instances
    Forum(forum::Options),
    #[command(hide = true)]
    Worker { job: String },
}

#[derive(Serialize, Deserialize)]
enum Job {
    Verify(verify::Job),
    Bank(bank::Job),
    Market(market::Job),
    Calls(calls::Job),
    Updates(updates::Job),
    Tree(tree::Job),
    Stream(stream::Job),
    Tpcc(tpcc::Job),
    Filebench(filebench::Job),
    Memory(memory::Job),
    Scaling(scaling::Job),
    Postgres(postgres::Job),
    Hotel(hotel::Job),
    Checkout(checkout::Job),
    Forum(forum::Job),
    Queue(queue::Job),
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
            Job::Calls(job) => job.run(),
            Job::Updates(job) => job.run(),
            Job::Tree(job) => job.run(),
            Job::Stream(job) => job.run(),
            Job::Tpcc(job) => job.run(),
            Job::Filebench(job) => job.run(),
            Job::Memory(job) => job.run(),
            Job::Scaling(job) => job.run(),
            Job::Postgres(job) => job.run(),
            Job::Hotel(job) => job.run(),
            Job::Checkout(job) => job.run(),
            Job::Forum(job) => job.run(),
            Job::Queue(job) => job.run(),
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
    let testbed = || -> Result<_> {
        Ok(Testbed::new(arguments.faasfs.as_deref(), &arguments.dir)?
            .with_backends(arguments.backends))
    };
    let on_cluster = |workload: &dyn Fn(&mut Cluster) -> Result<Vec<rates::Row>>| -> Result<_> {
        fleet::catch_interruptions()?;
        let rows = workload(&mut Cluster::start(&testbed()?)?)?;
        Ok(if arguments.json { rates::json(&rows) } else { rates::table(&rows) })
    };
    let measure = |benchmark: Benchmark, options| -> Result<_> {
        fleet::catch_interruptions()?;
        let mut figures = Figures::default();
        benchmark(&Setup { options, testbed: &testbed, skips_juicefs: false }, &mut figures)?;
        Ok(if arguments.json { format!("{:#}\n", figures.json()) } else { figures.table() })
    };
    let text = match &arguments.workload {
        Workload::Calls(options) => measure(calls::run, options)?,
        Workload::Sqlite(options) => measure(updates::run, options)?,
        Workload::Tree(options) => measure(tree::run, options)?,
        Workload::Stream(options) => measure(stream::run, options)?,
        Workload::Tpcc(options) => measure(tpcc::run, options)?,
        Workload::Filebench(options) => measure(filebench::run, options)?,
        Workload::Memory(options) => measure(memory::run, options)?,
        Workload::Scaling(options) => measure(scaling::run, options)?,
        Workload::Postgres(options) => measure(postgres::run, options)?,
        Workload::Queue(options) => measure(queue::run, options)?,
        Workload::Compare(options) => {
            fleet::catch_interruptions()?;
            return compare::run(options, &testbed, arguments.json);
        }
        Workload::Verify(options) => on_cluster(&|cluster| verify::run(cluster, options))?,
        Workload::Bank(options) => on_cluster(&|cluster| bank::run(cluster, options))?,
        Workload::Market(options) => on_cluster(&|cluster| market::run(cluster, options))?,
        Workload::Hotel(options) => on_cluster(&|cluster| hotel::run(cluster, options))?,
        Workload::Checkout(options) => on_cluster(&|cluster| checkout::run(cluster, options))?,
        Workload::Forum(options) => on_cluster(&|cluster| forum::run(cluster, options))?,
        Workload::Worker { job } => return serde_json::from_str::<Job>(job)?.run(),
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

//! Benchmarks that use faasfs as a user does: through its binary and ordinary system calls.
//!
//! A workload is a module that takes a [`Testbed`], checks its own results and returns rows. Each
//! row compares faasfs with a baseline measured in the same run.

mod calls;
mod report;
mod testbed;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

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
    #[command(hide = true)]
    CallsProbe(calls::Probe),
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
    let rows = match &arguments.workload {
        Workload::Calls(options) => calls::run(&testbed()?, options)?,
        Workload::CallsProbe(probe) => return probe.run(),
    };
    let text = if arguments.json { report::json(&rows) } else { report::table(&rows) };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

//! The cost of single calls. The same probe runs by turns on the local disk and as a transaction,
//! so that a drift in the machine's speed affects both alike; each figure is a median of rounds.

mod host;
mod mounted;
mod stopwatch;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::Result;
use crate::report::{self, Row, Target, median};
use crate::testbed::{Testbed, output_of};

const FILE_NAME: &str = "calls";
const EMPTY_RUNS_PER_ROUND: usize = 5;
const EMPTY_RUN_TARGET: Target = Target::MaxNanoseconds(30e6);

/// What the probe measures, and the highest ratio to the baseline that is aimed for.
const MEASURES: [(&str, Option<f64>); 14] = [
    (mounted::LOOP[0], None),
    (mounted::LOOP[1], None),
    (mounted::LOOP[2], None),
    (mounted::LOOP[3], None),
    (mounted::LOOP[4], None),
    (mounted::LOOP[5], None),
    (mounted::READ, Some(1.0)),
    (mounted::WRITE, Some(1.0)),
    (mounted::LSEEK, Some(1.0)),
    (mounted::FSTAT, Some(1.0)),
    (host::DESCRIPTOR, Some(1.3)),
    (host::PATH, Some(1.3)),
    (host::MISSING, Some(1.3)),
    (host::START, Some(2.0)),
];

/// Nanoseconds per call, by name.
type Times = BTreeMap<String, f64>;

#[derive(clap::Args)]
pub struct Options {
    /// How many times each side is measured
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

#[derive(clap::Args)]
pub struct Probe {
    /// The folder under test
    folder: PathBuf,
    /// A folder that is on the host in any case
    host_folder: PathBuf,
    seed: u64,
}

impl Probe {
    pub fn run(&self) -> Result<()> {
        let mut times = mounted::measure(&self.folder.join(FILE_NAME), self.seed)?;
        times.extend(host::measure(&self.host_folder)?);
        Ok(io::stdout().write_all(&serde_json::to_vec(&times)?)?)
    }
}

pub fn run(testbed: &Testbed, options: &Options) -> Result<Vec<Row>> {
    let this_program = env::current_exe()?;
    let (mut on_disk, mut on_faasfs, mut empty_runs) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..options.rounds {
        report::progress(round, options.rounds);
        let probe = |mut command: Command, folder: &Path| -> Result<Times> {
            command.arg("calls-probe").arg(folder).arg(&testbed.disk).arg(round.to_string());
            Ok(serde_json::from_slice(&output_of(&mut command)?)?)
        };
        on_disk.push(probe(Command::new(&this_program), &testbed.disk)?);
        on_faasfs.push(probe(testbed.transaction(&this_program), &testbed.mount)?);

        let committed = output_of(testbed.transaction("cat").arg(testbed.mount.join(FILE_NAME)))?;
        if committed != fs::read(testbed.disk.join(FILE_NAME))? {
            return Err("the committed file differs from the one on the disk".into());
        }
        for _ in 0..EMPTY_RUNS_PER_ROUND {
            empty_runs.push(stopwatch::time(|| output_of(&mut testbed.transaction("true")))?.1);
        }
    }
    report::progress(options.rounds, options.rounds);

    let of = |rounds: &[Times], name| median(rounds.iter().map(|times| times[name]).collect());
    let compared = MEASURES.into_iter().map(|(name, most)| Row {
        name,
        baseline_ns: Some(of(&on_disk, name)),
        faasfs_ns: of(&on_faasfs, name),
        target: most.map(Target::MaxRatio),
    });
    let empty_run = Row {
        name: "faasfs run -- true",
        baseline_ns: None,
        faasfs_ns: median(empty_runs),
        target: Some(EMPTY_RUN_TARGET),
    };
    Ok(compared.chain([empty_run]).collect())
}

//! The cost of single calls. The same probe runs by turns on each file system, so that a drift in
//! the machine's speed affects all alike; each figure is a median of rounds.

mod host;
mod mounted;
mod stopwatch;

use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::path::PathBuf;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::report::figures::{Base, DISK, FAASFS, Figures, Limit, NANOSECONDS};
use crate::session::Session;
use crate::setup::Setup;
use crate::system::System;
use crate::testbed::output_of;
use crate::{Result, fleet};

const FILE_PATH: &str = "one/two/three/calls";
const ONE_CORE: &str = "one core, ";
const EMPTY_RUN: &str = "faasfs run -- true";
const EMPTY_RUNS_PER_ROUND: usize = 5;
const EMPTY_RUN_TARGET_NS: f64 = 30e6;

/// The highest ratios to the disk that are aimed for.
const WARM_TARGETS: [(&str, f64); 7] = [
    (mounted::READ, 1.0),
    (mounted::WRITE, 1.0),
    (mounted::LSEEK, 1.0),
    (mounted::FSTAT, 1.0),
    (mounted::LOCK, 1.0),
    (mounted::STAT, 1.0),
    (mounted::OPEN, 1.5),
];
const HOST_TARGETS: [(&str, f64); 4] =
    [(host::DESCRIPTOR, 1.3), (host::PATH, 1.3), (host::MISSING, 1.3), (host::START, 2.0)];

/// Nanoseconds per call, by name.
type Times = Vec<(String, f64)>;

#[derive(Serialize, Deserialize)]
pub enum Job {
    Probe { path: PathBuf, seed: u64, turns: u32 },
    Host(PathBuf),
    Digest(PathBuf),
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    for prefix in ["", ONE_CORE] {
        for (name, most) in WARM_TARGETS {
            figures.aim(&format!("{prefix}{name}"), Limit::AtMost(most), Base::System(DISK));
        }
    }
    for (name, most) in HOST_TARGETS {
        figures.aim(name, Limit::AtMost(most), Base::System(DISK));
    }
    figures.aim(EMPTY_RUN, Limit::AtMost(EMPTY_RUN_TARGET_NS), Base::Unit);
    measure(setup, figures, "")?;

    // Servers and workers inherit this thread's cores.
    let this_thread = Pid::from_raw(0);
    let (all_cores, mut one_core) = (sched_getaffinity(this_thread)?, CpuSet::new());
    one_core.set(sched_getcpu()?)?;
    sched_setaffinity(this_thread, &one_core)?;
    let result = measure(setup, figures, ONE_CORE);
    sched_setaffinity(this_thread, &all_cores)?;
    result
}

fn measure(setup: &Setup, figures: &mut Figures, prefix: &str) -> Result<()> {
    let (rounds, turns) = setup.sized([(1, 20), (5, 300), (15, 1000)]);
    let systems = setup.systems().into_iter().map(|name| System::start(setup, name));
    let systems = systems.collect::<Result<Vec<_>>>()?;
    for round in 0..rounds {
        for system in systems.iter().filter(|system| round < system.rounds(rounds)) {
            let title = &format!("{prefix}calls, round {} of {rounds}", round + 1);
            let path = system.folder.join(FILE_PATH);
            let probe = Job::Probe { path: path.clone(), seed: round.into(), turns };
            let (mut times, written): (Times, u64) =
                system.ask(title, &crate::Job::Calls(probe))?;
            if written != system.ask::<u64>(title, &crate::Job::Calls(Job::Digest(path)))? {
                return Err(format!("on {}, the file is not as it was written", system.name).into());
            }
            if prefix.is_empty() && [DISK, FAASFS].contains(&system.name) {
                let job = crate::Job::Calls(Job::Host(system.testbed.disk.clone()));
                times.extend(system.ask::<Times>(title, &job)?);
            }
            if prefix.is_empty() && system.name == FAASFS {
                for _ in 0..EMPTY_RUNS_PER_ROUND {
                    let run = || output_of(&mut system.testbed.transaction("true"));
                    times.push((EMPTY_RUN.into(), stopwatch::time(run)?.1));
                }
            }
            for (name, nanoseconds) in times {
                figures.record(&format!("{prefix}{name}"), NANOSECONDS, system.name, nanoseconds);
            }
        }
    }
    Ok(())
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        match self {
            Job::Probe { path, seed, turns } => {
                let (times, model) = mounted::measure(&mut session, path, *seed, *turns)?;
                fleet::send(&(times, digest(&model)))
            }
            Job::Host(folder) => fleet::send(&session.transact(|| host::measure(folder))?),
            Job::Digest(path) => fleet::send(&digest(&fs::read(path)?)),
        }
    }
}

fn digest(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

//! What an instance costs: its local server's peak memory in large transactions, and its CPU time
//! while idle. A worker's parent is its local server, so it reads both from `/proc`.

use std::os::unix::process::parent_id;
use std::time::Duration;
use std::{fs, thread};

use serde::{Deserialize, Serialize};

use crate::report::figures::{Base, FAASFS, Figures, Limit, NANOSECONDS};
use crate::session::Session;
use crate::setup::Setup;
use crate::system::System;
use crate::{Result, fleet, stream, tree};

const LARGE_WRITE: &str = "memory: peak beyond the cache size, a large write";
const MANY_FILES: &str = "memory: peak beyond the cache size, many files";
const IDLE: &str = "memory: CPU time of an idle instance";
/// Small enough for the work to fill it.
const CACHE_MIB: u32 = 16;
const OVERHEAD_TARGET_MIB: f64 = 24.0;
const SETTLING_TIME: Duration = Duration::from_millis(300);

#[derive(Serialize, Deserialize)]
pub enum Job {
    Stream(stream::Job),
    Tree(tree::Job),
    Idle(tree::Job, Duration),
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let (mebibytes, files, idle_ms) =
        setup.sized([(24, 200, 200), (1024, 20_000, 2000), (4096, 100_000, 30_000)]);
    let idle = Duration::from_millis(idle_ms);
    figures.notes.push(format!(
        "memory: a {CACHE_MIB} MiB cache; one transaction of {mebibytes} MiB, and one of {files} \
         files; idle for {idle:?}."
    ));
    figures.aim(LARGE_WRITE, Limit::AtMost(OVERHEAD_TARGET_MIB), Base::Unit);
    figures.aim(MANY_FILES, Limit::AtMost(OVERHEAD_TARGET_MIB), Base::Unit);
    figures.aim(IDLE, Limit::AtMost(0.0), Base::Unit);
    if !setup.systems().contains(&FAASFS) {
        return Ok(());
    }
    let mut system = System::start(setup, FAASFS)?;
    system.options = vec![format!("--cache-size={CACHE_MIB}M")];
    let stream = |is_write| stream::Job { folder: system.folder.clone(), mebibytes, is_write };
    let tree = |step| tree::Job { folder: system.folder.clone(), files, step };
    for (row, unit, job) in [
        (LARGE_WRITE, "MiB", Job::Stream(stream(true))),
        (MANY_FILES, "MiB", Job::Tree(tree(tree::Step::Unpack))),
        (IDLE, NANOSECONDS, Job::Idle(tree(tree::Step::Read), idle)),
    ] {
        figures.record(row, unit, FAASFS, system.ask(row, &crate::Job::Memory(job))?);
    }
    system.ask::<f64>("memory: check", &crate::Job::Stream(stream(false))).map(drop)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        match self {
            Job::Stream(job) => job.time(&mut session)?,
            Job::Tree(job) | Job::Idle(job, _) => job.time(&mut session)?,
        };
        let Job::Idle(_, idle) = self else {
            return fleet::send(&(peak_mib()? - f64::from(CACHE_MIB)));
        };
        thread::sleep(SETTLING_TIME);
        let before = cpu_time()?;
        thread::sleep(*idle);
        fleet::send(&(cpu_time()?.saturating_sub(before).as_nanos() as f64))
    }
}

fn peak_mib() -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", parent_id()))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.ok_or("/proc gives no peak memory")?.trim().parse::<f64>()? / 1024.0)
}

fn cpu_time() -> Result<Duration> {
    Ok(nix::time::ClockId::pid_cpu_clock_id(nix::unistd::getppid())?.now()?.into())
}

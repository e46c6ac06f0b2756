//! Workers that run at the same time. Each writes reports to its standard output, a line of JSON
//! apiece. The first failure ends them all.

use std::io::{self, BufRead, BufReader, Write};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde::Serialize;
use serde::de::DeserializeOwned;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::process::Group;
use crate::{Result, report};

const TICK: Duration = Duration::from_millis(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
/// A worker that outlives its time by this much has hung.
const HANG_PATIENCE: Duration = Duration::from_secs(60);
const FREEZE_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_FREEZE_MS: u64 = 600;

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Workers are out of the terminal's reach, so this process must live to end them.
pub fn catch_interruptions() -> Result<()> {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, IS_INTERRUPTED.clone())?;
    }
    Ok(())
}

pub fn check_interruption() -> Result<()> {
    if IS_INTERRUPTED.load(Relaxed) { Err("interrupted".into()) } else { Ok(()) }
}

#[derive(Default)]
pub struct Plan<'a> {
    /// For the progress line.
    pub name: &'a str,
    /// After this the workers stop by themselves.
    pub time_limit: Duration,
    /// If given, workers are frozen at random.
    pub freeze_seed: Option<u64>,
}

pub struct Summary {
    pub elapsed: Duration,
    pub freezes: u64,
}

struct Member {
    group: Group,
    thaws_at: Option<Instant>,
}

/// The worker's side.
pub fn send(report: &impl Serialize) -> Result<()> {
    Ok(io::stdout().write_all(format!("{}\n", serde_json::to_string(report)?).as_bytes())?)
}

pub fn run<Report: DeserializeOwned>(
    commands: Vec<Command>,
    plan: &Plan,
    mut receive: impl FnMut(Report) -> Result<()>,
) -> Result<Summary> {
    let started = Instant::now();
    let (sender, lines) = mpsc::channel();
    let mut members = Vec::new();
    for mut command in commands {
        let (group, output) = Group::start(&mut command)?;
        members.push(Member { group, thaws_at: None });
        let sender = sender.clone();
        thread::spawn(move || {
            BufReader::new(output).lines().try_for_each(|line| sender.send(line))
        });
    }
    drop(sender);

    let mut random = plan.freeze_seed.map(fastrand::Rng::with_seed);
    let (mut reports, mut freezes, mut shown, mut frozen) = (0, 0, started, started);
    let _progress = report::ProgressLine;
    loop {
        thread::sleep(TICK);
        let is_drained = loop {
            match lines.try_recv() {
                Ok(line) => receive(serde_json::from_str(&line?)?)?,
                Err(error) => break error == mpsc::TryRecvError::Disconnected,
            }
            reports += 1;
        };
        let running = still_running(&mut members)?;
        let elapsed = started.elapsed();
        if running.is_empty() && is_drained {
            return Ok(Summary { elapsed, freezes });
        } else if IS_INTERRUPTED.load(Relaxed) {
            return Err("interrupted".into());
        } else if elapsed > plan.time_limit + HANG_PATIENCE {
            return Err(format!("instances {running:?} still run after {elapsed:.0?}").into());
        }
        if let Some(random) = &mut random
            && frozen.elapsed() > FREEZE_INTERVAL
            && let Some(&index) = random.choice(&running)
        {
            frozen = Instant::now();
            freezes += u64::from(members[index].freeze(random));
        }
        members.iter_mut().for_each(Member::thaw_if_due);
        if shown.elapsed() > PROGRESS_INTERVAL && !plan.name.is_empty() {
            shown = Instant::now();
            let (name, limit) = (plan.name, plan.time_limit);
            report::show(&format!("{name}: {reports} done, {elapsed:.0?} of at most {limit:?}"));
        }
    }
}

fn still_running(members: &mut [Member]) -> Result<Vec<usize>> {
    let mut running = Vec::new();
    for (index, Member { group, .. }) in members.iter_mut().enumerate() {
        match group.status()? {
            None => running.push(index),
            Some(status) if status.success() => (),
            Some(status) => {
                let log = group.log()?;
                return Err(format!("instance {index} failed ({status}):\n{}", log.trim()).into());
            }
        }
    }
    Ok(running)
}

impl Member {
    /// Stops the whole instance, or its local server alone. False if it is frozen already.
    fn freeze(&mut self, random: &mut fastrand::Rng) -> bool {
        if self.thaws_at.is_some() {
            return false;
        }
        match random.bool() {
            true => self.group.signal_all(Signal::SIGSTOP),
            false => self.group.signal_leader(Signal::SIGSTOP),
        }
        let length = Duration::from_millis(random.u64(..=LONGEST_FREEZE_MS));
        self.thaws_at = Some(Instant::now() + length);
        true
    }

    fn thaw_if_due(&mut self) {
        if self.thaws_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.group.signal_all(Signal::SIGCONT);
        }
    }
}

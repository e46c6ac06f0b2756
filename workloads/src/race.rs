//! Workers that warm up, start together, and iterate for a fixed time.

use std::fs;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::session::Session;
use crate::system::System;
use crate::{Job, Result, clock, fleet};

const START_POLL: Duration = Duration::from_millis(5);
const WARM_UP_PATIENCE: Duration = Duration::from_secs(60);

/// One worker's place in the race.
#[derive(Serialize, Deserialize)]
pub struct Lane {
    pub instance: u32,
    pub instances: u32,
    duration: Duration,
    /// A host file that appears when all are ready.
    signal: PathBuf,
}

#[derive(Serialize, Deserialize)]
enum Report<Tally> {
    Ready,
    Done { lap: Lap, tally: Tally },
}

#[derive(Serialize, Deserialize)]
pub struct Lap {
    started_ns: u64,
    ended_ns: u64,
    iterations: u64,
    conflicts: u64,
}

pub struct Outcome<Tally> {
    /// From the first start to the last end.
    pub seconds: f64,
    pub iterations: u64,
    pub conflicts: u64,
    /// To and from the faasfs backend.
    pub bytes_moved: Option<u64>,
    pub tallies: Vec<Tally>,
}

pub fn run<Tally: DeserializeOwned>(
    system: &mut System,
    title: &str,
    instances: u32,
    duration: Duration,
    job: impl Fn(Lane) -> Job,
) -> Result<Outcome<Tally>> {
    let scratch = tempfile::tempdir_in(&system.testbed.disk)?;
    let signal = scratch.path().join("start");
    let lane = |instance| Lane { instance, instances, duration, signal: signal.clone() };
    let commands = (0..instances).map(|instance| system.command(&job(lane(instance))));
    let commands = commands.collect::<Result<_>>()?;
    let name = &format!("{title}, on {}", system.name);
    let plan = fleet::Plan { name, time_limit: duration + WARM_UP_PATIENCE, ..Default::default() };
    let (mut ready, mut before, mut laps, mut tallies) = (0, None, Vec::new(), Vec::new());
    let summary = fleet::run(commands, &plan, |report| {
        if let Report::Done { lap, tally } = report {
            laps.push(lap);
            tallies.push(tally);
            return Ok(());
        }
        ready += 1;
        if ready == instances {
            // What earlier work left unwritten must not be charged to this one.
            nix::unistd::syncfs(fs::File::open(scratch.path())?)?;
            before = system.traffic()?;
            fs::write(&signal, "")?;
        }
        Ok(())
    });
    summary.map_err(|error| format!("{title}: {error}"))?;
    if laps.len() != instances as usize {
        return Err(format!("{title}: a worker ended without a report").into());
    }
    let started_ns = laps.iter().map(|lap| lap.started_ns).min().unwrap_or(0);
    let ended_ns = laps.iter().map(|lap| lap.ended_ns).max().unwrap_or(0);
    Ok(Outcome {
        seconds: (ended_ns - started_ns) as f64 / 1e9,
        iterations: laps.iter().map(|lap| lap.iterations).sum(),
        conflicts: laps.iter().map(|lap| lap.conflicts).sum(),
        bytes_moved: system.traffic()?.zip(before).map(|(now, then)| now.bytes() - then.bytes()),
        tallies,
    })
}

impl Lane {
    /// Waits for the others, then iterates until the time is up, and at least once.
    pub fn run(
        &self,
        session: &mut Session,
        mut iterate: impl FnMut(&mut Session) -> Result<()>,
    ) -> Result<Lap> {
        fleet::send(&Report::<()>::Ready)?;
        while !self.signal.exists() {
            thread::sleep(START_POLL);
        }
        session.conflicts = 0;
        let (started_ns, deadline_ns) = (clock::now_ns(), clock::after(self.duration));
        let mut lap = Lap { started_ns, ended_ns: started_ns, iterations: 0, conflicts: 0 };
        while lap.ended_ns < deadline_ns {
            iterate(session)?;
            lap.iterations += 1;
            lap.ended_ns = clock::now_ns();
        }
        Ok(Lap { conflicts: session.conflicts, ..lap })
    }
}

impl Lap {
    pub fn report(self, tally: impl Serialize) -> Result<()> {
        fleet::send(&Report::Done { lap: self, tally })
    }
}

/// "1 instance", "2 instances".
pub fn instances_in_words(count: u32) -> String {
    format!("{count} instance{}", if count == 1 { "" } else { "s" })
}

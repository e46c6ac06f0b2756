//! Kills and freezes backends, and fails the database over, while a workload runs.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::{Backend, Cluster, Database, Launcher};
use crate::Result;
use crate::load::Load;

const PAUSE: Duration = Duration::from_millis(300);
const LONGEST_OUTAGE_MS: u64 = 900;
/// Longer than an instance waits for a silent backend. A run with time for it has one.
const LONG_FREEZE: Duration = Duration::from_secs(8);
/// How long the standby waits to be promoted.
const VACANCY: Duration = Duration::from_millis(500);
const RECOVERY_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// Kill and freeze them, one at a time
    Backends,
    /// Kill it once in each row, and promote its synchronous standby. No real locks are used
    Primary,
}

#[derive(clap::Args)]
pub struct Havoc {
    /// With --backends: what to break meanwhile
    #[arg(long = "break", value_delimiter = ',', value_name = "PART")]
    parts: Vec<Part>,
}

#[derive(Default)]
struct Tally {
    kills: u64,
    freezes: u64,
    failovers: u64,
    /// From the promotion until every backend had made a commit.
    recovery: Duration,
}

pub type Counts = Vec<(&'static str, u64)>;

impl Havoc {
    pub fn is_wanted(&self) -> bool {
        !self.parts.is_empty()
    }

    pub fn fails_over(&self) -> bool {
        self.parts.contains(&Part::Primary)
    }

    /// Call it before the time limit starts.
    pub fn prepare(&self, cluster: &mut Cluster) -> Result<()> {
        if self.parts.contains(&Part::Backends) && cluster.backends.len() < 2 {
            return Err("--break backends needs --backends 2 or more".into());
        }
        if self.fails_over() {
            cluster.database.as_mut().ok_or("--break primary needs --backends")?.add_standby()?;
        }
        Ok(())
    }

    /// Everything is whole again when it returns.
    pub fn during<T>(
        &self,
        cluster: &mut Cluster,
        load: &Load,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Counts)> {
        let (probe, seed, time) = (cluster.launcher("probe"), load.seed, load.time_limit());
        let Cluster { backends, database: Some(database), .. } = cluster else {
            return Ok((work()?, Vec::new()));
        };
        let (working, ended) = mpsc::channel();
        let (result, tally) = thread::scope(|scope| {
            let wrecker = scope.spawn(move || {
                let mut wrecker =
                    Wrecker { backends, database, probe, ended, tally: Tally::default() };
                let result = wrecker.run(&self.parts, seed, time);
                result.map(|()| wrecker.tally).map_err(|error| error.to_string())
            });
            let result = work();
            drop(working);
            (result, wrecker.join().unwrap_or_else(|_| Err("breaking things failed".into())))
        });
        let (Tally { kills, freezes, failovers, recovery }, result) = (tally?, result?);
        let mut counts = Vec::new();
        if self.parts.contains(&Part::Backends) {
            counts.extend([("backend_kills", kills), ("backend_freezes", freezes)]);
        }
        if self.fails_over() {
            counts.push(("failovers", failovers));
        }
        if let Some((name, _)) = counts.iter().find(|(_, count)| *count == 0) {
            return Err(format!("it ended before any {}", name.replace('_', " ")).into());
        }
        counts.extend((failovers > 0).then_some(("recovery_ms", recovery.as_millis() as u64)));
        Ok((result, counts))
    }
}

struct Wrecker<'a> {
    backends: &'a mut [Backend],
    database: &'a mut Database,
    probe: Launcher,
    ended: Receiver<()>,
    tally: Tally,
}

impl Wrecker<'_> {
    fn run(&mut self, parts: &[Part], seed: u64, time: Duration) -> Result<()> {
        let (started, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let mut long_freeze = Some(LONG_FREEZE).filter(|&freeze| freeze * 2 < time);
        while self.ended.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
            let Tally { kills, freezes, failovers, .. } = self.tally;
            let outage = Duration::from_millis(random.u64(..=LONGEST_OUTAGE_MS)).min(time / 16);
            let backend = &mut self.backends[random.usize(..self.backends.len())];
            if parts.contains(&Part::Primary) && failovers == 0 && started.elapsed() > time / 3 {
                self.fail_over()?;
            } else if !parts.contains(&Part::Backends) {
                continue;
            } else if kills <= freezes {
                backend.kill_for(outage)?;
                self.tally.kills += 1;
            } else {
                backend.server.signal_all(Signal::SIGSTOP);
                let long_freeze = long_freeze.take_if(|_| started.elapsed() > time * 2 / 5);
                let _ = self.ended.recv_timeout(long_freeze.unwrap_or(outage));
                backend.server.signal_all(Signal::SIGCONT);
                self.tally.freezes += 1;
            }
        }
        Ok(())
    }

    fn fail_over(&mut self) -> Result<()> {
        self.database.lose_primary()?;
        thread::sleep(VACANCY);
        let promoted = Instant::now();
        self.database.primary.promote()?;
        for backend in self.backends.iter() {
            let launcher = self.probe.through(&[backend.address]);
            let mut commit = launcher.launch("sh".as_ref());
            commit.args(["-c", "echo >> \"$FAASFS_MOUNT/probe\""]);
            loop {
                let output = commit.output()?;
                if promoted.elapsed() > RECOVERY_LIMIT {
                    let log = String::from_utf8_lossy(&output.stderr);
                    let problem = format!("no commit within {RECOVERY_LIMIT:?} of the promotion");
                    return Err(format!("{problem}: {log}{}", backend.server.log()?).into());
                } else if output.status.success() {
                    break;
                }
            }
        }
        self.tally.failovers += 1;
        self.tally.recovery = promoted.elapsed();
        Ok(())
    }
}

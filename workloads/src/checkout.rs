//! Checkouts as workflows. A coordinator runs the stock, payment and order steps on separate
//! instances, while steps, coordinators and backends are killed. Every snapshot must hold all of a
//! checkout or none of it, and in the end exactly those that were said to commit.

mod coordinator;
mod shop;

use std::collections::BTreeSet;
use std::env;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{ChildStdout, Command};
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::cluster::{Cluster, Launcher};
use crate::load::MAX_INSTANCES;
use crate::process::Group;
use crate::report::rates::Row;
use crate::scenario::{PATIENCE, Scenario, TICK};
use crate::{Result, control, fleet, report};
use coordinator::{Coordinator, Event, Fault};
use shop::{Books, Cart, Shop, Step};

const NAME: &str = "checkout";
const AUDIT_INTERVAL: Duration = Duration::from_millis(500);
const CHECKOUTS_PER_BACKEND_KILL: u32 = 40;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    scenario: Scenario,
    /// [default: 1000]
    #[arg(long, value_parser = clap::value_parser!(u32).range(10..=100_000))]
    checkouts: Option<u32>,
    /// How many coordinators work at once
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=MAX_INSTANCES))]
    instances: u32,
    /// Kill nothing
    #[arg(long)]
    without_faults: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Found(Shop),
    /// The only one that runs outside faasfs.
    Coordinate(Coordinator),
    Step {
        step: Step,
        cart: Cart,
        dies: bool,
    },
    Audit(Shop),
}

struct Running {
    id: u32,
    is_doomed: bool,
    group: Group,
    output: ChildStdout,
    started: Instant,
}

#[derive(Default)]
struct Tally {
    committed: BTreeSet<u32>,
    declined: u64,
    conflicts: u64,
    step_kills: u64,
    coordinator_kills: u64,
    /// The last workflow of each checkout whose coordinator died.
    orphans: Vec<(u32, String)>,
}

pub fn run(cluster: &mut Cluster, options: &Options) -> Result<Vec<Row>> {
    Ok(vec![options.scenario.blame(NAME, trade(cluster, options))?])
}

fn trade(cluster: &mut Cluster, options: &Options) -> Result<Row> {
    let Options { scenario, instances, without_faults, .. } = options;
    let count = options.checkouts.unwrap_or(scenario.sized([14, 1000, 10_000]));
    let (shop, mut random) = (Shop::for_checkouts(count), fastrand::Rng::with_seed(scenario.seed));
    let launcher = cluster.launcher(NAME);
    launcher.ask::<()>(&crate::Job::Checkout(Job::Found(shop)))?;
    let audit = || launcher.ask::<Books>(&crate::Job::Checkout(Job::Audit(shop)))?.check(shop);

    let (started, _progress) = (Instant::now(), report::ProgressLine);
    let (mut running, mut tally) = (Vec::<Running>::new(), Tally::default());
    let (mut next, mut audits, mut backend_kills, mut audited) = (0, 0, 0, started);
    while next < count || !running.is_empty() {
        if next < count && running.len() < *instances as usize {
            let coordinator = Coordinator {
                launcher: launcher.clone(),
                cart: shop.cart(next, &mut random),
                fault: (!without_faults).then(|| Fault::in_turn(next, &mut random)),
            };
            running.push(Running::start(next, coordinator)?);
            next += 1;
            let period = CHECKOUTS_PER_BACKEND_KILL.min(count);
            if !without_faults && next % period == period / 2 {
                cluster.crash_backend(&mut random)?;
                backend_kills += 1;
            }
            report::show(&format!("{NAME}: {next} of {count} begun"));
            continue;
        }
        thread::sleep(TICK);
        fleet::check_interruption()?;
        for index in (0..running.len()).rev() {
            if running[index].has_ended()? {
                tally.add(running.swap_remove(index))?;
            }
        }
        if audited.elapsed() > AUDIT_INTERVAL {
            audit()?;
            (audits, audited) = (audits + 1, Instant::now());
        }
    }
    let (elapsed, acknowledged) = (started.elapsed(), tally.committed.len());

    for (id, workflow) in &tally.orphans {
        if had_committed(&launcher, workflow)? {
            tally.committed.insert(*id);
        }
    }
    shop::check_orders(&tally.committed, &audit()?)?;
    if acknowledged == 0 {
        return Err("no checkout succeeded".into());
    }
    Ok(Row {
        name: NAME.into(),
        seed: scenario.seed,
        instances: *instances,
        elapsed,
        completed: tally.committed.len() as u64,
        conflicts: tally.conflicts,
        round_trips: cluster.round_trips(NAME)?,
        counts: vec![
            ("declined", tally.declined),
            ("abandoned", u64::from(count) - tally.committed.len() as u64 - tally.declined),
            ("audits", audits + 1),
            ("step_kills", tally.step_kills),
            ("coordinator_kills", tally.coordinator_kills),
            ("backend_kills", backend_kills),
        ],
    })
}

/// Settles a workflow that its coordinator left behind.
fn had_committed(launcher: &Launcher, workflow: &str) -> Result<bool> {
    let abort = launcher.subcommand(&["workflow", "abort", workflow]).output()?;
    let log = launcher.subcommand(&["log", "--id", workflow]).output()?;
    match (abort.status.code(), log.status.code()) {
        (Some(0), Some(1)) => Ok(false),
        (Some(125), Some(0)) => Ok(true),
        _ => Err(format!("abort and log disagree about {workflow}: {abort:?}, {log:?}").into()),
    }
}

impl Running {
    fn start(id: u32, coordinator: Coordinator) -> Result<Running> {
        let is_doomed = matches!(coordinator.fault, Some(Fault::CoordinatorDies { .. }));
        let job = crate::Job::Checkout(Job::Coordinate(coordinator));
        let (group, output) =
            Group::start(Command::new(env::current_exe()?).args(job.arguments()?))?;
        Ok(Running { id, is_doomed, group, output, started: Instant::now() })
    }

    fn has_ended(&mut self) -> Result<bool> {
        let problem = match self.group.status()? {
            None if self.started.elapsed() < 2 * PATIENCE => return Ok(false),
            None => "hangs".into(),
            Some(status) if status.success() => return Ok(true),
            Some(status) if self.is_doomed && status.signal().is_some() => return Ok(true),
            Some(status) => format!("failed ({status})"),
        };
        Err(format!("checkout {} {problem}:\n{}", self.id, self.group.log()?.trim()).into())
    }
}

impl Tally {
    fn add(&mut self, ended: Running) -> Result<()> {
        let (mut open, mut has_outcome) = (None, false);
        for line in BufReader::new(ended.output).lines() {
            let event = serde_json::from_str(&line?)?;
            has_outcome = matches!(event, Event::Committed | Event::Declined);
            match event {
                Event::Began(workflow) => open = Some(workflow),
                Event::StepKilled => self.step_kills += 1,
                Event::Conflict => self.conflicts += 1,
                Event::Declined => self.declined += 1,
                Event::Committed => _ = self.committed.insert(ended.id),
            }
        }
        if !has_outcome {
            self.coordinator_kills += 1;
            self.orphans.extend(open.map(|workflow| (ended.id, workflow)));
        }
        Ok(())
    }
}

impl Job {
    pub fn run(&self) -> Result<()> {
        match self {
            Job::Found(shop) => fleet::send(&shop.found(&control::mount()?)?),
            Job::Coordinate(coordinator) => coordinator.run(),
            Job::Step { step, cart, dies } => step.run(&control::mount()?, *cart, *dies),
            Job::Audit(shop) => fleet::send(&shop.books(&control::mount()?)?),
        }
    }
}

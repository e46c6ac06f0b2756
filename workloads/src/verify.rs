//! Random transactions from many instances, which are frozen and cut off as they go. Everything
//! that they see is recorded, and the history must then be strictly serializable.

mod actor;
mod check;
mod command;
mod history;
mod payload;
mod step;
mod tree;

use std::env;
use std::path::PathBuf;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::cluster::havoc::Havoc;
use crate::cluster::{Cluster, Launcher};
use crate::load::{Load, MAX_INSTANCES};
use crate::proxy::{Faults, Proxy};
use crate::report::rates::Row;
use crate::{Result, clock, control, fleet};
use actor::Actor;
use history::{FIRST_TOKEN, Key, Outcome, Remains, Transaction};
use step::Step;
use tree::Tree;

/// The history is held in memory.
const MAX_TRANSACTIONS: i64 = 100_000;
/// One in so many instances is a series of commands, and one in so many suffers outages.
const COMMAND_STRIDE: u32 = 6;
const OUTAGE_STRIDE: u32 = 4;
/// One in so many keeps the default cache, where no eviction can hide a missed invalidation.
const ROOMY_STRIDE: u32 = 4;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    havoc: Havoc,
    /// How many work at once
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u32).range(1..=MAX_INSTANCES))]
    instances: u32,
    /// The most transactions that each begins, under each policy
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=MAX_TRANSACTIONS))]
    transactions: u32,
    /// The cache of three instances in four
    #[arg(long, default_value = "256K", value_name = "SIZE")]
    cache_size: String,
    /// Freeze no instance and cut no connection
    #[arg(long)]
    without_faults: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Plant { instances: u32 },
    Act(Actor),
    Launch { actor: Actor, launcher: Launcher, notes: PathBuf },
    Attempt(command::Attempt),
    Survey { instances: u32 },
}

pub fn run(cluster: &mut Cluster, options: &Options) -> Result<Vec<Row>> {
    let policies = options.load.cache_policy.iter();
    policies.map(|policy| options.load.blame(policy, verify(cluster, options, policy))).collect()
}

fn verify(cluster: &mut Cluster, options: &Options, policy: &str) -> Result<Row> {
    let Options { ref load, ref havoc, instances, transactions, ref cache_size, .. } = *options;
    let has_faults = !options.without_faults;
    havoc.prepare(cluster)?;
    let direct = cluster.launcher(policy);
    direct.ask::<()>(&crate::Job::Verify(Job::Plant { instances }))?;

    let notes = tempfile::tempdir()?;
    let (mut commands, mut proxies) = (Vec::new(), Vec::new());
    for share in load.shares(instances) {
        let mut launcher = direct.with(&["--cache-policy", policy]);
        if share.instance % ROOMY_STRIDE != ROOMY_STRIDE - 2 {
            launcher = launcher.with(&["--cache-size", cache_size]);
        }
        if has_faults {
            let faults = Faults {
                seed: share.seed,
                marker: payload::MARKER,
                has_outages: share.instance % OUTAGE_STRIDE == 1,
                until_ns: share.deadline_ns,
            };
            let mut addresses = cluster.addresses();
            for (address, seed) in addresses.iter_mut().zip(0..) {
                let proxy = Proxy::start(*address, Faults { seed: share.seed ^ seed, ..faults })?;
                *address = proxy.address;
                proxies.push(proxy);
            }
            launcher = launcher.through(&addresses);
        }
        let may_be_stale = policy == "stale";
        let has_faults = has_faults || havoc.is_wanted();
        let actor = Actor { share, instances, transactions, may_be_stale, has_faults };
        commands.push(if share.instance % COMMAND_STRIDE == COMMAND_STRIDE - 1 {
            let notes = notes.path().join(share.instance.to_string());
            let mut command = Command::new(env::current_exe()?);
            command.args(crate::Job::Verify(Job::Launch { actor, launcher, notes }).arguments()?);
            command
        } else {
            launcher.with(&["--autocommit"]).command(&crate::Job::Verify(Job::Act(actor)))?
        });
    }
    let freeze_seed = has_faults.then_some(load.seed);
    let plan = fleet::Plan { name: policy, time_limit: load.time_limit(), freeze_seed };
    let mut history = Vec::<Transaction>::new();
    let (summary, broken) = havoc.during(cluster, load, || {
        fleet::run(commands, &plan, |transaction| {
            history.push(transaction);
            Ok(())
        })
    })?;
    let round_trips = cluster.round_trips(policy)?;

    let count = |outcome| history.iter().filter(|it| it.outcome == outcome).count() as u64;
    let mut row = Row {
        name: policy.into(),
        seed: load.seed,
        instances,
        elapsed: summary.elapsed,
        completed: count(Outcome::Committed),
        conflicts: count(Outcome::Conflict),
        round_trips,
        counts: vec![
            ("aborted", count(Outcome::Aborted)),
            ("failed", count(Outcome::Failed)),
            ("unknown", count(Outcome::Unknown)),
            ("freezes", summary.freezes),
            ("cuts", proxies.iter().map(Proxy::cuts).sum()),
            ("lost_replies", proxies.iter().map(Proxy::lost_replies).sum()),
        ],
    };
    row.counts.extend(broken);
    let Remains { reading, logs } = direct.ask(&crate::Job::Verify(Job::Survey { instances }))?;
    history.push(reading);
    check::check(&history, &logs)?;
    if logs.iter().all(Vec::is_empty) {
        return Err("no write was committed, so nothing was verified".into());
    }
    Ok(row)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let tree = || control::mount().map(|mount| Tree::new(mount, FIRST_TOKEN));
        match self {
            Job::Plant { instances } => fleet::send(&tree()?.plant(*instances)?),
            Job::Act(actor) => actor.act(),
            Job::Launch { actor, launcher, notes } => command::launch(actor, launcher, notes),
            Job::Attempt(attempt) => attempt.run(),
            Job::Survey { instances } => fleet::send(&survey(tree()?, *instances)?),
        }
    }
}

fn survey(mut tree: Tree, instances: u32) -> Result<Remains> {
    let start_ns = clock::now_ns();
    let steps = step::keys(instances).map(Step::Read).chain((0..step::FOLDERS).map(Step::List));
    for step in steps {
        tree.take(step).map_err(|error| format!("at the end, {step:?} went wrong: {error}"))?;
    }
    let logs =
        (0..step::LOGS).map(|log| Ok(tree.records(Key::Log(log))?)).collect::<Result<_>>()?;
    let reading = Transaction {
        name: "the final reading".into(),
        start_ns,
        end_ns: clock::now_ns(),
        accesses: tree.accesses,
        outcome: Outcome::Committed,
        may_be_stale: false,
    };
    Ok(Remains { reading, logs })
}

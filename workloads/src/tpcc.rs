//! TPC-C on the system's SQLite, with a smaller population and no keying or think times. Each
//! warehouse has a file of its own, or all share one.

mod audit;
mod population;
mod terminal;
mod transactions;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cluster::POLICIES;
use crate::race::{self, Lane, instances_in_words};
use crate::report::figures::{Base, DISK, FAASFS, Figures, Limit};
use crate::session::Session;
use crate::setup::Setup;
use crate::system::System;
use crate::{Result, fleet};
use population::{CUSTOMERS, DISTRICTS, ITEMS};

const DEFAULT_POLICY: &str = "adaptive";
/// The rows that have targets are measured for longer.
const TARGET_TIME_FACTOR: u32 = 3;

#[derive(Clone, Serialize, Deserialize)]
pub struct Company {
    folder: PathBuf,
    warehouses: u32,
    is_split: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Load(Company),
    Work(Company, Lane, u64),
    Audit(Company),
}

/// What has taken effect since the loading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Tally {
    orders: i64,
    paid_cents: i64,
    deliveries: i64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        self.orders += other.orders;
        self.paid_cents += other.paid_cents;
        self.deliveries += other.deliveries;
    }
}

impl Company {
    fn file_of(&self, warehouse: u32) -> u32 {
        if self.is_split { warehouse } else { 0 }
    }

    fn files(&self) -> u32 {
        if self.is_split { self.warehouses } else { 1 }
    }

    fn path(&self, file: u32) -> PathBuf {
        self.folder.join(format!("tpcc-{file}.db"))
    }
}

fn row(is_split: bool, instances: u32, policy: &str) -> String {
    let layout = if is_split { "a file a warehouse" } else { "one file" };
    let policy = if policy == DEFAULT_POLICY { String::new() } else { format!(", {policy}") };
    format!("tpcc, {layout}, {}{policy}", instances_in_words(instances))
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let warehouses = setup.sized([3, 64, 64]);
    let duration = setup.duration([100, 700, 5000]);
    let counts = setup.instances([&[1, 2], &[1, 2, 4, 16], &[1, 2, 4, 8, 16]]);
    figures.notes.push(format!(
        "tpcc: {warehouses} warehouses, each with {ITEMS} items and {DISTRICTS} districts of \
         {CUSTOMERS} customers (1/100 of the standard); at least {duration:?} a row. The cache \
         policy is {DEFAULT_POLICY} where none is named."
    ));
    let alone = |is_split| row(is_split, 1, DEFAULT_POLICY);
    figures.aim(&alone(true), Limit::AtLeast(1.0), Base::System(DISK));
    figures.aim(&alone(false), Limit::AtLeast(1.0), Base::System(DISK));
    figures.aim(&row(true, 2, DEFAULT_POLICY), Limit::AtLeast(1.3), Base::Row(alone(true)));
    [true, false].into_iter().try_for_each(|is_split| {
        setup.in_turn(|system| {
            let company = Company { folder: system.folder.clone(), warehouses, is_split };
            system.ask::<()>("tpcc: loading", &crate::Job::Tpcc(Job::Load(company.clone())))?;
            let others = POLICIES.into_iter().filter(|policy| *policy != DEFAULT_POLICY);
            let others = Vec::from_iter(others.filter(|_| system.name == FAASFS));
            let mut acknowledged = Tally::default();
            for policy in [DEFAULT_POLICY].into_iter().chain(others) {
                for &instances in &counts {
                    let has_target = policy == DEFAULT_POLICY && instances <= 1 + is_split as u32;
                    let duration = duration * if has_target { TARGET_TIME_FACTOR } else { 1 };
                    acknowledged += trade(system, figures, &company, instances, policy, duration)?;
                }
            }
            system.options.clear();
            let found: Tally = system.ask("tpcc: check", &crate::Job::Tpcc(Job::Audit(company)))?;
            if found != acknowledged {
                return Err(format!("the database has {found:?}, not {acknowledged:?}").into());
            }
            Ok(())
        })
    })
}

fn trade(
    system: &mut System,
    figures: &mut Figures,
    company: &Company,
    instances: u32,
    policy: &str,
    duration: Duration,
) -> Result<Tally> {
    let name = row(company.is_split, instances, policy);
    system.options = vec!["--cache-policy".into(), policy.into()];
    let job = |lane| crate::Job::Tpcc(Job::Work(company.clone(), lane, fastrand::u64(..)));
    let outcome = race::run::<Tally>(system, &name, instances, duration, job)?;
    let mut tally = Tally::default();
    outcome.tallies.iter().for_each(|own| tally += *own);

    figures.record(&name, "tpmC", system.name, tally.orders as f64 * 60.0 / outcome.seconds);
    let aborted = outcome.conflicts as f64 / (outcome.conflicts + outcome.iterations) as f64;
    figures.record(&format!("{name}: aborted"), "%", system.name, 100.0 * aborted);
    if let Some(bytes) = outcome.bytes_moved {
        let each = bytes as f64 / 1024.0 / outcome.iterations as f64;
        figures.record(&format!("{name}: moved a transaction"), "KiB", system.name, each);
    }
    Ok(tally)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        match self {
            Job::Load(company) => fleet::send(&population::load(&mut session, company)?),
            Job::Work(company, lane, seed) => terminal::work(&mut session, company, lane, *seed),
            Job::Audit(company) => fleet::send(&session.transact(|| audit::check(company))?),
        }
    }
}

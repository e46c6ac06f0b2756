//! Transfers between accounts. Every audit must find the total that the bank opened with, and in
//! the end each balance must be what the acknowledged transfers add up to.

mod database;
mod files;
mod teller;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::cluster::havoc::Havoc;
use crate::load::{Load, MAX_INSTANCES};
use crate::report::rates::Row;
use crate::{Result, control, fleet};
use teller::{Task, Teller};

const OPENING_BALANCE: i64 = 1000;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    havoc: Havoc,
    /// How many work at once
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(2..=MAX_INSTANCES))]
    instances: u32,
    /// The most transfers and audits that each makes, unless something is to break
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    transactions: u32,
    /// Where the accounts are kept
    #[arg(long, value_delimiter = ',', default_values = ["files", "sqlite"])]
    storage: Vec<Storage>,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize, Deserialize)]
pub enum Storage {
    Files,
    Sqlite,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Found(Storage),
    Work(Teller),
    Audit(Storage),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Transfer {
    from: usize,
    to: usize,
    amount: i64,
}

/// Accounts that stay open from one transaction to the next. They take the locks that they would
/// need on a disk, and hold none between calls.
trait Ledger {
    fn transfer(&self, transfer: Transfer) -> Result<()>;
    fn balances(&self) -> Result<Vec<i64>>;
}

impl Storage {
    fn accounts(self) -> usize {
        match self {
            Storage::Files => files::ACCOUNTS,
            Storage::Sqlite => database::ACCOUNTS,
        }
    }

    fn open(self, folder: &Path, locks: bool) -> Result<Box<dyn Ledger>> {
        Ok(match self {
            Storage::Files => Box::new(files::Files::open(folder, locks)?),
            Storage::Sqlite => Box::new(database::Database::open(folder, locks)?),
        })
    }
}

pub fn run(cluster: &mut Cluster, options: &Options) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for &storage in &options.storage {
        for is_mixed in [false, true] {
            // A failover ends real locks, which would leave a transfer half made.
            if is_mixed && options.havoc.fails_over() {
                continue;
            }
            let name = match storage {
                Storage::Files => "files",
                Storage::Sqlite => "sqlite",
            };
            let name = format!("{name}{}", if is_mixed { ", mixed" } else { "" });
            let row = trade(cluster, options, &name, storage, is_mixed);
            rows.push(options.load.blame(&name, row)?);
        }
    }
    Ok(rows)
}

/// `is_mixed`: every other instance relies on locks alone.
fn trade(
    cluster: &mut Cluster,
    options: &Options,
    name: &str,
    storage: Storage,
    is_mixed: bool,
) -> Result<Row> {
    let Options { load, havoc, .. } = options;
    let has_faults = havoc.is_wanted();
    havoc.prepare(cluster)?;
    let launcher = cluster.launcher(name);
    launcher.ask::<()>(&crate::Job::Bank(Job::Found(storage)))?;

    let tellers = load.shares(options.instances).map(|share| {
        let uses_transactions = share.is_isolated && !(is_mixed && share.instance % 2 == 1);
        let tasks = if has_faults { u32::MAX } else { options.transactions };
        let teller = Teller { share, storage, tasks, uses_transactions, is_mixed, has_faults };
        launcher
            .with(&["--autocommit", "--cache-policy", load.policy(share.instance / 2)])
            .command(&crate::Job::Bank(Job::Work(teller)))
    });
    let plan = fleet::Plan { name, time_limit: load.time_limit(), freeze_seed: None };
    let mut expected = vec![OPENING_BALANCE; storage.accounts()];
    let (mut completed, mut conflicts, mut audits, mut under_locks) = (0, 0, 0, 0);
    let receive = |report: teller::Report| {
        conflicts += report.conflicts;
        match report.completed {
            Some(Task::Transfer(Transfer { from, to, amount })) => {
                expected[from] -= amount;
                expected[to] += amount;
            }
            Some(Task::Audit) => audits += 1,
            None => return Ok(()),
        }
        completed += 1;
        under_locks += u64::from(!report.uses_transactions);
        Ok(())
    };
    let tellers = tellers.collect::<Result<_>>()?;
    let (summary, broken) = havoc.during(cluster, load, || fleet::run(tellers, &plan, receive))?;
    let round_trips = cluster.round_trips(name)?;

    check_balances(&expected, &launcher.ask::<Vec<i64>>(&crate::Job::Bank(Job::Audit(storage)))?)?;
    if completed == under_locks || is_mixed && under_locks == 0 {
        return Err(format!("one side starved: {under_locks} of {completed} used locks").into());
    }
    Ok(Row {
        name: name.into(),
        seed: load.seed,
        instances: options.instances,
        elapsed: summary.elapsed,
        completed,
        conflicts,
        round_trips,
        counts: [vec![("audits", audits), ("under_locks", under_locks)], broken].concat(),
    })
}

fn check_total(accounts: usize, balances: &[i64]) -> Result<()> {
    let found = (balances.iter().sum::<i64>(), balances.len());
    let expected = (OPENING_BALANCE * accounts as i64, accounts);
    if found == expected {
        return Ok(());
    }
    Err(format!("the total is wrong: {} in {} accounts, not {}", found.0, found.1, expected.0)
        .into())
}

fn check_balances(expected: &[i64], found: &[i64]) -> Result<()> {
    check_total(expected.len(), found)?;
    match expected.iter().zip(found).enumerate().find(|(_, (expected, found))| expected != found) {
        Some((account, (expected, found))) => {
            Err(format!("account {account} holds {found}, but its transfers give {expected}")
                .into())
        }
        None => Ok(()),
    }
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mount = control::mount()?;
        match self {
            Job::Found(Storage::Files) => fleet::send(&files::create(&mount)?),
            Job::Found(Storage::Sqlite) => fleet::send(&database::create(&mount)?),
            Job::Work(teller) => teller.work(&mount),
            Job::Audit(storage) => fleet::send(&storage.open(&mount, true)?.balances()?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_a_transfer_or_a_missing_account_breaks_the_total() {
        assert!(check_total(2, &[990, 1010]).is_ok());
        assert!(check_total(2, &[990, 1000]).is_err());
        assert!(check_total(2, &[2000]).is_err());
    }

    #[test]
    fn a_whole_transfer_that_was_lost_is_noticed() {
        assert!(check_balances(&[990, 1010], &[990, 1010]).is_ok());
        let error = check_balances(&[990, 1010], &[1000, 1000]).unwrap_err();
        assert_eq!(error.to_string(), "account 0 holds 1000, but its transfers give 990");
    }
}

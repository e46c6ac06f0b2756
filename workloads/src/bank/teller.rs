//! One instance's work at the bank: random tasks, each tried again until it takes effect.

use std::path::Path;
use std::thread;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Ledger, Storage, Transfer, check_total};
use crate::control::{self, Control};
use crate::load::Share;
use crate::{Result, fleet, sqlite};

const AUDIT_ODDS: u32 = 10;
/// One in so many transactions is aborted, which leaves a connection with pages that never were.
const ABORT_ODDS: u32 = 10;
const LARGEST_AMOUNT: i64 = 100;
const FIRST_PAUSE_US: u64 = 500;
const MOST_DOUBLINGS: u64 = 7;

#[derive(Serialize, Deserialize)]
pub struct Teller {
    pub share: Share,
    pub storage: Storage,
    pub tasks: u32,
    pub uses_transactions: bool,
    /// Whether some instances take real locks.
    pub is_mixed: bool,
    pub has_faults: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Task {
    Transfer(Transfer),
    Audit,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    /// `None` if it was aborted on purpose, or time ran out.
    pub completed: Option<Task>,
    pub conflicts: u64,
    pub uses_transactions: bool,
}

impl Teller {
    pub(super) fn work(&self, mount: &Path) -> Result<()> {
        let (ledger, control) =
            (self.storage.open(mount, self.share.is_isolated)?, Control::open()?);
        let mut random = fastrand::Rng::with_seed(self.share.seed);
        let Teller { uses_transactions, .. } = *self;
        for _ in (0..self.tasks).take_while(|_| self.share.has_time()) {
            let task = self.choose(&mut random);
            let aborts = uses_transactions && random.u32(..ABORT_ODDS) == 0;
            let mut report = Report { completed: None, conflicts: 0, uses_transactions };
            while self.share.has_time() {
                let has_ended = match uses_transactions {
                    true => self.in_transaction(&control, &*ledger, task, aborts)?,
                    false => self.under_locks(&*ledger, task)?,
                };
                if has_ended {
                    report.completed = (!aborts).then_some(task);
                    break;
                }
                let longest_us = FIRST_PAUSE_US << report.conflicts.min(MOST_DOUBLINGS);
                thread::sleep(Duration::from_micros(fastrand::u64(..longest_us)));
                report.conflicts += 1;
            }
            fleet::send(&report)?;
        }
        Ok(())
    }

    fn choose(&self, random: &mut fastrand::Rng) -> Task {
        if random.u32(..AUDIT_ODDS) == 0 {
            return Task::Audit;
        }
        let accounts = self.storage.accounts();
        let from = random.usize(..accounts);
        let to = (from + random.usize(1..accounts)) % accounts;
        Task::Transfer(Transfer { from, to, amount: random.i64(1..=LARGEST_AMOUNT) })
    }

    fn perform(&self, ledger: &dyn Ledger, task: Task) -> Result<()> {
        match task {
            Task::Transfer(transfer) => ledger.transfer(transfer),
            Task::Audit => check_total(self.storage.accounts(), &ledger.balances()?),
        }
    }

    /// False is a conflict.
    fn in_transaction(
        &self,
        control: &Control,
        ledger: &dyn Ledger,
        task: Task,
        aborts: bool,
    ) -> Result<bool> {
        if let Err(error) = control.send("begin") {
            // A begin that waits long for its turn can see each backend killed under it.
            let is_excused = self.has_faults && control::reason()?.contains("cannot reach");
            return if is_excused { Ok(false) } else { Err(format!("begin: {error}").into()) };
        }
        let result = self.perform(ledger, task).map_err(|error| {
            format!("{error} (the last reason was: {})", control::reason().unwrap_or_default())
        });
        let is_valid =
            control.expect(if aborts || result.is_err() { "abort" } else { "commit" })?;
        // Only a snapshot from the middle of a lock holder's work may be wrong, and it conflicts.
        if is_valid || !self.is_mixed {
            result?;
        }
        Ok(is_valid)
    }

    /// False if SQLite found the database locked.
    fn under_locks(&self, ledger: &dyn Ledger, task: Task) -> Result<bool> {
        match self.perform(ledger, task) {
            Err(error) if error.downcast_ref().is_some_and(sqlite::Error::is_busy) => Ok(false),
            result => result.map(|()| true),
        }
    }
}

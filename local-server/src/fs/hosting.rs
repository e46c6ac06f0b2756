//! Transactions that the launcher begins and ends around a program that lives on.

use nix::errno::Errno;

use super::Fs;
use super::transaction::{Ending, Scope};
use crate::error::{CallResult, Error, require};
use crate::instance::{Ended, Outcome};
use crate::terms::{Begun, Terms};
use crate::tree::control;

impl Fs<'_> {
    pub fn begin_hosted(&mut self, terms: Terms) -> CallResult<Begun> {
        (self.is_hosted, self.is_resting) = (true, false);
        self.contention.is_starting_up = terms.key.is_none();
        self.await_transfer()?;
        require(self.transaction.scope == Scope::None, Errno::EBUSY)?;
        self.sync_leases()?;
        self.begin_explicit(terms)?;
        self.wake_waiters();
        Ok(self.take_recorded()?)
    }

    pub fn end_hosted(&mut self, ending: Ending) -> CallResult<Ended> {
        require(self.transaction.scope == Scope::Explicit, Errno::EINVAL)?;
        let was_doomed = self.transaction.is_doomed;
        self.shut_programs_out()?;
        let result = match self.end(ending) {
            Ok(Outcome::Aborted) if was_doomed && ending == Ending::Commit => {
                Err(Error::Doomed(self.reason.clone()))
            }
            result => result,
        };
        if !matches!(result, Ok(Outcome::Committed)) {
            self.retire_new_writers();
        }
        // What fails here is tried again, and cannot change the outcome.
        let _ = self.sync_leases();
        Ok(self.ended(result))
    }

    /// A program that opened a file and failed may still have bytes for it in a buffer of its own,
    /// and flush them later. SQLite never does.
    fn retire_new_writers(&mut self) {
        for id in self.handles.opened_since_begin(self.shared.session) {
            let handle = &self.handles.by_id[&id];

            if handle.is_writable() && !self.belongs_to_sqlite(id) && !control::contains(handle.ino)
            {
                self.retire(id);
            }
        }
    }

    /// What the transaction's key stored, if it had committed by the begin.
    pub fn take_recorded(&mut self) -> Result<Begun, Error> {
        let Some((key, recorded)) = self.recorded.take() else { return Ok(Begun::Open) };
        self.tree.snapshot.read_output(key, recorded).map(Begun::Recorded)
    }

    pub fn set_output(&mut self, output: Vec<u8>) {
        self.transaction.output = output.into();
    }

    /// Closed descriptions count until they are collected.
    pub fn may_have_stale_descriptors(&self) -> bool {
        self.handles.by_id.values().any(|handle| handle.is_stale)
    }

    pub fn has_stale_descriptors(&mut self) -> Result<bool, Error> {
        self.collect_handles()?;
        Ok(self.may_have_stale_descriptors())
    }

    fn holds_lease(&self) -> bool {
        self.lease.patience().is_some()
    }

    /// If it `is_patient`, not while locks are held.
    pub fn try_rest(&mut self, is_patient: bool) -> bool {
        let rests = !(is_patient && self.holds_lease());
        if rests {
            self.rest();
        }
        rests
    }

    fn rest(&mut self) {
        self.is_resting = true;
        if !self.holds_lease() {
            return;
        }
        // Its commit would be made under locks that are about to go.
        if matches!(self.transaction.scope, Scope::Transfer(_)) {
            self.transaction.is_doomed = true;
        }
        let _ = self.undo_unseen_stores();
        for ino in self.lease.files() {
            self.retire_lock_holders(ino, true);
            self.release_file_locks(ino);
        }
        self.surrender_lease();
    }

    pub fn start_afresh(&mut self) -> Result<(), Error> {
        self.tree.snapshot.disconnect()?;
        self.rest();
        self.lease = Default::default();
        self.tree.choose_inode_numbers()
    }
}

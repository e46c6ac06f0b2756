//! Giving each call a transaction: the open one, or else one of its own.

use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{Call, Request, Target, Token};
use nix::errno::Errno;

use super::Fs;
use super::caller::Caller;
use super::control::errno_of_command;
use super::handles::description_of;
use super::transaction::{Ending, Scope};
use crate::error::{CallResult, Error, Fault, require};
use crate::instance::Outcome;
use crate::settings::Notice;

/// Enough to be given a priority. After that, other calls get their turn.
const EXCHANGE_TRIES: usize = 4;

impl Fs<'_> {
    pub fn perform(
        &mut self,
        token: Token,
        request: &Request,
        reply: &mut Vec<u8>,
    ) -> CallResult<u64> {
        let caller = &self.caller(token)?;
        let result = self.admit(caller, request, reply);
        // Locks are given back before the call returns, so that nobody later finds them held. If that
        // fails it is tried again later, and the call has happened all the same.
        if let Err(Fault::Fatal(error)) = self.sync_leases() {
            self.survive(*error)?;
        }
        let result = match result {
            Err(Fault::Fatal(error)) => {
                let errno = if request.call == Call::Control {
                    errno_of_command(&error)
                } else {
                    error.errno()
                };
                self.survive(*error)?;
                Err(errno.into())
            }
            result => result,
        };
        match result {
            // SQLite takes EIO from a read for corruption, on which some programs delete their database.
            Err(Fault::Errno(Errno::EIO))
                if description_of(&request.targets[0])
                    .is_ok_and(|id| self.belongs_to_sqlite(id)) =>
            {
                Err(Errno::ESTALE.into())
            }
            result => result,
        }
    }

    /// An instance that outlives its transactions also outlives their failures.
    pub(super) fn survive(&mut self, error: Error) -> Result<(), Error> {
        self.transaction.is_doomed = self.transaction.scope != Scope::None;
        if !self.behaviour.autocommit || matches!(error, Error::DamagedMemory | Error::Interrupted)
        {
            return Err(error);
        }
        if self.transaction.is_doomed {
            self.shared.session.header.set_in_transaction(false);
        }
        // The same failure tends to strike call after call.
        if std::mem::replace(&mut self.reason, error.to_string()) != self.reason {
            (self.behaviour.notify)(Notice::Failure(&error));
        }
        Ok(())
    }

    fn admit(
        &mut self,
        caller: &Caller,
        request: &Request,
        reply: &mut Vec<u8>,
    ) -> CallResult<u64> {
        let target = &request.targets[0];
        let is_part_of_transfer = matches!(
            request.call,
            Call::Read { .. } | Call::Write { .. } | Call::Recover | Call::Leave { .. }
        );
        if !(is_part_of_transfer && self.transaction.scope == Scope::Transfer(caller.token)) {
            self.await_transfer()?;
        }
        let needs_snapshot = match request.call {
            Call::Enter => return self.enter(caller, target),
            Call::Leave { commit } => return self.leave(caller, commit).map(|()| 0),
            Call::Control => return self.control(target, request.payload).map(|()| 0),
            Call::Close { .. } | Call::Send | Call::Receive { .. } | Call::Recover | Call::Sync => {
                false
            }
            Call::Lock { .. } | Call::TestLock { .. } | Call::StopWaiting => false,
            Call::Link | Call::Rename { .. } | Call::Make { .. } | Call::Remove { .. } => true,
            _ => !self.is_control(target),
        };
        require(!(needs_snapshot && self.transaction.is_doomed), Errno::EIO)?;
        if needs_snapshot && self.transaction.scope == Scope::None {
            return self.call_alone(caller, request, reply);
        }
        self.call(caller, request, reply)
    }

    /// Busy while another call's transfer is under way.
    pub(super) fn await_transfer(&mut self) -> CallResult<()> {
        match self.transaction.scope {
            Scope::Transfer(owner) if self.is_alive(owner) => Err(Fault::Busy),
            Scope::Transfer(_) => self.end_transfer(Ending::Abort).map(drop),
            _ => Ok(()),
        }
    }

    fn call_alone(
        &mut self,
        caller: &Caller,
        request: &Request,
        reply: &mut Vec<u8>,
    ) -> CallResult<u64> {
        require(!matches!(request.call, Call::Write { .. }), Errno::EBADF)?;
        let offset = description_of(&request.targets[0])
            .ok()
            .map(|id| &self.shared.session.description(id).offset);
        let (old_offset, old_directory) =
            (offset.map(|offset| offset.load(Relaxed)), caller.process.working_directory());
        self.begin(Scope::Call)?;
        let result = self.call(caller, request, reply);
        self.transaction.is_doomed = matches!(result, Err(Fault::Fatal(_)));
        let ended = self.end_alone(Ending::Commit);
        if matches!(ended, Ok(true)) {
            return result;
        }
        // What the call did outside the tree has to be taken back too.
        match (request.call, offset.zip(old_offset)) {
            (Call::Open { fd, .. }, _) if result.is_ok() => {
                caller.process.set_descriptor(caller.tables, fd, None);
            }
            (Call::ChangeDirectory, _) => caller.process.set_working_directory(old_directory),
            (Call::ReadDirectory { .. }, Some((offset, old))) => offset.store(old, Relaxed),
            _ => (),
        }
        match result {
            Err(fatal @ Fault::Fatal(_)) => Err(fatal),
            _ => ended.and(Err(Fault::Busy)),
        }
    }

    /// Whether it committed.
    fn end_alone(&mut self, ending: Ending) -> CallResult<bool> {
        let outcome = self.end(ending)?;
        if let Outcome::Conflict(cause) = &outcome {
            (self.behaviour.notify)(Notice::Conflict(cause));
            // It may have been over a carried lock whose holder has gone.
            if self.locks.any_held() {
                self.collect_handles()?;
            }
        }
        Ok(outcome == Outcome::Committed)
    }

    /// An empty transaction, which commits the stores made through mappings and updates them.
    pub(super) fn exchange_mapped(&mut self) -> CallResult<()> {
        for _ in 0..EXCHANGE_TRIES {
            self.begin(Scope::Call)?;
            if self.end_alone(Ending::Commit)? {
                return Ok(());
            }
        }
        Err(Fault::Busy)
    }

    /// Outside a transaction, commits any stores made through mappings.
    pub(super) fn commit_stores(&mut self) -> CallResult<()> {
        if self.transaction.scope == Scope::None && self.has_unseen_stores()? {
            self.exchange_mapped()
        } else {
            Ok(())
        }
    }

    fn enter(&mut self, caller: &Caller, target: &Target) -> CallResult<u64> {
        require(!self.transaction.is_doomed, Errno::EIO)?;
        if self.transaction.scope != Scope::None {
            return Ok(0);
        }
        self.handle(target)?;
        self.begin(Scope::Transfer(caller.token))?;
        // The new snapshot may have made it stale.
        if let Err(fault) = self.handle(target) {
            self.end(Ending::Abort)?;
            return Err(fault);
        }
        self.transfer_start = Some(
            description_of(target)
                .map(|id| (id, self.shared.session.description(id).offset.load(Relaxed)))?,
        );
        Ok(1)
    }

    /// Whether it committed.
    fn end_transfer(&mut self, ending: Ending) -> CallResult<bool> {
        let ended = self.end_alone(ending);
        if let Some((id, offset)) =
            self.transfer_start.take().filter(|_| !matches!(ended, Ok(true)))
        {
            self.shared.session.description(id).offset.store(offset, Relaxed);
        }
        ended
    }

    fn leave(&mut self, caller: &Caller, commit: bool) -> CallResult<()> {
        require(self.transaction.scope == Scope::Transfer(caller.token), Errno::EIO)?;
        let was_doomed = self.transaction.is_doomed;
        let ended = self.end_transfer(if commit { Ending::Commit } else { Ending::Abort });
        require(!was_doomed, Errno::EIO)?;
        require(ended? || !commit, Errno::ECANCELED)
    }
}

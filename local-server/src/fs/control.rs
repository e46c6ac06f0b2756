//! The control files: `txn` takes `begin`, `commit` and `abort`, and `reason` says why the last
//! command or call failed.

use faasfs_ipc::{Base, Target};

use nix::errno::Errno;

use super::Fs;
use super::handles::description_of;
use super::transaction::{Ending, Scope};
use crate::error::{CallResult, Error, Fault, require};
use crate::instance::Outcome;
use crate::settings::Notice;
use crate::terms::Terms;
use crate::tree::control;

pub fn errno_of_command(error: &Error) -> Errno {
    if matches!(error, Error::OutcomeUnknown { .. }) { Errno::ETIMEDOUT } else { error.errno() }
}

impl Fs<'_> {
    /// Whether `target` plainly names a control file, which takes no snapshot to find.
    pub(super) fn is_control(&self, target: &Target) -> bool {
        let mut names = target.path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        let is_inside = match target.base {
            Base::Description(id) => {
                self.handles.by_id.get(&id).is_some_and(|handle| control::contains(handle.ino))
            }
            Base::Top => self
                .tree
                .mount
                .names_below_top()
                .chain([control::NAME])
                .all(|name| names.next() == Some(name)),
        };
        is_inside && names.all(|name| name != b"..")
    }

    pub(super) fn read_control(
        &mut self,
        target: &Target,
        offset: u64,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let ino = self.handle(target)?.ino;
        let text = match ino {
            control::TXN if self.transaction.scope.is_shared() => "open",
            control::TXN => "none",
            _ => &self.reason,
        };
        reply.extend(text.bytes().chain((!text.is_empty()).then_some(b'\n')).skip(offset as usize));
        Ok(())
    }

    pub(super) fn control(&mut self, target: &Target, command: &[u8]) -> CallResult<()> {
        let ino = self.handle(target)?.ino;
        require(ino == control::TXN, Errno::EBADF)?;
        let (id, command) = (description_of(target)?, command.trim_ascii());
        let ending = if command == b"commit" { Ending::Commit } else { Ending::Fail };
        match (command, self.transaction.scope) {
            // A program may write the newline by itself.
            (b"", _) => Ok(()),
            (b"begin" | b"commit" | b"abort", Scope::Session) => self.refuse(
                Errno::EPERM,
                "the whole command is one transaction; explicit ones need --autocommit",
            ),
            (b"begin" | b"commit" | b"abort", _) if self.is_hosted => {
                self.refuse(Errno::EPERM, "each invocation is one transaction, which faasfs ends")
            }
            (b"begin", Scope::None) => self.begin_explicit(Terms::default()),
            (b"begin", _) => self.refuse(Errno::EBUSY, "a transaction is open already"),
            (b"commit" | b"abort", Scope::None) => match self.failed_ending {
                // A buffered writer, such as Python's, repeats a failed write as it closes, and reports that.
                Some((by, failed, errno)) if (by, failed) == (id, ending) => Err(errno.into()),
                _ => self.refuse(Errno::EINVAL, "no transaction is open"),
            },
            (b"commit" | b"abort", _) => self.end_explicit(ending).inspect_err(|fault| {
                self.failed_ending = match fault {
                    Fault::Errno(errno) => Some((id, ending, *errno)),
                    Fault::Fatal(error) => Some((id, ending, errno_of_command(error))),
                    _ => None,
                };
            }),
            _ => self.refuse(Errno::EINVAL, "the commands are begin, commit and abort"),
        }
    }

    fn refuse(&mut self, errno: Errno, reason: &str) -> CallResult<()> {
        self.reason = reason.into();
        Err(errno.into())
    }

    pub(super) fn begin_explicit(&mut self, terms: Terms) -> CallResult<()> {
        self.reason.clear();
        self.failed_ending = None;
        self.commit_stores()?;
        // Whatever is found to be still mapped or locked becomes part of the read set.
        self.collect_unmapped()?;
        if self.locks.any_held() || self.handles.by_id.values().any(|handle| handle.is_blind) {
            self.collect_handles()?;
        }
        self.begin_on(Scope::Explicit, terms).inspect_err(|_| {
            if self.transaction.scope == Scope::Explicit {
                self.transaction.is_doomed = true;
                let _ = self.end(Ending::Abort);
            }
        })
    }

    /// Busy, with nothing changed, if a program is in the middle of a write.
    pub(super) fn shut_programs_out(&mut self) -> CallResult<()> {
        let (header, is_doomed) = (&self.shared.session.header, self.transaction.is_doomed);
        header.set_in_transaction(false);
        self.await_writers().inspect_err(|_| header.set_in_transaction(!is_doomed))
    }

    fn end_explicit(&mut self, ending: Ending) -> CallResult<()> {
        let was_doomed = self.transaction.is_doomed;
        self.shut_programs_out()?;
        match self.end(ending) {
            Ok(Outcome::Conflict(cause)) => {
                (self.behaviour.notify)(Notice::Conflict(&cause));
                self.refuse(Errno::ECANCELED, &cause)
            }
            Ok(_) => require(!was_doomed || ending != Ending::Commit, Errno::EIO),
            Err(error @ Error::BlindSqlite(_)) => {
                self.survive(error).map_err(Fault::from).and(Err(Errno::ESTALE.into()))
            }
            Err(error) => Err(error.into()),
        }
    }
}

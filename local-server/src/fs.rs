//! The POSIX meaning of each call, for the processes of one session.
//!
//! An operation makes all of its checks before its first change, in Linux's order, so that a
//! refused call changes nothing and fails with the errno that a local disk would give.

mod attributes;
mod autocommit;
mod buffered;
mod caller;
mod conflicts;
mod control;
mod data;
mod handles;
mod hosting;
mod known_names;
mod leases;
mod listing;
mod loading;
mod lock_table;
mod locks;
mod mapping;
mod messages;
mod names;
mod open;
mod pages;
mod processes;
mod refresh;
mod sqlite;
mod stand_ins;
mod transaction;
mod walk;
mod windows;
mod xattrs;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use faasfs_ipc::{Answer, Call, DescriptionId, Request, Shared};
use faasfs_proto::Ino;
use faasfs_proto::wire::{PathChange, Recorded};
use nix::errno::Errno;
use rustc_hash::FxHashMap;

use self::caller::{Caller, Owner};
use self::conflicts::Contentions;
use self::handles::Handles;
use self::known_names::KnownNames;
use self::leases::Lease;
use self::lock_table::LockTable;
use self::mapping::Mappings;
pub use self::messages::Edition;
use self::messages::Message;
use self::pages::Residents;
use self::refresh::{Heat, Outdated};
use self::sqlite::Sqlite;
use self::stand_ins::StandIns;
pub use self::transaction::Ending;
use self::transaction::{Scope, Transaction};
use crate::error::{CallResult, Error, Fault};
use crate::futex::Futex;
use crate::instance::{Ended, Outcome};
use crate::memory::SessionMemory;
use crate::settings::Behaviour;
use crate::terms::Terms;
use crate::tree::Tree;

/// What outlives a session.
pub struct Lasting {
    tree: Tree,
    behaviour: Behaviour,
    residents: Residents,
    contention: Contentions,
    heat: Heat,
}

impl Lasting {
    pub fn new(tree: Tree, behaviour: Behaviour) -> Lasting {
        Lasting {
            tree,
            behaviour,
            residents: Residents::default(),
            contention: Contentions::default(),
            heat: Heat::default(),
        }
    }

    pub fn report_tally(&mut self) {
        self.tree.snapshot.report_tally();
    }
}

pub struct Fs<'a> {
    tree: &'a mut Tree,
    behaviour: &'a Behaviour,
    residents: &'a mut Residents,
    contention: &'a mut Contentions,
    heat: &'a mut Heat,
    memory: &'a SessionMemory,
    shared: Shared<'a>,
    owner: Owner,
    transaction: Transaction,
    /// The description that a transfer is on, and its offset before.
    transfer_start: Option<(DescriptionId, u64)>,
    /// Why the last command or call failed.
    reason: String,
    /// The description that made the last commit or abort, if that failed, and how.
    failed_ending: Option<(DescriptionId, Ending, Errno)>,
    handles: Handles,
    known: KnownNames,
    outdated: FxHashMap<Ino, Outdated>,
    locks: LockTable,
    lease: Lease,
    mappings: Mappings,
    sqlite: Sqlite,
    stand_ins: StandIns,
    /// The launcher begins and ends the transactions, and programs may not.
    is_hosted: bool,
    /// No real lock is granted until the next transaction.
    is_resting: bool,
    /// The key of the last begin, if it had committed, and what it stored.
    recorded: Option<(Bytes, Recorded)>,
    message: Option<Message>,
    preview: (Vec<PathChange>, u64),
}

impl<'a> Fs<'a> {
    pub fn new(lasting: &'a mut Lasting, memory: &'a SessionMemory) -> Fs<'a> {
        let Lasting { tree, behaviour, residents, contention, heat } = lasting;
        Fs {
            tree,
            behaviour,
            residents,
            contention,
            heat,
            memory,
            shared: memory.shared(),
            owner: Owner::launcher(),
            transaction: Transaction::new(Scope::None),
            transfer_start: None,
            reason: String::new(),
            failed_ending: None,
            handles: Handles::default(),
            known: KnownNames::default(),
            outdated: FxHashMap::default(),
            locks: LockTable::default(),
            lease: Lease::default(),
            mappings: Mappings::default(),
            sqlite: Sqlite::default(),
            stand_ins: StandIns::default(),
            is_hosted: false,
            is_resting: false,
            recorded: None,
            message: None,
            preview: Default::default(),
        }
    }

    pub fn open_session(&mut self, terms: Terms) -> Result<(), Error> {
        self.tree.choose_inode_numbers()?;
        if self.behaviour.autocommit { Ok(()) } else { Ok(self.begin_on(Scope::Session, terms)?) }
    }

    /// Ends whatever is open. The session's header must say already that it is closed.
    pub fn close_session(&mut self, ending: Ending) -> Result<Outcome, Error> {
        if ending != Ending::Abort {
            self.outwait_writers();
        }
        let outcome = match self.transaction.scope {
            Scope::Session => self.end(ending),
            Scope::Explicit => self.end(Ending::Abort).map(|_| Outcome::LeftOpen),
            Scope::None => Ok(Outcome::Aborted),
            Scope::Call | Scope::Transfer(_) => self.end(Ending::Abort),
        };
        let outcome = match outcome {
            // As on a disk, stores through a mapping count however the program ends.
            Ok(Outcome::Aborted) if self.behaviour.autocommit && ending != Ending::Abort => {
                let outcome =
                    if ending == Ending::Commit { Outcome::Committed } else { Outcome::Aborted };
                self.commit_stores().map(|()| outcome).map_err(Error::from)
            }
            outcome => outcome,
        };
        self.surrender_lease();
        self.unpin_open_files();
        outcome
    }

    pub fn ended(&mut self, result: Result<Outcome, Error>) -> Ended {
        let contention = self.contention.of(Scope::Explicit);
        let (has_priority, is_key_taken) = (contention.has_priority(), contention.is_key_taken);
        Ended {
            has_priority,
            is_key_taken,
            preview: std::mem::take(&mut self.preview),
            ..result.into()
        }
    }

    /// How long the server may sleep before [`Fs::tidy`] has work.
    pub fn patience(&self) -> Option<Duration> {
        self.lease.patience()
    }

    /// What `statfs` shows.
    fn publish_space(&self) {
        for (word, value) in self.shared.session.header.space.iter().zip(self.tree.space()) {
            word.store(value, Relaxed);
        }
    }

    /// Serves a call in whatever transaction is open.
    fn call(&mut self, caller: &Caller, request: &Request, reply: &mut Vec<u8>) -> CallResult<u64> {
        let result = self.dispatch(caller, request, reply);
        self.take_arrivals();
        self.publish_edits()?;
        self.publish_space();
        result
    }

    fn dispatch(
        &mut self,
        caller: &Caller,
        request: &Request,
        reply: &mut Vec<u8>,
    ) -> CallResult<u64> {
        let Request { call, targets: [target, second], payload } = request;
        match *call {
            Call::Open { fd, flags, mode, resolve } => {
                self.open(caller, target, fd, flags as i32, mode, resolve.into())?
            }
            Call::Close { fd } => self.close(caller, fd)?,
            Call::ChangeDirectory => self.change_directory(caller, target)?,
            Call::Send => return self.send(target),
            Call::Receive { ticket, fd, peek } => self.receive(caller, ticket, fd, peek)?,
            Call::PathOf => return self.path_of_handle(target, reply),
            Call::SocketPath => self.socket_path(caller, target, reply)?,

            Call::Make { mode, rdev } => self.make(caller, target, mode, rdev, payload)?,
            Call::Link => self.link(caller, target, second)?,
            Call::Rename { flags } => self.rename(caller, target, second, flags)?,
            Call::Remove { directory } => self.remove(caller, target, directory)?,
            Call::ReadDirectory { capacity } => {
                self.read_directory(target, capacity as usize, reply)?
            }

            Call::Stat => self.stat(caller, target, reply)?,
            Call::Access { mode, real_ids } => self.access(caller, target, mode, real_ids)?,
            Call::ReadLink => self.read_link(caller, target, reply)?,
            Call::Chmod { mode } => self.chmod(caller, target, mode)?,
            Call::Chown { uid, gid } => self.chown(caller, target, uid, gid)?,
            Call::SetTimes { atime, atime_nanos, mtime, mtime_nanos } => {
                self.set_times(caller, target, [(atime, atime_nanos), (mtime, mtime_nanos)])?
            }
            Call::GetXattr => self.get_xattr(caller, target, payload, reply)?,
            Call::ListXattrs => self.list_xattrs(caller, target, reply)?,
            Call::RemoveXattr => self.remove_xattr(caller, target, payload)?,
            Call::SetXattr { name_len, flags } => {
                let (name, value) =
                    payload.split_at_checked(name_len as usize).ok_or(Errno::EINVAL)?;
                self.set_xattr(caller, target, name, value, flags as i32)?
            }

            Call::Read { offset, len } => self.read(caller, target, offset, len as usize, reply)?,
            Call::Write { offset } => self.write(caller, target, offset, payload)?,
            Call::Seek { offset, to_hole } => return self.seek(target, offset, to_hole),
            Call::Truncate { size, by_descriptor } => {
                self.truncate(caller, target, size, by_descriptor)?
            }
            Call::Allocate { mode, offset, len } => {
                self.allocate(caller, target, mode as i32, offset, len)?
            }
            Call::Recover => self.recover(target)?,
            Call::Map { offset, len, writable } => self.map(target, offset, len, writable)?,
            Call::Remap { position, len } => self.remap(position, len)?,

            Call::Sync => self.commit_stores()?,

            Call::Lock { scope, kind, start, end, waiting } => {
                let wanted = self.wanted(caller, target, scope, kind, start..end)?;
                self.lock(caller, handles::description_of(target)?, wanted, waiting)?
            }
            Call::TestLock { scope, kind, start, end } => {
                let wanted = self.wanted(caller, target, scope, kind, start..end)?;
                self.test_lock(&wanted, reply)?
            }
            Call::StopWaiting => drop(self.locks.waiting.remove(&caller.index)),

            Call::ReadControl { offset } => self.read_control(target, offset, reply)?,
            // These begin and end transactions, so they are never part of one.
            Call::Control | Call::Enter | Call::Leave { .. } => return Err(Errno::EINVAL.into()),
        }
        Ok(0)
    }

    /// Work that can wait until a call has been answered.
    pub fn tidy(&mut self) -> Result<(), Error> {
        let mut tidy = || {
            if self.mappings.are_due_for_collection() {
                self.collect_mappings()?;
            }
            if self.handles.are_due_for_collection() {
                self.collect_handles()?;
            }
            self.tree.snapshot.trim(|ino| self.handles.opened.contains_key(&ino));
            self.watch_lease()
        };
        match tidy() {
            Err(Fault::Fatal(error)) => self.survive(*error),
            _ => Ok(()),
        }
    }

    /// Answers the calls of processes that outlived the session.
    pub fn refuse_waiting_calls(&self) {
        let session = self.shared.session;
        for _ in &session.messages {
            let Some(slot) = session.ring.take_call(0) else { return };
            session.messages[slot].put_answer(Answer::Failed(Errno::ENOTCONN as u16), &[]);
            session.ring.answer(slot, &Futex::default());
        }
    }
}

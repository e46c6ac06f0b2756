//! The POSIX meaning of each call, for the processes of one session.
//!
//! An operation makes all of its checks before its first change, in Linux's order, so that a
//! refused call changes nothing and fails with the errno that a local disk would give.

mod attributes;
mod buffered;
mod caller;
mod data;
mod handles;
mod listing;
mod locks;
mod mapping;
mod names;
mod open;
mod pages;
mod processes;
mod stand_ins;
mod walk;
mod xattrs;

use faasfs_ipc::{Answer, Call, Request, Shared, Token};
use faasfs_proto::Ino;
use faasfs_proto::wire::Conflict;
use faasfs_proto::wire::commit_reply;
use faasfs_proto::wire::conflict::Kind;
use nix::errno::Errno;

use self::caller::Owner;
use self::handles::Handles;
use self::locks::Locks;
use self::mapping::Mappings;
pub use self::pages::Residents;
use self::stand_ins::StandIns;
use crate::error::{CallResult, Error};
use crate::futex::Futex;
use crate::instance::Outcome;
use crate::memory::SessionMemory;
use crate::tree::{Staleness, Tree};

pub struct Fs<'a> {
    tree: &'a mut Tree,
    residents: &'a mut Residents,
    memory: &'a SessionMemory,
    shared: Shared<'a>,
    owner: Owner,
    handles: Handles,
    locks: Locks,
    mappings: Mappings,
    stand_ins: StandIns,
}

impl<'a> Fs<'a> {
    pub fn new(
        tree: &'a mut Tree,
        residents: &'a mut Residents,
        memory: &'a SessionMemory,
    ) -> Fs<'a> {
        Fs {
            tree,
            residents,
            memory,
            shared: memory.shared(),
            owner: Owner::launcher(),
            handles: Handles::default(),
            locks: Locks::default(),
            mappings: Mappings::default(),
            stand_ins: StandIns::default(),
        }
    }

    pub fn begin(&mut self) -> Result<(), Error> {
        match self.tree.begin()? {
            Staleness::Everything => self.evict_everything(),
            Staleness::Ranges(ranges) => {
                ranges.into_iter().for_each(|(ino, range)| self.evict(ino, range))
            }
        }
        Ok(())
    }

    pub fn perform(
        &mut self,
        token: Token,
        request: &Request,
        reply: &mut Vec<u8>,
    ) -> CallResult<u64> {
        let caller = &self.caller(token)?;
        let result = self.dispatch(caller, request, reply);
        self.take_arrivals();
        self.publish_edits()?;
        result
    }

    fn dispatch(
        &mut self,
        caller: &caller::Caller,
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

            Call::Read { offset, len } => self.read(target, offset, len as usize, reply)?,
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

            Call::Lock { scope, kind, start, end, waiting } => {
                self.lock(caller, target, scope, kind, start..end, waiting)?
            }
            Call::TestLock { scope, kind, start, end } => {
                self.test_lock(caller, target, scope, kind, start..end, reply)?
            }
            Call::StopWaiting => self.locks.stop_waiting(caller.index),
        }
        Ok(0)
    }

    /// Work that can wait until a call has been answered.
    pub fn tidy(&mut self) -> Result<(), Error> {
        if self.mappings.are_due_for_collection() {
            self.collect_mappings()?;
        }
        if self.handles.are_due_for_collection() {
            self.collect_handles()?;
        }
        self.tree.snapshot.trim();
        Ok(())
    }

    /// Answers the calls of processes that outlived the session.
    pub fn refuse_waiting_calls(&self) {
        let session = self.shared.session;
        for _ in &session.messages {
            let Some(slot) = session.ring.take_call(0) else { return };
            session.messages[slot].put_answer(Answer::Failed(Errno::ENOTCONN as u16), &[]);
            session.ring.answer(slot, &Futex::new(false));
        }
    }

    /// The session must be closed already.
    pub fn commit(&mut self) -> Result<Outcome, Error> {
        self.absorb_final_state()?;
        self.note_cache_reads();
        Ok(match self.tree.commit()? {
            None | Some(commit_reply::Outcome::Committed(_)) => Outcome::Committed,
            Some(commit_reply::Outcome::Conflict(conflict)) => {
                Outcome::Conflict(self.explain(&conflict))
            }
        })
    }

    /// Leaves the cache as if the transaction had never run.
    pub fn discard_changes(&mut self) {
        self.shared.cache.take_marks(|_| ());
        for (ino, range) in self.tree.discard() {
            self.evict(ino, range);
        }
        self.handles.open_files().into_iter().for_each(|(ino, _)| self.residents.unpin(ino));
    }

    fn explain(&mut self, conflict: &Conflict) -> String {
        let mut path = self.tree.path_for_people(Ino(conflict.ino));
        if conflict.kind() == Kind::Name {
            path.extend([b"/", &conflict.name[..]].concat());
        }
        let path =
            format!("{:?}", <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(&path));
        let range = conflict.range.unwrap_or_default();
        let cause = match conflict.kind() {
            Kind::Attributes => format!("{path} was removed, moved or had its attributes changed"),
            Kind::Times => format!("the times of {path} changed"),
            Kind::Listing => format!("the listing of {path} changed"),
            Kind::Name => format!("the name {path} was made, removed or moved"),
            Kind::Bytes => {
                format!("bytes {}-{} of {path} changed", range.start, range.end.saturating_sub(1))
            }
            Kind::Size => format!("the size of {path} changed"),
            Kind::InodeTaken => "another instance chose the same inode number".into(),
            Kind::Lock => format!("another instance locked {path}"),
            Kind::LeaseLost => "the lease on this instance's locks ended".into(),
            Kind::Barred | Kind::Unspecified => "the backend refused the commit".into(),
        };
        match conflict.version {
            0 => cause,
            version => format!("{cause} in version {version}"),
        }
    }
}

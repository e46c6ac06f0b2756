//! The server's side of open file descriptions and open inodes, and their collection.
//!
//! Programs close and copy descriptors without telling the server. Now and then it scans their
//! tables, and frees the descriptions that it does not find there.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::{Base, Custody, DescriptionId, FileId, Session, Target};
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Fs;
use super::listing::Cursor;
use super::loading::Readahead;
use crate::error::{CallResult, Error, Fault};
use crate::tree::{Name, control};

/// Collection waits for this much new weight at least. A handle weighs one.
const COLLECTION_STEP: usize = 256;
const SCAN_TRIES: usize = 4;
/// How many closed descriptions are kept for the next `open` of their files.
const PARKED_DESCRIPTIONS: usize = 4096;

#[derive(Default)]
pub struct Handle {
    pub ino: Ino,
    /// As opened. The copy in shared memory is the program's to change.
    pub flags: i32,
    pub cursor: Cursor,
    pub is_stale: bool,
    pub is_sqlite: bool,
    /// It is SQLite's, and went stale under a lock that makes SQLite trust its memory.
    pub is_blind: bool,
    /// It is that of a blind database's `-shm` file. SQLite takes any failure to lock this for
    /// contention and tries for ten seconds, so in a transaction, which cannot commit, it may.
    pub may_lock_while_stale: bool,
    was_told_stale: bool,
    /// The offset when the explicit transaction began, if it was open then.
    offset_at_begin: Option<u64>,
}

impl Handle {
    pub fn is_writable(&self) -> bool {
        self.flags & libc::O_PATH == 0
            && matches!(self.flags & libc::O_ACCMODE, libc::O_WRONLY | libc::O_RDWR)
    }
}

/// An inode that some description or mapping refers to.
#[derive(Default)]
pub struct Opened {
    users: usize,
    /// For a regular file that was opened for I/O.
    pub file: Option<FileId>,
    /// The name that it was last opened by, or moved to from there.
    pub place: Option<(Ino, Name)>,
    /// An `O_TMPFILE` that may still be given a name.
    pub is_linkable: bool,
    /// Another instance deleted it, or the transaction that made it was aborted.
    pub is_gone: bool,
    pub readahead: Readahead,
}

/// Hands out numbers from 1, reusing the longest unused.
#[derive(Default)]
struct Numbers {
    highest: u16,
    free: VecDeque<u16>,
}

impl Numbers {
    fn take(&mut self) -> Option<u16> {
        self.free.pop_front().or_else(|| {
            self.highest = self.highest.checked_add(1)?;
            Some(self.highest)
        })
    }

    fn is_exhausted(&self) -> bool {
        self.free.is_empty() && self.highest == u16::MAX
    }
}

#[derive(Default)]
pub struct Handles {
    pub by_id: FxHashMap<DescriptionId, Handle>,
    pub opened: FxHashMap<Ino, Opened>,
    /// Descriptions on their way through a socket.
    pub in_flight: FxHashMap<u64, DescriptionId>,
    pub last_ticket: u64,
    /// A blind description that this transaction has closed without ever finding it stale.
    pub closed_blind: Option<Ino>,
    files: FxHashMap<FileId, Ino>,
    description_numbers: Numbers,
    file_numbers: Numbers,
    /// What has been added since the last collection, and what that left.
    pub new_weight: usize,
    surviving_weight: usize,
}

impl Handles {
    pub fn are_due_for_collection(&self) -> bool {
        self.new_weight >= self.surviving_weight.max(COLLECTION_STEP)
    }

    pub fn file_of(&self, ino: Ino) -> Option<FileId> {
        self.opened.get(&ino)?.file
    }

    pub fn highest_file(&self) -> u16 {
        self.file_numbers.highest
    }

    /// `None` if the file is gone.
    pub fn ino_of(&self, id: FileId) -> Option<Ino> {
        self.files.get(&id).copied().filter(|ino| !self.is_gone(*ino))
    }

    pub fn is_gone(&self, ino: Ino) -> bool {
        self.opened.get(&ino).is_some_and(|opened| opened.is_gone)
    }

    pub fn descriptions_of(&self, ino: Ino) -> Vec<DescriptionId> {
        self.by_id.iter().filter(|(_, handle)| handle.ino == ino).map(|(id, _)| *id).collect()
    }

    pub fn note_begin(&mut self, session: &Session) {
        self.closed_blind = None;
        for (id, handle) in &mut self.by_id {
            let description = session.description(*id);
            description.is_reopened.store(false, Relaxed);
            handle.offset_at_begin = Some(description.offset.load(Relaxed));
        }
    }

    pub fn restore_offsets(&self, session: &Session) {
        for (id, handle) in &self.by_id {
            let description = session.description(*id);
            if let Some(offset) =
                handle.offset_at_begin.filter(|_| !description.is_reopened.load(Relaxed))
            {
                description.offset.store(offset, Relaxed);
            }
        }
    }

    /// Keeps an inode open until a matching [`Fs::release_inode`].
    pub fn retain(&mut self, ino: Ino) -> &mut Opened {
        let opened = self.opened.entry(ino).or_default();
        opened.users += 1;
        opened
    }
}

pub fn description_of(target: &Target) -> CallResult<DescriptionId> {
    match target.base {
        Base::Description(id) => Ok(id),
        Base::Top => Err(Errno::EBADF.into()),
    }
}

impl Fs<'_> {
    pub(super) fn handle(&mut self, target: &Target) -> CallResult<&mut Handle> {
        let handle = self.handles.by_id.get_mut(&description_of(target)?).ok_or(Errno::EBADF)?;
        handle.was_told_stale |= handle.is_stale;
        if handle.is_stale { Err(Errno::ESTALE.into()) } else { Ok(handle) }
    }

    /// The regular file that `target` has open for I/O.
    pub(super) fn file_behind(&mut self, target: &Target) -> CallResult<(Ino, FileId)> {
        let ino = self.handle(target)?.ino;
        Ok((ino, self.handles.file_of(ino).ok_or(Errno::EBADF)?))
    }

    /// Makes sure that [`Fs::add_handle`] will find room.
    pub(super) fn reserve_handle(&mut self) -> CallResult<()> {
        let is_full = |handles: &Handles| {
            handles.description_numbers.is_exhausted() || handles.file_numbers.is_exhausted()
        };
        if is_full(&self.handles) {
            self.collect_mappings()?;
            self.collect_handles()?;
        }
        crate::error::require(!is_full(&self.handles), Errno::ENFILE)
    }

    /// The description is garbage until it is put in a process's table.
    pub(super) fn add_handle(&mut self, ino: Ino, flags: i32) -> CallResult<DescriptionId> {
        let is_file = flags & libc::O_PATH == 0 && self.tree.peek(ino)?.is(FileKind::Regular);
        let does_io = is_file && !control::contains(ino);
        let id = self
            .handles
            .description_numbers
            .take()
            .and_then(DescriptionId::new)
            .ok_or(Errno::ENFILE)?;
        self.handles.by_id.insert(id, Handle { ino, flags, ..Handle::default() });
        self.handles.new_weight += 1;
        let mut file = self.handles.retain(ino).file;
        if does_io && file.is_none() {
            let new =
                self.handles.file_numbers.take().and_then(FileId::new).ok_or(Errno::ENFILE)?;
            self.handles.opened.entry(ino).or_default().file = Some(new);
            self.handles.files.insert(new, ino);
            self.start_sharing(ino, new)?;
            file = Some(new);
        }
        let description = self.shared.session.description(id);
        description.reset(flags as u32);
        description.share();
        description.ino.store(ino.0, Relaxed);
        for flag in [&description.holds_locks, &description.is_stale, &description.is_sqlite] {
            flag.store(false, Relaxed);
        }
        description.is_control.store(is_file && !does_io, Relaxed);
        description.set_file(file.filter(|_| does_io));
        Ok(id)
    }

    pub(super) fn collect_handles(&mut self) -> Result<(), Error> {
        self.sweep_processes();
        self.handles.new_weight = 0;
        // Before the scan, so that one that is shared meanwhile is found by either.
        let mut closed = self.descriptions_out_of_custody();
        let Some(referenced) = self.referenced_descriptions() else { return Ok(()) };
        closed.retain(|id| !referenced.contains(id));
        closed.into_iter().try_for_each(|id| self.free_handle(id))?;
        self.publish_edits()?;
        self.handles.surviving_weight =
            self.handles.by_id.values().map(|handle| 1 + handle.cursor.weight()).sum();
        Ok(())
    }

    fn free_handle(&mut self, id: DescriptionId) -> Result<(), Error> {
        let Some(ino) = self.handles.by_id.get(&id).map(|handle| handle.ino) else { return Ok(()) };
        self.release_description_locks(ino, id);
        if self.release_inode(ino)? {
            self.shared.session.description(id).set_file(None);
            let unaware = self
                .handles
                .by_id
                .remove(&id)
                .filter(|handle| handle.is_blind && !handle.was_told_stale);
            self.handles.closed_blind = self.handles.closed_blind.or(unaware.map(|_| ino));
            self.handles.description_numbers.free.push_back(id.get());
        }
        Ok(())
    }

    /// After a name of `ino` has gone. A scratch file's bytes then need never leave the buffer.
    pub(super) fn note_unlinked(&mut self, ino: Ino) -> Result<(), Error> {
        let session = self.shared.session;
        if let Some(file) = self.handles.file_of(ino).filter(|_| self.is_deleted(ino)) {
            for id in
                (0..libc::O_ACCMODE as u32).filter_map(|access| session.file(file).spare(access))
            {
                if self.handles.by_id.get(&id).is_some_and(|handle| handle.ino == ino)
                    && session.description(id).revoke()
                {
                    self.free_handle(id)?;
                }
            }
        }
        self.forget_if_orphaned(ino);
        Ok(())
    }

    /// All but those that a living process has to itself, and those parked that are worth keeping.
    fn descriptions_out_of_custody(&self) -> Vec<DescriptionId> {
        let session = self.shared.session;
        let (mut out, mut parked) = (Vec::new(), Vec::new());
        for (id, handle) in &self.handles.by_id {
            let description = session.description(*id);
            match description.custody() {
                Custody::Sole(token)
                    if session
                        .process(token.index())
                        .is_some_and(|(process, _)| process.token() == Some(token)) => {}
                Custody::Parked => {
                    let is_spare = description.file().is_some_and(|file| {
                        session.file(file).spare(handle.flags as u32) == Some(*id)
                    });
                    let is_useless = !is_spare || handle.is_stale || self.is_deleted(handle.ino);
                    parked.push((is_useless, !description.is_reopened.load(Relaxed), *id));
                }
                _ => out.push(*id),
            }
        }
        parked.sort_unstable();
        let kept = parked.partition_point(|(is_useless, ..)| !is_useless).min(PARKED_DESCRIPTIONS);
        out.extend(
            parked[kept..]
                .iter()
                .map(|(.., id)| *id)
                .filter(|id| session.description(*id).revoke()),
        );
        out
    }

    /// `None` if descriptors were copied during every scan, so that one may have been missed.
    fn referenced_descriptions(&self) -> Option<FxHashSet<DescriptionId>> {
        let copies = &self.shared.session.header.copies;
        (0..SCAN_TRIES).find_map(|_| {
            let before = copies.load(SeqCst);
            let mut referenced: FxHashSet<_> = self.handles.in_flight.values().copied().collect();
            for (_, process, tables) in self.processes() {
                referenced.extend(process.working_directory());
                referenced.extend(process.descriptors(tables).map(|(_, id)| id));
            }
            (copies.load(SeqCst) == before).then_some(referenced)
        })
    }

    /// False, with nothing done, if a program is still in the middle of a write to it.
    pub(super) fn release_inode(&mut self, ino: Ino) -> Result<bool, Error> {
        let Some(opened) = self.handles.opened.get_mut(&ino) else { return Ok(true) };
        if opened.users > 1 {
            opened.users -= 1;
            return Ok(true);
        }
        if let Some(file) = opened.file {
            match self.stop_sharing(ino, file) {
                Err(Fault::Busy) => return Ok(false),
                other => other?,
            }
            self.handles.files.remove(&file);
            self.handles.file_numbers.free.push_back(file.get());
        }
        self.handles.opened.remove(&ino);
        self.outdated.remove(&ino);
        self.republish_node(ino);
        self.forget_if_orphaned(ino);
        Ok(true)
    }

    pub(super) fn is_deleted(&self, ino: Ino) -> bool {
        self.tree.changed(ino).is_some_and(|changed| changed.is_deleted())
    }

    fn forget_if_orphaned(&mut self, ino: Ino) {
        if !self.is_deleted(ino) {
            return;
        }
        match self.handles.opened.get_mut(&ino) {
            // Once it has had a name, it can never be given another.
            Some(opened) => opened.is_linkable = false,
            // A removed directory stays, as the parent of another that may still be open.
            None if self.tree.peek(ino).is_ok_and(|inode| inode.is(FileKind::Regular)) => {
                self.evict(ino, 0..u64::MAX);
                self.tree.drop_orphan(ino);
            }
            None => (),
        }
    }
}

//! The server's side of open file descriptions and open inodes.

mod collect;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{Base, DescriptionId, FileId, Session, Target};
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Fs;
use super::listing::Cursor;
use super::loading::Readahead;
use crate::error::CallResult;
use crate::tree::{Name, control};

/// Collection waits for this much new weight at least. A handle weighs one.
const COLLECTION_STEP: usize = 256;

#[derive(Default)]
pub struct Handle {
    pub ino: Ino,
    /// As opened. The copy in shared memory is the program's to change.
    pub flags: i32,
    pub cursor: Cursor,
    pub is_stale: bool,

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
    descriptions: Vec<DescriptionId>,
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
    /// Those of `by_id` that are SQLite's.
    pub of_sqlite: FxHashSet<DescriptionId>,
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
        self.opened.get(&ino).map(|opened| opened.descriptions.clone()).unwrap_or_default()
    }

    pub fn note_begin(&mut self, session: &Session) {
        self.closed_blind = None;
        for (id, handle) in &mut self.by_id {
            let description = session.description(*id);
            description.is_reopened.store(false, Relaxed);
            handle.offset_at_begin = Some(description.offset.load(Relaxed));
        }
    }

    pub fn opened_since_begin(&self, session: &Session) -> Vec<DescriptionId> {
        let is_new = |(id, handle): &(&DescriptionId, &Handle)| {
            handle.offset_at_begin.is_none() || session.description(**id).is_reopened.load(Relaxed)
        };
        self.by_id.iter().filter(is_new).map(|(id, _)| *id).collect()
    }

    pub fn restore_offsets(&self, session: &Session) {
        for (id, handle) in &self.by_id {
            let description = session.description(*id);
            let stays =
                description.is_reopened.load(Relaxed) || description.is_script.load(Relaxed);
            if let Some(offset) = handle.offset_at_begin.filter(|_| !stays) {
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
        let opened = self.handles.retain(ino);
        opened.descriptions.push(id);
        let mut file = opened.file;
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
        for flag in [
            &description.holds_locks,
            &description.is_stale,
            &description.is_sqlite,
            &description.is_script,
        ] {
            flag.store(false, Relaxed);
        }
        description.is_control.store(is_file && !does_io, Relaxed);
        description.set_file(file.filter(|_| does_io));
        Ok(id)
    }
}

//! What the server knows of each process: its descriptors, working directory and ids.
//!
//! The tables are the only record of who has what open. Nothing is reference-counted, so a
//! killed process leaves no count wrong: the server finds it dead and stops looking at its table.
//!
//! A running process holds a POSIX lock on its own byte of the session's memfd, and the server on
//! byte 0. The kernel drops such a lock at death, and keeps it across `exec` but not `fork`.

use core::num::NonZeroU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use crate::description::DescriptionId;
use crate::limits::{MAX_DESCRIPTORS, MAX_GROUPS, MAX_PROCESSES};

const INDEX_BITS: u32 = 12;
const _: () = assert!(MAX_PROCESSES < (1 << INDEX_BITS) - 1);

/// Names one program image: a process record, and how often it has been reused or has exec'd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub NonZeroU32);

impl Token {
    pub const SERVER: Token = Token(NonZeroU32::MAX);

    fn new(index: usize, generation: u32) -> Token {
        let bits = generation << INDEX_BITS | (index as u32 + 1);
        Token(NonZeroU32::new(bits).unwrap_or(NonZeroU32::MIN))
    }

    #[inline]
    pub fn index(self) -> usize {
        (self.lock_byte() as usize).wrapping_sub(1)
    }

    /// The byte of the session's memfd that this process locks.
    #[inline]
    pub fn lock_byte(self) -> u32 {
        self.0.get() & ((1 << INDEX_BITS) - 1)
    }
}

/// How to tell whether a process is alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Life {
    /// Being born or in `exec`, so perhaps without its lock: go by `pid` as well.
    Starting = 0,
    /// Alive exactly as long as its byte is locked.
    Running = 1,
}

#[repr(C, align(64))]
pub struct Process {
    /// Zero while the record is free.
    token: AtomicU32,
    generation: AtomicU32,
    life: AtomicU32,
    /// Until a child's own is known, its parent's.
    pub pid: AtomicU32,
    /// Zero while the working directory is on the host.
    working_directory: AtomicU16,
    /// Whether closing a descriptor may release a POSIX lock.
    pub holds_locks: AtomicBool,
    /// Whether it may have files of the mount mapped.
    pub has_mappings: AtomicBool,
    /// No descriptor at or above this is on the mount.
    descriptor_limit: AtomicU32,
    /// Counts changes to the descriptors.
    pub changes: AtomicU32,
    /// The inode number of the program that it runs, if that is on the mount.
    pub program: AtomicU64,
    /// During an `exec`, what `ps` should call the new program, if the kernel will get that wrong.
    pub name: [AtomicU64; 2],
}

#[repr(C)]
pub struct Credentials {
    pub real_uid: AtomicU32,
    pub real_gid: AtomicU32,
    /// The ids that file access is checked against.
    pub uid: AtomicU32,
    pub gid: AtomicU32,
    /// The first word of the effective capability set.
    pub capabilities: AtomicU32,
    pub group_count: AtomicU32,
    pub groups: [AtomicU32; MAX_GROUPS],
}

/// The large parts of a process, kept apart so that scanning the records stays cheap.
#[repr(C)]
pub struct ProcessTables {
    descriptors: [AtomicU16; MAX_DESCRIPTORS],
    pub credentials: Credentials,
}

impl Process {
    pub fn token(&self) -> Option<Token> {
        NonZeroU32::new(self.token.load(Acquire)).map(Token)
    }

    /// Takes a free record. The pid is set first, so that a claimed record always has one.
    pub fn claim(&self, index: usize, pid: u32) -> Option<Token> {
        self.pid.compare_exchange(0, pid, AcqRel, Relaxed).ok()?;
        Some(self.renew(index))
    }

    /// Gives the record a new token, which disowns all that the old one had claimed.
    pub fn renew(&self, index: usize) -> Token {
        let token = Token::new(index, self.generation.fetch_add(1, Relaxed));
        self.token.store(token.0.get(), Release);
        token
    }

    pub fn free(&self, tables: &ProcessTables) {
        self.token.store(0, Release);
        for entry in tables.descriptors.iter().take(self.descriptor_limit()) {
            entry.store(0, Relaxed);
        }
        self.descriptor_limit.store(0, Relaxed);
        self.holds_locks.store(false, Relaxed);
        self.has_mappings.store(false, Relaxed);
        self.program.store(0, Relaxed);
        self.set_working_directory(None);
        self.set_life(Life::Starting);
        self.pid.store(0, Release);
    }

    pub fn life(&self) -> Life {
        if self.life.load(SeqCst) == Life::Running as u32 { Life::Running } else { Life::Starting }
    }

    pub fn set_life(&self, life: Life) {
        self.life.store(life as u32, SeqCst);
    }

    #[inline]
    pub fn working_directory(&self) -> Option<DescriptionId> {
        DescriptionId::new(self.working_directory.load(Acquire))
    }

    pub fn set_working_directory(&self, directory: Option<DescriptionId>) {
        self.working_directory.store(directory.map_or(0, DescriptionId::get), SeqCst);
    }

    #[inline]
    pub fn descriptor_limit(&self) -> usize {
        self.descriptor_limit.load(Acquire) as usize
    }

    #[inline]
    pub fn descriptor(&self, tables: &ProcessTables, fd: u32) -> Option<DescriptionId> {
        // The limit spares a process from touching pages of the table that it never used.
        if fd as usize >= self.descriptor_limit() {
            return None;
        }
        DescriptionId::new(tables.descriptors.get(fd as usize)?.load(Acquire))
    }

    /// Returns what `fd` was before, or `None` if it cannot be a mount descriptor.
    pub fn set_descriptor(
        &self,
        tables: &ProcessTables,
        fd: u32,
        description: Option<DescriptionId>,
    ) -> Option<Option<DescriptionId>> {
        let entry = tables.descriptors.get(fd as usize)?;
        if description.is_some() && fd as usize >= self.descriptor_limit() {
            self.descriptor_limit.fetch_max(fd + 1, SeqCst);
        }
        let before = entry.swap(description.map_or(0, DescriptionId::get), SeqCst);
        self.changes.fetch_add(1, SeqCst);
        Some(DescriptionId::new(before))
    }

    pub fn descriptors<'a>(
        &self,
        tables: &'a ProcessTables,
    ) -> impl Iterator<Item = (u32, DescriptionId)> + use<'a> {
        let entries = tables.descriptors.iter().take(self.descriptor_limit());
        (0..)
            .zip(entries)
            .filter_map(|(fd, entry)| Some((fd, DescriptionId::new(entry.load(SeqCst))?)))
    }
}

//! Open file descriptions: what `dup`, `fork` and `exec` share.

use core::num::NonZeroU16;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use crate::file::FileId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DescriptionId(NonZeroU16);

impl DescriptionId {
    #[inline]
    pub fn new(number: u16) -> Option<DescriptionId> {
        NonZeroU16::new(number).map(DescriptionId)
    }

    #[inline]
    pub fn get(self) -> u16 {
        self.0.get()
    }
}

#[repr(C, align(32))]
pub struct Description {
    /// In a directory, the number of entries already returned.
    pub offset: AtomicU64,
    /// An `f_owner_ex`. This and `signal` are only kept, since a regular file never signals.
    pub signal_owner: AtomicU64,
    /// As `F_GETFL` reports them.
    pub flags: AtomicU32,
    pub signal: AtomicU32,
    /// Zero unless this is a regular file opened for I/O.
    file: AtomicU16,
    /// Whether closing it may release a `flock` or an OFD lock.
    pub holds_locks: AtomicBool,
    /// Everything but closing it fails with `ESTALE`.
    pub is_stale: AtomicBool,
    /// SQLite is using it, and so must not read or write the first block by itself.
    pub is_sqlite: AtomicBool,
    /// It is one of the control files.
    pub is_control: AtomicBool,
}

impl Description {
    #[inline]
    pub fn file(&self) -> Option<FileId> {
        FileId::new(self.file.load(Acquire))
    }

    pub fn set_file(&self, file: Option<FileId>) {
        self.file.store(file.map_or(0, FileId::get), Release);
    }
}

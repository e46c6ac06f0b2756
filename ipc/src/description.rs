//! Open file descriptions: what `dup`, `fork` and `exec` share.
//!
//! One that was never shared is parked when it is closed, and the next `open` of its file can take
//! it up again without the server.

use core::num::{NonZeroU16, NonZeroU32};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use crate::file::FileId;
use crate::process::Token;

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

/// Who may have a description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Custody {
    /// Whoever has it in a table.
    Shared,
    /// One descriptor of this process.
    Sole(Token),
    Parked,
}

const SHARED: u32 = 0;
const PARKED: u32 = u32::MAX;

#[repr(C, align(64))]
pub struct Description {
    pub ino: AtomicU64,
    /// In a directory, the number of entries already returned.
    pub offset: AtomicU64,
    /// An `f_owner_ex`. This and `signal` are only kept, since a regular file never signals.
    pub signal_owner: AtomicU64,
    /// As `F_GETFL` reports them.
    pub flags: AtomicU32,
    pub signal: AtomicU32,
    custody: AtomicU32,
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
    /// A shell reads its commands from it, so an abort must not move it back.
    pub is_script: AtomicBool,
    /// It has been taken up again since the explicit transaction began.
    pub is_reopened: AtomicBool,
}

impl Description {
    /// Makes it as a new one is.
    #[inline]
    pub fn reset(&self, flags: u32) {
        self.offset.store(0, Relaxed);
        self.signal_owner.store(0, Relaxed);
        self.signal.store(0, Relaxed);
        self.flags.store(flags, Relaxed);
    }

    pub fn custody(&self) -> Custody {
        match self.custody.load(SeqCst) {
            PARKED => Custody::Parked,
            word => {
                NonZeroU32::new(word).map_or(Custody::Shared, |token| Custody::Sole(Token(token)))
            }
        }
    }

    /// For a description that has just been opened.
    pub fn keep_sole(&self, token: Token) {
        self.custody.store(token.0.get(), SeqCst);
    }

    /// From now on it is never parked.
    pub fn share(&self) {
        self.custody.store(SHARED, SeqCst);
    }

    /// False if it was shared.
    #[inline]
    pub fn park(&self, token: Token) -> bool {
        self.pass(token.0.get(), PARKED)
    }

    #[inline]
    pub fn unpark(&self, token: Token) -> bool {
        self.pass(PARKED, token.0.get())
    }

    /// Lets the server free a parked description. False if somebody was quicker.
    pub fn revoke(&self) -> bool {
        self.pass(PARKED, SHARED)
    }

    #[inline]
    fn pass(&self, from: u32, to: u32) -> bool {
        self.custody.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    #[inline]
    pub fn file(&self) -> Option<FileId> {
        FileId::new(self.file.load(Acquire))
    }

    pub fn set_file(&self, file: Option<FileId>) {
        self.file.store(file.map_or(0, FileId::get), Release);
    }
}

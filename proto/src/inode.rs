//! Inode numbers, versions, file types and names.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::limits::{INODE_QUOTA_BYTES, MAX_NAME_BYTES};
use crate::wire::{Inode, Range, Tally, Time};

/// An inode's number within its volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
    /// Numbers below this are never stored, apart from the root's: instances use them for
    /// inodes of their own.
    pub const FIRST_STORED: Ino = Ino(1 << 16);
}

/// A volume's state after that many commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u64);

/// The part of a mode that `chmod` sets.
pub const PERMISSION_BITS: u32 = 0o7777;

/// The type bits of a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum FileKind {
    Fifo = 0o010000,
    CharDevice = 0o020000,
    Directory = 0o040000,
    BlockDevice = 0o060000,
    Regular = 0o100000,
    Symlink = 0o120000,
    Socket = 0o140000,
}

impl FileKind {
    pub fn of_mode(mode: u32) -> Option<FileKind> {
        use FileKind::*;
        [Regular, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice]
            .into_iter()
            .find(|kind| *kind as u32 == mode & !PERMISSION_BITS)
    }
}

impl Inode {
    /// What it counts towards a quota.
    pub fn quota_bytes(&self) -> u64 {
        self.data_bytes + INODE_QUOTA_BYTES
    }

    pub fn is(&self, kind: FileKind) -> bool {
        self.mode & !PERMISSION_BITS == kind as u32
    }
}

/// Whether a directory entry may be called `name`.
pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

impl Time {
    pub fn now() -> Time {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Time { seconds: elapsed.as_secs() as i64, nanos: elapsed.subsec_nanos() }
    }
}

impl Tally {
    pub fn add(&mut self, other: Tally) {
        self.blocks_read = self.blocks_read.saturating_add(other.blocks_read);
        self.blocks_missed = self.blocks_missed.saturating_add(other.blocks_missed);
        self.aborts = self.aborts.saturating_add(other.aborts);
    }
}

impl From<std::ops::Range<u64>> for Range {
    fn from(range: std::ops::Range<u64>) -> Range {
        Range { start: range.start, end: range.end }
    }
}

impl From<Range> for std::ops::Range<u64> {
    fn from(range: Range) -> Self {
        range.start..range.end
    }
}

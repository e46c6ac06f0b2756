//! What every source of a transfer yields and every sink takes.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::Read;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use nix::sys::stat::SFlag;
use nix::sys::time::TimeSpec;
use nix::unistd::{getegid, geteuid};

use crate::status::Failure;

/// File data moves in pieces of this size.
pub const PIECE_BYTES: usize = 256 << 10;

pub struct Entry {
    pub name: Name,
    pub kind: Kind,
    pub attributes: Attributes,
}

pub enum Kind {
    Directory,
    /// The extents are in order and within the size. What they leave out is a hole.
    File {
        size: u64,
        extents: Vec<Range<u64>>,
    },
    Symlink(Vec<u8>),
    /// Another name for an earlier entry.
    HardLink(Name),
    /// A FIFO, socket or device.
    Node {
        format: SFlag,
        device: u64,
    },
}

#[derive(Clone)]
pub struct Attributes {
    pub mode: u32,
    pub owner: Owner,
    pub accessed: Option<TimeSpec>,
    pub modified: TimeSpec,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    /// The ids under which this instance sees the files of the volume's owner.
    pub fn launcher() -> Owner {
        Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() }
    }
}

pub trait Sink {
    /// For a file, `data` has the bytes of its extents, one after another.
    fn add(&mut self, entry: Entry, data: &mut dyn Read) -> Result<(), Failure>;
}

/// A path below the top of a transfer, which has the empty name. No part is empty, `.` or `..`.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(Vec<u8>);

impl Name {
    /// An absolute path is taken to start at the top.
    pub fn parse(path: &[u8]) -> Result<Name, &'static str> {
        let parts = path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        let parts: Vec<_> = parts.collect();
        if parts.contains(&&b".."[..]) {
            return Err("a name with .. could lead out of the target");
        }
        if path.contains(&0) {
            return Err("a name cannot hold a zero byte");
        }
        Ok(Name(parts.join(&b'/')))
    }

    /// `part` comes from a directory's listing.
    pub fn join(&self, part: &OsStr) -> Name {
        let separator: &[u8] = if self.is_top() { b"" } else { b"/" };
        Name([&self.0, separator, part.as_bytes()].concat())
    }

    pub fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn parts(&self) -> Vec<&OsStr> {
        let parts = self.0.split(|&byte| byte == b'/').filter(|part| !part.is_empty());
        parts.map(OsStr::from_bytes).collect()
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from_utf8_lossy(if self.is_top() { b"." } else { &self.0 }))
    }
}

pub fn data_bytes(extents: &[Range<u64>]) -> u64 {
    extents.iter().map(|extent| extent.end - extent.start).sum()
}

/// The extents of a file without holes.
pub fn dense(size: u64) -> Vec<Range<u64>> {
    std::iter::once(0..size).filter(|extent| !extent.is_empty()).collect()
}

/// Cuts `extent` into offsets and lengths of at most [`PIECE_BYTES`].
pub fn pieces(extent: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let end = extent.end;
    extent.step_by(PIECE_BYTES).map(move |at| (at, (end - at).min(PIECE_BYTES as u64) as usize))
}

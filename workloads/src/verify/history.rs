//! What the instances saw and did. Every write stores a token that no other write has, so a read
//! tells which write it saw.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Every transaction that writes also appends to this log, which gives the order of their commits.
pub const JOURNAL: Key = Key::Log(0);
/// What cells, slots and badges hold at first. Entries and logs start out absent and empty.
pub const FIRST_TOKEN: Token = 0;

pub type Token = u64;

/// A part of the tree that is read and written as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    /// A file that is only appended to. Its value is its last record.
    Log(u32),
    /// A range of a shared file.
    Cell { table: u32, index: u32 },
    /// A file that comes and goes.
    Entry { folder: u32, name: u32 },
    /// A few bytes of a shared block, which only this instance writes.
    Slot(u32),
    /// A file with its value in its name, which only this instance renames.
    Badge(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Seen {
    Token(Token),
    Absent,
    Present,
    /// The records in a log, without the transaction's own.
    Length(u64),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Access {
    Read(Key, Seen),
    /// `None` deletes.
    Write(Key, Option<Token>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Committed,
    Aborted,
    Conflict,
    /// faasfs failed, and said that nothing was committed.
    Failed,
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transaction {
    pub name: String,
    /// Before it began, and after its outcome was told.
    pub start_ns: u64,
    pub end_ns: u64,
    pub accesses: Vec<Access>,
    pub outcome: Outcome,
    /// Under the stale policy, only a commit or an abort that succeeds vouches for the snapshot.
    pub may_be_stale: bool,
}

/// The tree when all else has ended.
#[derive(Serialize, Deserialize)]
pub struct Remains {
    /// A read of every key.
    pub reading: Transaction,
    /// The records of each log.
    pub logs: Vec<Vec<Token>>,
}

impl Key {
    /// Of the file, or for a badge of its folder, from the top of the mount.
    pub fn path(self) -> PathBuf {
        PathBuf::from(match self {
            JOURNAL => "journal".into(),
            Key::Log(log) => format!("log-{log}"),
            Key::Cell { table, .. } => format!("table-{table}"),
            Key::Entry { folder, name } => format!("folder-{folder}/{name}"),
            Key::Slot(_) => "slots".into(),
            Key::Badge(_) => "badges".into(),
        })
    }
}

impl Transaction {
    pub fn writes(&self) -> impl Iterator<Item = (Key, Option<Token>)> {
        self.accesses.iter().filter_map(|access| match *access {
            Access::Write(key, value) => Some((key, value)),
            Access::Read(..) => None,
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path().display())?;
        match self {
            Key::Cell { index, .. } | Key::Slot(index) | Key::Badge(index) => {
                write!(f, "[{index}]")
            }
            Key::Log(_) | Key::Entry { .. } => Ok(()),
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Access::Read(key, Seen::Token(token)) => write!(f, "read {key} = {token}"),
            Access::Read(key, Seen::Absent) => write!(f, "found no {key}"),
            Access::Read(key, Seen::Present) => write!(f, "found {key}"),
            Access::Read(key, Seen::Length(length)) => write!(f, "found {length} in {key}"),
            Access::Write(key, Some(token)) => write!(f, "wrote {key} = {token}"),
            Access::Write(key, None) => write!(f, "removed {key}"),
        }
    }
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Transaction { name, outcome, .. } = self;
        let [start, end] = [self.start_ns, self.end_ns].map(|time_ns| time_ns as f64 / 1e9);
        let accesses: Vec<_> = self.accesses.iter().map(Access::to_string).collect();
        write!(f, "{name} ({outcome:?}, {start:.6} to {end:.6} s): {}", accesses.join(", "))
    }
}

//! The memory that programs share with their local server.
//!
//! There are two regions, each a memfd. The [`Cache`] holds file pages; only the server writes
//! it, and it outlives attempts. The [`Session`] is writable by everyone and is made afresh for
//! each attempt, so that the processes of one cannot reach the next.
//!
//! Any process can be killed between any two instructions. So every claim here names its holder,
//! and every update leaves a state that the server can finish or discard. Programs can also
//! scribble on the session: indices read from it are checked before use.
#![cfg_attr(not(test), no_std)]

mod address;
mod buffer;
mod cache;
mod call;
mod description;
mod file;
mod frames;
mod layout;
pub mod limits;
mod lock_log;
mod maps;
mod marks;
mod message;
mod names;
mod process;
mod ring;
mod seqlock;
mod shared_bytes;
mod spin;
mod status;

pub use address::{Inherited, InstanceAddress, ParseError, Region, decimal, digits};
pub use buffer::{Buffer, Runs};
pub use cache::{Cache, Hit};
pub use call::{Call, LockKind, LockScope, NO_CHANGE};
pub use description::{Custody, Description, DescriptionId};
pub use file::{FileId, OpenFile};
pub use frames::{FileKey, Frame, Tag};
pub use layout::{Geometry, Header, Phase, Session, Shared};
pub use lock_log::{LockLog, NO_END};
pub use maps::MapsLine;
pub use marks::Marks;
pub use message::{Answer, Base, Message, Request, Target};
pub use names::{EntryKey, Names, NodeView};
pub use process::{Credentials, Life, Process, ProcessTables, Token};
pub use ring::{Ring, Waiter};
pub use seqlock::{SeqLock, Stamp};
pub use shared_bytes::{Page, SharedBytes};
pub use spin::{Cores, Side, Spinner};
pub use status::{Status, Timestamp};

/// The version of everything in this crate. Both sides must have the same one.
pub const LAYOUT_VERSION: u32 = 1;

/// The atomics of the protocols that loom checks.
mod sync {
    #[cfg(not(test))]
    pub use core::sync::atomic::{AtomicU32, AtomicU64, fence};
    #[cfg(test)]
    pub use loom::sync::atomic::{AtomicU32, AtomicU64, fence};
}

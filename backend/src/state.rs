//! What is stored with a volume's head, and the kinds of its facts.

use faasfs_proto::wire::Usage;
use prost::Message;

use crate::line::Place;
use crate::locks::StoredLocks;

#[derive(Clone, PartialEq, Message)]
pub struct VolumeState {
    #[prost(message, required, tag = "1")]
    pub usage: Usage,
    /// The last version that took a schema cookie back.
    #[prost(uint64, tag = "2")]
    pub rewound_at: u64,
    /// The log and the ids of commits up to this one may have been removed.
    #[prost(uint64, tag = "3")]
    pub log_start: u64,
    /// Counts the moves of the horizon, and of the versions kept behind it.
    #[prost(uint64, tag = "4")]
    pub collections: u64,
    /// How many of those have been swept up after.
    #[prost(uint64, tag = "5")]
    pub swept: u64,
    #[prost(uint64, tag = "6")]
    pub next_sweep_ms: u64,
    /// Only in a shared store, as are the next two.
    #[prost(message, optional, tag = "7")]
    pub locks: Option<StoredLocks>,
    #[prost(message, repeated, tag = "8")]
    pub line: Vec<Place>,
    #[prost(uint64, tag = "9")]
    pub last_ticket: u64,
    /// Only in a workflow's volume.
    #[prost(message, optional, tag = "10")]
    pub workflow: Option<Progress>,
    #[prost(uint64, tag = "11")]
    pub snapshots: u64,
    #[prost(uint64, tag = "12")]
    pub open_workflows: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Progress {
    /// It takes no more steps.
    #[prost(bool, tag = "1")]
    pub is_sealed: bool,
    #[prost(uint64, tag = "2")]
    pub expires_ms: u64,
    /// How far each step puts that off, and up to when.
    #[prost(uint64, tag = "3")]
    pub lifetime_ms: u64,
    #[prost(uint64, tag = "4")]
    pub last_ms: u64,
}

/// The first byte of a fact's key.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum FactKind {
    KeyExpiry = b'e',
    Key = b'k',
    Output = b'o',
    Readers = b'r',
    Snapshot = b's',
    Step = b't',
    Workflow = b'w',
}

impl FactKind {
    pub fn key(self, parts: &[&[u8]]) -> Vec<u8> {
        [&[self as u8][..], &parts.concat()].concat()
    }
}

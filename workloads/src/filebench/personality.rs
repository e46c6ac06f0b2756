//! What each personality keeps, and does in one iteration. There are no rate limits, which would
//! measure only themselves.

use Action::{Append, Create, Delete, Log, Read, ReadAndAppend, Stat, Watch};

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Create,
    Append,
    Read,
    ReadAndAppend,
    Delete,
    Stat,
    /// Append to the log that all instances share.
    Log,
    /// Read a piece of a file.
    Watch,
}

pub struct Personality {
    pub name: &'static str,
    pub mean_bytes: u64,
    pub files_per_folder: u32,
    /// It has this many times fewer files than the others.
    pub scarcity: u32,
    /// Whether each write is followed by `fsync`.
    pub syncs: bool,
    pub actions: &'static [Action],
    /// One iteration in so many also replaces a file.
    pub replacement_interval: Option<u64>,
}

const PLAIN: Personality = Personality {
    name: "",
    mean_bytes: 16 << 10,
    files_per_folder: 20,
    scarcity: 1,
    syncs: false,
    actions: &[],
    replacement_interval: None,
};

pub const PERSONALITIES: [Personality; 6] = [
    Personality {
        name: "fileserver",
        mean_bytes: 128 << 10,
        actions: &[Create, Append, Read, Delete, Stat],
        ..PLAIN
    },
    Personality {
        name: "netsfs",
        #[rustfmt::skip]
        actions: &[
            Read, Read, Read,
            Read, Create, Delete, Read, Create, Delete, Read, Create, Delete,
            Read, Create, Delete, Read, Create, Delete, Read, Create, Delete,
            Append, Append, Append, Stat,
        ],
        ..PLAIN
    },
    Personality {
        name: "varmail",
        files_per_folder: u32::MAX,
        syncs: true,
        actions: &[Delete, Create, ReadAndAppend, Read],
        ..PLAIN
    },
    Personality {
        name: "videoserver",
        mean_bytes: 2 << 20,
        scarcity: 16,
        actions: &[Watch],
        replacement_interval: Some(256),
        ..PLAIN
    },
    Personality {
        name: "webproxy",
        files_per_folder: u32::MAX,
        actions: &[Delete, Create, Read, Read, Read, Read, Read],
        ..PLAIN
    },
    Personality {
        name: "webserver",
        actions: &[Read, Read, Read, Read, Read, Read, Read, Read, Read, Read, Log],
        ..PLAIN
    },
];

//! The local server: POSIX semantics, the cache and the open transaction of one instance.
//!
//! An [`Instance`] runs one thread. It takes calls from the ring (`server`), gives them their
//! POSIX meaning (`fs`), and keeps what the transaction has read and changed over a snapshot
//! (`tree`). Having one thread makes every call atomic without a lock.

mod client;
mod connection;
mod corked;
mod dial;
mod error;
mod fs;
mod futex;
mod instance;
mod memory;
mod mount;
mod server;
mod settings;
mod terms;
mod tree;

pub use connection::{Connection, connect, failure};
pub use dial::{Dial, Socket, Trust};
pub use error::Error;
pub use faasfs_proto::WorkflowId;
pub use fs::Edition;
pub use instance::{Attempt, Ended, Instance, Outcome, Straggler};
pub use settings::{
    Behaviour, CachePolicy, Config, MAX_CACHE_BYTES, MAX_LEASE, MIN_CACHE_BYTES, MIN_LEASE, Notice,
};
pub use terms::{Begun, Finish, Key, Terms};

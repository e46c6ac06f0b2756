//! The wire schema, and the vocabulary that the local server and the backend share.

mod address;
pub mod cause;
mod conflict;
mod inode;
pub mod limits;
mod workflow;

pub use address::{Address, AddressError};
pub use conflict::quoted;
pub use inode::{FileKind, Ino, PERMISSION_BITS, Version, is_valid_name};
pub use workflow::WorkflowId;

/// The messages and the service, generated from `schema/faasfs.proto`.
pub mod wire {
    #![allow(clippy::large_enum_variant)]
    tonic::include_proto!("faasfs.v1");
}

/// Exchanged at every begin. A backend serves every version up to its own.
pub const PROTOCOL_VERSION: u32 = 1;

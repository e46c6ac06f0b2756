//! The fixed sizes of the shared tables.

pub const PAGE_BYTES: usize = 4096;
/// With the terminating NUL, as in Linux.
pub const PATH_BYTES: usize = 4096;
pub const MAX_FILE_BYTES: u64 = 1 << 46;

/// Calls that can wait for the server at once; further ones queue for a slot.
pub const RING_SLOTS: usize = 64;
/// The most data that one call to the server carries.
pub const PAYLOAD_BYTES: usize = 128 << 10;

/// Processes that use the mount at once.
pub const MAX_PROCESSES: usize = 2048;
/// Descriptors on the mount have numbers below this.
pub const MAX_DESCRIPTORS: usize = 1 << 16;
/// Open file descriptions of the whole instance.
pub const MAX_DESCRIPTIONS: usize = u16::MAX as usize;
/// Supplementary groups that count in permission checks.
pub const MAX_GROUPS: usize = 1024;

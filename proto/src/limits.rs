//! Limits that both ends enforce.

/// The unit in which reads are cached and tracked.
pub const BLOCK_BYTES: u64 = 4096;
pub const MAX_FILE_BYTES: u64 = 1 << 46;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_SYMLINK_BYTES: usize = 4095;
/// The most names that one file can have.
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_XATTR_NAME_BYTES: usize = 255;
/// The names and values of one inode's extended attributes together.
pub const MAX_XATTR_TOTAL_BYTES: usize = 128 << 10;
pub const MAX_VOLUME_NAME_BYTES: usize = 128;
pub const MAX_LABEL_BYTES: usize = 1024;
pub const COMMIT_ID_BYTES: usize = 16;

/// Inode numbers stay below this, so that JavaScript's numbers hold them exactly.
pub const INO_LIMIT: u64 = 1 << 53;

/// The longest range that one `Read` may ask for.
pub const MAX_READ_BYTES: u64 = 2 << 20;
/// The most ranges that one `Read` may ask for.
pub const MAX_READ_RANGES: usize = 4096;
/// A commit part is sent once it has grown to this size.
pub const COMMIT_PART_BYTES: usize = 1 << 20;
/// No message in either direction is larger.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// The longest that a silent holder's locks last.
pub const MAX_LEASE_MS: u32 = 600_000;
/// The separate byte ranges that one instance can have really locked in one file.
pub const MAX_LOCKS_PER_FILE: usize = 10_000;
/// The longest that one priority holds other writers up.
pub const MAX_PRIORITY_MS: u32 = 60_000;
pub const MAX_PRIORITY_INODES: usize = 1024;

/// A key is sent as its SHA-256.
pub const KEY_BYTES: usize = 32;
/// The most output that can be stored under a key.
pub const MAX_OUTPUT_BYTES: usize = 64 << 20;
/// What an inode counts towards a quota, besides its data.
pub const INODE_QUOTA_BYTES: u64 = 512;

/// How many older versions one instance can have kept for the deleted files that it has open.
pub const MAX_ALSO_READING: usize = 64;

/// Whether a volume may be called `name`.
pub fn is_valid_volume_name(name: &str) -> bool {
    (1..=MAX_VOLUME_NAME_BYTES).contains(&name.len()) && !name.chars().any(char::is_control)
}

/// A number would be taken for a version.
pub fn is_valid_snapshot_name(name: &str) -> bool {
    is_valid_volume_name(name) && !name.trim().bytes().all(|byte| byte.is_ascii_digit())
}

//! The backend's own bounds. Those that clients share are in `faasfs_proto::limits`.

use std::time::Duration;

use faasfs_proto::limits::MAX_MESSAGE_BYTES;

/// A commit's reads and mutations, file data aside, are held in memory. They may encode to this
/// much, counting `RECORD_OVERHEAD_BYTES` more for each.
pub const MAX_COMMIT_METADATA_BYTES: usize = 1 << 30;
/// About what holding a name, a range or a mutation costs beyond its encoding.
pub const RECORD_OVERHEAD_BYTES: usize = 64;
/// The most commits that share one sync.
pub const MAX_GROUP_COMMITS: usize = 128;

/// A commit with more file data than this writes it to packs, and not with its rows.
pub const MAX_SMALL_DATA_BYTES: usize = 256 << 10;
/// A pack is written once it has grown to this size.
pub const PACK_BYTES: usize = 4 << 20;
pub const MAX_PACK_BYTES: usize = PACK_BYTES + MAX_MESSAGE_BYTES;

/// How much of each volume's log stays in memory.
pub const MAX_WINDOW_COMMITS: usize = 4096;
pub const MAX_WINDOW_BYTES: usize = 16 << 20;
/// The log is read over at most this many commits. An older cache is dropped, and an older
/// snapshot is validated by comparing rows.
pub const MAX_SCANNED_COMMITS: u64 = 8192;
/// With more changed inodes, or more changes, names and ranges to merge, a cache is dropped.
pub const MAX_INVALIDATION_INODES: usize = 8192;
pub const MAX_INVALIDATION_RECORDS: usize = 65_536;
/// A file with more separate changed ranges is invalidated whole.
pub const MAX_INVALIDATION_RANGES: usize = 1024;

/// The real locks that all leases of a volume can hold together.
pub const MAX_VOLUME_LOCKS: usize = 100_000;
/// With more locks of other leases, a reply lists none.
pub const MAX_LISTED_LOCKS: usize = 1024;
/// How many released locks are remembered exactly.
pub const MAX_RELEASED_LOCKS: usize = 32_768;
/// How many ended leases can still repeat their last request. Up to twice as many are kept.
pub const MIN_LEASE_RECEIPTS: usize = 8192;

/// With this many priorities waiting or held on a volume, `Begin` goes ahead without one.
pub const MAX_PRIORITIES: usize = 1024;
/// So it does after waiting this long.
pub const MAX_PRIORITY_WAIT: Duration = Duration::from_secs(60);
/// How much of that wait may be for real locks to go.
pub const MAX_PRIORITY_LOCK_WAIT: Duration = Duration::from_secs(2);

pub const MAX_LIST_ENTRIES: usize = 4096;
/// `MapData` stops at whichever of these comes first.
pub const MAX_MAP_RANGES: usize = 16_384;
pub const MAX_MAP_CHUNKS: usize = 16_384;
/// What a reply's repeated part may encode to, leaving room for the rest.
pub const MAX_REPLY_BYTES: usize = MAX_MESSAGE_BYTES - 4096;

/// How long calls in flight may take once shutdown has begun.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

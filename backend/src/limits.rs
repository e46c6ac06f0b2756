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

/// Commits of several parts that are taken in at once. The rest wait, and so do their senders.
pub const LARGE_COMMIT_LANES: usize = 8;
/// Of those, one at a time may hold more than this in reads and changes.
pub const HUGE_METADATA_BYTES: usize = 32 << 20;
/// The bytes of the commits of one part that are being decided.
pub const SMALL_COMMITS_BYTES: usize = 64 << 20;
/// A commit whose sender is silent for this long loses its lane, and fails.
pub const PART_PATIENCE: Duration = Duration::from_secs(60);

pub const DEFAULT_MAX_CONNECTIONS: usize = 10_000;
/// How long a connection may stay without a call being allowed on it, where one might not be.
pub const STRANGER_PATIENCE: Duration = Duration::from_secs(30);

pub const MAX_SNAPSHOTS: u64 = 10_000;
pub const MAX_OPEN_WORKFLOWS: u64 = 10_000;
pub const MAX_TOKENS: usize = 10_000;
/// The log and the ids of commits stay for at least this long, for senders that lost a reply.
pub const MIN_LOG_RETENTION: Duration = Duration::from_secs(60);

/// With a shared store the locks are stored with the head, so far fewer are held or remembered.
pub const MAX_SHARED_VOLUME_LOCKS: usize = 10_000;
pub const MAX_SHARED_RELEASED_LOCKS: usize = 32;
pub const MIN_SHARED_LEASE_RECEIPTS: usize = 32;
/// With this many inodes in the line of priorities, `Begin` goes ahead without a place in it.
pub const MAX_SHARED_PRIORITY_INODES: usize = 4096;

//! What the backend needs of a storage engine: insert-only versioned rows, a log, immutable blobs,
//! small mutable facts, and one atomic append. Values are opaque here: a store knows nothing of
//! POSIX or of conflicts.
//!
//! Every method may block, and none is called on a thread that runs asynchronous tasks unless
//! [`Store::is_shared`] is false.

#[cfg(feature = "conformance")]
pub mod conformance;
mod values;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::limits::{COMMIT_ID_BYTES, MAX_MESSAGE_BYTES};
use rangemap::RangeSet;

pub use values::{decode, decode_numbers, encode_numbers, random};

/// A pack is written once it has grown to this size.
pub const PACK_BYTES: usize = 4 << 20;
pub const MAX_PACK_BYTES: usize = PACK_BYTES + MAX_MESSAGE_BYTES;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// Nothing was written.
    #[error("the store has no space left: {0}")]
    Full(String),
    #[error("the store failed: {0}")]
    Io(String),
    /// A write may or may not have reached the disk.
    #[error("the store takes no more commits until the backend is restarted: {0}")]
    Stopped(String),
    /// It may answer later, or to another backend. A write may or may not have happened.
    #[error("cannot reach the store: {0}")]
    Unreachable(String),
    /// The volume was deleted, or has a new history. Nothing was written.
    #[error("the volume was deleted, or its history has changed")]
    Superseded,
    #[error("version {} has been collected", .0.0)]
    Collected(Version),
}

pub type StoreResult<T> = Result<T, StoreError>;

/// One history of one volume. A shared store answers `Superseded` to any but the current one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VolumeId {
    /// Never zero, and never used again.
    pub number: u64,
    /// Random, and never zero.
    pub history: u64,
}

#[derive(Clone, Debug)]
pub struct VolumeRecord {
    pub id: VolumeId,
    pub name: String,
    /// A store that may have lost its newest commits, as in a failover, starts a new history.
    /// These are the last few before it, each with the last version that it shares with this one.
    pub ancestors: Vec<(u64, Version)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub version: Version,
    /// Not every append makes a version, so this is what tells two heads apart.
    pub appends: u64,
    /// Older versions may have been collected, apart from those in `kept`.
    pub horizon: Version,
    pub kept: Vec<Version>,
    /// The backend's own, and small.
    pub state: Bytes,
}

impl Head {
    pub fn has(&self, version: Version) -> bool {
        version >= self.horizon || self.kept.contains(&version)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CommitId(pub [u8; COMMIT_ID_BYTES]);

/// What became of a commit id. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed(Version),
    Barred,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Table {
    Inodes = 1,
    Entries = 2,
    Chunks = 3,
    Links = 4,
}

impl Table {
    pub fn numbered(number: u8) -> StoreResult<Table> {
        [Table::Inodes, Table::Entries, Table::Chunks, Table::Links]
            .into_iter()
            .find(|table| *table as u8 == number)
            .ok_or_else(|| StoreError::Damaged(format!("a row is of an unknown table, {number}")))
    }
}

/// Within a table, items either all have one length or have no zero byte. `ino` is any number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowKey {
    pub table: Table,
    pub ino: u64,
    pub item: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The commit that wrote it.
    pub version: Version,
    /// Absent: that commit removed it. Never empty.
    pub value: Option<Bytes>,
}

pub type Rows = BTreeMap<RowKey, Option<Bytes>>;

/// Values of at most 2 MiB to set, or to remove, under keys of at most 512 bytes.
pub type Facts = BTreeMap<Vec<u8>, Option<Bytes>>;

/// Random, so that any backend can choose one without asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PackId(pub u128);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlobId {
    /// Written with the rows of the commit that made `version`.
    Small { version: Version, index: u32 },
    /// Written before the commit that names it.
    Pack(PackId),
}

/// Bytes of a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub blob: BlobId,
    pub offset: u32,
    pub len: u32,
}

impl Span {
    pub fn part(self, skip: u32, len: u32) -> Span {
        Span { blob: self.blob, offset: self.offset + skip, len }
    }

    pub fn range(self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    /// These bytes, given the whole blob.
    pub fn cut_from(self, blob: Option<&Bytes>) -> StoreResult<Bytes> {
        match blob {
            Some(blob) if self.range().end <= blob.len() => Ok(blob.slice(self.range())),
            _ => Err(StoreError::Damaged(format!("file data is missing ({self:?})"))),
        }
    }
}

/// The file data that some row still points at.
#[derive(Default)]
pub struct LiveBlobs {
    pub small: HashSet<(Version, u32)>,
    pub packs: HashMap<PackId, RangeSet<u32>>,
}

/// Everything that one commit adds.
pub struct StoredCommit {
    pub version: Version,
    pub id: CommitId,
    pub rows: Rows,
    pub log_pages: Vec<Bytes>,
    pub small_blobs: Vec<Bytes>,
    pub packs: Vec<PackId>,
}

/// Commits with consecutive versions, ids to bar, and facts to change.
#[derive(Default)]
pub struct Group {
    pub commits: Vec<StoredCommit>,
    pub barred: Vec<CommitId>,
    pub facts: Facts,
}

/// Unless it is `Durable`, nothing was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appended {
    Durable,
    /// Another backend appended first, or has been waiting longer to.
    HeadMoved,
    /// One of the group's ids has a fate already. Only a shared store checks this.
    IdTaken,
}

pub type Visit = StoreResult<ControlFlow<()>>;
/// Visitors may call the store.
pub type RowVisitor<'a> = dyn FnMut(&[u8], Row) -> Visit + 'a;
pub type VersionVisitor<'a> = dyn FnMut(RowKey, Row) -> Visit + 'a;
pub type PageVisitor<'a> = dyn FnMut(Version, &[u8]) -> Visit + 'a;
pub type FactVisitor<'a> = dyn FnMut(&[u8], &[u8]) -> Visit + 'a;

/// Whatever is read is exactly what was stored, or an error.
pub trait Store: Send + Sync {
    /// Whether other backends may be using it too. If so, a read of rows at a version that the
    /// stored head does not have fails with `Collected`.
    fn is_shared(&self) -> bool;

    fn find_volume(&self, name: &str) -> StoreResult<Option<VolumeRecord>>;

    /// In the order of their names.
    fn volumes(&self) -> StoreResult<Vec<VolumeRecord>>;

    /// Durably creates a volume with `rows` at the head's version, unless one has that name already.
    fn create_volume(
        &self,
        name: &str,
        history: u64,
        head: &Head,
        rows: Rows,
    ) -> StoreResult<VolumeRecord>;

    /// Durably frees the name, and makes appends fail with `Superseded`. `tidy` frees the space.
    fn delete_volume(&self, volume: &VolumeRecord) -> StoreResult<()>;

    /// It reflects every append that had returned, on any backend, when it was called.
    fn head(&self, volume: VolumeId) -> StoreResult<Head>;

    /// The newest row for `key` that is no newer than `at`, which is no newer than a head that
    /// this store has returned or appended.
    fn row(&self, volume: VolumeId, at: Version, key: &RowKey) -> StoreResult<Option<Row>>;

    /// Visits, in order, the newest row no newer than `at` of each item of the table and inode of
    /// `from`, starting at its item and stopping before `until`. Removals are visited too.
    fn scan(
        &self,
        volume: VolumeId,
        at: Version,
        from: &RowKey,
        until: Option<&[u8]>,
        visit: &mut RowVisitor,
    ) -> StoreResult<()>;

    /// Visits every stored row in the order of the keys, and a key's rows newest first. Rows that
    /// are added or removed meanwhile may or may not be among them.
    fn scan_versions(&self, volume: VolumeId, visit: &mut VersionVisitor) -> StoreResult<()>;

    /// Visits, in order, the log pages of the versions in `(after, last]`.
    fn scan_log(
        &self,
        volume: VolumeId,
        after: Version,
        last: Version,
        visit: &mut PageVisitor,
    ) -> StoreResult<()>;

    fn fate(&self, volume: VolumeId, id: CommitId) -> StoreResult<Option<Fate>>;

    fn read_blob(&self, volume: VolumeId, span: Span) -> StoreResult<Bytes>;

    /// Says that `row` is about to be asked for each of these, so that one request can get them all.
    fn expect_rows(&self, _volume: VolumeId, _at: Version, _keys: &[RowKey]) {}

    /// The same for `read_blob`.
    fn expect_blobs(&self, _volume: VolumeId, _spans: &[Span]) {}

    /// Drops what it has cached, so that the next reads test what is stored.
    fn forget_cached(&self) {}

    /// A fact of a volume, or with no volume of the whole store. It is as current as `head`.
    fn fact(&self, volume: Option<VolumeId>, key: &[u8]) -> StoreResult<Option<Bytes>>;

    /// Visits, in order, the facts whose keys start with `prefix`.
    fn scan_facts(
        &self,
        volume: Option<VolumeId>,
        prefix: &[u8],
        visit: &mut FactVisitor,
    ) -> StoreResult<()>;

    /// Durably changes facts of the whole store.
    fn set_facts(&self, facts: Facts) -> StoreResult<()>;

    /// Stores at most `MAX_PACK_BYTES` for a commit that is yet to be appended.
    fn stage_pack(&self, id: PackId, data: &[u8]) -> StoreResult<()>;

    /// Says that no further append will name a staged pack. The store removes it unless one did.
    fn release_pack(&self, id: PackId) -> StoreResult<()>;

    /// Adds all of `group` and sets the head to `next`, if the head's count of appends is still one
    /// less than that of `next`. Success means that the group and its packs are on stable storage.
    /// `losses` is how many times in a row this backend has just been told `HeadMoved`.
    fn append(
        &self,
        volume: VolumeId,
        next: &Head,
        group: Group,
        losses: u32,
    ) -> StoreResult<Appended>;

    /// Removes rows that no version of the head needs. A crash may undo any of the `remove_` calls,
    /// but only together with all later ones.
    fn remove_rows(&self, volume: VolumeId, rows: &[(RowKey, Version)]) -> StoreResult<()>;

    /// Removes the log pages and the ids of the commits up to and including `last`.
    fn remove_log(&self, volume: VolumeId, last: Version) -> StoreResult<()>;

    /// Removes the file data that commits up to and including `last` added, apart from `live`.
    fn remove_blobs(&self, volume: VolumeId, last: Version, live: &LiveBlobs) -> StoreResult<()>;

    /// Frees the space of deleted volumes, of removed rows and of packs that no commit will name.
    /// It is called every few seconds, so it is cheap when there is nothing to do.
    fn tidy(&self) -> StoreResult<()>;
}

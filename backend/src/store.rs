//! What the backend needs of a storage engine: insert-only versioned rows, a log, immutable blobs,
//! and one atomic append. Values are opaque here: a store knows nothing of POSIX or of conflicts.
//!
//! Every method may block.

pub mod embedded;

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::limits::COMMIT_ID_BYTES;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// Nothing was committed. Never the result of an append.
    #[error("the store has no space left: {0}")]
    Full(String),
    #[error("the store failed: {0}")]
    Io(String),
    /// A write may or may not have reached the disk.
    #[error("the store takes no more commits until the backend is restarted: {0}")]
    Stopped(String),
}

pub type StoreResult<T> = Result<T, StoreError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VolumeId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct VolumeRecord {
    pub id: VolumeId,
    pub history: u64,
}

/// Barring an id makes no version, so `appends` is what tells two heads apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub version: Version,
    pub appends: u64,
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
}

/// Within a table, items either all have one length or have no zero byte.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowKey {
    pub table: Table,
    pub ino: u64,
    pub item: Bytes,
}

#[derive(Clone)]
pub struct Row {
    /// The commit that wrote it.
    pub version: Version,
    /// Absent: that commit removed it.
    pub value: Option<Bytes>,
}

pub type Rows = BTreeMap<RowKey, Option<Bytes>>;

/// Random, so that any backend can choose one without asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PackId(pub u128);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// Everything that one commit adds.
pub struct StoredCommit {
    pub version: Version,
    pub id: CommitId,
    pub rows: Rows,
    pub log_pages: Vec<Bytes>,
    pub small_blobs: Vec<Bytes>,
    pub packs: Vec<PackId>,
}

/// Commits with consecutive versions, and ids to bar.
#[derive(Default)]
pub struct Group {
    pub commits: Vec<StoredCommit>,
    pub barred: Vec<CommitId>,
}

pub enum Appended {
    Durable(Head),
    /// Another backend appended first, and nothing was written.
    HeadMoved,
}

pub type RowVisitor<'a> = dyn FnMut(&[u8], &[u8]) -> StoreResult<ControlFlow<()>> + 'a;
pub type PageVisitor<'a> = dyn FnMut(Version, &[u8]) -> StoreResult<ControlFlow<()>> + 'a;

pub trait Store: Send + Sync {
    fn find_volume(&self, name: &str) -> StoreResult<Option<VolumeRecord>>;

    /// Durably creates a volume with `rows` at version 0, unless one has that name already.
    fn create_volume(&self, name: &str, history: u64, rows: Rows) -> StoreResult<VolumeRecord>;

    fn head(&self, volume: VolumeId) -> StoreResult<Head>;

    /// The newest row for `key` that is no newer than `at`.
    fn row(&self, volume: VolumeId, at: Version, key: &RowKey) -> StoreResult<Option<Row>>;

    /// Visits, in order, the items and values that the table and inode of `from` have at `at`,
    /// starting at its item and stopping before `until`.
    fn scan(
        &self,
        volume: VolumeId,
        at: Version,
        from: &RowKey,
        until: Option<&[u8]>,
        visit: &mut RowVisitor,
    ) -> StoreResult<()>;

    /// Visits, in order, the log pages of the versions in `(after, last]`.
    fn scan_log(
        &self,
        volume: VolumeId,
        after: Version,
        last: Version,
        visit: &mut PageVisitor,
    ) -> StoreResult<()>;

    fn fate(&self, volume: VolumeId, id: CommitId) -> StoreResult<Option<Fate>>;

    /// Exactly the bytes that were stored, or an error.
    fn read_blob(&self, volume: VolumeId, span: Span) -> StoreResult<Bytes>;

    /// Stores at most `MAX_PACK_BYTES` for a commit that is yet to be appended.
    fn stage_pack(&self, id: PackId, data: &[u8]) -> StoreResult<()>;

    /// Says that no further append will name a staged pack. The store removes it unless one did.
    fn release_pack(&self, id: PackId) -> StoreResult<()>;

    /// Adds all of `group` or none of it, if the head is still `expected`. Success means that the
    /// group and its packs are on stable storage; after an error, that is unknown.
    fn append(&self, volume: VolumeId, expected: Head, group: Group) -> StoreResult<Appended>;
}

pub fn random<const BYTES: usize>() -> StoreResult<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes)
        .map_err(|error| StoreError::Io(format!("no random numbers: {error}")))?;
    Ok(bytes)
}

/// Decodes a value that a store returned.
pub fn decode<M: prost::Message + Default>(what: &str, bytes: &[u8]) -> StoreResult<M> {
    M::decode(bytes).map_err(|error| StoreError::Damaged(format!("unreadable {what}: {error}")))
}

/// Decodes a value that is `N` big-endian numbers.
pub fn decode_numbers<const N: usize>(what: &str, bytes: &[u8]) -> StoreResult<[u64; N]> {
    let (numbers, rest) = bytes.as_chunks();
    match <[[u8; 8]; N]>::try_from(numbers) {
        Ok(numbers) if rest.is_empty() => Ok(numbers.map(u64::from_be_bytes)),
        _ => Err(StoreError::Damaged(format!("unreadable {what}: {} bytes long", bytes.len()))),
    }
}

pub fn encode_numbers<const N: usize>(numbers: [u64; N]) -> Vec<u8> {
    numbers.map(u64::to_be_bytes).concat()
}

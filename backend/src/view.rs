//! A volume at one version, as inodes, entries and chunks instead of rows.
//!
//! The committer's view also has the earlier commits of its group, which the store has not seen.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use faasfs_proto::limits::MAX_NAME_BYTES;
use faasfs_proto::wire::Inode;
use faasfs_proto::{FileKind, Version};

use crate::chunk::Chunk;
use crate::store::{
    BlobId, Row, RowKey, Span, Store, StoreError, StoreResult, StoredCommit, Table, Visit,
    VolumeId, decode, decode_numbers, encode_numbers,
};

/// More would push each other out of a store's cache before they are read.
pub const MAX_EXPECTED_ROWS: usize = 8192;

pub fn inode_key(ino: u64) -> RowKey {
    RowKey { table: Table::Inodes, ino, item: Bytes::new() }
}

pub fn entry_key(directory: u64, name: Bytes) -> RowKey {
    RowKey { table: Table::Entries, ino: directory, item: name }
}

pub fn chunk_key(ino: u64, number: u64) -> RowKey {
    RowKey { table: Table::Chunks, ino, item: encode_numbers([number]).into() }
}

/// A name of a file, other than the one in its inode. In hexadecimal the directory has no zero byte.
pub fn link_key(ino: u64, directory: u64, name: &[u8]) -> RowKey {
    let item = [format!("{directory:016x}").as_bytes(), name].concat();
    RowKey { table: Table::Links, ino, item: item.into() }
}

/// What an inode number stands for.
pub enum Slot {
    Unused,
    Live(Box<Inode>),
    Deleted(Version),
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub store: &'a dyn Store,
    pub volume: VolumeId,
    pub at: Version,
    /// Commits after `at`, oldest first.
    pub pending: &'a [StoredCommit],
}

impl View<'_> {
    fn row(&self, key: &RowKey) -> StoreResult<Option<Row>> {
        for commit in self.pending.iter().rev() {
            if let Some(value) = commit.rows.get(key) {
                return Ok(Some(Row { version: commit.version, value: value.clone() }));
            }
        }
        self.store.row(self.volume, self.at, key)
    }

    /// The version that last wrote a row, if that is after `since`.
    pub fn changed_since(&self, key: &RowKey, since: Version) -> StoreResult<Option<Version>> {
        Ok(self.row(key)?.map(|row| row.version).filter(|&version| version > since))
    }

    pub fn slot(&self, ino: u64) -> StoreResult<Slot> {
        Ok(match self.row(&inode_key(ino))? {
            None => Slot::Unused,
            Some(Row { version, value: None }) => Slot::Deleted(version),
            Some(Row { value: Some(value), .. }) => Slot::Live(decode("inode", &value)?),
        })
    }

    pub fn inode(&self, ino: u64) -> StoreResult<Option<Inode>> {
        Ok(if let Slot::Live(inode) = self.slot(ino)? { Some(*inode) } else { None })
    }

    /// An inode that the tree leads to, and so must exist.
    pub fn linked_inode(&self, ino: u64) -> StoreResult<Inode> {
        self.inode(ino)?.ok_or_else(|| StoreError::Damaged(format!("inode {ino} is missing")))
    }

    /// Where a valid name leads.
    pub fn entry(&self, directory: u64, name: &Bytes) -> StoreResult<Option<u64>> {
        let value = self.row(&entry_key(directory, name.clone()))?.and_then(|row| row.value);
        value.map(|value| decode_numbers("entry", &value).map(|[ino]| ino)).transpose()
    }

    /// Visits the stored entries whose names sort after `after`, which may be any bytes.
    pub fn scan_entries(
        &self,
        directory: u64,
        after: &[u8],
        mut visit: impl FnMut(&[u8], u64) -> StoreResult<ControlFlow<()>>,
    ) -> StoreResult<()> {
        self.scan_dated_entries(directory, after, |name, ino, _| visit(name, ino))
    }

    /// The same, with the versions that made them.
    pub fn scan_dated_entries(
        &self,
        directory: u64,
        after: &[u8],
        mut visit: impl FnMut(&[u8], u64, Version) -> Visit,
    ) -> StoreResult<()> {
        let as_name = after.iter().copied().take(MAX_NAME_BYTES).take_while(|&byte| byte != 0);
        let from = entry_key(directory, as_name.chain([1]).collect());
        self.scan(&from, None, |name, version, value| {
            let [ino] = decode_numbers("entry", value)?;
            visit(name, ino, version)
        })
    }

    fn scan(
        &self,
        from: &RowKey,
        until: Option<&[u8]>,
        mut visit: impl FnMut(&[u8], Version, &[u8]) -> Visit,
    ) -> StoreResult<()> {
        self.store.scan(self.volume, self.at, from, until, &mut |item, row| match row.value {
            Some(value) => visit(item, row.version, &value),
            None => Ok(ControlFlow::Continue(())),
        })
    }

    /// All of a directory's stored entries, with their inodes about to be read.
    pub fn entries(&self, directory: u64) -> StoreResult<BTreeMap<Bytes, u64>> {
        let mut entries = BTreeMap::new();
        self.scan_entries(directory, b"", |name, ino| {
            entries.insert(Bytes::copy_from_slice(name), ino);
            Ok(ControlFlow::Continue(()))
        })?;
        self.expect(entries.values().map(|ino| inode_key(*ino)));
        Ok(entries)
    }

    /// The directories and names of the entries that lead to an inode.
    pub fn places(&self, inode: &Inode) -> StoreResult<Vec<(u64, Bytes)>> {
        if inode.is(FileKind::Directory) {
            return Ok(vec![(inode.parent, inode.name.clone())]);
        }
        let first = (inode.first_parent, inode.first_name.clone());
        let mut places = Vec::from_iter((first.0 != 0).then_some(first));
        if places.len() < inode.nlink as usize {
            let from = RowKey { table: Table::Links, ino: inode.ino, item: Bytes::new() };
            self.scan(&from, None, |item, _, value| {
                let [directory] = decode_numbers("link", value)?;
                places
                    .push((directory, Bytes::copy_from_slice(item.get(16..).unwrap_or_default())));
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(places)
    }

    /// Lets a store that is far away fetch rows together.
    pub fn expect(&self, keys: impl Iterator<Item = RowKey>) {
        if self.store.is_shared() {
            let mut keys: Vec<_> = keys.take(MAX_EXPECTED_ROWS).collect();
            keys.dedup();
            self.store.expect_rows(self.volume, self.at, &keys);
        }
    }

    pub fn chunk(&self, ino: u64, number: u64) -> StoreResult<Chunk> {
        let value = self.row(&chunk_key(ino, number))?.and_then(|row| row.value);
        value.map_or_else(|| Ok(Chunk::default()), |value| Chunk::decode(&value))
    }

    /// Visits the stored chunks among `numbers` that have data.
    pub fn scan_chunks(
        &self,
        ino: u64,
        numbers: Range<u64>,
        mut visit: impl FnMut(u64, Chunk) -> StoreResult<ControlFlow<()>>,
    ) -> StoreResult<()> {
        let (from, until) = (chunk_key(ino, numbers.start), chunk_key(ino, numbers.end));
        if numbers.end - numbers.start == 1 {
            // A single row can come from a cache.
            let stored = View { pending: &[], ..*self }.chunk(ino, numbers.start)?;
            return if stored.pieces.is_empty() {
                Ok(())
            } else {
                visit(numbers.start, stored).map(drop)
            };
        }
        self.scan(&from, Some(&until.item), |item, _, value| {
            let [number] = decode_numbers("chunk number", item)?;
            visit(number, Chunk::decode(value)?)
        })
    }

    /// The chunks among `numbers` that have data, pending commits included.
    pub fn chunks(&self, ino: u64, numbers: Range<u64>) -> StoreResult<BTreeMap<u64, Chunk>> {
        let mut chunks = BTreeMap::new();
        self.scan_chunks(ino, numbers.clone(), |number, chunk| {
            chunks.insert(number, chunk);
            Ok(ControlFlow::Continue(()))
        })?;
        let keys = chunk_key(ino, numbers.start)..chunk_key(ino, numbers.end);
        for (key, value) in self.pending.iter().flat_map(|commit| commit.rows.range(keys.clone())) {
            let [number] = decode_numbers("chunk number", &key.item)?;
            match value {
                Some(value) => chunks.insert(number, Chunk::decode(value)?),
                None => chunks.remove(&number),
            };
        }
        Ok(chunks)
    }

    pub fn read(&self, span: Span) -> StoreResult<Bytes> {
        if let BlobId::Small { version, index } = span.blob
            && let Some(commit) = self.pending.iter().find(|commit| commit.version == version)
        {
            return span.cut_from(commit.small_blobs.get(index as usize));
        }
        self.store.read_blob(self.volume, span)
    }
}

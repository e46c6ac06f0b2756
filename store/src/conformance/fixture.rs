//! Short ways to write and read a volume, and a model of its rows.

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::Version;

use crate::{
    Appended, BlobId, CommitId, Group, Head, PackId, Row, RowKey, Rows, Span, Store, StoreResult,
    StoredCommit, Table, VolumeId,
};

pub const TABLES: [Table; 4] = [Table::Inodes, Table::Entries, Table::Chunks, Table::Links];

/// One volume, through one store.
#[derive(Clone)]
pub struct Volume {
    pub store: Arc<dyn Store>,
    pub id: VolumeId,
}

impl Volume {
    /// Creates it, empty, unless it exists.
    pub fn open(store: Arc<dyn Store>, name: &str) -> Volume {
        let id = store.create_volume(name, 7, &Head::default(), Rows::new()).unwrap().id;
        Volume { store, id }
    }

    pub fn head(&self) -> Head {
        self.store.head(self.id).unwrap()
    }

    /// Appends after `head`, giving the commits their versions.
    pub fn try_append(&self, head: &Head, mut group: Group, losses: u32) -> StoreResult<Appended> {
        let mut next = Head { appends: head.appends + 1, ..head.clone() };
        for commit in &mut group.commits {
            next.version.0 += 1;
            commit.version = next.version;
        }
        self.store.append(self.id, &next, group, losses)
    }

    /// Returns the head's version afterwards.
    pub fn append(&self, group: Group) -> Version {
        let (head, commits) = (self.head(), group.commits.len() as u64);
        assert_eq!(self.try_append(&head, group, 0).unwrap(), Appended::Durable);
        Version(head.version.0 + commits)
    }

    pub fn commit(&self, commit: StoredCommit) -> Version {
        self.append(group(commit))
    }

    pub fn set_horizon(&self, horizon: u64, kept: &[u64]) {
        let kept = kept.iter().copied().map(Version).collect();
        let head = Head { horizon: Version(horizon), kept, ..self.head() };
        assert_eq!(self.try_append(&head, Group::default(), 0).unwrap(), Appended::Durable);
    }

    pub fn row(&self, at: u64, key: &RowKey) -> StoreResult<Option<Row>> {
        self.store.row(self.id, Version(at), key)
    }

    pub fn value(&self, at: u64, key: &RowKey) -> Option<Bytes> {
        self.row(at, key).unwrap().and_then(|row| row.value)
    }

    pub fn scan(
        &self,
        at: u64,
        from: &RowKey,
        until: Option<&[u8]>,
    ) -> StoreResult<Vec<(Bytes, Row)>> {
        let mut rows = Vec::new();
        self.store.scan(self.id, Version(at), from, until, &mut |item, row| {
            rows.push((Bytes::copy_from_slice(item), row));
            Ok(Continue(()))
        })?;
        Ok(rows)
    }

    pub fn versions(&self) -> StoreResult<Vec<(RowKey, Row)>> {
        let mut rows = Vec::new();
        self.store.scan_versions(self.id, &mut |key, row| {
            rows.push((key, row));
            Ok(Continue(()))
        })?;
        Ok(rows)
    }

    pub fn log(&self, after: u64, last: u64) -> StoreResult<Vec<(u64, Bytes)>> {
        let mut pages = Vec::new();
        self.store.scan_log(self.id, Version(after), Version(last), &mut |version, page| {
            pages.push((version.0, Bytes::copy_from_slice(page)));
            Ok(Continue(()))
        })?;
        Ok(pages)
    }

    pub fn read(&self, blob: BlobId, offset: usize, len: usize) -> StoreResult<Bytes> {
        self.store.read_blob(self.id, Span { blob, offset: offset as u32, len: len as u32 })
    }

    pub fn stage(&self, data: &[u8]) -> PackId {
        let id = PackId(u128::from_be_bytes(crate::random().unwrap()));
        self.store.stage_pack(id, data).unwrap();
        id
    }
}

pub fn new_id() -> CommitId {
    CommitId(crate::random().unwrap())
}

/// Its one log page is its id.
pub fn commit(rows: impl IntoIterator<Item = (RowKey, Option<Bytes>)>) -> StoredCommit {
    let id = new_id();
    StoredCommit {
        version: Version(0),
        id,
        rows: rows.into_iter().collect(),
        log_pages: vec![Bytes::copy_from_slice(&id.0)],
        small_blobs: Vec::new(),
        packs: Vec::new(),
    }
}

pub fn put(key: &RowKey, value: &str) -> StoredCommit {
    commit([(key.clone(), Some(Bytes::copy_from_slice(value.as_bytes())))])
}

pub fn group(commit: StoredCommit) -> Group {
    Group { commits: vec![commit], ..Group::default() }
}

pub fn inode(ino: u64) -> RowKey {
    RowKey { table: Table::Inodes, ino, item: Bytes::new() }
}

pub fn entry(ino: u64, name: impl AsRef<[u8]>) -> RowKey {
    RowKey { table: Table::Entries, ino, item: Bytes::copy_from_slice(name.as_ref()) }
}

pub fn small(version: u64, index: u32) -> BlobId {
    BlobId::Small { version: Version(version), index }
}

/// Bytes that do not repeat or compress.
pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(|| random.u8(..)).take(len).collect()
}

/// Every row of a volume, each key's oldest first. Its keys are few, and awkward to order.
pub struct Model {
    pub random: fastrand::Rng,
    rows: BTreeMap<RowKey, Vec<Row>>,
    pages: Vec<(u64, Bytes)>,
    pub version: u64,
}

impl Model {
    pub fn new(seed: u64) -> Model {
        let random = fastrand::Rng::with_seed(seed);
        Model { random, rows: BTreeMap::new(), pages: Vec::new(), version: 0 }
    }

    fn key(&mut self) -> RowKey {
        let table = TABLES[self.random.usize(..TABLES.len())];
        let ino = [0, 255, 256, u64::MAX][self.random.usize(..4)];
        RowKey { table, ino, item: self.item(table) }
    }

    fn item(&mut self, table: Table) -> Bytes {
        let names: [&[u8]; 6] = [b"\x01", b"a", b"a\x01", b"ab", b"b\xff", &[0xff; 255]];
        let numbers = [0, 1, 2, 255, 256, 1 << 40_u64];
        match (table, self.random.usize(..6)) {
            (Table::Inodes, _) => Bytes::new(),
            (Table::Entries, choice) => names[choice].into(),
            (_, choice) => u64::to_be_bytes(numbers[choice]).to_vec().into(),
        }
    }

    /// Appends a few random commits.
    pub fn write(&mut self, volume: &Volume) {
        let mut group = Group::default();
        for _ in 0..self.random.usize(1..4) {
            self.version += 1;
            let commit = commit((0..self.random.usize(..6)).map(|_| {
                let len = [0, 0, 1, 40, 40, 5000][self.random.usize(..6)];
                (self.key(), (len > 0).then(|| noise(self.random.u64(..), len)))
            }));
            for (key, value) in commit.rows.clone() {
                let row = Row { version: Version(self.version), value };
                self.rows.entry(key).or_default().push(row);
            }
            self.pages.push((self.version, commit.log_pages[0].clone()));
            group.commits.push(commit);
        }
        assert_eq!(volume.append(group).0, self.version);
    }

    fn row(&self, at: u64, key: &RowKey) -> Option<Row> {
        self.rows.get(key)?.iter().rfind(|row| row.version.0 <= at).cloned()
    }

    /// Compares a few random reads at version `at`.
    pub fn check(&mut self, volume: &Volume, at: u64) {
        let keys: Vec<_> = (0..8).map(|_| self.key()).collect();
        if self.random.bool() {
            volume.store.expect_rows(volume.id, Version(at), &keys);
        }
        for key in &keys {
            assert_eq!(volume.row(at, key).unwrap(), self.row(at, key), "{key:?} at {at}");
        }

        let from = self.key();
        let until = Some(self.item(from.table)).filter(|it| *it > from.item && self.random.bool());
        let expected: Vec<_> = (self.rows.range(&from..).map(|(key, _)| key))
            .take_while(|key| (key.table, key.ino) == (from.table, from.ino))
            .take_while(|key| until.as_ref().is_none_or(|until| key.item < until))
            .filter_map(|key| Some((key.item.clone(), self.row(at, key)?)))
            .collect();
        let found = volume.scan(at, &from, until.as_deref()).unwrap();
        assert_eq!(found, expected, "from {from:?} until {until:?} at {at}");

        let after = at.saturating_sub(self.random.u64(1..5));
        assert_eq!(volume.log(after, at).unwrap(), self.pages[after as usize..at as usize]);
    }

    pub fn check_versions(&self, volume: &Volume) {
        let expected: Vec<_> = (self.rows.iter())
            .flat_map(|(key, rows)| rows.iter().rev().map(|row| (key.clone(), row.clone())))
            .collect();
        assert!(volume.versions().unwrap() == expected, "the stored rows are not the model's");
    }
}

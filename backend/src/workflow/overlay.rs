//! A store in which a workflow's volume shows its base wherever it has no row of its own.
//!
//! The workflow's versions go on from that of the base, so a version says whose a row or a blob is.

use std::collections::VecDeque;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::Version;

use crate::store::*;

/// How many of the workflow's own rows a scan holds at a time.
const ROWS_AT_ONCE: usize = 1024;

pub struct Overlay {
    pub store: Arc<dyn Store>,
    pub base: VolumeId,
    pub version: Version,
}

/// The workflow's rows that a scan has yet to come to.
struct OwnRows<'a> {
    read: &'a dyn Fn(&RowKey, &mut RowVisitor) -> StoreResult<()>,
    rows: VecDeque<(Bytes, Row)>,
    /// Where the rest start, if there are more.
    rest: Option<RowKey>,
}

impl OwnRows<'_> {
    /// The next, unless it comes after `item`.
    fn next_through(&mut self, item: Option<&[u8]>) -> StoreResult<Option<(Bytes, Row)>> {
        if let Some(from) = self.rest.take_if(|_| self.rows.is_empty()) {
            (self.read)(&from, &mut |item, row| {
                let item = Bytes::copy_from_slice(item);
                if self.rows.len() == ROWS_AT_ONCE {
                    self.rest = Some(RowKey { item, ..from.clone() });
                    return Ok(Break(()));
                }
                self.rows.push_back((item, row));
                Ok(Continue(()))
            })?;
        }
        let is_due =
            self.rows.front().is_some_and(|(own, _)| item.is_none_or(|item| **own <= *item));
        Ok(if is_due { self.rows.pop_front() } else { None })
    }
}

impl Store for Overlay {
    fn row(&self, volume: VolumeId, at: Version, key: &RowKey) -> StoreResult<Option<Row>> {
        let own = if at > self.version { self.store.row(volume, at, key)? } else { None };
        own.map_or_else(|| self.store.row(self.base, self.version, key), |row| Ok(Some(row)))
    }

    fn scan(
        &self,
        volume: VolumeId,
        at: Version,
        from: &RowKey,
        until: Option<&[u8]>,
        visit: &mut RowVisitor,
    ) -> StoreResult<()> {
        let read =
            |from: &RowKey, visit: &mut RowVisitor| self.store.scan(volume, at, from, until, visit);
        let mut own = OwnRows { read: &read, rows: VecDeque::new(), rest: Some(from.clone()) };
        // Visits the workflow's rows up to a row of the base, and then that one unless it is hidden.
        let mut advance = |under: Option<(&[u8], Row)>| {
            let mut is_hidden = false;
            while let Some((item, row)) = own.next_through(under.as_ref().map(|(item, _)| *item))? {
                is_hidden = under.as_ref().is_some_and(|(other, _)| **other == *item);
                if visit(&item, row)?.is_break() {
                    return Ok(Break(()));
                }
            }
            under.filter(|_| !is_hidden).map_or(Ok(Continue(())), |(item, row)| visit(item, row))
        };
        let mut flow = Continue(());
        self.store.scan(self.base, self.version, from, until, &mut |item, row| {
            flow = advance(Some((item, row)))?;
            Ok(flow)
        })?;
        if flow.is_continue() { advance(None).map(drop) } else { Ok(()) }
    }

    fn read_blob(&self, volume: VolumeId, span: Span) -> StoreResult<Bytes> {
        match span.blob {
            BlobId::Small { version, .. } if version <= self.version => {
                self.store.read_blob(self.base, span)
            }
            BlobId::Small { .. } => self.store.read_blob(volume, span),
            // A pack's id does not say whose it is.
            BlobId::Pack(_) => match self.store.read_blob(volume, span) {
                Err(StoreError::Damaged(_)) => self.store.read_blob(self.base, span),
                result => result,
            },
        }
    }

    fn expect_rows(&self, volume: VolumeId, at: Version, keys: &[RowKey]) {
        self.store.expect_rows(volume, at, keys);
        self.store.expect_rows(self.base, self.version, keys);
    }

    pass_on! {
        fn is_shared() -> bool;
        fn find_volume(name: &str) -> StoreResult<Option<VolumeRecord>>;
        fn volumes() -> StoreResult<Vec<VolumeRecord>>;
        fn create_volume(name: &str, history: u64, head: &Head, rows: Rows) -> StoreResult<VolumeRecord>;
        fn delete_volume(volume: &VolumeRecord) -> StoreResult<()>;
        fn head(volume: VolumeId) -> StoreResult<Head>;
        fn scan_versions(volume: VolumeId, visit: &mut VersionVisitor) -> StoreResult<()>;
        fn scan_log(volume: VolumeId, after: Version, last: Version, visit: &mut PageVisitor) -> StoreResult<()>;
        fn fate(volume: VolumeId, id: CommitId) -> StoreResult<Option<Fate>>;
        fn fact(volume: Option<VolumeId>, key: &[u8]) -> StoreResult<Option<Bytes>>;
        fn scan_facts(volume: Option<VolumeId>, prefix: &[u8], visit: &mut FactVisitor) -> StoreResult<()>;
        fn set_facts(facts: Facts) -> StoreResult<()>;
        fn stage_pack(id: PackId, data: &[u8]) -> StoreResult<()>;
        fn release_pack(id: PackId) -> StoreResult<()>;
        fn append(volume: VolumeId, next: &Head, group: Group, losses: u32) -> StoreResult<Appended>;
        fn remove_rows(volume: VolumeId, rows: &[(RowKey, Version)]) -> StoreResult<()>;
        fn remove_log(volume: VolumeId, last: Version) -> StoreResult<()>;
        fn remove_blobs(volume: VolumeId, last: Version, live: &LiveBlobs) -> StoreResult<()>;
        fn tidy() -> StoreResult<()>;
    }
}

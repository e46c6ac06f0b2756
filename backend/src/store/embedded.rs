//! The store in a local directory: a fjall database, and packs as files beside it, so that bulk
//! data is written once and never passes through the journal. `docs/format.md` has the layout.

mod closing;
mod directory;
mod heads;
mod hot_rows;
mod index;
mod journal;
mod keys;
mod packs;
mod removal;
mod runway;
mod space;
mod watermark;

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use faasfs_proto::Version;
use fjall::OwnedWriteBatch;

pub use directory::OpenError;

use super::*;
use closing::Closing;
use directory::Directory;
use hot_rows::HotRows;
use index::Index;
use packs::Packs;
use runway::Runway;
use space::Space;
use watermark::Watermark;

pub struct EmbeddedStore {
    index: Index,
    hot_rows: Mutex<HotRows>,
    packs: Packs,
    space: Space,
    writer: Mutex<Writer>,
    /// Since the index was last compacted.
    removed_bytes: AtomicU64,
    /// Last, so that it outlives the rest.
    closing: Closing,
}

struct Writer {
    /// How many batches the index has taken, over all volumes.
    batches: u64,
    watermark: Watermark,
    runway: Runway,
    /// Why nothing may be written any more.
    stopped: Option<String>,
}

impl EmbeddedStore {
    pub fn open(path: &Path) -> Result<EmbeddedStore, OpenError> {
        let directory = Directory::open(path, |data| {
            Index::create(data)?;
            Packs::create(data)?;
            Watermark::create(data)
        })?;
        Self::recover(directory).map_err(|error| OpenError::from_store(path, error))
    }

    fn recover(directory: Directory) -> StoreResult<EmbeddedStore> {
        let data = directory.data();
        let (watermark, acknowledged) = Watermark::open(&data)?;
        let packs = Packs::open(&data)?;
        let index = Index::open(&data, acknowledged)?;
        let [batches] = index.numbers("batch count", keys::BATCHES)?.unwrap_or_default();
        journal::check_count(batches, acknowledged)?;
        let writer = Mutex::new(Writer {
            batches,
            watermark,
            runway: Runway::new(index::folder(&data)),
            stopped: None,
        });
        let closing = Closing::new(directory);
        let store = EmbeddedStore {
            index,
            hot_rows: Mutex::default(),
            packs,
            space: Space::of(&data),
            writer,
            removed_bytes: 0.into(),
            closing,
        };
        for id in store.packs.staged()? {
            store.release_pack(id)?;
        }
        Ok(store)
    }

    fn writer(&self) -> StoreResult<MutexGuard<'_, Writer>> {
        let writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        match &writer.stopped {
            Some(cause) => Err(StoreError::Stopped(cause.clone())),
            None => Ok(writer),
        }
    }

    fn hot_rows(&self) -> MutexGuard<'_, HotRows> {
        self.hot_rows.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A failed sync may have dropped the dirty pages, so a later one that succeeds proves nothing.
    fn stop_on_failed_sync(&self, result: StoreResult<()>) -> StoreResult<()> {
        if let (Err(StoreError::Stopped(cause)), Ok(mut writer)) = (&result, self.writer()) {
            writer.stopped = Some(cause.clone());
        }
        result
    }

    fn write_durably(&self, writer: &mut Writer, mut batch: OwnedWriteBatch) -> StoreResult<()> {
        writer.batches += 1;
        batch.insert(&self.index.facts, keys::BATCHES, encode_numbers([writer.batches]));
        writer.runway.extend();
        // Set beforehand so that a panic stops the store too.
        writer.stopped = Some("a write was interrupted".into());
        if let Err(cause) = self.index.commit(batch) {
            writer.stopped = Some(cause.clone());
            return Err(StoreError::Stopped(cause));
        }
        writer.stopped = None;
        if let Err(error) = writer.watermark.raise(writer.batches) {
            tracing::warn!("{error}");
        }
        Ok(())
    }

    fn add_rows(&self, batch: &mut OwnedWriteBatch, volume: u64, at: Version, rows: &Rows) {
        for (key, value) in rows {
            let value = value.as_deref().unwrap_or_default();
            batch.insert(&self.index.rows, keys::row(volume, key, at), value);
        }
    }

    fn add_facts(&self, batch: &mut OwnedWriteBatch, volume: u64, facts: Facts) {
        for (key, value) in facts {
            match value {
                Some(value) => batch.insert(&self.index.facts, keys::fact(volume, &key), &*value),
                None => batch.remove(&self.index.facts, keys::fact(volume, &key)),
            }
        }
    }

    fn add_commit(&self, batch: &mut OwnedWriteBatch, volume: u64, commit: &mut StoredCommit) {
        let Index { log, blobs, facts, .. } = &self.index;
        let version = commit.version;
        self.add_rows(batch, volume, version, &commit.rows);
        for (number, page) in (0..).zip(commit.log_pages.drain(..)) {
            batch.insert(log, keys::numbered(volume, version, number), &*page);
        }
        for (number, blob) in (0..).zip(commit.small_blobs.drain(..)) {
            batch.insert(blobs, keys::numbered(volume, version, number), &*blob);
        }
        for &pack in &commit.packs {
            batch.insert(facts, keys::pack(pack), encode_numbers([volume, version.0]));
        }
        batch.insert(facts, keys::fate(volume, commit.id), encode_numbers([version.0]));
    }
}

fn volume_record(name: &[u8], value: &[u8]) -> StoreResult<VolumeRecord> {
    let [number, history] = decode_numbers("volume", value)?;
    let name = String::from_utf8_lossy(name).into();
    Ok(VolumeRecord { id: VolumeId { number, history }, name, ancestors: Vec::new() })
}

impl Store for EmbeddedStore {
    fn is_shared(&self) -> bool {
        false
    }

    fn find_volume(&self, name: &str) -> StoreResult<Option<VolumeRecord>> {
        let value = self.index.fact(&keys::volume(name))?;
        value.map(|value| volume_record(name.as_bytes(), &value)).transpose()
    }

    fn volumes(&self) -> StoreResult<Vec<VolumeRecord>> {
        let mut volumes = Vec::new();
        self.index.scan_prefix(&self.index.facts, keys::VOLUMES, |key, value| {
            volumes.push(volume_record(&key[keys::VOLUMES.len()..], &value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(volumes)
    }

    fn create_volume(
        &self,
        name: &str,
        history: u64,
        head: &Head,
        rows: Rows,
    ) -> StoreResult<VolumeRecord> {
        let mut writer = self.writer()?;
        if let Some(existing) = self.find_volume(name)? {
            return Ok(existing);
        }
        let (number, mut batch) = (writer.batches + 1, self.index.batch());
        batch.insert(&self.index.facts, keys::head(number), heads::encode(head));
        self.add_rows(&mut batch, number, head.version, &rows);
        // Last, since readers can see a batch arrive item by item.
        batch.insert(&self.index.facts, keys::volume(name), encode_numbers([number, history]));
        self.write_durably(&mut writer, batch)?;
        Ok(VolumeRecord {
            id: VolumeId { number, history },
            name: name.into(),
            ancestors: Vec::new(),
        })
    }

    fn delete_volume(&self, volume: &VolumeRecord) -> StoreResult<()> {
        let mut writer = self.writer()?;
        if self.find_volume(&volume.name)?.is_none_or(|found| found.id != volume.id) {
            return Ok(());
        }
        let (facts, mut batch) = (&self.index.facts, self.index.batch());
        batch.remove(facts, keys::volume(&volume.name));
        batch.remove(facts, keys::head(volume.id.number));
        batch.insert(facts, keys::deleted(volume.id.number), [1]);
        self.write_durably(&mut writer, batch)
    }

    fn head(&self, volume: VolumeId) -> StoreResult<Head> {
        heads::decode(&self.index.fact(&keys::head(volume.number))?.ok_or(StoreError::Superseded)?)
    }

    fn row(&self, volume: VolumeId, at: Version, key: &RowKey) -> StoreResult<Option<Row>> {
        let hot = self.hot_rows().get(volume.number, at, key);
        hot.map_or_else(|| self.index.row(volume.number, at, key), |row| Ok(Some(row)))
    }

    fn scan(
        &self,
        volume: VolumeId,
        at: Version,
        from: &RowKey,
        until: Option<&[u8]>,
        visit: &mut RowVisitor,
    ) -> StoreResult<()> {
        self.index.scan(volume.number, at, from, until, visit)
    }

    fn scan_versions(&self, volume: VolumeId, visit: &mut VersionVisitor) -> StoreResult<()> {
        self.index.scan_prefix(&self.index.rows, &volume.number.to_be_bytes(), |key, value| {
            let (key, version) = keys::parse_row(key)?;
            visit(key, index::row_of(version, value))
        })
    }

    fn scan_log(
        &self,
        volume: VolumeId,
        after: Version,
        last: Version,
        visit: &mut PageVisitor,
    ) -> StoreResult<()> {
        let past = |version: Version| keys::numbered(volume.number, Version(version.0 + 1), 0);
        for guard in self.index.log.range(past(after)..past(last.max(after))) {
            let (key, page) = guard.into_inner().map_err(|error| self.index.error(error))?;
            let [_, version, _] = decode_numbers("log key", &key)?;
            if visit(Version(version), &page)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn fate(&self, volume: VolumeId, id: CommitId) -> StoreResult<Option<Fate>> {
        Ok(self.index.numbers("commit id", &keys::fate(volume.number, id))?.map(
            |fate| match fate {
                [0] => Fate::Barred,
                [version] => Fate::Committed(Version(version)),
            },
        ))
    }

    fn read_blob(&self, volume: VolumeId, span: Span) -> StoreResult<Bytes> {
        match span.blob {
            BlobId::Pack(id) => self.packs.read(id, span.range()),
            BlobId::Small { version, index } => {
                let blob =
                    self.index.blobs.get(keys::numbered(volume.number, version, index.into()));
                let blob = blob.map_err(|error| self.index.error(error))?;
                span.cut_from(blob.map(Bytes::from_owner).as_ref())
            }
        }
    }

    fn fact(&self, volume: Option<VolumeId>, key: &[u8]) -> StoreResult<Option<Bytes>> {
        let key = keys::fact(volume.map_or(0, |volume| volume.number), key);
        Ok(self.index.fact(&key)?.map(Bytes::from_owner))
    }

    fn scan_facts(
        &self,
        volume: Option<VolumeId>,
        prefix: &[u8],
        visit: &mut FactVisitor,
    ) -> StoreResult<()> {
        let whole_prefix = keys::fact(volume.map_or(0, |volume| volume.number), prefix);
        let own = whole_prefix.len() - prefix.len();
        self.index
            .scan_prefix(&self.index.facts, &whole_prefix, |key, value| visit(&key[own..], &value))
    }

    fn set_facts(&self, facts: Facts) -> StoreResult<()> {
        let mut batch = self.index.batch();
        self.add_facts(&mut batch, 0, facts);
        self.write_durably(&mut *self.writer()?, batch)
    }

    fn stage_pack(&self, id: PackId, data: &[u8]) -> StoreResult<()> {
        self.space.admit_pack(data.len())?;
        self.stop_on_failed_sync(self.packs.stage(id, data))
    }

    fn release_pack(&self, id: PackId) -> StoreResult<()> {
        // Once stopped, only the next recovery can tell whether the pack's commit happened.
        drop(self.writer()?);
        match self.index.numbers::<2>("pack", &keys::pack(id))? {
            Some(_) => self.packs.keep(id),
            None => self.packs.discard(id),
        }
    }

    fn append(
        &self,
        volume: VolumeId,
        next: &Head,
        mut group: Group,
        _: u32,
    ) -> StoreResult<Appended> {
        // Before any sync, which may be the one that failed.
        drop(self.writer()?);
        self.space.admit_group(&group)?;
        if group.commits.iter().any(|commit| !commit.packs.is_empty()) {
            self.stop_on_failed_sync(self.packs.sync_names())?;
        }
        let (facts, number, mut batch) = (&self.index.facts, volume.number, self.index.batch());
        for commit in &mut group.commits {
            self.add_commit(&mut batch, number, commit);
        }
        for id in group.barred {
            batch.insert(facts, keys::fate(number, id), encode_numbers([0]));
        }
        self.add_facts(&mut batch, number, group.facts);
        batch.insert(facts, keys::head(number), heads::encode(next));
        let mut writer = self.writer()?;
        if self.head(volume)?.appends + 1 != next.appends {
            return Ok(Appended::HeadMoved);
        }
        for StoredCommit { version, rows, .. } in group.commits {
            for (key, value) in rows {
                self.hot_rows().insert(number, key, Row { version, value });
            }
        }
        self.write_durably(&mut writer, batch)?;
        Ok(Appended::Durable)
    }

    fn remove_rows(&self, volume: VolumeId, rows: &[(RowKey, Version)]) -> StoreResult<()> {
        rows.iter().for_each(|(key, version)| self.hot_rows().remove(volume.number, key, *version));
        self.remove_row_versions(volume.number, rows)
    }

    fn remove_log(&self, volume: VolumeId, last: Version) -> StoreResult<()> {
        self.remove_commits(volume.number, last)
    }

    fn remove_blobs(&self, volume: VolumeId, last: Version, live: &LiveBlobs) -> StoreResult<()> {
        self.remove_data(volume.number, last, live)
    }

    fn tidy(&self) -> StoreResult<()> {
        drop(self.writer()?);
        self.purge_deleted_volumes()?;
        self.compact_if_worthwhile()
    }
}

/// Classifies the failure of `action` on a file that the store should have.
fn file_error(action: &str, path: &Path, error: std::io::Error) -> StoreError {
    use std::io::ErrorKind::{NotFound, QuotaExceeded, StorageFull, UnexpectedEof};
    let message = format!("cannot {action} {path:?}: {error}");
    match error.kind() {
        NotFound | UnexpectedEof => StoreError::Damaged(message),
        StorageFull | QuotaExceeded => StoreError::Full(message),
        _ => StoreError::Io(message),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    fn empty() -> impl Fn() -> Arc<dyn Store> {
        let folder = tempfile::tempdir().unwrap();
        move || Arc::new(EmbeddedStore::open(folder.path()).unwrap())
    }

    faasfs_store::conformance_tests!(empty);

    #[test]
    fn a_failed_sync_stops_writes_and_leaves_packs_to_recovery() {
        let dir = tempfile::tempdir().unwrap();
        let staged = || std::fs::read_dir(dir.path().join("data/staged")).unwrap().count();
        let store = EmbeddedStore::open(dir.path()).unwrap();
        let volume = store.create_volume("v", 1, &Head::default(), Rows::new()).unwrap().id;
        store.stage_pack(PackId(7), b"in doubt").unwrap();

        store.stop_on_failed_sync(Err(StoreError::Stopped("EIO".into()))).unwrap_err();
        let append =
            store.append(volume, &Head { appends: 1, ..Head::default() }, Group::default(), 0);
        assert!(matches!(append, Err(StoreError::Stopped(cause)) if cause == "EIO"));
        store.release_pack(PackId(7)).unwrap_err();
        assert_eq!(staged(), 1);

        drop(store);
        EmbeddedStore::open(dir.path()).unwrap();
        assert_eq!(staged(), 0);
    }
}

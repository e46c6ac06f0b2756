//! The store's state, and which module answers each of its calls.

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock};

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{
    Appended, CommitId, FactVisitor, Facts, Fate, Group, Head, LiveBlobs, PackId, PageVisitor, Row,
    RowKey, RowVisitor, Rows, Span, Store, StoreError, StoreResult, VersionVisitor, VolumeId,
    VolumeRecord, random,
};

use crate::blobs::BlobCache;
use crate::bucket::{self, Bucket};
use crate::cache::RowCache;
use crate::config::Config;
use crate::failure::cause_of;
use crate::packs::Staged;
use crate::pool::Pool;
use crate::sql::{Argument, number_and_history};
use crate::{
    OpenError, Options, append, blobs, facts, lock, log, packs, removal, rows, schema, volumes,
};

pub struct PostgresStore {
    pub pool: Pool,
    pub options: Options,
    /// Random. It names this backend in a reservation.
    pub backend: i64,
    pub bucket: OnceLock<Bucket>,
    pub rows: Mutex<RowCache>,
    pub blobs: BlobCache,
    pub staged: Staged,
    /// For each volume whose head this backend is losing the race for, when it last tried.
    pub last_attempts: Mutex<HashMap<u64, append::Attempt>>,
}

impl PostgresStore {
    pub fn open(url: &str, blobs: Option<&str>, options: Options) -> Result<Self, OpenError> {
        let config = Config::new(url, &options.environment).map_err(OpenError::Settings)?;
        // A mistyped one may have keys in it, so it is not shown.
        let invalid = |cause| OpenError::Blobs { url: "S3".into(), cause };
        let blobs = blobs.map(bucket::normalize).transpose().map_err(invalid)?;
        let failed = |error| OpenError::Schema(cause_of(error));
        let pool = Pool::connect(config, options.patience).map_err(OpenError::Connect)?;
        schema::migrate(&pool)?;
        let settings = schema::settings(&pool).map_err(failed)?;
        let store = PostgresStore {
            pool,
            options,
            backend: i64::from_be_bytes(random().map_err(failed)?),
            bucket: OnceLock::new(),
            rows: Mutex::new(RowCache::new()),
            blobs: BlobCache::new(),
            staged: Staged::default(),
            last_attempts: Mutex::default(),
        };
        if let Some(url) = blobs.or(settings.blobs.clone()) {
            (store.open_bucket(&url, settings))
                .map_err(|error| OpenError::Blobs { url, cause: cause_of(error) })?;
        }
        Ok(store)
    }

    /// A URL is stored only once it has been seen to work.
    fn open_bucket(&self, url: &str, settings: schema::Settings) -> StoreResult<&Bucket> {
        let bucket = Bucket::new(url, &self.options).map_err(StoreError::Io)?;
        let stored = match settings.blobs {
            Some(stored) => stored,
            None => {
                bucket.mark(&settings.store_id)?;
                bucket.check_mark(&settings.store_id)?;
                schema::remember_blobs(&self.pool, url)?
            }
        };
        if stored != url {
            return Err(StoreError::Io(format!("this database keeps its blobs in {stored}")));
        }
        bucket.check_mark(&settings.store_id)?;
        Ok(self.bucket.get_or_init(|| bucket))
    }

    /// Another backend may have given the store its bucket since this one started.
    pub fn required_bucket(&self) -> StoreResult<&Bucket> {
        if let Some(bucket) = self.bucket.get() {
            return Ok(bucket);
        }
        let settings = schema::settings(&self.pool)?;
        match settings.blobs.clone() {
            Some(url) => self.open_bucket(&url, settings),
            None => Err(StoreError::Damaged("a pack is in a bucket, but none is set".into())),
        }
    }

    /// Calls a function whose first arguments are a volume's number and history.
    pub fn call(
        &self,
        function: &str,
        volume: VolumeId,
        arguments: &[&dyn Argument],
    ) -> StoreResult<Vec<tokio_postgres::Row>> {
        let (number, history) = number_and_history(volume);
        let arguments = [&[&number as &dyn Argument, &history], arguments].concat();
        self.noting_superseded(volume, self.pool.call(function, &arguments))
    }

    pub fn noting_superseded<T>(&self, volume: VolumeId, result: StoreResult<T>) -> StoreResult<T> {
        if let Err(StoreError::Superseded) = result {
            lock(&self.rows).forget_volume(volume);
        }
        result
    }
}

impl Store for PostgresStore {
    fn is_shared(&self) -> bool {
        true
    }

    fn find_volume(&self, name: &str) -> StoreResult<Option<VolumeRecord>> {
        volumes::find(self, name)
    }

    fn volumes(&self) -> StoreResult<Vec<VolumeRecord>> {
        volumes::list(self)
    }

    fn create_volume(
        &self,
        name: &str,
        history: u64,
        head: &Head,
        rows: Rows,
    ) -> StoreResult<VolumeRecord> {
        volumes::create(self, name, history, head, &rows)
    }

    fn delete_volume(&self, volume: &VolumeRecord) -> StoreResult<()> {
        volumes::delete(self, volume.id)
    }

    fn head(&self, volume: VolumeId) -> StoreResult<Head> {
        volumes::head(self, volume)
    }

    fn row(&self, volume: VolumeId, at: Version, key: &RowKey) -> StoreResult<Option<Row>> {
        rows::find(self, volume, at, key)
    }

    fn scan(
        &self,
        volume: VolumeId,
        at: Version,
        from: &RowKey,
        until: Option<&[u8]>,
        visit: &mut RowVisitor,
    ) -> StoreResult<()> {
        rows::scan(self, volume, at, from, until, visit)
    }

    fn scan_versions(&self, volume: VolumeId, visit: &mut VersionVisitor) -> StoreResult<()> {
        rows::scan_versions(self, volume, visit)
    }

    fn scan_log(
        &self,
        volume: VolumeId,
        after: Version,
        last: Version,
        visit: &mut PageVisitor,
    ) -> StoreResult<()> {
        log::scan(self, volume, after, last, visit)
    }

    fn fate(&self, volume: VolumeId, id: CommitId) -> StoreResult<Option<Fate>> {
        log::fate(self, volume, id)
    }

    fn read_blob(&self, volume: VolumeId, span: Span) -> StoreResult<Bytes> {
        blobs::read(self, volume, span)
    }

    fn expect_rows(&self, volume: VolumeId, at: Version, keys: &[RowKey]) {
        rows::expect(self, volume, at, keys);
    }

    fn expect_blobs(&self, volume: VolumeId, spans: &[Span]) {
        blobs::expect(self, volume, spans);
    }

    fn forget_cached(&self) {
        lock(&self.rows).clear();
        self.blobs.clear();
    }

    fn fact(&self, volume: Option<VolumeId>, key: &[u8]) -> StoreResult<Option<Bytes>> {
        facts::find(self, volume, key)
    }

    fn scan_facts(
        &self,
        volume: Option<VolumeId>,
        prefix: &[u8],
        visit: &mut FactVisitor,
    ) -> StoreResult<()> {
        facts::scan(self, volume, prefix, visit)
    }

    fn set_facts(&self, facts: Facts) -> StoreResult<()> {
        facts::set(self, &facts)
    }

    fn stage_pack(&self, id: PackId, data: &[u8]) -> StoreResult<()> {
        packs::stage(self, id, data)
    }

    fn release_pack(&self, id: PackId) -> StoreResult<()> {
        packs::release(self, id);
        Ok(())
    }

    fn append(
        &self,
        volume: VolumeId,
        next: &Head,
        group: Group,
        losses: u32,
    ) -> StoreResult<Appended> {
        append::append(self, volume, next, group, losses)
    }

    fn remove_rows(&self, volume: VolumeId, rows: &[(RowKey, Version)]) -> StoreResult<()> {
        removal::rows(self, volume, rows)
    }

    fn remove_log(&self, volume: VolumeId, last: Version) -> StoreResult<()> {
        removal::log(self, volume, last)
    }

    fn remove_blobs(&self, volume: VolumeId, last: Version, live: &LiveBlobs) -> StoreResult<()> {
        removal::small_blobs(self, volume, last, live)?;
        removal::packs(self, volume, last, live)
    }

    fn tidy(&self) -> StoreResult<()> {
        removal::tidy(self)
    }
}

//! The fjall database: its keyspaces, its tuning, and reads of versioned rows.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use faasfs_proto::Version;
use fjall::config::FilterPolicy;
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    OwnedWriteBatch, PersistMode, Slice,
};

use super::journal::Journals;
use super::{file_error, keys};
use crate::store::{Row, RowKey, RowVisitor, StoreError, StoreResult, Visit, decode_numbers};

const FOLDER: &str = "index";
const KEYSPACES: usize = 4;
const CACHE_BYTES: u64 = 64 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall allows. Journals are read in full at every start.
const JOURNAL_BYTES: u64 = 64 << 20;
/// Well under the usual limit of 1,024 descriptors, which connections need too.
const CACHED_FILES: usize = 256;
/// A seek costs about as much as stepping over this many rows.
const STEPS_PER_SEEK: usize = 8;
/// Closing gives up on saving tables after this long. The journal has everything.
const FLUSH_WAIT: Duration = Duration::from_secs(5);
const FLUSH_POLL: Duration = Duration::from_millis(1);

pub fn folder(data: &Path) -> PathBuf {
    data.join(FOLDER)
}

pub struct Index {
    /// Inodes, entries and chunks. An empty value marks a removal.
    pub rows: Keyspace,
    pub log: Keyspace,
    pub blobs: Keyspace,
    /// Volumes, heads, commit ids, packs, and the facts of the backend.
    pub facts: Keyspace,
    database: Database,
    path: PathBuf,
}

impl Index {
    pub fn create(data: &Path) -> StoreResult<()> {
        Index::start(folder(data), true).map(drop)
    }

    /// fjall deletes what looks unfinished and makes anew what it does not find, so it is only
    /// let loose on a folder that has all of its parts.
    pub fn open(data: &Path, acknowledged: u64) -> StoreResult<Index> {
        let path = folder(data);
        let journals = Journals::find(&path)?;
        // Keyspace 0 is fjall's own.
        let manifests = (0..=KEYSPACES).map(|id| path.join(format!("keyspaces/{id}/current")));
        for part in manifests.chain([path.join("version")]) {
            std::fs::metadata(&part).map_err(|error| file_error("find", &part, error))?;
        }
        journals.check(data, acknowledged)?;
        Index::start(path, false)
    }

    fn start(path: PathBuf, is_new: bool) -> StoreResult<Index> {
        let plain = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        // Filters only help point reads.
        let scanned = || plain().filter_policy(FilterPolicy::disabled());
        let separated = || {
            // By default only the oldest quarter of the files that are mostly garbage is rewritten.
            let options =
                KvSeparationOptions::default().compression(CompressionType::None).age_cutoff(1.0);
            plain().with_kv_separation(Some(options))
        };
        let open = || {
            let database = Database::builder(&path)
                .cache_size(CACHE_BYTES)
                .max_journaling_size(JOURNAL_BYTES)
                .max_cached_files(Some(CACHED_FILES))
                .journal_compression(CompressionType::None)
                .open()?;
            if !is_new && database.keyspace_count() < KEYSPACES {
                return Err(fjall::Error::Unrecoverable);
            }
            Ok(Index {
                rows: database.keyspace("rows", scanned)?,
                log: database.keyspace("log", scanned)?,
                blobs: database.keyspace("blobs", separated)?,
                facts: database.keyspace("facts", plain)?,
                database,
                path: path.clone(),
            })
        };
        open().map_err(|error| classify(&path, error))
    }

    /// Saves as tables all that was only in memory and the journal when it was called.
    pub fn flush(&self) -> StoreResult<()> {
        let keyspaces = self.keyspaces();
        for keyspace in keyspaces {
            keyspace.rotate_memtable().map_err(|error| self.error(error))?;
        }
        // fjall's own wait never ends if a flush fails.
        let deadline = Instant::now() + FLUSH_WAIT;
        loop {
            let is_done = keyspaces.iter().all(|keyspace| keyspace.sealed_memtable_count() == 0);
            self.database.persist(PersistMode::Buffer).map_err(|error| self.error(error))?;
            if is_done {
                return Ok(());
            }
            if Instant::now() >= deadline {
                return Err(StoreError::Io(format!("saving {:?} takes too long", self.path)));
            }
            std::thread::sleep(FLUSH_POLL);
        }
    }

    pub fn error(&self, error: fjall::Error) -> StoreError {
        classify(&self.path, error)
    }

    pub fn batch(&self) -> OwnedWriteBatch {
        self.database.batch().durability(Some(PersistMode::SyncData))
    }

    /// Readers see the batch only once it is synced. An error is the cause, in words.
    pub fn commit(&self, batch: OwnedWriteBatch) -> Result<(), String> {
        batch.commit().map_err(|error| match (io_cause(&error), &self.path) {
            (Some(cause), path) => format!("cannot write to {path:?}: {cause}"),
            (None, path) => format!("cannot write to {path:?}: {error:?}"),
        })
    }

    pub fn scan_prefix(
        &self,
        keyspace: &Keyspace,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8], Slice) -> Visit,
    ) -> StoreResult<()> {
        for guard in keyspace.prefix(prefix) {
            let (key, value) = guard.into_inner().map_err(|error| self.error(error))?;
            if visit(&key, value)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    pub fn keyspaces(&self) -> [&Keyspace; KEYSPACES] {
        [&self.rows, &self.log, &self.blobs, &self.facts]
    }

    pub fn fact(&self, key: &[u8]) -> StoreResult<Option<Slice>> {
        self.facts.get(key).map_err(|error| self.error(error))
    }

    /// A fact whose value is `N` numbers.
    pub fn numbers<const N: usize>(&self, what: &str, key: &[u8]) -> StoreResult<Option<[u64; N]>> {
        self.fact(key)?.map(|value| decode_numbers(what, &value)).transpose()
    }

    pub fn row(&self, volume: u64, at: Version, key: &RowKey) -> StoreResult<Option<Row>> {
        let versions = keys::row(volume, key, at)..=keys::row(volume, key, Version(0));
        let Some(guard) = self.rows.range(versions).next() else { return Ok(None) };
        let (key, value) = guard.into_inner().map_err(|error| self.error(error))?;
        let (_, version) = keys::split_row(&key)?;
        Ok(Some(row_of(version, value)))
    }

    /// Steps over a few unwanted versions of an item and seeks past more, so that an item's
    /// history does not add to the cost.
    pub fn scan(
        &self,
        volume: u64,
        at: Version,
        from: &RowKey,
        until: Option<&[u8]>,
        visit: &mut RowVisitor,
    ) -> StoreResult<()> {
        let prefix = keys::row_prefix(volume, from);
        let end = until.map_or_else(|| keys::past_prefix(&prefix), |item| [&prefix, item].concat());
        let mut start = keys::item_at(&prefix, &from.item, at);
        let mut settled: Option<Slice> = None;
        'seek: while start < end {
            let mut steps = 0;
            for guard in self.rows.range(start.as_slice()..end.as_slice()) {
                let (key, value) = guard.into_inner().map_err(|error| self.error(error))?;
                let (item, version) = keys::split_row(&key)?;
                let is_settled = settled.as_deref() == Some(item);
                if !is_settled && version <= at {
                    if visit(item, row_of(version, value))?.is_break() {
                        return Ok(());
                    }
                    settled = Some(item.into());
                    steps = 0;
                } else if steps < STEPS_PER_SEEK {
                    steps += 1;
                } else {
                    start = match is_settled {
                        true => keys::past_item(&prefix, item),
                        false => keys::item_at(&prefix, item, at),
                    };
                    continue 'seek;
                }
            }
            break;
        }
        Ok(())
    }
}

pub fn row_of(version: Version, value: Slice) -> Row {
    Row { version, value: (!value.is_empty()).then(|| Bytes::from_owner(value)) }
}

fn io_cause(error: &fjall::Error) -> Option<&std::io::Error> {
    std::iter::successors(error.source(), |&cause| cause.source())
        .find_map(|cause| cause.downcast_ref())
}

fn classify(path: &Path, error: fjall::Error) -> StoreError {
    match (io_cause(&error), &error) {
        (Some(cause), _) => {
            file_error("use", path, std::io::Error::new(cause.kind(), cause.to_string()))
        }
        (None, fjall::Error::Locked) => StoreError::Io(format!("{path:?} is in use")),
        (None, fjall::Error::Poisoned) => {
            StoreError::Stopped(format!("an earlier write to {path:?} failed"))
        }
        (None, _) => StoreError::Damaged(format!("{error:?} in {path:?}")),
    }
}

//! What a backend remembers of the rows and the log.
//!
//! A volume's `Newest` entries hold through the version of the newest head that has been seen. That
//! moves on only together with every row written in between, or else into a new epoch, which no old
//! entry is part of.

use std::collections::{BTreeMap, HashMap};
use std::hash::RandomState;
use std::time::Instant;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{Head, Row, RowKey, VolumeId};
use quick_cache::unsync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

const ROW_CACHE_BYTES: u64 = 64 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 192;
/// How much of each volume's log is kept, of what came with its heads.
const MAX_LOG_BYTES: usize = 64 << 10;
/// Another backend may delete a volume unseen, so they cannot all be kept.
const MAX_VOLUMES: usize = 4096;

pub struct RowCache {
    volumes: HashMap<VolumeId, Volume>,
    entries: Cache<Key, Entry, Weight, RandomState>,
    epochs: u64,
}

struct Volume {
    head: Head,
    epoch: u64,
    last_used: Instant,
    log: BTreeMap<Version, Vec<Bytes>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Newest {
        epoch: u64,
        key: RowKey,
    },
    /// An answer that had been superseded by the time that it came.
    At {
        volume: VolumeId,
        at: Version,
        key: RowKey,
    },
}

struct Entry {
    row: Option<Row>,
    /// The oldest version that it is the answer for.
    since: Version,
}

#[derive(Clone)]
struct Weight;

impl Weighter<Key, Entry> for Weight {
    fn weight(&self, (Key::Newest { key, .. } | Key::At { key, .. }): &Key, entry: &Entry) -> u64 {
        let value = entry.row.as_ref().and_then(|row| row.value.as_ref());
        (ENTRY_OVERHEAD_BYTES + key.item.len() + value.map_or(0, Bytes::len)) as u64
    }
}

/// Every row written after a version, oldest first.
pub struct Changes {
    pub after: Version,
    pub rows: Vec<Change>,
}

pub struct Change {
    pub key: RowKey,
    pub version: Version,
    /// Absent: it was too large to bring along.
    pub row: Option<Row>,
}

/// A fifth of it is left to entries that are yet to be read, such as those fetched ahead.
pub fn options(bytes: u64, typical_bytes: u64) -> quick_cache::Options {
    OptionsBuilder::new()
        .weight_capacity(bytes)
        .estimated_items_capacity((bytes / typical_bytes) as usize)
        .hot_allocation(0.8)
        .shards(1)
        .build()
        .expect("both capacities are set")
}

impl RowCache {
    pub fn new() -> RowCache {
        let (options, hasher) = (options(ROW_CACHE_BYTES, 512), RandomState::new());
        let entries = Cache::with_options(options, Weight, hasher, DefaultLifecycle::default());
        RowCache { volumes: HashMap::new(), entries, epochs: 0 }
    }

    pub fn version(&self, volume: VolumeId) -> Option<Version> {
        self.volumes.get(&volume).map(|known| known.head.version)
    }

    /// Absent: the database has to be asked.
    pub fn row(&self, volume: VolumeId, at: Version, key: &RowKey) -> Option<Option<Row>> {
        let Volume { head, epoch, .. } = self.volumes.get(&volume).filter(|it| it.head.has(at))?;
        let newest = self.entries.get(&Key::Newest { epoch: *epoch, key: key.clone() });
        let entry = match newest {
            Some(entry) if entry.since <= at && at <= head.version => entry,
            _ => self.entries.get(&Key::At { volume, at, key: key.clone() })?,
        };
        Some(entry.row.clone())
    }

    /// `row` is what the database has for `key` from `at` to `through`.
    pub fn learn(
        &mut self,
        volume: VolumeId,
        (at, through): (Version, Version),
        key: &RowKey,
        row: Option<Row>,
    ) {
        let Some(Volume { head, epoch, .. }) = self.volumes.get(&volume) else { return };
        // Before `at`, an absent key may have had rows that have been collected.
        let since = row.as_ref().map_or(at, |row| row.version);
        let key = if (at..=through).contains(&head.version) {
            Key::Newest { epoch: *epoch, key: owned(key) }
        } else {
            Key::At { volume, at, key: owned(key) }
        };
        self.entries.insert(key, Entry { row, since });
    }

    /// Moves on to `head`, unless a newer one has been seen.
    pub fn advance(&mut self, volume: VolumeId, head: &Head, changes: Option<Changes>) {
        let head = Head { state: Bytes::new(), ..head.clone() };
        let Some(known) = self.volumes.get_mut(&volume) else { return self.add(volume, head) };
        known.last_used = Instant::now();
        if known.head.appends >= head.appends {
            return;
        }
        let before = std::mem::replace(&mut known.head, head).version;
        match changes {
            _ if before == known.head.version => {}
            Some(Changes { after, rows }) if after <= before => {
                for Change { key, version, row } in
                    rows.into_iter().filter(|it| it.version > before)
                {
                    let key = Key::Newest { epoch: known.epoch, key: owned(&key) };
                    self.entries.remove(&key);
                    if row.is_some() {
                        self.entries.insert(key, Entry { row, since: version });
                    }
                }
            }
            _ => {
                self.epochs += 1;
                known.epoch = self.epochs;
            }
        }
    }

    /// `pages` has all the pages of each of its versions.
    pub fn learn_log(&mut self, volume: VolumeId, pages: BTreeMap<Version, Vec<Bytes>>) {
        if let Some(Volume { log, .. }) = self.volumes.get_mut(&volume) {
            log.extend(pages);
            let weight = |pages: &Vec<Bytes>| -> usize {
                pages.iter().map(|page| ENTRY_OVERHEAD_BYTES + page.len()).sum()
            };
            let mut bytes: usize = log.values().map(weight).sum();
            while bytes > MAX_LOG_BYTES
                && let Some((_, oldest)) = log.pop_first()
            {
                bytes -= weight(&oldest);
            }
        }
    }

    /// The pages of the versions in `(after, last]`, which is not empty, if all are here.
    pub fn log(
        &self,
        volume: VolumeId,
        after: Version,
        last: Version,
    ) -> Option<Vec<(Version, Vec<Bytes>)>> {
        let known = self.volumes.get(&volume).filter(|known| after >= known.head.horizon)?;
        let found = known.log.range(Version(after.0 + 1)..=last);
        (found.clone().count() as u64 == last.0 - after.0)
            .then(|| found.map(|(version, pages)| (*version, pages.clone())).collect())
    }

    fn add(&mut self, volume: VolumeId, head: Head) {
        if self.volumes.len() >= MAX_VOLUMES
            && let Some((&idlest, _)) = self.volumes.iter().min_by_key(|(_, it)| it.last_used)
        {
            self.volumes.remove(&idlest);
        }
        self.epochs += 1;
        let (epoch, last_used) = (self.epochs, Instant::now());
        self.volumes.insert(volume, Volume { head, epoch, last_used, log: BTreeMap::new() });
    }

    pub fn forget_log(&mut self, volume: VolumeId) {
        if let Some(known) = self.volumes.get_mut(&volume) {
            known.log.clear();
        }
    }

    pub fn forget_row(&mut self, volume: VolumeId, key: &RowKey, version: Version) {
        if let Some(&Volume { epoch, .. }) = self.volumes.get(&volume) {
            let is_it = |entry: &Entry| entry.row.as_ref().is_some_and(|it| it.version == version);
            self.entries.remove_if(&Key::Newest { epoch, key: key.clone() }, is_it);
        }
    }

    pub fn forget_volume(&mut self, volume: VolumeId) {
        self.volumes.remove(&volume);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.volumes.values_mut().for_each(|known| known.log.clear());
    }
}

/// A caller's key may be a slice of a large message, which the cache must not keep alive.
fn owned(key: &RowKey) -> RowKey {
    RowKey { item: Bytes::copy_from_slice(&key.item), ..*key }
}

#[cfg(test)]
mod tests {
    use faasfs_store::conformance::fixture::inode;

    use super::*;

    const VOLUME: VolumeId = VolumeId { number: 1, history: 1 };

    fn head(version: u64) -> Head {
        Head { version: Version(version), appends: version, ..Head::default() }
    }

    fn row(version: u64) -> Option<Row> {
        Some(Row { version: Version(version), value: Some("row".into()) })
    }

    fn changes(after: u64, versions: &[u64]) -> Option<Changes> {
        let change = |&at: &u64| Change { key: inode(1), version: Version(at), row: row(at) };
        Some(Changes { after: Version(after), rows: versions.iter().map(change).collect() })
    }

    #[test]
    fn replies_that_arrive_late_make_nothing_stale() {
        let mut cache = RowCache::new();
        cache.advance(VOLUME, &head(1), None);
        cache.advance(VOLUME, &head(3), changes(1, &[2, 3]));
        cache.learn(VOLUME, (Version(1), Version(1)), &inode(1), row(1));
        cache.advance(VOLUME, &head(2), changes(1, &[2]));
        cache.advance(VOLUME, &head(4), changes(1, &[2, 3]));
        let found = [1, 2, 3, 4, 5].map(|at| cache.row(VOLUME, Version(at), &inode(1)));
        assert_eq!(found, [Some(row(1)), None, Some(row(3)), Some(row(3)), None]);

        cache.advance(VOLUME, &head(6), changes(5, &[]));
        assert_eq!(cache.row(VOLUME, Version(6), &inode(1)), None, "version 5 went unseen");
    }

    #[test]
    fn volumes_and_their_logs_are_bounded() {
        let mut cache = RowCache::new();
        for number in (1..=MAX_VOLUMES as u64 + 10).rev() {
            cache.advance(VolumeId { number, history: 1 }, &head(100), None);
        }
        assert_eq!(cache.volumes.len(), MAX_VOLUMES);
        let pages = (1..=100).map(|at| (Version(at), vec![Bytes::from(vec![0; 4096])]));
        cache.learn_log(VOLUME, pages.collect());
        assert!(cache.log(VOLUME, Version(0), Version(100)).is_none());
        assert_eq!(cache.log(VOLUME, Version(90), Version(100)).unwrap().len(), 10);
    }
}

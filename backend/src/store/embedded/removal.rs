//! Removing what has been collected or deleted, and giving its space back.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering::Relaxed;

use faasfs_proto::Version;
use fjall::{Keyspace, Slice};

use super::{EmbeddedStore, keys};
use crate::store::{LiveBlobs, PackId, RowKey, StoreResult, decode_numbers};

const KEYS_PER_BATCH: usize = 4096;
/// Less than this is left for fjall's own compactions to find.
const MIN_COMPACTED_BYTES: u64 = 8 << 20;
/// About what a row takes.
const ROW_BYTES: u64 = 128;

/// What to do with a key that a removal comes to.
enum Choice {
    Keep,
    Remove,
    Stop,
}

impl Choice {
    fn remove_if(is_garbage: bool) -> Choice {
        if is_garbage { Choice::Remove } else { Choice::Keep }
    }
}

impl EmbeddedStore {
    fn remove_keys(&self, keyspace: &Keyspace, keys: &mut Vec<Vec<u8>>) -> StoreResult<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let mut batch = self.index.batch();
        keys.drain(..).for_each(|key| batch.remove(keyspace, key));
        self.write_durably(&mut *self.writer()?, batch)
    }

    fn remove_where(
        &self,
        keyspace: &Keyspace,
        prefix: &[u8],
        mut choose: impl FnMut(&[u8], &Slice) -> StoreResult<Choice>,
    ) -> StoreResult<()> {
        let mut keys = Vec::new();
        self.index.scan_prefix(keyspace, prefix, |key, value| {
            match choose(key, &value)? {
                Choice::Stop => return Ok(Break(())),
                Choice::Keep => {}
                Choice::Remove => {
                    self.removed_bytes.fetch_add((key.len() + value.len()) as u64, Relaxed);
                    keys.push(key.to_vec());
                }
            }
            if keys.len() == KEYS_PER_BATCH {
                self.remove_keys(keyspace, &mut keys)?;
            }
            Ok(Continue(()))
        })?;
        self.remove_keys(keyspace, &mut keys)
    }

    pub(super) fn remove_row_versions(
        &self,
        volume: u64,
        rows: &[(RowKey, Version)],
    ) -> StoreResult<()> {
        self.removed_bytes.fetch_add(rows.len() as u64 * ROW_BYTES, Relaxed);
        let mut keys = rows.iter().map(|(key, version)| keys::row(volume, key, *version)).collect();
        self.remove_keys(&self.index.rows, &mut keys)
    }

    pub(super) fn remove_commits(&self, volume: u64, last: Version) -> StoreResult<()> {
        self.remove_where(&self.index.log, &volume.to_be_bytes(), |key, _| {
            let [_, version, _] = decode_numbers("log key", key)?;
            Ok(if version <= last.0 { Choice::Remove } else { Choice::Stop })
        })?;
        self.remove_where(&self.index.facts, &keys::fates(volume), |_, fate| {
            // Zero is a barred id, which stays.
            let [version] = decode_numbers("commit id", fate)?;
            Ok(Choice::remove_if((1..=last.0).contains(&version)))
        })
    }

    pub(super) fn remove_data(
        &self,
        volume: u64,
        last: Version,
        live: &LiveBlobs,
    ) -> StoreResult<()> {
        self.remove_where(&self.index.blobs, &volume.to_be_bytes(), |key, _| {
            let [_, version, index] = decode_numbers("blob key", key)?;
            let is_live = live.small.contains(&(Version(version), index as u32));
            Ok(if version > last.0 { Choice::Stop } else { Choice::remove_if(!is_live) })
        })?;
        self.remove_where(&self.index.facts, keys::PACKS, |key, value| {
            let [owner, version] = decode_numbers("pack", value)?;
            let [high, low] = decode_numbers("pack id", &key[keys::PACKS.len()..])?;
            let id = PackId(u128::from(high) << 64 | u128::from(low));
            match live.packs.get(&id) {
                _ if owner != volume || version > last.0 => {}
                Some(bytes) => self.packs.trim(id, bytes),
                None => return self.packs.discard(id).map(|()| Choice::Remove),
            }
            Ok(Choice::Keep)
        })
    }

    pub(super) fn purge_deleted_volumes(&self) -> StoreResult<()> {
        let index = &self.index;
        self.remove_where(&index.facts, keys::DELETED, |key, _| {
            let [volume] = decode_numbers("deleted volume", &key[keys::DELETED.len()..])?;
            self.remove_data(volume, Version(u64::MAX), &LiveBlobs::default())?;
            let parts = [
                (&index.rows, volume.to_be_bytes().to_vec()),
                (&index.log, volume.to_be_bytes().to_vec()),
                (&index.facts, keys::fates(volume)),
                (&index.facts, keys::fact(volume, b"")),
            ];
            for (keyspace, prefix) in parts {
                self.remove_where(keyspace, &prefix, |_, _| Ok(Choice::Remove))?;
            }
            Ok(Choice::Remove)
        })
    }

    /// fjall only compacts as it is written to, and seldom reaches old data. Rewriting everything
    /// once a third of it is garbage costs a bounded amount for each byte that was removed.
    pub(super) fn compact_if_worthwhile(&self) -> StoreResult<()> {
        let (removed, keyspaces) = (self.removed_bytes.load(Relaxed), self.index.keyspaces());
        let stored: u64 = keyspaces.iter().map(|keyspace| keyspace.disk_space()).sum();
        if removed < MIN_COMPACTED_BYTES.max(stored / 3) {
            return Ok(());
        }
        self.space.admit_compaction(stored.saturating_sub(removed))?;
        self.removed_bytes.fetch_sub(removed, Relaxed);
        // The first pass finds which blob files have garbage, and the second rewrites them.
        for pass in [&keyspaces[..], &[&self.index.blobs], &[]] {
            // Only a flush with something in it makes fjall let go of what has been replaced.
            self.write_durably(&mut *self.writer()?, self.index.batch())?;
            self.index.flush()?;
            for keyspace in pass {
                keyspace.major_compact().map_err(|error| self.index.error(error))?;
            }
        }
        Ok(())
    }
}

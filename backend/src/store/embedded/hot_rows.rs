//! The newest version of the rows that were written last, which the next commit tends to need.
//! Finding a row's newest version in fjall takes a range scan over every level.

use std::collections::HashMap;

use faasfs_proto::Version;

use crate::store::{Row, RowKey};

/// Up to twice as much is kept.
const GENERATION_BYTES: usize = 2 << 20;

type Key = (u64, RowKey);

#[derive(Default)]
pub struct HotRows {
    newer: HashMap<Key, Row>,
    newer_bytes: usize,
    older: HashMap<Key, Row>,
}

impl HotRows {
    pub fn get(&self, volume: u64, at: Version, key: &RowKey) -> Option<Row> {
        let key = (volume, key.clone());
        let newest = self.newer.get(&key).or_else(|| self.older.get(&key))?;
        (newest.version <= at).then(|| newest.clone())
    }

    pub fn remove(&mut self, volume: u64, key: &RowKey, version: Version) {
        let key = (volume, key.clone());
        if self.newer.get(&key).or(self.older.get(&key)).is_some_and(|row| row.version == version) {
            self.newer.remove(&key);
            self.older.remove(&key);
        }
    }

    /// Must be told of every row, in order, before its version can be read.
    pub fn insert(&mut self, volume: u64, key: RowKey, row: Row) {
        if self.newer_bytes >= GENERATION_BYTES {
            self.older = std::mem::take(&mut self.newer);
            self.newer_bytes = 0;
        }
        let value_bytes = row.value.as_ref().map_or(0, |value| value.len());
        self.newer_bytes += size_of::<(Key, Row)>() + key.item.len() + value_bytes;
        self.newer.insert((volume, key), row);
    }
}

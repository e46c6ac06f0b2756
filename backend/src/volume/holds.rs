//! The versions that this backend's clients are reading, which collection spares.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use faasfs_proto::Version;

use super::Volume;
use crate::store::VolumeId;

#[derive(Clone, Default)]
pub struct Holds(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    last_number: u64,
    held: HashMap<u64, (Version, Instant)>,
}

/// Lasts until it is dropped, or for the longest age of a transaction.
pub struct Hold {
    holds: Holds,
    number: u64,
    pub of: (VolumeId, Version),
}

impl Holds {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Volume {
    pub fn hold(&self, version: Version) -> Hold {
        let mut table = self.holds.lock();
        table.last_number += 1;
        let number = table.last_number;
        table.held.insert(number, (version, Instant::now()));
        Hold { holds: self.holds.clone(), number, of: (self.id, version) }
    }

    pub fn held_versions(&self) -> BTreeSet<Version> {
        let (max_age, table) = (self.settings().max_transaction_age, self.holds.lock());
        let live = table.held.values().filter(|(_, since)| since.elapsed() <= max_age);
        live.map(|(version, _)| *version).collect()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.holds.lock().held.remove(&self.number);
    }
}

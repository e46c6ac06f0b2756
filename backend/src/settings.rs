//! How long things are kept. The store remembers this, so that no backend that is started without
//! being told collects what another was told to keep.

use std::time::Duration;

use crate::clock::millis;
use crate::store::{Facts, Store, StoreResult, decode_numbers, encode_numbers};

const KEYS: [&[u8]; 3] = [b"c:retain", b"c:keys", b"c:age"];
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings<T = Duration> {
    /// How long a version stays after it has been superseded.
    pub retain: T,
    pub keep_keys: T,
    pub max_transaction_age: T,
}

impl Settings {
    pub(crate) fn load(store: &dyn Store) -> StoreResult<Settings> {
        let load = |key| -> StoreResult<_> {
            let stored = store.fact(None, key)?.map(|value| decode_numbers("setting", &value));
            Ok(stored.transpose()?.map_or(DAY, |[ms]| Duration::from_millis(ms)))
        };
        Ok(Settings {
            retain: load(KEYS[0])?,
            keep_keys: load(KEYS[1])?,
            max_transaction_age: load(KEYS[2])?,
        })
    }
}

impl Settings<Option<Duration>> {
    /// Changes those that are given.
    pub(crate) fn save(&self, store: &dyn Store) -> StoreResult<()> {
        let values = [self.retain, self.keep_keys, self.max_transaction_age];
        let fact = |(key, value): (&[u8], Option<Duration>)| {
            Some((key.to_vec(), Some(encode_numbers([millis(value?)]).into())))
        };
        let facts: Facts = KEYS.into_iter().zip(values).filter_map(fact).collect();
        if facts.is_empty() { Ok(()) } else { store.set_facts(facts) }
    }
}

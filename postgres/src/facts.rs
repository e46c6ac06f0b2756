//! Small mutable values, of a volume or of the whole store. They are never cached.

use bytes::Bytes;
use faasfs_store::{FactVisitor, Facts, StoreResult, VolumeId};

use crate::pool::Manner;
use crate::seal::Place;
use crate::sql::{call_of, end_of_prefix, get, just_after, scan_pages};
use crate::store::PostgresStore;

const WHOLE_STORE: VolumeId = VolumeId { number: 0, history: 0 };

pub fn find(
    store: &PostgresStore,
    volume: Option<VolumeId>,
    key: &[u8],
) -> StoreResult<Option<Bytes>> {
    let volume = volume.unwrap_or(WHOLE_STORE);
    let rows = store.call("scan_facts", volume, &[&key, &just_after(key), &1, &1])?;
    rows.first().map(|row| Place::Fact(volume.number, key).unseal_bytes(get(row, 1)?)).transpose()
}

pub fn scan(
    store: &PostgresStore,
    volume: Option<VolumeId>,
    prefix: &[u8],
    visit: &mut FactVisitor,
) -> StoreResult<()> {
    let (volume, until) = (volume.unwrap_or(WHOLE_STORE), end_of_prefix(prefix));
    scan_pages(
        |last, rows, bytes| {
            let from = last.map_or(Ok(prefix.to_vec()), |last| get(last, 0).map(just_after))?;
            store.call("scan_facts", volume, &[&from, &until, &rows, &bytes])
        },
        |row| {
            let key = get(row, 0)?;
            visit(key, Place::Fact(volume.number, key).unseal(get(row, 1)?)?)
        },
    )
}

/// It is never sent twice: the second could undo another backend's change in between.
pub fn set(store: &PostgresStore, facts: &Facts) -> StoreResult<()> {
    let (keys, values) = columns(WHOLE_STORE.number, facts);
    let manner = Manner { is_repeatable: false, ..Manner::REPEATABLE };
    store.pool.query(manner, &call_of("set_facts", 3), &[&0_i64, &keys, &values])?;
    Ok(())
}

pub fn columns(volume: u64, facts: &Facts) -> (Vec<Vec<u8>>, Vec<Option<Vec<u8>>>) {
    let seal = |key, value: &Bytes| Place::Fact(volume, key).seal(value);
    facts.iter().map(|(key, value)| (key.clone(), value.as_ref().map(|it| seal(key, it)))).unzip()
}

//! Reads of versioned rows.

use std::collections::HashMap;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{
    Row, RowKey, RowVisitor, StoreError, StoreResult, Table, VersionVisitor, VolumeId,
};

use crate::lock;
use crate::seal::Place;
use crate::sql::{bigint, end_of_prefix, get, just_after, scan_pages, version};
use crate::store::PostgresStore;

/// The table's number and the inode's, which come before the item.
const PREFIX_BYTES: usize = 9;
const MAX_KEYS_PER_CALL: usize = 1024;
/// More would push each other out of the cache before they are asked for.
const MAX_EXPECTED_ROWS: usize = 16_384;
/// A scan of up to this many chunks is made of look-ups, which the cache can answer.
const MAX_LOOKED_UP_CHUNKS: u64 = 16;

pub fn encode_key(key: &RowKey) -> Vec<u8> {
    [&[key.table as u8][..], &key.ino.to_be_bytes(), &key.item].concat()
}

pub fn decode_key(key: &[u8]) -> StoreResult<RowKey> {
    let Some((&[table, ref ino @ ..], item)) = key.split_first_chunk::<PREFIX_BYTES>() else {
        return Err(StoreError::Damaged("a row's key is cut short".into()));
    };
    let (ino, item) = (u64::from_be_bytes(*ino), Bytes::copy_from_slice(item));
    Ok(RowKey { table: Table::numbered(table)?, ino, item })
}

pub fn unseal_row(volume: VolumeId, key: &[u8], at: i64, sealed: &[u8]) -> StoreResult<Row> {
    let value = Place::Row(volume.number, key, version(at)).unseal_bytes(sealed)?;
    Ok(Row { version: version(at), value: (!value.is_empty()).then_some(value) })
}

pub fn find(
    store: &PostgresStore,
    volume: VolumeId,
    at: Version,
    key: &RowKey,
) -> StoreResult<Option<Row>> {
    let cached = lock(&store.rows).row(volume, at, key);
    match cached {
        Some(row) => Ok(row),
        None => find_all(store, volume, at, std::slice::from_ref(key))?.remove(0),
    }
}

pub fn expect(store: &PostgresStore, volume: VolumeId, at: Version, keys: &[RowKey]) {
    for keys in keys[..keys.len().min(MAX_EXPECTED_ROWS)].chunks(MAX_KEYS_PER_CALL) {
        // The reads themselves will report it.
        if find_all(store, volume, at, keys).is_err() {
            return;
        }
    }
}

/// One answer for each key, so that a damaged row fails only its own.
fn find_all(
    store: &PostgresStore,
    volume: VolumeId,
    at: Version,
    keys: &[RowKey],
) -> StoreResult<Vec<StoreResult<Option<Row>>>> {
    let cached: Vec<_> = {
        let cache = lock(&store.rows);
        keys.iter().map(|key| cache.row(volume, at, key)).collect()
    };
    let missing: Vec<_> = (keys.iter().zip(&cached))
        .filter(|(_, cached)| cached.is_none())
        .map(|(key, _)| encode_key(key))
        .collect();
    let mut fetched = HashMap::new();
    if !missing.is_empty() {
        for reply in store.call("find_rows", volume, &[&bigint(at), &missing])? {
            let key = get(&reply, 0)?;
            let stored = get::<Option<i64>>(&reply, 1)?.zip(get::<Option<&[u8]>>(&reply, 2)?);
            let row = stored.map(|(at, sealed)| unseal_row(volume, key, at, sealed)).transpose();
            let (key, through) = (decode_key(key)?, version(get(&reply, 3)?));
            if let Ok(row) = &row {
                lock(&store.rows).learn(volume, (at, through), &key, row.clone());
            }
            fetched.insert(key, row);
        }
    }
    let unanswered = || Err(StoreError::Damaged("the database passed over a key".into()));
    let answers = keys.iter().zip(cached).map(|(key, cached)| {
        cached.map(Ok).or_else(|| fetched.get(key).cloned()).unwrap_or_else(unanswered)
    });
    Ok(answers.collect())
}

pub fn scan(
    store: &PostgresStore,
    volume: VolumeId,
    at: Version,
    from: &RowKey,
    until: Option<&[u8]>,
    visit: &mut RowVisitor,
) -> StoreResult<()> {
    if let Some(keys) = until.and_then(|until| few_chunks(from, until)) {
        for (key, row) in keys.iter().zip(find_all(store, volume, at, &keys)?) {
            if let Some(row) = row?
                && visit(&key.item, row)?.is_break()
            {
                break;
            }
        }
        return Ok(());
    }
    let first = encode_key(from);
    let prefix = &first[..PREFIX_BYTES];
    let until = until.map_or_else(|| end_of_prefix(prefix), |item| [prefix, item].concat());
    scan_pages(
        |last, rows, bytes| {
            let from = last.map_or(Ok(first.clone()), |last| get(last, 0).map(just_after))?;
            store.call("scan_rows", volume, &[&bigint(at), &from, &until, &rows, &bytes])
        },
        |reply| {
            let key = get(reply, 0)?;
            let row = unseal_row(volume, key, get(reply, 1)?, get(reply, 2)?)?;
            visit(key.get(PREFIX_BYTES..).unwrap_or_default(), row)
        },
    )
}

/// A chunk's item is its number, so the keys of a short range can be listed.
fn few_chunks(from: &RowKey, until: &[u8]) -> Option<Vec<RowKey>> {
    let number = |item: &[u8]| item.try_into().ok().map(u64::from_be_bytes);
    let (first, end) = (number(&from.item)?, number(until)?);
    let key = |number: u64| RowKey { item: number.to_be_bytes().to_vec().into(), ..*from };
    (from.table == Table::Chunks && end.saturating_sub(first) <= MAX_LOOKED_UP_CHUNKS)
        .then(|| (first..end).map(key).collect())
}

pub fn scan_versions(
    store: &PostgresStore,
    volume: VolumeId,
    visit: &mut VersionVisitor,
) -> StoreResult<()> {
    scan_pages(
        |last, rows, bytes| {
            let (key, at): (&[u8], i64) = match last {
                Some(last) => (get(last, 0)?, get(last, 1)?),
                None => (&[], 0),
            };
            store.call("scan_versions", volume, &[&key, &at, &rows, &bytes])
        },
        |reply| {
            let key = get(reply, 0)?;
            let row = unseal_row(volume, key, get(reply, 1)?, get(reply, 2)?)?;
            visit(decode_key(key)?, row)
        },
    )
}

//! Volumes, their histories and their heads.

use std::collections::BTreeMap;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{Head, Rows, StoreError, StoreResult, VolumeId, VolumeRecord, random};
use tokio_postgres::Row;

use crate::cache::{Change, Changes};
use crate::lock;
use crate::rows::{decode_key, encode_key, unseal_row};
use crate::seal::Place;
use crate::sql::{bigint, get, only, version};
use crate::store::PostgresStore;

/// A head as the arguments that store it.
pub struct HeadColumns {
    pub version: i64,
    pub appends: i64,
    pub horizon: i64,
    pub kept: Vec<i64>,
    pub state: Vec<u8>,
}

impl HeadColumns {
    pub fn new(volume: u64, head: &Head) -> HeadColumns {
        HeadColumns {
            version: bigint(head.version),
            appends: head.appends.cast_signed(),
            horizon: bigint(head.horizon),
            kept: head.kept.iter().copied().map(bigint).collect(),
            state: Place::Head(volume, head).seal(&head.state),
        }
    }
}

pub fn find(store: &PostgresStore, name: &str) -> StoreResult<Option<VolumeRecord>> {
    let new_history = i64::from_be_bytes(random()?) | 1;
    let rows = store.pool.call("find_volume", &[&name.as_bytes(), &new_history])?;
    rows.first().map(|row| record(row, name)).transpose()
}

pub fn list(store: &PostgresStore) -> StoreResult<Vec<VolumeRecord>> {
    let mut records = Vec::new();
    for row in store.pool.call("list_volumes", &[])? {
        let name = str::from_utf8(get(&row, 3)?)
            .map_err(|_| StoreError::Damaged("a volume's name is not UTF-8".into()))?;
        let is_current = get(&row, 4)?;
        records.extend(if is_current { Some(record(&row, name)?) } else { find(store, name)? });
    }
    Ok(records)
}

fn record(row: &Row, name: &str) -> StoreResult<VolumeRecord> {
    let (number, history) = (get::<i64>(row, 0)?, get::<i64>(row, 1)?);
    let pairs: Vec<i64> = get(row, 2)?;
    let ancestors = pairs.as_chunks().0.iter();
    Ok(VolumeRecord {
        id: VolumeId { number: number.cast_unsigned(), history: history.cast_unsigned() },
        name: name.into(),
        ancestors: ancestors.map(|[it, last]| (it.cast_unsigned(), version(*last))).collect(),
    })
}

pub fn create(
    store: &PostgresStore,
    name: &str,
    history: u64,
    head: &Head,
    rows: &Rows,
) -> StoreResult<VolumeRecord> {
    // Again if the volume is deleted at once, or a failover lets another take its number.
    loop {
        // The checksums cover the number, so that comes first.
        let number: i64 = get(only(&store.pool.call("new_volume_number", &[])?)?, 0)?;
        let volume = number.cast_unsigned();
        let HeadColumns { version, appends, horizon, kept, state } = HeadColumns::new(volume, head);
        let keys: Vec<_> = rows.keys().map(encode_key).collect();
        let values: Vec<_> = (keys.iter().zip(rows.values()))
            .map(|(key, value)| {
                Place::Row(volume, key, head.version).seal(value.as_deref().unwrap_or_default())
            })
            .collect();
        let (history, bytes) = (history.cast_signed(), name.as_bytes());
        store.pool.call(
            "create_volume",
            &[
                &number, &history, &bytes, &version, &appends, &horizon, &kept, &state, &keys,
                &values,
            ],
        )?;
        if let Some(record) = find(store, name)? {
            return Ok(record);
        }
    }
}

pub fn delete(store: &PostgresStore, volume: VolumeId) -> StoreResult<()> {
    store.call("delete_volume", volume, &[])?;
    lock(&store.rows).forget_volume(volume);
    Ok(())
}

/// What others have appended comes with it, which keeps the cache warm and saves reading the log.
pub fn head(store: &PostgresStore, volume: VolumeId) -> StoreResult<Head> {
    let known = lock(&store.rows).version(volume);
    let rows = store.call("head", volume, &[&known.map_or(-1, bigint)])?;
    let row = only(&rows)?;
    let mut head = Head {
        version: version(get(row, 0)?),
        appends: get::<i64>(row, 1)?.cast_unsigned(),
        horizon: version(get(row, 2)?),
        kept: get::<Vec<i64>>(row, 3)?.into_iter().map(version).collect(),
        state: Bytes::new(),
    };
    head.state = Place::Head(volume.number, &head).unseal_bytes(get(row, 4)?)?;

    let changes = known.and_then(|after| Some(Changes { after, rows: changes(volume, row)? }));
    let pages = log_pages(volume, row);
    let mut cache = lock(&store.rows);
    cache.advance(volume, &head, changes);
    if let Some(pages) = pages {
        cache.learn_log(volume, pages);
    }
    Ok(head)
}

/// Absent if there were too many, or if any is damaged: reading that one will say so.
fn changes(volume: VolumeId, head: &Row) -> Option<Vec<Change>> {
    let versions = get::<Option<Vec<i64>>>(head, 5).ok()??;
    let (keys, values): (Vec<&[u8]>, Vec<Option<&[u8]>>) = (get(head, 6).ok()?, get(head, 7).ok()?);
    let changes = versions.into_iter().zip(keys).zip(values).map(|((at, key), sealed)| {
        let row = sealed.map(|sealed| unseal_row(volume, key, at, sealed)).transpose().ok()?;
        Some(Change { key: decode_key(key).ok()?, version: version(at), row })
    });
    changes.collect()
}

fn log_pages(volume: VolumeId, head: &Row) -> Option<BTreeMap<Version, Vec<Bytes>>> {
    let versions = get::<Option<Vec<i64>>>(head, 8).ok()??;
    let mut log: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (at, sealed) in versions.into_iter().zip(get::<Vec<Option<&[u8]>>>(head, 9).ok()?) {
        let pages = log.entry(version(at)).or_default();
        let place = Place::Page(volume.number, version(at), pages.len() as u32);
        pages.push(place.unseal_bytes(sealed?).ok()?);
    }
    Some(log)
}

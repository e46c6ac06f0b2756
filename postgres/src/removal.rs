//! Frees space, in batches that hold no lock for long.

use std::time::{Duration, Instant};

use faasfs_proto::Version;
use faasfs_store::{LiveBlobs, RowKey, StoreResult, VolumeId};

use crate::lock;
use crate::packs::{self, FRAME_BYTES, decode_id};
use crate::rows::encode_key;
use crate::sql::{bigint, get, only, version};
use crate::store::PostgresStore;

const ROWS_PER_CALL: usize = 4096;
/// What is left after this long waits for the next call, so that staged packs are renewed in time.
const MAX_TIDY_TIME: Duration = Duration::from_secs(10);

pub fn rows(
    store: &PostgresStore,
    volume: VolumeId,
    rows: &[(RowKey, Version)],
) -> StoreResult<()> {
    // Oldest first: if a removal went before the row that it hides, that would be back.
    let mut rows: Vec<_> = rows.iter().collect();
    rows.sort_by_key(|(_, at)| *at);
    for batch in rows.chunks(ROWS_PER_CALL) {
        let (keys, versions): (Vec<_>, Vec<_>) =
            batch.iter().map(|(key, at)| (encode_key(key), bigint(*at))).unzip();
        store.call("remove_rows", volume, &[&keys, &versions])?;
        let mut cache = lock(&store.rows);
        batch.iter().for_each(|(key, at)| cache.forget_row(volume, key, *at));
    }
    Ok(())
}

pub fn log(store: &PostgresStore, volume: VolumeId, last: Version) -> StoreResult<()> {
    while get(only(&store.call("remove_log", volume, &[&bigint(last)])?)?, 0)? {}
    lock(&store.rows).forget_log(volume);
    Ok(())
}

pub fn small_blobs(
    store: &PostgresStore,
    volume: VolumeId,
    last: Version,
    live: &LiveBlobs,
) -> StoreResult<()> {
    let (mut at, mut index) = (0_i64, -1_i32);
    loop {
        let page = store.call("list_blobs", volume, &[&at, &index, &bigint(last)])?;
        if page.is_empty() {
            return Ok(());
        }
        let mut dead = (Vec::new(), Vec::new());
        for row in page {
            (at, index) = (get(&row, 0)?, get(&row, 1)?);
            if !live.small.contains(&(version(at), index.cast_unsigned())) {
                dead.extend([(at, index)]);
            }
        }
        if !dead.0.is_empty() {
            store.call("remove_blobs", volume, &[&dead.0, &dead.1])?;
        }
    }
}

/// A pack in the database loses each frame that nothing points at. An object stays whole or goes.
pub fn packs(
    store: &PostgresStore,
    volume: VolumeId,
    last: Version,
    live: &LiveBlobs,
) -> StoreResult<()> {
    let (mut id, grace) = (Vec::<u8>::new(), store.options.grace.as_secs_f64());
    loop {
        let page = store.call("list_packs", volume, &[&id, &bigint(last)])?;
        if page.is_empty() {
            return Ok(());
        }
        let (mut dead, mut frames) = (Vec::new(), (Vec::new(), Vec::new()));
        for row in page {
            id = get(&row, 0)?;
            let Some(ranges) = live.packs.get(&decode_id(&id)?).filter(|it| !it.is_empty()) else {
                dead.push(id.clone());
                continue;
            };
            let start = |frame: i32| frame.cast_unsigned().saturating_mul(FRAME_BYTES as u32);
            let is_dead = |frame: &i32| !ranges.overlaps(&(start(*frame)..start(frame + 1)));
            let stored = get::<Vec<i32>>(&row, 1)?.into_iter();
            frames.extend(stored.filter(is_dead).map(|frame| (id.clone(), frame)));
        }
        if !dead.is_empty() || !frames.0.is_empty() {
            store.call("remove_packs", volume, &[&dead, &grace, &frames.0, &frames.1])?;
        }
    }
}

pub fn tidy(store: &PostgresStore) -> StoreResult<()> {
    packs::report(store)?;
    let chores = store.pool.call("chores", &[])?;
    let chores = only(&chores)?;
    let (has_deleted_volumes, has_due_packs) = (get::<bool>(chores, 0)?, get::<bool>(chores, 1)?);
    if get::<Option<&str>>(chores, 2)?.is_some() {
        store.required_bucket()?;
    }
    let (start, grace) = (Instant::now(), store.options.grace.as_secs_f64());
    while has_deleted_volumes
        && start.elapsed() < MAX_TIDY_TIME / 2
        && get(only(&store.pool.call("purge_deleted_volume", &[&grace])?)?, 0)?
    {}
    while (has_deleted_volumes || has_due_packs)
        && packs::remove_due(store)?
        && start.elapsed() < MAX_TIDY_TIME
    {}
    Ok(())
}

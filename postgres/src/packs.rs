//! The life of a pack: staged, then named by a commit or released, and at last doomed and removed.
//!
//! Its record comes before its object and goes after it. A backend renews the records of the packs
//! that it has staged, so those of a dead backend fall due, and any other removes them.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Instant;

use faasfs_store::{MAX_PACK_BYTES, PackId, StoreError, StoreResult};

use crate::lock;
use crate::seal::Place;
use crate::sql::get;
use crate::store::PostgresStore;

/// Part of the format. A pack is stored as its frames, each followed by its checksum.
pub const FRAME_BYTES: usize = 64 << 10;
const RENEWALS_PER_LIFE: u32 = 16;

/// The packs that this backend has staged.
#[derive(Default)]
pub struct Staged(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: HashSet<PackId>,
    named: HashSet<PackId>,
    /// The database has yet to hear of these.
    released: Vec<PackId>,
    renewed: Option<Instant>,
}

impl Staged {
    pub fn note_named(&self, ids: &[PackId]) {
        let mut state = lock(&self.0);
        for id in ids {
            if state.waiting.remove(id) {
                state.named.insert(*id);
            }
        }
    }
}

pub fn encode_id(id: PackId) -> Vec<u8> {
    id.0.to_be_bytes().into()
}

pub fn decode_id(bytes: &[u8]) -> StoreResult<PackId> {
    let bytes = bytes.try_into().map_err(|_| StoreError::Damaged("a pack's id is cut".into()))?;
    Ok(PackId(u128::from_be_bytes(bytes)))
}

pub fn stage(store: &PostgresStore, id: PackId, data: &[u8]) -> StoreResult<()> {
    if data.len() > MAX_PACK_BYTES {
        return Err(StoreError::Io(format!("a pack of {} bytes is too large", data.len())));
    }
    // The backend inside a command never calls `tidy`.
    report(store)?;
    let frames: Vec<_> = ((0..).zip(data.chunks(FRAME_BYTES)))
        .map(|(number, frame)| Place::Frame(id, number).seal(frame))
        .collect();
    let record = |frames: Option<Vec<Vec<u8>>>| {
        let (bytes, life) = (data.len() as i32, store.options.orphan_after.as_secs_f64());
        store.pool.call("stage_pack", &[&encode_id(id), &bytes, &frames, &life]).map(drop)
    };
    match store.bucket.get() {
        Some(bucket) => record(None).and_then(|()| bucket.write(id, frames))?,
        None => record(Some(frames))?,
    }
    lock(&store.staged.0).waiting.insert(id);
    Ok(())
}

/// If the database is away, `tidy` tells it later.
pub fn release(store: &PostgresStore, id: PackId) {
    let mut state = lock(&store.staged.0);
    if state.named.remove(&id) {
        return;
    }
    state.waiting.remove(&id);
    state.released.push(id);
    let is_first = state.released.len() == 1;
    drop(state);
    if is_first && let Err(error) = report_released(store) {
        tracing::warn!("staged data stays for now: {error}");
    }
}

fn report_released(store: &PostgresStore) -> StoreResult<()> {
    let released = std::mem::take(&mut lock(&store.staged.0).released);
    if released.is_empty() {
        return Ok(());
    }
    let ids: Vec<_> = released.iter().copied().map(encode_id).collect();
    let (has_bucket, grace) = (store.bucket.get().is_some(), store.options.grace.as_secs_f64());
    let result = store.pool.call("release_packs", &[&ids, &has_bucket, &grace]);
    result.map(drop).inspect_err(|_| lock(&store.staged.0).released.extend(released))
}

/// Tells the database which staged packs are still wanted, and which are not.
pub fn report(store: &PostgresStore) -> StoreResult<()> {
    let life = store.options.orphan_after;
    let state = lock(&store.staged.0);
    let is_due = state.renewed.is_none_or(|at| at.elapsed() >= life / RENEWALS_PER_LIFE);
    let ids: Vec<_> = state.waiting.iter().filter(|_| is_due).copied().map(encode_id).collect();
    drop(state);
    if !ids.is_empty() {
        store.pool.call("renew_packs", &[&ids, &life.as_secs_f64()])?;
        lock(&store.staged.0).renewed = Some(Instant::now());
    }
    report_released(store)
}

/// Removes one batch of the packs that are due, and says whether there may be more.
pub fn remove_due(store: &PostgresStore) -> StoreResult<bool> {
    let (mut ids, mut objects) = (Vec::<Vec<u8>>::new(), Vec::new());
    for row in store.pool.call("take_due_packs", &[&store.options.grace.as_secs_f64()])? {
        ids.push(get(&row, 0)?);
        if get(&row, 1)? {
            objects.push(decode_id(get(&row, 0)?)?);
        }
    }
    if !objects.is_empty() {
        store.required_bucket()?.remove(&objects)?;
    }
    if !ids.is_empty() {
        store.pool.call("forget_packs", &[&ids])?;
    }
    Ok(!ids.is_empty())
}

//! Adds a group of commits in one statement, and keeps a backend that keeps losing from starving.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{Appended, CommitId, Group, Head, Row, StoreError, StoreResult, VolumeId};

use crate::cache::{Change, Changes};
use crate::failure::Failure;
use crate::pool::Manner;
use crate::rows::encode_key;
use crate::seal::Place;
use crate::sql::{Argument, bigint, call_of, get, number_and_history, only};
use crate::store::PostgresStore;
use crate::volumes::HeadColumns;
use crate::{facts, lock};

/// PostgreSQL takes no message of 1 GiB, and holds several copies of one.
const MAX_GROUP_BYTES: usize = 512 << 20;
/// About what an item costs in the message, beyond its key and value.
const ITEM_OVERHEAD_BYTES: usize = 32;
/// A slow server needs this much longer for each item.
const TIME_PER_ITEM: Duration = Duration::from_micros(50);
const LOSSES_BEFORE_RESERVING: u32 = 2;
/// With more rows, starting the cache afresh is cheaper than filling it.
const MAX_CACHED_ROWS: usize = 32_768;

static APPEND: LazyLock<String> = LazyLock::new(|| call_of("append", 25));

/// Three arrays that are the columns of one table.
#[derive(Default)]
struct Columns<V, K>(Vec<V>, Vec<K>, Vec<Vec<u8>>);

#[derive(Default)]
struct Encoded {
    fates: Columns<Option<i64>, Vec<u8>>,
    rows: Columns<i64, Vec<u8>>,
    pages: Columns<i64, i32>,
    blobs: Columns<i64, i32>,
    packs: (Vec<i64>, Vec<Vec<u8>>),
    facts: (Vec<Vec<u8>>, Vec<Option<Vec<u8>>>),
}

impl<V, K> Columns<V, K> {
    fn push(&mut self, version: V, value: Vec<u8>, key: K) {
        self.0.push(version);
        self.1.push(key);
        self.2.push(value);
    }
}

impl Encoded {
    fn new(volume: u64, group: &Group) -> Encoded {
        let mut all = Encoded { facts: facts::columns(volume, &group.facts), ..Encoded::default() };
        let mut add_fate = |id: CommitId, at: Option<Version>| {
            all.fates.push(at.map(bigint), Place::Fate(volume, id, at).seal(&[]), id.0.into());
        };
        group.barred.iter().for_each(|id| add_fate(*id, None));
        group.commits.iter().for_each(|commit| add_fate(commit.id, Some(commit.version)));
        for commit in &group.commits {
            let (version, at) = (commit.version, bigint(commit.version));
            for (key, value) in &commit.rows {
                let (key, value) = (encode_key(key), value.as_deref().unwrap_or_default());
                all.rows.push(at, Place::Row(volume, &key, version).seal(value), key);
            }
            for (page, value) in (0..).zip(&commit.log_pages) {
                all.pages.push(at, Place::Page(volume, version, page).seal(value), page as i32);
            }
            for (index, value) in (0..).zip(&commit.small_blobs) {
                all.blobs.push(at, Place::Blob(volume, version, index).seal(value), index as i32);
            }
            all.packs.extend(commit.packs.iter().map(|pack| (at, pack.0.to_be_bytes().to_vec())));
        }
        all
    }

    fn items(&self) -> usize {
        let Encoded { fates, rows, pages, blobs, packs, facts } = self;
        fates.0.len() + rows.0.len() + pages.0.len() + blobs.0.len() + packs.0.len() + facts.0.len()
    }

    fn bytes(&self) -> usize {
        let Encoded { rows, pages, blobs, facts, .. } = self;
        let columns = [&rows.1, &rows.2, &pages.2, &blobs.2, &facts.0].into_iter().flatten();
        let bytes: usize = columns.chain(facts.1.iter().flatten()).map(Vec::len).sum();
        bytes + self.items() * ITEM_OVERHEAD_BYTES
    }
}

pub fn append(
    store: &PostgresStore,
    volume: VolumeId,
    next: &Head,
    group: Group,
    losses: u32,
) -> StoreResult<Appended> {
    let encoded = Encoded::new(volume.number, &group);
    let bytes = encoded.bytes();
    if bytes > MAX_GROUP_BYTES {
        return Err(StoreError::Io(format!(
            "a commit has {} MiB of names and attributes, and on PostgreSQL the limit is {} MiB",
            bytes >> 20,
            MAX_GROUP_BYTES >> 20
        )));
    }
    let extra_time = TIME_PER_ITEM * encoded.items().max(bytes >> 10) as u32;
    let reservation = reservation(store, volume, losses, extra_time).as_secs_f64();

    let (number, history) = number_and_history(volume);
    let head = HeadColumns::new(volume.number, next);
    let Encoded { fates, rows, pages, blobs, packs, facts } = &encoded;
    #[rustfmt::skip]
    let arguments: [&dyn Argument; 25] = [
        &number, &history, &store.backend, &reservation,
        &head.version, &head.appends, &head.horizon, &head.kept, &head.state,
        &fates.0, &fates.1, &fates.2,
        &rows.0, &rows.1, &rows.2,
        &pages.0, &pages.1, &pages.2,
        &blobs.0, &blobs.1, &blobs.2,
        &packs.0, &packs.1, &facts.0, &facts.1,
    ];
    let manner = Manner { is_repeatable: false, extra_time };
    let reply = match store.pool.query(manner, &APPEND, &arguments) {
        Err(Failure::Refused(refusal)) if refusal.constraint() == Some("one_fate_for_each_id") => {
            return Ok(Appended::IdTaken);
        }
        reply => store.noting_superseded(volume, reply.map_err(StoreError::from))?,
    };
    let Some(reserved_seconds) = get::<Option<f64>>(only(&reply)?, 0)? else {
        remember(store, volume, next, group);
        return Ok(Appended::Durable);
    };
    // The holder usually needs far less than it has reserved.
    let pause = Duration::from_micros(250 << losses.min(8));
    std::thread::sleep(
        Duration::try_from_secs_f64(reserved_seconds).unwrap_or_default().min(pause),
    );
    Ok(Appended::HeadMoved)
}

/// A backend's last attempt to append after a loss, and how long the round before that took.
#[derive(Clone, Copy)]
pub struct Attempt {
    at: Instant,
    round: Duration,
}

/// For how long to reserve the head if this append loses too.
fn reservation(
    store: &PostgresStore,
    volume: VolumeId,
    losses: u32,
    extra_time: Duration,
) -> Duration {
    let mut attempts = lock(&store.last_attempts);
    let last = attempts.remove(&volume.number);
    if losses == 0 {
        return Duration::ZERO;
    }
    let round = last.map_or(Duration::ZERO, |last| last.at.elapsed());
    attempts.insert(volume.number, Attempt { at: Instant::now(), round });
    match last {
        Some(last) if losses >= LOSSES_BEFORE_RESERVING => time_for(round, last.round, extra_time),
        _ => Duration::ZERO,
    }
}

/// Twice the last round. The others wait that long if this backend dies, and one slow round may
/// only have been a freeze, so it takes two to reserve much.
fn time_for(round: Duration, round_before: Duration, extra_time: Duration) -> Duration {
    let limit = (Duration::from_secs(1) + extra_time).max(round_before * 2);
    (round * 2 + Duration::from_millis(2)).min(limit)
}

fn remember(store: &PostgresStore, volume: VolumeId, head: &Head, group: Group) {
    let after = Version(head.version.0.saturating_sub(group.commits.len() as u64));
    let fits = group.commits.iter().map(|it| it.rows.len()).sum::<usize>() <= MAX_CACHED_ROWS;
    let mut rows = Vec::new();
    for commit in group.commits {
        let version = commit.version;
        store.staged.note_named(&commit.packs);
        store.blobs.remember(volume, version, commit.small_blobs);
        rows.extend(commit.rows.into_iter().filter(|_| fits).map(|(key, value)| {
            let value = value.as_deref().map(Bytes::copy_from_slice);
            Change { key, version, row: Some(Row { version, value }) }
        }));
    }
    lock(&store.rows).advance(volume, head, fits.then_some(Changes { after, rows }));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_rounds_reserve_the_time_that_they_need_and_a_freeze_does_not() {
        let [none, second, long] = [0, 1, 30].map(Duration::from_secs);
        assert_eq!(time_for(long, long, none), long * 2);
        assert_eq!(time_for(long, none, none), second);
        assert!(time_for(none, long, none) < second);
    }
}

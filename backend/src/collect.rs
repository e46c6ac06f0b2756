//! Collecting old versions.
//!
//! First the head is durably told which versions are still wanted: all from a horizon on, and
//! before it those of snapshots, workflows and open transactions. Then a sweep removes the rows that
//! none of them can see, and the file data that no remaining row points at.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use faasfs_proto::Version;
use prost::Message;

use crate::chunk::Chunk;
use crate::clock::{millis, ms_of, passed_ms, stamp_ms};
use crate::committer::{Round, task};
use crate::error::CallResult;
use crate::limits::MIN_LOG_RETENTION;
use crate::state::FactKind;
use crate::store::{BlobId, Head, LiveBlobs, RowKey, StoreResult, Table};
use crate::volume::Volume;
use crate::{log, snapshots, workflow};

const REMOVED_AT_ONCE: usize = 4096;
/// Sweeping takes at most one part in this many of the time.
const REST_PER_SWEEP: u32 = 10;
/// The least and the most that a backend's list of readers counts for after it was due for renewal.
const READERS_GRACE: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(60)];

/// The old versions that one backend of a shared store has readers of.
#[derive(Message)]
struct Readers {
    #[prost(uint64, repeated, tag = "1")]
    versions: Vec<u64>,
    #[prost(uint64, tag = "2")]
    expires_ms: u64,
}

/// The version that was the newest `age` ago.
fn version_at(volume: &Volume, age: Duration) -> StoreResult<Version> {
    let (tip, then_ms) = (volume.tip(), passed_ms().saturating_sub(millis(age)));
    let (mut known, mut last) = (tip.state.log_start, tip.head.version.0);
    while known < last {
        let middle = last - (last - known) / 2;
        let (summary, _) = log::read(&*volume.store, volume.id, Version(middle), false)?;
        if ms_of(summary.time.unwrap_or_default()) <= then_ms {
            known = middle
        } else {
            last = middle - 1
        }
    }
    Ok(Version(known))
}

/// Tells the other backends of a shared store of readers whose versions are, or will soon be, due.
pub async fn announce_readers(
    volume: &Arc<Volume>,
    backend: u64,
    interval: Duration,
) -> CallResult<()> {
    let (mut held, newest) = (volume.held_versions(), volume.newest());
    held.retain(|version| *version < newest);
    if held.is_empty() {
        return Ok(());
    }
    let due = volume.work(|volume| Ok(version_at(volume, volume.settings().retain / 4)?)).await?;
    let versions: Vec<u64> = held.range(..due).map(|version| version.0).collect();
    if versions.is_empty() {
        return Ok(());
    }
    let grace = volume.settings().retain.clamp(READERS_GRACE[0], READERS_GRACE[1]);
    let readers = Readers { versions, expires_ms: stamp_ms() + millis(interval + grace) };
    let announce = move |round: &mut Round| {
        round.set_fact(FactKind::Readers.key(&[&backend.to_be_bytes()]), &readers);
        Ok(())
    };
    task(volume, announce).await
}

/// Moves the horizon if it is time to, and says whether there is anything to sweep.
pub async fn plan(volume: &Arc<Volume>) -> CallResult<bool> {
    let retain = volume.settings().retain;
    // A time that is further off than any rest was set by a clock that was wrong.
    let is_early = move |due_ms: u64| {
        (passed_ms() + 1..stamp_ms() + millis(retain.max(Duration::from_secs(24 * 3600))))
            .contains(&due_ms)
    };
    if is_early(volume.tip().state.next_sweep_ms) {
        return Ok(false);
    }
    let ages = [retain, retain.max(MIN_LOG_RETENTION)];
    let [horizon, log_start] = volume
        .work(move |volume| Ok([version_at(volume, ages[0])?, version_at(volume, ages[1])?]))
        .await?;
    task(volume, move |round| {
        if is_early(round.state.next_sweep_ms) {
            return Ok(false);
        }
        let snapshots =
            snapshots::list(round.volume)?.into_iter().map(|info| Version(info.version));
        let open = open_versions(round)?;
        let horizon = horizon.max(round.head.horizon);
        let wanted: BTreeSet<Version> = open.iter().copied().chain(snapshots).collect();
        let kept: Vec<Version> =
            wanted.range(..horizon).copied().filter(|it| round.head.has(*it)).collect();
        // A transaction is validated against the log since its snapshot, and resolved by its id.
        let oldest_open = open.range(Version(round.state.log_start)..).next().copied();
        let log_start = oldest_open
            .map_or(log_start, |oldest| oldest.min(log_start))
            .0
            .max(round.state.log_start);
        if (horizon, &kept, log_start)
            != (round.head.horizon, &round.head.kept, round.state.log_start)
        {
            (round.head.horizon, round.head.kept, round.state.log_start) =
                (horizon, kept, log_start);
            round.state.collections += 1;
        }
        let is_due = round.state.swept != round.state.collections;
        if is_due {
            round.state.next_sweep_ms = stamp_ms() + millis(retain / 4);
        }
        Ok(is_due)
    })
    .await
}

fn open_versions(round: &mut Round) -> StoreResult<BTreeSet<Version>> {
    let mut open = round.volume.held_versions();
    open.extend(workflow::open_versions(round.volume)?);
    for (key, readers) in snapshots::facts::<Readers>(round.volume, FactKind::Readers)? {
        if readers.expires_ms > passed_ms() {
            open.extend(readers.versions.into_iter().map(Version));
        } else {
            round.group.facts.insert(key, None);
        }
    }
    Ok(open)
}

/// `is_stopping` cuts it short. The next one starts again.
pub async fn sweep(
    volume: &Arc<Volume>,
    is_stopping: impl Fn() -> bool + Send + 'static,
) -> CallResult<()> {
    let (tip, started) = (volume.tip(), Instant::now());
    let collections = tip.state.collections;
    let work = move |volume: &Volume| {
        let Some(live) = remove_rows(volume, &tip.head, is_stopping)? else { return Ok(false) };
        // A later sweep elsewhere could have moved a row out from under this one's scan.
        volume.refresh()?;
        if volume.tip().state.collections != collections {
            return Ok(false);
        }
        volume.store.remove_blobs(volume.id, tip.head.horizon, &live)?;
        volume.store.remove_log(volume.id, Version(tip.state.log_start))?;
        Ok(true)
    };
    let is_done = volume.work(work).await?;
    let rested_ms = stamp_ms() + millis(started.elapsed() * REST_PER_SWEEP);
    task(volume, move |round| {
        if is_done {
            round.state.swept = collections;
        }
        // Even if it was overtaken, or backends with slow sweeps would overtake each other for ever.
        round.state.next_sweep_ms = round.state.next_sweep_ms.max(rested_ms);
        Ok(())
    })
    .await
}

/// Whether a row that `written` made, and `superseded` replaced, is part of any version of `head`.
pub fn is_needed(head: &Head, written: Version, superseded: Option<Version>) -> bool {
    let first_kept = head.kept.get(head.kept.partition_point(|kept| *kept < written));
    superseded.is_none_or(|end| end > head.horizon || first_kept.is_some_and(|kept| *kept < end))
}

/// Returns what the remaining rows point at.
fn remove_rows(
    volume: &Volume,
    head: &Head,
    is_stopping: impl Fn() -> bool,
) -> StoreResult<Option<LiveBlobs>> {
    let (mut live, mut garbage) = (LiveBlobs::default(), Vec::new());
    // The row before, and whether it is a removal that may have nothing left to hide.
    let mut previous: Option<(RowKey, Version, bool)> = None;
    let mut was_stopped = false;
    volume.store.scan_versions(volume.id, &mut |key, row| {
        let superseded = match previous.take() {
            Some((newer, version, _)) if newer == key => Some(version),
            // Only once it is its key's last row, so that no reader finds an older one behind it.
            Some((other, version, true)) => {
                garbage.push((other, version));
                None
            }
            _ => None,
        };
        let is_needed = is_needed(head, row.version, superseded);
        match &row.value {
            _ if !is_needed => garbage.push((key.clone(), row.version)),
            Some(value) if key.table == Table::Chunks => {
                mark(&mut live, head.horizon, &Chunk::decode(value)?)
            }
            _ => {}
        }
        previous = Some((
            key,
            row.version,
            is_needed && row.value.is_none() && row.version <= head.horizon,
        ));
        if garbage.len() >= REMOVED_AT_ONCE {
            volume.store.remove_rows(volume.id, &std::mem::take(&mut garbage))?;
        }
        was_stopped = is_stopping();
        Ok(if was_stopped { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    if was_stopped {
        return Ok(None);
    }
    garbage.extend(
        previous.filter(|(.., is_spent)| *is_spent).map(|(key, version, _)| (key, version)),
    );
    volume.store.remove_rows(volume.id, &garbage)?;
    Ok(Some(live))
}

fn mark(live: &mut LiveBlobs, horizon: Version, chunk: &Chunk) {
    for span in chunk.pieces.iter().map(|piece| piece.span) {
        match span.blob {
            BlobId::Small { version, index } => {
                live.small.extend((version <= horizon).then_some((version, index)))
            }
            BlobId::Pack(id) => {
                live.packs.entry(id).or_default().insert(span.offset..span.offset + span.len)
            }
        }
    }
}

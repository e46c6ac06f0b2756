//! Reading the log for people and programs: backwards as a history, and forwards as a feed.

use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::{DiffRequest, LogEntry, LogRequest, PathChange, WatchRequest};
use prost::Message;
use tokio::sync::mpsc;
use tonic::Status;

use crate::commit::parse_id;
use crate::error::{CallError, CallResult};
use crate::service::bar;
use crate::store::Fate;
use crate::view::View;
use crate::volume::Volume;
use crate::{describe, diff, log, paths, snapshots, workflow};

const ENTRY_BYTES: usize = 256 << 10;
/// How many commits are read for each visit to a blocking thread, unless they are large.
const COMMITS_AT_ONCE: usize = 64;

/// Where entries go. Sending waits for the reader, and nothing waits for sending.
pub type Feed = mpsc::Sender<Result<LogEntry, Status>>;

fn left() -> CallError {
    CallError::Interrupted("the reader has left".into())
}

/// One commit, in as many entries as it takes, or none if it does not concern `path`.
fn entries(volume: &Volume, version: Version, path: &[u8]) -> CallResult<Vec<LogEntry>> {
    let (summary, mut changes) = volume.read_at(Version(version.0 - 1), |before| {
        volume.read_at(version, |after| {
            let (summary, changes) = log::read(&*volume.store, volume.id, version, true)?;
            Ok((summary, describe::changes(before, after, &changes)?))
        })
    })?;
    changes.retain(|change| describe::concerns(change, path));
    if changes.is_empty() && !path.is_empty() {
        return Ok(Vec::new());
    }
    let entry = heading(version, summary);
    let (mut entries, mut current, mut bytes) = (Vec::new(), entry.clone(), 0);
    for change in changes {
        if bytes > ENTRY_BYTES {
            entries.push(LogEntry {
                continues: true,
                ..std::mem::replace(&mut current, entry.clone())
            });
            bytes = 0;
        }
        bytes += change.encoded_len();
        current.changes.push(change);
    }
    entries.push(current);
    Ok(entries)
}

fn heading(version: Version, summary: log::Summary) -> LogEntry {
    let log::Summary { time, id, label } = summary;
    LogEntry { version: version.0, time, id: id.into(), label, ..LogEntry::default() }
}

/// Sends some of `versions`, at least one, and returns how many it read and how many it sent.
async fn send_some(
    volume: &Arc<Volume>,
    versions: impl Iterator<Item = u64> + Send + 'static,
    path: Bytes,
    most: u64,
    feed: &Feed,
) -> CallResult<(u64, u64)> {
    let read = move |volume: &Volume| {
        let (mut all, mut read, mut found) = (Vec::new(), 0, 0);
        for version in versions.take(COMMITS_AT_ONCE) {
            match entries(volume, Version(version), &path) {
                Ok(entries) => {
                    (read, found) = (read + 1, found + u64::from(!entries.is_empty()));
                    all.extend(entries);
                }
                Err(error) if read == 0 => return Err(error),
                Err(_) => break,
            }
            if found == most || all.len() as u64 > found {
                break;
            }
        }
        Ok((all, read, found))
    };
    let (entries, read, found) = volume.work(read).await?;
    for entry in entries {
        feed.send(Ok(entry)).await.map_err(|_| left())?;
    }
    Ok((read, found))
}

pub async fn log(
    volume: Arc<Volume>,
    request: LogRequest,
    may_write: bool,
    feed: &Feed,
) -> CallResult<()> {
    let path = paths::plain(&request.path)?;
    if !request.id.is_empty() {
        return log_of_id(volume, &request.id, may_write, feed).await;
    }
    let (mut next, mut wanted) =
        (volume.newest().0, request.max_commits.wrapping_sub(1).saturating_add(1));
    while wanted > 0 && next > volume.tip().head.horizon.0 && !feed.is_closed() {
        match send_some(&volume, (1..=next).rev(), path.clone(), wanted, feed).await {
            Ok((read, found)) => (next, wanted) = (next - read, wanted - found),
            // Collection has caught up with it, and this is where the history now starts.
            Err(CallError::Gone(_)) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

async fn log_of_id(volume: Arc<Volume>, id: &[u8], may_write: bool, feed: &Feed) -> CallResult<()> {
    let id = parse_id(id)?;
    let look = move |volume: &Volume| {
        Ok((volume.store.fate(volume.id, id)?, workflow::find(volume, id)?.is_some()))
    };
    let fate = match volume.work(look).await? {
        // A workflow's commit has the workflow's id, and asking must not abort it.
        (None, false) if may_write => Some(bar(&volume, id).await?),
        (fate, _) => fate,
    };
    let Some(Fate::Committed(version)) = fate else {
        let since = match volume.tip().state.log_start {
            0 => String::new(),
            start => format!(" after version {start}, where the history starts"),
        };
        let outlook = if fate.is_some() { "and now it never will" } else { "so far" };
        return Err(CallError::NotFound(format!(
            "{} has not committed{since}, {outlook}",
            hex::encode(id.0)
        )));
    };
    match send_some(&volume, version.0..=version.0, Bytes::new(), 1, feed).await {
        Err(CallError::Gone(_)) => {
            let read =
                move |volume: &Volume| Ok(log::read(&*volume.store, volume.id, version, false)?.0);
            feed.send(Ok(heading(version, volume.work(read).await?))).await.map_err(|_| left())
        }
        result => result.map(drop),
    }
}

/// `is_allowed` is asked again before each batch.
pub async fn watch<F: Future<Output = CallResult<()>>>(
    volume: Arc<Volume>,
    request: WatchRequest,
    is_allowed: impl Fn() -> F,
    feed: &Feed,
) -> CallResult<()> {
    let (path, mut moved) = (paths::plain(&request.path)?, volume.follow());
    let mut sent = volume.work(|volume| snapshots::version_of(volume, request.after)).await?.0;
    if let Ok(history) = request.history[..].try_into().map(u64::from_be_bytes)
        && volume.shared_with(history).is_none_or(|last| sent > last.0)
    {
        return Err(CallError::Gone(format!(
            "version {sent} is of a history that the volume no longer has"
        )));
    }
    let start = LogEntry {
        version: sent,
        id: volume.id.history.to_be_bytes().to_vec().into(),
        ..LogEntry::default()
    };
    // A snapshot may be there when the commits after it are not.
    if sent < volume.newest().0 {
        volume.check_has(Version(sent + 1))?;
    }
    feed.send(Ok(start)).await.map_err(|_| left())?;
    loop {
        moved.mark_unchanged();
        let newest = volume.newest().0;
        if sent < newest {
            is_allowed().await?;
            let (read, found) =
                send_some(&volume, sent + 1..=newest, path.clone(), u64::MAX, feed).await?;
            sent += read;
            if found < read {
                // So that a watcher of a quiet path does not resume from a version that has been collected.
                feed.send(Ok(LogEntry { version: sent, ..LogEntry::default() }))
                    .await
                    .map_err(|_| left())?;
            }
        } else {
            volume.check_has(Version(newest))?;
            volume.check_in_touch()?;
            let _ = moved.changed().await;
        }
    }
}

pub async fn diff(volume: Arc<Volume>, request: DiffRequest, feed: &Feed) -> CallResult<()> {
    let feed = feed.clone();
    volume
        .work(move |volume| {
            let (from, to) = (
                snapshots::version_of(volume, request.from)?,
                snapshots::version_of(volume, request.to)?,
            );
            let _holds = [from, to].map(|version| volume.hold(version));
            let send = |changes: Vec<PathChange>| {
                volume.check_has(from).and(volume.check_has(to))?;
                feed.blocking_send(Ok(LogEntry { changes, ..LogEntry::default() }))
                    .map_err(|_| left())
            };
            let (mut changes, mut bytes) = (Vec::new(), 0);
            let walk = |new: View| {
                diff::walk(volume.view(from), new, paths::plain(&request.path)?, |change| {
                    bytes += change.encoded_len();
                    changes.push(change);
                    if bytes > ENTRY_BYTES {
                        bytes = 0;
                        send(std::mem::take(&mut changes))?;
                    }
                    Ok(())
                })
            };
            volume.read_at(from, |_| volume.read_at(to, walk))?;
            send(changes)
        })
        .await
}

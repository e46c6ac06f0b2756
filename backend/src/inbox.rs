//! Handing out the files of a directory to consumers, oldest first.
//!
//! A claim is a real lock on a number that no inode has. It only spares consumers from doing the
//! same work: that a message is handled once follows from its removal being part of a commit.

mod index;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use faasfs_proto::wire::{ClaimMessageRequest, FileLocks, Lock, SetLocksRequest};
use faasfs_proto::{FileKind, Version};
use tokio::time::timeout;

use crate::committer::set_locks;
use crate::error::{CallError, CallResult};
use crate::locks::{LockSet, claims_on};
use crate::paths;
use crate::volume::Volume;
use index::Index;

/// How often to look whether the claims that are in the way have gone.
const CLAIM_RECHECK: Duration = Duration::from_millis(200);
const UNUSED_INDEX_TIME: Duration = Duration::from_secs(600);

type SharedIndex = Arc<Mutex<Index>>;

#[derive(Default)]
pub struct Inboxes(Mutex<HashMap<u64, (SharedIndex, Instant)>>);

impl Inboxes {
    fn index(&self, inbox: u64) -> Arc<Mutex<Index>> {
        let mut indexes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (index, used) =
            indexes.entry(inbox).or_insert_with(|| (Arc::default(), Instant::now()));
        *used = Instant::now();
        index.clone()
    }

    pub fn forget_unused(&self) {
        let mut indexes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        indexes.retain(|_, (_, used)| used.elapsed() < UNUSED_INDEX_TIME);
    }
}

/// What an inbox has for one consumer.
struct Offer {
    inbox: u64,
    version: Version,
    is_empty: bool,
    /// The oldest message that nobody else has claimed.
    message: Option<(u64, Bytes)>,
}

fn claim_on(inbox: u64, message: u64, is_ordered: bool) -> FileLocks {
    let range = if is_ordered { 0..u64::MAX } else { message..message + 1 };
    let lock = Lock { range: Some(range.into()), exclusive: true, whole_file: false };
    FileLocks { ino: claims_on(inbox), locks: vec![lock] }
}

/// Blocks.
fn offer(volume: &Volume, request: &ClaimMessageRequest) -> CallResult<Offer> {
    let version = volume.newest();
    volume.read_at(version, |view| {
        let found =
            paths::find(view, &request.inbox)?.filter(|inode| inode.is(FileKind::Directory));
        let missing = || {
            CallError::NotFound(format!(
                "there is no directory {}; symlinks are not followed",
                paths::shown(&request.inbox)
            ))
        };
        let inbox = found.ok_or_else(missing)?.ino;
        let index = volume.inboxes.index(inbox);
        let mut index = index.lock().unwrap_or_else(PoisonError::into_inner);
        index.update(volume, inbox)?;
        let is_free = |ino| {
            let (claim, mut wanted) = (claim_on(inbox, ino, request.ordered), LockSet::default());
            wanted.add(&claim).is_ok()
                && !volume
                    .committer
                    .with_locks(|locks| locks.is_in_the_way(claim.ino, &wanted, request.lease))
        };
        let message = index.first(volume, if request.ordered { 1 } else { usize::MAX }, is_free)?;
        Ok(Offer { inbox, version, is_empty: index.is_empty(), message })
    })
}

/// Waits for a message unless the request says not to, and gives its inode and name.
pub async fn claim(
    volume: &Arc<Volume>,
    request: ClaimMessageRequest,
) -> CallResult<Option<(u64, Bytes)>> {
    let request = Arc::new(request);
    let mut moved = None;
    loop {
        // This also ends the claims of consumers that have died.
        crate::committer::moment(volume, 0);
        let asked = request.clone();
        let Offer { inbox, version, is_empty, message } =
            volume.work(move |volume| offer(volume, &asked)).await?;
        let message = message.filter(|_| !request.release_only);
        let hold = async |wanted| {
            let ClaimMessageRequest { lease, duration_ms, .. } = *request;
            let locks =
                SetLocksRequest { lease, duration_ms, wanted: Some(wanted), ..Default::default() };
            set_locks(volume, locks.try_into()?).await
        };
        // The path may lead to another directory than at the last claim.
        for ino in volume.committer.with_locks(|locks| locks.claims_of(request.lease)) {
            if message.is_none() || ino != claims_on(inbox) {
                hold(FileLocks { ino, locks: Vec::new() }).await?;
            }
        }
        if let Some((ino, _)) = message {
            match hold(claim_on(inbox, ino, request.ordered)).await?.obstacle {
                None => return Ok(message),
                Some(_) => continue,
            }
        }
        if request.release_only || is_empty && request.until_empty {
            return Ok(None);
        }
        volume.check_in_touch()?;
        let moved = moved.get_or_insert_with(|| volume.follow());
        let patience = if is_empty { Duration::MAX } else { CLAIM_RECHECK };
        let _ = timeout(patience, async {
            let mut seen = version;
            while !may_have_changed(volume, inbox, &mut seen) && moved.changed().await.is_ok() {}
        })
        .await;
    }
}

/// Whether the inbox's names, or any directory's place, may have changed since `seen`.
fn may_have_changed(volume: &Volume, inbox: u64, seen: &mut Version) -> bool {
    let newest = volume.newest();
    let (recent, count) = (volume.recent(*seen, newest), newest.0 - seen.0);
    *seen = newest;
    let mut changes = recent.iter().flat_map(|commit| &commit.changes);
    volume.check_in_touch().is_err()
        || volume.is_superseded()
        || recent.len() as u64 != count
        || changes.any(|change| change.ino == inbox || change.is_directory && change.attributes)
}

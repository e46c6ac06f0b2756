//! Receives a commit's stream. When too much is on its way, senders wait instead of memory growing.

use faasfs_proto::wire::{CommitHeader, CommitPart};
use prost::Message;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::{Code, Streaming};

use super::Commit;
use crate::error::{CallError, CallResult, refuse};
use crate::limits::{HUGE_METADATA_BYTES, LARGE_COMMIT_LANES, PART_PATIENCE, SMALL_COMMITS_BYTES};

use crate::store::StoreResult;
use crate::volume::Volume;

/// Each spends most of its time waiting for its sync.
const PACKS_IN_FLIGHT: usize = 3;

pub struct Admission {
    small_bytes: Semaphore,
    large: Semaphore,
    huge: Semaphore,
}

impl Default for Admission {
    fn default() -> Admission {
        let [small_bytes, large, huge] =
            [SMALL_COMMITS_BYTES, LARGE_COMMIT_LANES, 1].map(Semaphore::new);
        Admission { small_bytes, large, huge }
    }
}

pub async fn first_part(
    parts: &mut Streaming<CommitPart>,
) -> CallResult<(CommitHeader, CommitPart)> {
    let mut part = next_part(parts).await?;
    let Some(header) = part.header.take() else { refuse!("the commit's first part has no header") };
    Ok((header, part))
}

impl Admission {
    /// Fills `commit`. The permits are to be kept until it has been decided. `is_allowed` is asked
    /// again for each further part.
    pub async fn receive<T, F: Future<Output = CallResult<T>>>(
        &self,
        volume: &Volume,
        commit: &mut Commit,
        mut part: CommitPart,
        mut parts: Streaming<CommitPart>,
        is_allowed: impl Fn() -> F,
    ) -> CallResult<Vec<SemaphorePermit<'_>>> {
        let (lane, count) =
            if part.last { (&self.small_bytes, part.encoded_len()) } else { (&self.large, 1) };
        let mut permits = vec![enter(lane, count, volume, commit.lease).await?];
        let mut writing = JoinSet::new();
        loop {
            let is_last = part.last;
            commit.journal.iter_mut().for_each(|journal| journal.add(&part));
            commit.add(part)?;
            let journal = commit.journal.as_mut().map(|journal| &mut journal.packer);
            for packer in [&mut commit.packer].into_iter().chain(journal) {
                let pack = if is_last { packer.seal_unless_small() } else { packer.seal_if_full() };
                if let Some(pack) = pack? {
                    wait_for_writes(&mut writing, PACKS_IN_FLIGHT - 1).await?;
                    writing.spawn_blocking(|| pack.write());
                }
            }
            if is_last {
                return wait_for_writes(&mut writing, 0).await.map(|()| permits);
            }
            if commit.metadata_bytes > HUGE_METADATA_BYTES && permits.len() == 1 {
                permits.push(enter(&self.huge, 1, volume, commit.lease).await?);
            }
            // The client cannot renew its lease while it sends.
            volume.committer.renew(commit.lease);
            part = next_part(&mut parts).await?;
            is_allowed().await?;
            volume.stats.bytes_received.add(part.encoded_len());
        }
    }
}

async fn enter<'a>(
    lane: &'a Semaphore,
    count: usize,
    volume: &Volume,
    lease: u64,
) -> CallResult<SemaphorePermit<'a>> {
    let mut entered = std::pin::pin!(lane.acquire_many(count as u32));
    loop {
        match timeout(std::time::Duration::from_millis(50), &mut entered).await {
            Ok(permit) => return permit.map_err(|_| CallError::Stopping),
            Err(_) => volume.committer.renew(lease),
        };
    }
}

/// Packs are written while the next fills. Waiting for them is what slows the sender down.
async fn wait_for_writes(writing: &mut JoinSet<StoreResult<()>>, left: usize) -> CallResult<()> {
    while writing.len() > left {
        writing.join_next().await.transpose()?.transpose()?;
    }
    Ok(())
}

async fn next_part(parts: &mut Streaming<CommitPart>) -> CallResult<CommitPart> {
    match timeout(PART_PATIENCE, parts.message()).await {
        Ok(Ok(Some(part))) => Ok(part),
        Ok(Ok(None)) => refuse!("the commit's stream ended before its last part"),
        Ok(Err(status)) if status.code() == Code::OutOfRange => {
            refuse!("a part of the commit is too large: {}", status.message())
        }
        Ok(Err(status)) => {
            Err(CallError::Interrupted(format!("the commit's stream broke: {}", status.message())))
        }
        Err(_) => refuse!("the commit's sender was silent for {PART_PATIENCE:?}"),
    }
}

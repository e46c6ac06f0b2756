//! Learning what other backends have appended to a shared store, and waiting for commits.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use faasfs_proto::Version;
use tokio::sync::watch;

use super::{Tip, Volume};
use crate::committer::{Job, submit};
use crate::error::CallResult;
use crate::log::{self, Change};
use crate::store::{Head, StoreError, StoreResult};
use crate::view::inode_key;
use crate::window::Recent;

/// With more to catch up on, the window is emptied instead, and whoever needs the log reads it.
const MAX_FOLLOWED_COMMITS: u64 = 512;
const MAX_FOLLOWED_RECORDS: usize = 16_384;
/// How often a shared store is asked for its head while somebody waits for a commit.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Refreshes {
    started: AtomicU64,
    /// The last that ended. It is locked for as long as one takes.
    finished: Mutex<u64>,
    failure: Mutex<Option<StoreError>>,
    is_polling: AtomicBool,
}

impl Volume {
    /// Blocks. Afterwards the tip has all that had been committed before. Callers that arrive
    /// during one request to the store share the next.
    pub fn refresh(&self) -> StoreResult<()> {
        if self.store.is_shared() { self.reload() } else { Ok(()) }
    }

    pub fn reload(&self) -> StoreResult<()> {
        let too_early = self.refreshes.started.load(SeqCst);
        let mut finished = self.refreshes.finished.lock().unwrap_or_else(PoisonError::into_inner);
        if *finished <= too_early {
            let number = self.refreshes.started.fetch_add(1, SeqCst) + 1;
            let result = self.store.head(self.id).and_then(|head| self.catch_up_with(head));
            *self.last_failure() = self.noting(result).err();
            *finished = number;
        }
        self.check_in_touch()
    }

    /// Fails as the last request for the head did. Whoever waits for a commit would wait in vain.
    pub fn check_in_touch(&self) -> StoreResult<()> {
        self.last_failure().clone().map_or(Ok(()), Err)
    }

    fn last_failure(&self) -> MutexGuard<'_, Option<StoreError>> {
        self.refreshes.failure.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The same for a task, and with no lease left that has run out.
    pub async fn freshen(self: &Arc<Self>) -> CallResult<()> {
        if self.store.is_shared() {
            self.work(|volume| Ok(volume.refresh()?)).await?;
            if self.committer.with_locks(|locks| locks.has_due(Instant::now())) {
                submit(self, Job::Renew(0), None).await?;
            }
        }
        Ok(())
    }

    fn catch_up_with(&self, head: Head) -> StoreResult<()> {
        let old = self.tip();
        if head.appends <= old.head.appends {
            return Ok(());
        }
        let commits = self.commits_between(old.head.version, head.version)?;
        let tip = Tip::load(&*self.store, self.id, head)?;
        let adopt = || self.committer.with_locks(|locks| locks.adopt(tip.state.locks.as_ref()));
        let locks = self.store.is_shared().then(adopt).transpose()?;
        self.publish(tip, &commits, locks);
        Ok(())
    }

    /// All of them or none. Each inode is only with the last that changed it.
    fn commits_between(&self, after: Version, last: Version) -> StoreResult<Vec<Arc<Recent>>> {
        if last.0 - after.0 > MAX_FOLLOWED_COMMITS {
            return Ok(Vec::new());
        }
        let mut commits = vec![Vec::<Change>::new(); (last.0 - after.0) as usize];
        let mut records = 0;
        let gather = |version: Version, changes: &[Change]| {
            commits[(version.0 - after.0 - 1) as usize].extend_from_slice(changes);
            records += changes.iter().map(Change::records).sum::<usize>();
            if records > MAX_FOLLOWED_RECORDS {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        // The log may just have been collected. If it is damaged, whoever needs it is told.
        if !matches!(log::scan(&*self.store, self.id, after, last, gather), Ok(None)) {
            return Ok(Vec::new());
        }
        let keys: Vec<_> = commits.iter().flatten().map(|change| inode_key(change.ino)).collect();
        self.store.expect_rows(self.id, last, &keys);
        let (mut seen, mut recent) = (HashSet::new(), Vec::new());
        for (changes, version) in commits.into_iter().rev().zip((0..=last.0).rev().map(Version)) {
            let newest = changes.iter().filter(|change| seen.insert(change.ino));
            let inodes = newest.filter_map(|change| self.view(last).inode(change.ino).transpose());
            let inodes = inodes.collect::<StoreResult<_>>()?;
            let mut commit = Recent::new(version, changes, inodes);
            commit.has_its_tree = version == last;
            recent.push(Arc::new(commit));
        }
        recent.reverse();
        Ok(recent)
    }

    /// Changes when the head moves or the volume is superseded.
    pub fn follow(self: &Arc<Self>) -> watch::Receiver<()> {
        let moved = self.moved.subscribe();
        if self.store.is_shared() && !self.refreshes.is_polling.swap(true, SeqCst) {
            tokio::spawn(self.clone().poll());
        }
        moved
    }

    async fn poll(self: Arc<Self>) {
        let is_wanted = || self.moved.receiver_count() > 0 && !self.is_superseded();
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            if !is_wanted() {
                self.refreshes.is_polling.store(false, SeqCst);
                // One may have come meanwhile, and found this still polling.
                if !is_wanted() || self.refreshes.is_polling.swap(true, SeqCst) {
                    return;
                }
            }
            if self.freshen().await.is_err() {
                // They find the error with `check_in_touch`.
                self.moved.send_replace(());
            }
        }
    }
}

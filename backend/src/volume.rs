//! What a backend remembers of one volume: the durable head, the root, and the window. The store
//! has all of it too.

mod follow;
mod holds;

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use faasfs_proto::wire::{Inode, Snapshot, Usage};
use faasfs_proto::{Ino, Version};
use tokio::sync::watch;
use tokio::task::spawn_blocking;

use crate::committer::Committer;
use crate::error::{CallError, CallResult};
use crate::inbox::Inboxes;
use crate::locks::Locks;
use crate::settings::Settings;
use crate::state::VolumeState;
use crate::stats::Stats;
use crate::store::{Head, Store, StoreError, StoreResult, Table, VolumeId, VolumeRecord, decode};
use crate::view::View;
use crate::volumes::new_history;
use crate::window::{Recent, Window};
use crate::workflow::Origin;
pub use holds::Hold;

pub struct Volume {
    pub store: Arc<dyn Store>,
    pub id: VolumeId,
    pub record: VolumeRecord,
    /// Only a workflow's volume has one.
    pub origin: Option<Origin>,
    pub committer: Committer,
    pub stats: Arc<Stats>,
    pub inboxes: Inboxes,
    pub shared_settings: Arc<Mutex<Settings>>,
    holds: holds::Holds,
    refreshes: follow::Refreshes,
    is_superseded: AtomicBool,
    /// Told of each new version.
    moved: watch::Sender<()>,
    published: Mutex<Published>,
}

/// A durable head, and what its state means.
#[derive(Clone)]
pub struct Tip {
    pub head: Head,
    pub state: VolumeState,
    pub root: Inode,
}

struct Published {
    tip: Arc<Tip>,
    window: Window,
}

impl Tip {
    fn load(store: &dyn Store, volume: VolumeId, head: Head) -> StoreResult<Tip> {
        let root =
            View { store, volume, at: head.version, pending: &[] }.linked_inode(Ino::ROOT.0)?;
        let mut state: VolumeState = decode("volume state", &head.state)?;
        if head.state.is_empty() {
            state.usage = count_usage(store, volume, head.version)?;
        }
        Ok(Tip { head, state, root })
    }
}

/// From the inodes themselves.
pub fn count_usage(store: &dyn Store, volume: VolumeId, at: Version) -> StoreResult<Usage> {
    let (mut usage, mut counted) = (Usage::default(), 0);
    store.scan_versions(volume, &mut |key, row| {
        if key.table != Table::Inodes {
            return Ok(ControlFlow::Break(()));
        }
        if row.version <= at
            && std::mem::replace(&mut counted, key.ino) != key.ino
            && let Some(value) = row.value
        {
            usage.bytes += decode::<Inode>("inode", &value)?.quota_bytes();
            usage.inodes += 1;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(usage)
}

impl Volume {
    /// Blocks.
    pub fn load(
        store: Arc<dyn Store>,
        record: VolumeRecord,
        shared_settings: Arc<Mutex<Settings>>,
        origin: Option<Origin>,
    ) -> StoreResult<Volume> {
        let id = record.id;
        let tip = Arc::new(Tip::load(&*store, id, store.head(id)?)?);
        let locks = match store.is_shared() {
            true => Locks::shared(id.history).adopt(tip.state.locks.as_ref())?,
            false => Locks::new(new_history()?),
        };
        Ok(Volume {
            committer: Committer::new(locks, store.is_shared()),
            stats: origin.as_ref().map(|origin| origin.base.stats.clone()).unwrap_or_default(),
            inboxes: Inboxes::default(),
            holds: Default::default(),
            refreshes: Default::default(),
            is_superseded: false.into(),
            moved: watch::Sender::new(()),
            published: Mutex::new(Published { tip, window: Window::default() }),
            store,
            id,
            record,
            origin,
            shared_settings,
        })
    }

    fn published(&self) -> MutexGuard<'_, Published> {
        self.published.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn settings(&self) -> Settings {
        *self.shared_settings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What its users call it.
    pub fn name(&self) -> &str {
        self.origin.as_ref().map_or(&self.record.name, |origin| origin.base.name())
    }

    pub fn tip(&self) -> Arc<Tip> {
        self.published().tip.clone()
    }

    /// A workflow has the quota that its base has now.
    pub fn with_current_quota(&self, usage: Usage) -> Usage {
        let of_base = self.origin.as_ref().map(|origin| origin.base.tip().state.usage);
        Usage { quota_bytes: of_base.unwrap_or(usage).quota_bytes, ..usage }
    }

    pub fn newest(&self) -> Version {
        self.published().tip.head.version
    }

    pub fn view(&self, at: Version) -> View<'_> {
        View { store: &*self.store, volume: self.id, at, pending: &[] }
    }

    /// Those of the commits in `(after, last]` that are in memory. If any are, the last is.
    pub fn recent(&self, after: Version, last: Version) -> Vec<Arc<Recent>> {
        let mut recent = self.published().window.since(after);
        recent.truncate(recent.partition_point(|commit| commit.version <= last));
        recent
    }

    /// Moves to a durable head, unless it has been passed. `commits` lead up to it, from any version.
    pub fn publish(&self, tip: Tip, commits: &[Arc<Recent>], locks: Option<Locks>) {
        // A snapshot and its locks are of one moment.
        self.committer.with_locks(|current| {
            let mut published = self.published();
            let old = published.tip.head.clone();
            if tip.head.appends <= old.appends {
                return;
            }
            let new = &commits[commits.partition_point(|commit| commit.version <= old.version)..];
            if old.version.0 + new.len() as u64 != tip.head.version.0 {
                published.window = Window::default();
            }
            new.iter().for_each(|commit| published.window.push(commit.clone()));
            published.tip = Arc::new(tip);
            if let Some(locks) = locks {
                *current = locks;
            }
        });
        self.moved.send_replace(());
    }

    pub fn is_superseded(&self) -> bool {
        self.is_superseded.load(SeqCst)
            || self.origin.as_ref().is_some_and(|origin| origin.base.is_superseded())
    }

    /// The next request for its name finds what the store has now.
    pub fn supersede(&self) {
        self.is_superseded.store(true, SeqCst);
        self.moved.send_replace(());
    }

    pub fn noting<T>(&self, result: StoreResult<T>) -> StoreResult<T> {
        if let Err(StoreError::Superseded) = result {
            self.supersede();
        }
        result
    }

    /// Runs blocking work.
    pub async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Volume) -> CallResult<T> + Send + 'static,
    ) -> CallResult<T> {
        let volume = self.clone();
        let result = spawn_blocking(move || work(&volume)).await?;
        if let Err(CallError::Store(StoreError::Superseded)) = result {
            self.supersede();
        }
        result
    }

    /// Blocks. Collection does not wait for readers, so what was read only counts if the version
    /// is still there afterwards.
    pub fn read_at<T>(
        &self,
        version: Version,
        read: impl FnOnce(View) -> CallResult<T>,
    ) -> CallResult<T> {
        self.check_has(version)?;
        let result = read(self.view(version));
        if let Err(CallError::Store(StoreError::Damaged(_) | StoreError::Collected(_))) = result {
            self.refresh()?;
        }
        self.check_has(version).and(result)
    }

    pub fn check_has(&self, version: Version) -> CallResult<()> {
        let tip = self.tip();
        if self.is_superseded() {
            return Err(StoreError::Superseded.into());
        }
        self.check_reached(version)?;
        if !tip.head.has(version) {
            return Err(CallError::Gone(format!(
                "version {} of volume {:?} has been collected: the oldest is {}",
                version.0,
                self.name(),
                tip.head.horizon.0
            )));
        }
        self.origin.as_ref().map_or(Ok(()), |origin| origin.base.check_has(origin.version))
    }

    fn check_reached(&self, Version(version): Version) -> CallResult<()> {
        let Version(head) = self.newest();
        if version > head {
            let name = self.name();
            return Err(CallError::Gone(format!(
                "volume {name:?} has no version {version}: its newest is {head}"
            )));
        }
        Ok(())
    }

    pub fn snapshot(&self, version: Version) -> Snapshot {
        let workflow = self.origin.as_ref().map(|origin| origin.id.0.to_vec().into());
        Snapshot {
            volume: self.name().into(),
            history: self.id.history,
            version: version.0,
            workflow: workflow.unwrap_or_default(),
        }
    }

    pub fn ancestors(&self) -> Vec<Snapshot> {
        let ancestors = self.record.ancestors.iter();
        ancestors
            .map(|&(history, Version(version))| Snapshot {
                history,
                version,
                ..Snapshot::default()
            })
            .collect()
    }

    /// The last version that `history` has in common with this one, if it is this or an ancestor.
    pub fn shared_with(&self, history: u64) -> Option<Version> {
        let own = (self.id.history, Version(u64::MAX));
        let mut known = self.record.ancestors.iter().chain([&own]);
        known.find(|(other, _)| *other == history).map(|(_, last)| *last)
    }

    /// A snapshot's version, if that is of this history. It may have been collected.
    pub fn version_of(&self, snapshot: &Snapshot) -> CallResult<Version> {
        let version = Version(snapshot.version);
        if self.shared_with(snapshot.history).is_none_or(|last| version > last) {
            return Err(CallError::Gone(format!(
                "the snapshot is of history {:016x}, but volume {:?} now has history {:016x}",
                snapshot.history,
                self.name(),
                self.id.history
            )));
        }
        self.check_reached(version).map(|()| version)
    }

    /// The version of a cache, unless it is of another volume or history.
    pub fn cached_version(&self, cached: Option<Snapshot>) -> CallResult<Option<Version>> {
        match cached.filter(|cached| cached.volume == self.name()) {
            // Only a store that was put back from a copy is behind its own history.
            Some(cached) if cached.history == self.id.history => self.version_of(&cached).map(Some),
            cached => Ok(cached.and_then(|cached| self.version_of(&cached).ok())),
        }
    }
}

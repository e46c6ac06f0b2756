//! The volumes that this backend has been asked about, and what it remembers of each: the durable
//! head, the root, and the window. The store has all of it too.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use faasfs_proto::limits::{MAX_VOLUME_NAME_BYTES, is_valid_volume_name};
use faasfs_proto::wire::{Inode, Snapshot, Time};
use faasfs_proto::{FileKind, Ino, Version};
use prost::Message;
use tokio::task::spawn_blocking;

use crate::committer::{Committer, with_priorities};
use crate::error::{CallError, refuse};
use crate::locks::Locks;
use crate::priorities::Priorities;
use crate::stats::Stats;
use crate::store::{Head, Rows, Store, StoreResult, VolumeId, VolumeRecord, random};
use crate::view::{View, inode_key};
use crate::window::{Recent, Window};

pub struct Volumes {
    store: Arc<dyn Store>,
    loaded: Mutex<HashMap<String, Arc<Volume>>>,
}

impl Volumes {
    pub fn new(store: Arc<dyn Store>) -> Volumes {
        Volumes { store, loaded: Mutex::default() }
    }

    fn loaded(&self) -> MutexGuard<'_, HashMap<String, Arc<Volume>>> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn get_or_create(&self, name: &str) -> Result<Arc<Volume>, CallError> {
        self.get(name, |store, name| Ok(create(store, name)?)).await
    }

    /// The volume and the version that a snapshot names, provided that this store made it.
    pub async fn at(
        &self,
        snapshot: Option<&Snapshot>,
    ) -> Result<(Arc<Volume>, Version), CallError> {
        let Some(snapshot) = snapshot else { refuse!("the request names no snapshot") };
        let unknown = |_: &dyn Store, name: &str| {
            Err(CallError::Mismatch(format!("this store has no volume {name:?}")))
        };
        let volume = self.get(&snapshot.volume, unknown).await?;
        if snapshot.history != volume.history {
            return Err(CallError::Mismatch(format!(
                "the snapshot is of history {:016x}, but volume {:?} now has history {:016x}",
                snapshot.history, volume.name, volume.history
            )));
        }
        volume.check_reached(Version(snapshot.version))?;
        Ok((volume, Version(snapshot.version)))
    }

    async fn get(
        &self,
        name: &str,
        if_missing: fn(&dyn Store, &str) -> Result<VolumeRecord, CallError>,
    ) -> Result<Arc<Volume>, CallError> {
        if let Some(volume) = self.if_loaded(name) {
            return Ok(volume);
        }
        if !is_valid_volume_name(name) {
            refuse!(
                "a volume name is 1 to {MAX_VOLUME_NAME_BYTES} bytes, none a control character"
            );
        }
        let (store, name) = (self.store.clone(), name.to_owned());
        let load = move || {
            let found = store.find_volume(&name)?;
            let record = found.map_or_else(|| if_missing(&*store, &name), Ok)?;
            Ok::<_, CallError>(Volume::load(store, name, record)?)
        };
        let volume = spawn_blocking(load).await??;
        Ok(self.loaded().entry(volume.name.clone()).or_insert_with(|| Arc::new(volume)).clone())
    }

    pub fn if_loaded(&self, name: &str) -> Option<Arc<Volume>> {
        self.loaded().get(name).cloned()
    }

    /// Lets the commits that they hold up go ahead.
    pub fn end_priorities(&self) {
        let volumes: Vec<_> = self.loaded().values().cloned().collect();
        volumes.iter().for_each(|volume| with_priorities(volume, Priorities::end_all));
    }

    pub async fn commits_finished(&self) {
        let volumes: Vec<_> = self.loaded().values().cloned().collect();
        for volume in volumes {
            volume.committer.idle().await;
        }
    }
}

pub fn create(store: &dyn Store, name: &str) -> StoreResult<VolumeRecord> {
    let now = Some(Time::now());
    let root = Inode {
        ino: Ino::ROOT.0,
        mode: FileKind::Directory as u32 | 0o755,
        nlink: 2,
        parent: Ino::ROOT.0,
        atime: now,
        mtime: now,
        ctime: now,
        btime: now,
        ..Inode::default()
    };
    let rows = Rows::from([(inode_key(root.ino), Some(root.encode_to_vec().into()))]);
    store.create_volume(name, u64::from_be_bytes(random()?).max(1), rows)
}

pub struct Volume {
    pub store: Arc<dyn Store>,
    pub id: VolumeId,
    pub committer: Committer,
    pub stats: Stats,
    name: String,
    history: u64,
    published: Mutex<Published>,
}

/// Only the committer changes this, and only to what is durable.
struct Published {
    head: Head,
    root: Inode,
    window: Window,
}

impl Published {
    fn load(store: &dyn Store, volume: VolumeId) -> StoreResult<Published> {
        let head = store.head(volume)?;
        let root =
            View { store, volume, at: head.version, pending: &[] }.linked_inode(Ino::ROOT.0)?;
        Ok(Published { head, root, window: Window::default() })
    }
}

impl Volume {
    pub fn load(store: Arc<dyn Store>, name: String, record: VolumeRecord) -> StoreResult<Volume> {
        let VolumeRecord { id, history } = record;
        let published = Mutex::new(Published::load(&*store, id)?);
        let committer = Committer::new(Locks::new(u64::from_be_bytes(random()?).max(1)));
        Ok(Volume { store, id, committer, stats: Stats::default(), name, history, published })
    }

    fn published(&self) -> MutexGuard<'_, Published> {
        self.published.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn head(&self) -> Head {
        self.published().head
    }

    /// The head's version and its root.
    pub fn newest(&self) -> (Version, Inode) {
        let published = self.published();
        (published.head.version, published.root.clone())
    }

    pub fn view(&self, at: Version) -> View<'_> {
        View { store: &*self.store, volume: self.id, at, pending: &[] }
    }

    pub fn recent_since(&self, version: Version) -> Vec<Arc<Recent>> {
        self.published().window.since(version)
    }

    pub fn publish(&self, head: Head, commits: Vec<Arc<Recent>>) {
        self.stats.commits.add(commits.len());
        let mut published = self.published();
        published.head = head;
        // `commits` outlives the lock, so that freeing a huge one holds up no reader.
        for commit in &commits {
            if let Some(root) = commit.inode(Ino::ROOT.0) {
                published.root = root.clone();
            }
            published.window.push(commit.clone());
        }
    }

    /// Catches up with what another backend has appended.
    pub fn reload(&self) -> StoreResult<()> {
        let current = Published::load(&*self.store, self.id)?;
        *self.published() = current;
        Ok(())
    }

    fn check_reached(&self, Version(version): Version) -> Result<(), CallError> {
        let Version(head) = self.head().version;
        if version > head {
            return Err(CallError::Mismatch(format!(
                "volume {:?} has no version {version}: its newest is {head}",
                self.name
            )));
        }
        Ok(())
    }

    pub fn snapshot(&self, version: Version) -> Snapshot {
        Snapshot { volume: self.name.clone(), history: self.history, version: version.0 }
    }

    /// The version of a cache, unless it is of another volume or history.
    pub fn cached_version(&self, cached: Option<Snapshot>) -> Result<Option<Version>, CallError> {
        let cached = cached
            .filter(|cached| cached.history == self.history && cached.volume == self.name)
            .map(|cached| Version(cached.version));
        cached.map_or(Ok(()), |cached| self.check_reached(cached))?;
        Ok(cached)
    }
}

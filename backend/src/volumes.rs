//! The volumes that this backend has been asked about.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use faasfs_proto::limits::{INODE_QUOTA_BYTES, MAX_VOLUME_NAME_BYTES, is_valid_volume_name};
use faasfs_proto::wire::{Inode, Snapshot, Time, Usage};
use faasfs_proto::{FileKind, Ino, Version};
use prost::Message;
use tokio::task::spawn_blocking;

use crate::committer::with_priorities;
use crate::error::{CallError, CallResult, refuse};
use crate::priorities::Priorities;
use crate::settings::Settings;
use crate::state::VolumeState;
use crate::store::{Head, Rows, Store, StoreError, StoreResult, VolumeRecord, random};
use crate::view::inode_key;
use crate::volume::Volume;
use crate::workflow;

pub struct Volumes {
    pub store: Arc<dyn Store>,
    pub settings: Arc<Mutex<Settings>>,
    /// By their names in the store.
    loaded: Mutex<HashMap<String, Arc<Volume>>>,
}

pub fn check_name(name: &str) -> CallResult<()> {
    if !is_valid_volume_name(name) {
        refuse!("a volume name is 1 to {MAX_VOLUME_NAME_BYTES} bytes, none a control character");
    }
    Ok(())
}

pub fn new_history() -> StoreResult<u64> {
    Ok(u64::from_be_bytes(random()?).max(1))
}

/// Also says whether it is new.
pub fn create(
    store: &dyn Store,
    name: &str,
    quota_bytes: u64,
) -> StoreResult<(VolumeRecord, bool)> {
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
    let usage = Usage { bytes: INODE_QUOTA_BYTES, inodes: 1, quota_bytes };
    let state = VolumeState { usage, ..VolumeState::default() }.encode_to_vec().into();
    let history = new_history()?;
    let record = store.create_volume(name, history, &Head { state, ..Head::default() }, rows)?;
    let is_new = record.id.history == history;
    Ok((record, is_new))
}

impl Volumes {
    pub fn new(store: Arc<dyn Store>) -> StoreResult<Volumes> {
        let settings = Arc::new(Mutex::new(Settings::load(&*store)?));
        Ok(Volumes { store, settings, loaded: Mutex::default() })
    }

    pub fn settings(&self) -> Settings {
        *self.settings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Blocks.
    pub fn reload_settings(&self) -> StoreResult<()> {
        let stored = Settings::load(&*self.store)?;
        *self.settings.lock().unwrap_or_else(PoisonError::into_inner) = stored;
        Ok(())
    }

    fn loaded(&self) -> MutexGuard<'_, HashMap<String, Arc<Volume>>> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn if_loaded(&self, stored_name: &str) -> Option<Arc<Volume>> {
        self.loaded().get(stored_name).filter(|volume| !volume.is_superseded()).cloned()
    }

    pub fn all_loaded(&self) -> Vec<Arc<Volume>> {
        let mut loaded = self.loaded();
        loaded.retain(|_, volume| !volume.is_superseded());
        loaded.values().cloned().collect()
    }

    /// Runs blocking work on the store.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Store) -> CallResult<T> + Send + 'static,
    ) -> CallResult<T> {
        let store = self.store.clone();
        spawn_blocking(move || work(&*store)).await?
    }

    /// The volume that is stored under a name, as this backend last saw it. A workflow's has a `base`.
    pub async fn find(
        &self,
        stored_name: &str,
        base: Option<&Arc<Volume>>,
    ) -> CallResult<Option<Arc<Volume>>> {
        if let Some(volume) = self.if_loaded(stored_name) {
            return Ok(Some(volume));
        }
        let (store, settings) = (self.store.clone(), self.settings.clone());
        let (name, base) = (stored_name.to_owned(), base.cloned());
        let load = move || match (store.find_volume(&name)?, base) {
            (None, _) => Ok(None),
            (Some(record), None) => Volume::load(store, record, settings, None).map(Some),
            (Some(record), Some(base)) => workflow::load(&base, record),
        };
        let Some(volume) = spawn_blocking(load).await?? else { return Ok(None) };
        let (mut loaded, volume) = (self.loaded(), Arc::new(volume));
        let kept = loaded.entry(stored_name.into()).or_insert_with(|| volume.clone());
        if kept.is_superseded() {
            *kept = volume;
        }
        Ok(Some(kept.clone()))
    }

    /// A volume, or with a `workflow` that one's, as this backend last saw it.
    pub async fn get(&self, name: &str, workflow: &[u8]) -> CallResult<Arc<Volume>> {
        check_name(name)?;
        let unknown = || CallError::Mismatch(format!("this store has no volume {name:?}"));
        let base = self.find(name, None).await?.ok_or_else(unknown)?;
        if workflow.is_empty() {
            return Ok(base);
        }
        let id = crate::commit::parse_id(workflow)?;
        let found = self.find(&workflow::stored_name(base.id, id), Some(&base)).await?;
        found.ok_or_else(|| workflow::is_over(id))
    }

    /// The same, with everything that any backend has committed by now.
    pub async fn current(&self, name: &str, workflow: &[u8]) -> CallResult<Arc<Volume>> {
        let get = async || {
            let volume = self.get(name, workflow).await?;
            volume.freshen().await.map(|()| volume)
        };
        match get().await {
            Err(CallError::Store(StoreError::Superseded)) => get().await,
            result => result,
        }
    }

    pub async fn current_or_new(&self, name: &str) -> CallResult<Arc<Volume>> {
        match self.current(name, &[]).await {
            Err(CallError::Mismatch(_)) => {
                let owned = name.to_owned();
                self.work(move |store| Ok(create(store, &owned, 0)?)).await?;
                self.current(name, &[]).await
            }
            result => result,
        }
    }

    /// The volume and the version that a snapshot names, provided that this store made it.
    pub async fn at(&self, snapshot: &Snapshot) -> CallResult<(Arc<Volume>, Version)> {
        let volume = self.get(&snapshot.volume, &snapshot.workflow).await?;
        if let Ok(version) = volume.version_of(snapshot) {
            return Ok((volume, version));
        }
        let volume = self.current(&snapshot.volume, &snapshot.workflow).await?;
        volume.version_of(snapshot).map(|version| (volume, version))
    }

    /// The volumes of its workflows go at the next maintenance.
    pub async fn delete(&self, volume: &Arc<Volume>) -> CallResult<()> {
        let volume = volume.clone();
        // In one piece of work, which goes on even if the caller leaves.
        self.work(move |store| {
            Ok(store.delete_volume(&volume.record).map(|()| volume.supersede())?)
        })
        .await
    }

    /// Lets the commits that they hold up go ahead.
    pub fn end_priorities(&self) {
        self.all_loaded().iter().for_each(|volume| with_priorities(volume, Priorities::end_all));
    }

    pub async fn commits_finished(&self) {
        for volume in self.all_loaded() {
            volume.committer.idle().await;
        }
    }
}

//! Collects one commit's file data into packs, so that little of it is in memory at a time.

use std::sync::{Arc, Mutex, PoisonError};

use faasfs_proto::limits::COMMIT_PART_BYTES;

use crate::limits::MAX_SMALL_DATA_BYTES;
use crate::store::{BlobId, PACK_BYTES, PackId, Span, Store, StoreResult, random};

pub struct Packer {
    staged: Arc<Staged>,
    /// The pack being filled, which the store has not seen.
    open_id: PackId,
    open: Vec<u8>,
}

/// Releases its packs once neither the commit nor a write in flight needs them.
struct Staged {
    store: Arc<dyn Store>,
    ids: Mutex<Vec<PackId>>,
}

/// A closed pack, on its way to the store.
pub struct SealedPack {
    staged: Arc<Staged>,
    id: PackId,
    data: Vec<u8>,
}

impl Packer {
    pub fn new(store: Arc<dyn Store>) -> StoreResult<Packer> {
        let staged = Arc::new(Staged { store, ids: Mutex::default() });
        Ok(Packer { staged, open_id: new_id()?, open: Vec::new() })
    }

    /// The caller seals a full pack at least once for every message's worth of data.
    pub fn push(&mut self, data: &[u8]) -> Span {
        let offset = self.open.len() as u32;
        if self.open.len() + data.len() > MAX_SMALL_DATA_BYTES {
            // It is going to be a whole pack, and growing by steps would copy it at each.
            self.open
                .reserve_exact((PACK_BYTES + COMMIT_PART_BYTES).saturating_sub(self.open.len()));
        }
        self.open.extend_from_slice(data);
        Span { blob: BlobId::Pack(self.open_id), offset, len: data.len() as u32 }
    }

    /// The bytes of `span`, if they are in the open pack.
    pub fn unwritten(&self, span: Span) -> Option<&[u8]> {
        self.open.get(span.range()).filter(|_| span.blob == BlobId::Pack(self.open_id))
    }

    pub fn seal_if_full(&mut self) -> StoreResult<Option<SealedPack>> {
        self.seal_if(self.open.len() >= PACK_BYTES)
    }

    /// Leaves open only as much as may be written with the commit's rows.
    pub fn seal_unless_small(&mut self) -> StoreResult<Option<SealedPack>> {
        self.seal_if(self.open.len() > MAX_SMALL_DATA_BYTES)
    }

    fn seal_if(&mut self, is_due: bool) -> StoreResult<Option<SealedPack>> {
        if !is_due {
            return Ok(None);
        }
        let id = std::mem::replace(&mut self.open_id, new_id()?);
        self.staged.ids.lock().unwrap_or_else(PoisonError::into_inner).push(id);
        let data = std::mem::take(&mut self.open);
        Ok(Some(SealedPack { staged: self.staged.clone(), id, data }))
    }

    pub fn sealed_ids(&self) -> Vec<PackId> {
        self.staged.ids.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl SealedPack {
    /// Blocks.
    pub fn write(self) -> StoreResult<()> {
        self.staged.store.stage_pack(self.id, &self.data)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let ids = std::mem::take(self.ids.get_mut().unwrap_or_else(PoisonError::into_inner));
        if ids.is_empty() {
            return;
        }
        let store = self.store.clone();
        let release = move || {
            if let Err(error) = ids.into_iter().try_for_each(|id| store.release_pack(id)) {
                tracing::warn!("staged data stays until the next start: {error}");
            }
        };
        // Removing gigabytes would hold up the committer, or a connection's thread.
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(release)),
            Err(_) => release(),
        }
    }
}

fn new_id() -> StoreResult<PackId> {
    Ok(PackId(u128::from_be_bytes(random()?)))
}

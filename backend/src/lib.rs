//! The backend: sequences, validates and stores commits, and answers reads at any version.
//!
//! A commit passes through `service`, `commit` (intake), `committer`, `validate` and `apply`, and
//! ends in a `store`. A read passes through `service`, `reads` and `view`. The committer also
//! owns `locks` and `priorities`, and `catch_up` tells caches what changed.
//!
//! `control` serves everything else: `history`, `snapshots`, `workflow`, `inbox` and the like.

mod access;
mod apply;
mod catch_up;
mod check;
mod chunk;
mod clock;
mod collect;
mod commit;
mod committer;
mod control;
mod describe;
mod diff;
mod error;
#[cfg(test)]
mod fixture;
mod history;
mod inbox;
mod keys;
mod limits;
mod line;
mod locks;
mod log;
mod maintenance;
mod metrics;
mod packer;
mod paths;
mod peer;
mod priorities;
mod reads;
mod restore;
mod serve;
mod service;
mod settings;
mod snapshots;
mod state;
mod stats;
mod store;
mod turn;
mod validate;
mod view;
mod volume;
mod volumes;
mod window;
mod workflow;

// The tests' harness names this crate as the gRPC tests do.
#[cfg(test)]
extern crate self as faasfs_backend;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

pub use limits::DEFAULT_MAX_CONNECTIONS;
pub use serve::{Listener, ServeError, ServeOptions};
pub use settings::Settings;
pub use store::embedded::OpenError;
pub use store::{Store, StoreError, random};

use store::embedded::EmbeddedStore;
use volumes::Volumes;

/// An open store. It closes when the last clone is dropped.
#[derive(Clone)]
pub struct Backend {
    volumes: Arc<Volumes>,
    connections: watch::Sender<usize>,
}

impl Backend {
    /// Opens or creates the store in `dir`, of which it owns `FORMAT` and `data`. Blocks.
    pub fn open(dir: &Path) -> Result<Backend, OpenError> {
        Backend::on(Arc::new(EmbeddedStore::open(dir)?))
            .map_err(|error| OpenError::from_store(dir, error))
    }

    /// Blocks, as do the next two.
    pub fn on(store: Arc<dyn Store>) -> Result<Backend, StoreError> {
        // The steady clock starts now.
        clock::stamp_ms();
        Ok(Backend { volumes: Arc::new(Volumes::new(store)?), connections: watch::Sender::new(0) })
    }

    /// Stores the settings that are given, and returns all of them.
    pub fn configure(&self, changes: Settings<Option<Duration>>) -> Result<Settings, StoreError> {
        changes.save(&*self.volumes.store)?;
        self.volumes.reload_settings().map(|()| self.volumes.settings())
    }

    /// Whether a token has ever been created. From then on, only the store's owner needs none.
    pub fn has_tokens(&self) -> Result<bool, StoreError> {
        Ok(!access::list(&*self.volumes.store, 1)?.is_empty())
    }

    /// Serves until `shutdown` completes, then gives calls in flight a bounded time to finish.
    pub async fn serve(
        &self,
        options: impl Into<ServeOptions>,
        shutdown: impl Future<Output = ()> + Send,
    ) -> Result<(), ServeError> {
        serve::serve(&self.volumes, &self.connections, options.into(), shutdown).await
    }

    /// How many client connections are open.
    pub fn connections(&self) -> watch::Receiver<usize> {
        self.connections.subscribe()
    }
}

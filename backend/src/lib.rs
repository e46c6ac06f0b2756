//! The backend: sequences, validates and stores commits, and answers reads at any version.
//!
//! A commit passes through `service`, `commit` (intake), `committer`, `validate` and `apply`, and
//! ends in a `store`. A read passes through `service`, `reads` and `view`. The committer also
//! owns `locks` and `priorities`, and `catch_up` tells caches what changed.

mod apply;
mod catch_up;
mod chunk;
mod commit;
mod committer;
mod error;
#[cfg(test)]
mod fixture;
mod limits;
mod locks;
mod log;
mod packer;
mod priorities;
mod reads;
mod serve;
mod service;
mod stats;
mod store;
mod turn;
mod validate;
mod view;
mod volume;
mod window;

// The tests' harness names this crate as the gRPC tests do.
#[cfg(test)]
extern crate self as faasfs_backend;

use std::path::Path;
use std::sync::Arc;

use tokio::sync::watch;

pub use serve::{Listener, ServeError};
pub use store::embedded::OpenError;

use store::Store;
use store::embedded::EmbeddedStore;
use volume::Volumes;

/// An open store. It closes when the last clone is dropped.
#[derive(Clone)]
pub struct Backend {
    volumes: Arc<Volumes>,
    connections: watch::Sender<usize>,
}

impl Backend {
    /// Opens or creates the store in `dir`, of which it owns `FORMAT` and `data`. Blocks.
    pub fn open(dir: &Path) -> Result<Backend, OpenError> {
        Ok(Backend::on(Arc::new(EmbeddedStore::open(dir)?)))
    }

    fn on(store: Arc<dyn Store>) -> Backend {
        Backend { volumes: Arc::new(Volumes::new(store)), connections: watch::Sender::new(0) }
    }

    /// Serves until `shutdown` completes, then gives calls in flight a bounded time to finish.
    pub async fn serve(
        &self,
        listeners: Vec<Listener>,
        shutdown: impl Future<Output = ()> + Send,
    ) -> Result<(), ServeError> {
        serve::serve(&self.volumes, &self.connections, listeners, shutdown).await
    }

    /// How many client connections are open.
    pub fn connections(&self) -> watch::Receiver<usize> {
        self.connections.subscribe()
    }
}

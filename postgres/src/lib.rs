//! The store on PostgreSQL, with packs in S3 if wanted. Any number of backends can share it.
//! `docs/scaling.md` describes the layout, and `schema/` has the SQL.

mod append;
mod blobs;
mod bucket;
mod cache;
mod config;
mod connection;
mod facts;
mod failure;
mod log;
mod packs;
mod pool;
mod removal;
mod rows;
mod runtime;
mod schema;
mod seal;
mod sql;
mod store;
mod tls;
mod volumes;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use faasfs_store::Store;

pub use config::redacted;

/// No message has a password in it.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// In the URL, a `PG*` variable, or a file that one of them names.
    #[error("cannot use the PostgreSQL settings: {0}")]
    Settings(String),
    /// It names each host, and what became of it.
    #[error("cannot connect to {0}")]
    Connect(String),
    #[error(
        "the database has version {found} of the schema, and this faasfs knows versions up to \
         {known}: use a newer faasfs"
    )]
    NewerSchema { found: i32, known: i32 },
    #[error("cannot set up the schema \"faasfs\": {0}")]
    Schema(String),
    #[error("cannot keep blobs in {url}: {cause}")]
    Blobs { url: String, cause: String },
}

#[derive(Clone)]
pub struct Options {
    /// Where the `PG*` and `AWS_*` variables and `HOME` are looked up.
    pub environment: HashMap<String, String>,
    /// How long a call keeps trying to reach the database or the bucket.
    pub patience: Duration,
    /// How long a staged pack outlives its backend.
    pub orphan_after: Duration,
    /// How long an object stays in the bucket once nothing needs it.
    pub grace: Duration,
}

impl Default for Options {
    fn default() -> Options {
        let environment = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect();
        Options {
            environment,
            patience: Duration::from_secs(20),
            orphan_after: Duration::from_secs(3600),
            grace: Duration::from_secs(900),
        }
    }
}

/// Connects, and creates or migrates the schema. It blocks.
///
/// The first `blobs` that is given is kept in the database, and all backends use it from then on.
/// A different one is refused.
pub fn open(url: &str, blobs: Option<&str>) -> Result<Arc<dyn Store>, OpenError> {
    open_with(url, blobs, Options::default())
}

pub fn open_with(
    url: &str,
    blobs: Option<&str>,
    options: Options,
) -> Result<Arc<dyn Store>, OpenError> {
    Ok(Arc::new(store::PostgresStore::open(url, blobs, options)?))
}

/// Locks a mutex whose holders leave its contents whole at every step.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

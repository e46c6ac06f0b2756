//! How an instance is to behave.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use faasfs_proto::limits::{MAX_LEASE_MS, MAX_VOLUME_NAME_BYTES, is_valid_volume_name};
use faasfs_proto::wire::Revision;

use crate::dial::Dial;
use crate::error::Error;

pub const MIN_CACHE_BYTES: u64 = 256 << 10;
/// Keeps the number of frames well below the number of file keys.
pub const MAX_CACHE_BYTES: u64 = 32 << 30;
pub const MIN_LEASE: Duration = Duration::from_millis(100);
pub const MAX_LEASE: Duration = Duration::from_millis(MAX_LEASE_MS as u64);

const METADATA_SHARE: u64 = 4;
/// Several pages of a listing, however small the cache.
const MIN_METADATA_BYTES: u64 = 4 << 20;

pub struct Config {
    pub backend: Arc<dyn Dial>,
    pub volume: String,
    /// Absolute and normalized, with no symlink in the part that exists.
    pub mount: PathBuf,
    /// For cached pages, the write buffer and cached names together.
    pub cache_bytes: u64,
    /// What the history will say ran.
    pub label: Vec<u8>,
    pub behaviour: Behaviour,
}

pub struct Behaviour {
    /// No enclosing transaction: each call is one, unless the control file has begun another.
    pub autocommit: bool,
    pub cache_policy: CachePolicy,
    /// Whether timestamps, and a directory's size and link count, are validated once read.
    pub validate_times: bool,
    pub read_only: bool,
    /// A version of the past to read instead of the newest, which makes the instance read-only.
    pub at: Option<Revision>,
    /// A commit only asks what it would change.
    pub dry_run: bool,
    /// Every process has every capability, as a tool that copies whole trees needs.
    pub overrides_permissions: bool,
    /// How long real locks outlast a holder that has gone silent.
    pub lease: Duration,
    /// Called on the server's thread with what a program is only told as an errno.
    pub notify: Box<dyn Fn(Notice) + Send>,
}

pub enum Notice<'a> {
    /// A call or an explicit transaction lost, for this cause.
    Conflict(&'a str),
    /// A call or an explicit transaction failed. The instance goes on.
    Failure(&'a Error),
}

impl Default for Behaviour {
    fn default() -> Behaviour {
        Behaviour {
            autocommit: false,
            cache_policy: CachePolicy::default(),
            validate_times: false,
            read_only: false,
            at: None,
            dry_run: false,
            overrides_permissions: false,
            lease: Duration::from_secs(10),
            notify: Box::new(|_| ()),
        }
    }
}

/// What happens to cached blocks that others have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CachePolicy {
    /// Every changed block comes with the begin.
    Eager,
    /// A file's changed blocks are fetched together when one of them is first needed.
    Lazy,
    /// Changed blocks of often-read files come with the begin, and the rest are dropped.
    #[default]
    Adaptive,
    /// The begin asks nothing, and the end validates, whatever the outcome.
    Stale,
}

impl FromStr for CachePolicy {
    type Err = String;

    fn from_str(text: &str) -> Result<CachePolicy, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "eager" => Ok(CachePolicy::Eager),
            "lazy" => Ok(CachePolicy::Lazy),
            "adaptive" => Ok(CachePolicy::Adaptive),
            "stale" => Ok(CachePolicy::Stale),
            _ => Err(format!("'{text}' is not eager, lazy, adaptive or stale")),
        }
    }
}

impl Config {
    /// The part of the cache that is for file pages, cached and written.
    pub(crate) fn page_bytes(&self) -> u64 {
        self.cache_bytes - self.cache_bytes / METADATA_SHARE
    }

    /// The part that is for names and inodes.
    pub(crate) fn metadata_bytes(&self) -> usize {
        (self.cache_bytes / METADATA_SHARE).max(MIN_METADATA_BYTES) as usize
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let problem = if !is_valid_volume_name(&self.volume) {
            format!(
                "the volume name {:?} must be 1 to {MAX_VOLUME_NAME_BYTES} bytes with no control characters",
                self.volume
            )
        } else if !(MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&self.cache_bytes) {
            format!("the cache size must be from {MIN_CACHE_BYTES} to {MAX_CACHE_BYTES} bytes")
        } else if !(MIN_LEASE..=MAX_LEASE).contains(&self.behaviour.lease) {
            format!("the lease must be from {MIN_LEASE:?} to {MAX_LEASE:?}")
        } else {
            return Ok(());
        };
        Err(Error::Config(problem))
    }
}

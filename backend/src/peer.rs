//! What the backend knows of one connection's client.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use faasfs_proto::Version;
use faasfs_proto::limits::MAX_ALSO_READING;

use crate::error::{CallError, CallResult};
use crate::volume::{Hold, Volume};

#[derive(Default)]
pub struct Peer {
    /// It came through a socket that only the store's owner can open, and needs no token.
    pub is_owner: bool,
    /// The limit on connections, if this one is over it.
    over_limit: Option<usize>,
    was_allowed: AtomicBool,
    /// Oldest first.
    holds: Mutex<Vec<Hold>>,
}

impl Peer {
    pub fn new(is_owner: bool, over_limit: Option<usize>) -> Peer {
        Peer { is_owner, over_limit, ..Peer::default() }
    }

    pub fn check_admitted(&self) -> CallResult<()> {
        let refusal =
            |most| CallError::TooLarge(format!("it has reached its limit of {most} connections"));
        self.over_limit.map(refusal).map_or(Ok(()), Err)
    }

    pub fn note_allowed(&self) {
        self.was_allowed.store(true, Relaxed);
    }

    pub fn was_allowed(&self) -> bool {
        self.was_allowed.load(Relaxed)
    }

    fn holds(&self) -> MutexGuard<'_, Vec<Hold>> {
        self.holds.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It has begun a transaction, and is done with any other version.
    pub fn hold_only(&self, volume: &Volume, versions: impl Iterator<Item = Version>) {
        let holds =
            versions.take(1 + MAX_ALSO_READING).map(|version| volume.hold(version)).collect();
        *self.holds() = holds;
    }

    /// It may have begun on another connection.
    pub fn hold_too(&self, volume: &Volume, version: Version) {
        let mut holds = self.holds();
        if holds.iter().all(|hold| hold.of != (volume.id, version)) {
            if holds.len() > 2 * MAX_ALSO_READING {
                holds.remove(0);
            }
            holds.push(volume.hold(version));
        }
    }
}

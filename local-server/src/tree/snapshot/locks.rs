//! The backend's locks and priorities on the volume.

use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{
    Conflict, FileLocks, Lock, ReleasePriorityRequest, RenewLeaseRequest, SetLocksReply,
    SetLocksRequest,
};

use super::Snapshot;
use crate::client::Interrupt;
use crate::error::Error;

fn meet(first: &Lock, second: &Lock) -> bool {
    let (one, other) = (first.range.unwrap_or_default(), second.range.unwrap_or_default());
    first.whole_file == second.whole_file
        && (first.exclusive || second.exclusive)
        && one.start < other.end
        && other.start < one.end
}

impl Snapshot {
    /// A real lock at the snapshot that forbids eliding these. `None`: only the backend can tell.
    pub fn lock_in_the_way(&self, elided: &[FileLocks]) -> Option<Option<Conflict>> {
        if elided.is_empty() {
            return Some(None);
        }
        Some(self.foreign_locks.as_ref()?.iter().find_map(|theirs| {
            let ours = elided.iter().find(|ours| ours.ino == theirs.ino)?;
            let lock = theirs
                .locks
                .iter()
                .find(|lock| ours.locks.iter().any(|other| meet(lock, other)))?;
            Some(Conflict {
                kind: Kind::Lock.into(),
                ino: theirs.ino,
                range: lock.range,
                ..Conflict::default()
            })
        }))
    }

    pub fn set_locks(&mut self, request: SetLocksRequest) -> Result<SetLocksReply, Error> {
        let request = SetLocksRequest { snapshot: Some(self.id.clone()), ..request };
        self.client.read(Interrupt::Reads, async |stub| stub.set_locks(request.clone()).await)
    }

    /// Returns whether the backend heard.
    pub fn surrender_locks(&mut self, request: SetLocksRequest) -> bool {
        let request = SetLocksRequest { snapshot: Some(self.id.clone()), ..request };
        self.client.try_briefly(async |stub| stub.set_locks(request).await).is_ok()
    }

    /// Returns whether the lease has been lost.
    pub fn renew_lease(&mut self, lease: u64) -> Result<bool, Error> {
        let request = RenewLeaseRequest { snapshot: Some(self.id.clone()), lease };
        Ok(self.client.try_briefly(async |stub| stub.renew_lease(request).await)?.lease_lost)
    }

    /// If this fails, the priority runs out by itself.
    pub fn release_priority(&mut self, priority: u64) {
        let request = ReleasePriorityRequest { snapshot: Some(self.id.clone()), priority };
        let _ = self.client.try_briefly(async |stub| stub.release_priority(request).await);
    }
}

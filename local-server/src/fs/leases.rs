//! Locks between instances: leased from the backend outside a transaction, and elided inside one.
//!
//! The instance has one lease, and on each file it holds the union of its processes' real locks.
//! Every commit names the lease and is refused once it has ended. Nobody can tell which files a
//! lock protects, so from then on the whole instance fails, until the lost locks are let go.

use std::ops::Range;
use std::time::{Duration, Instant};

use faasfs_ipc::LockKind;
use faasfs_proto::Ino;
use faasfs_proto::limits::MAX_LOCKS_PER_FILE;
use faasfs_proto::wire::{FileLocks, Lock, SetLocksRequest};
use nix::errno::Errno;
use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Fs;
use super::transaction::Scope;
use crate::error::{CallResult, Error, random, require};

/// While real locks are held, how often to look for holders that have exited.
const WATCH_INTERVAL: Duration = Duration::from_millis(20);
const RENEWALS_PER_LEASE: u32 = 4;

/// Locks on one file, whoever holds them.
#[derive(Default)]
pub struct LockSet {
    /// By whether they are flocks, and then by whether they are exclusive.
    ranges: [[RangeSet<u64>; 2]; 2],
}

impl LockSet {
    pub fn add(&mut self, whole_file: bool, kind: LockKind, range: Range<u64>) {
        if kind != LockKind::Unlock {
            self.ranges[usize::from(whole_file)][usize::from(kind == LockKind::Exclusive)]
                .insert(range);
        }
    }

    fn to_wire(&self) -> Vec<Lock> {
        let mut locks = Vec::new();
        for (whole_file, [shared, exclusive]) in [false, true].into_iter().zip(&self.ranges) {
            let lock = |exclusive| {
                move |range: Range<u64>| Lock { range: Some(range.into()), exclusive, whole_file }
            };
            locks.extend(shared.iter().flat_map(|range| exclusive.gaps(range)).map(lock(false)));
            locks.extend(exclusive.iter().cloned().map(lock(true)));
        }
        locks
    }
}

pub struct Lease {
    id: u64,
    sequence: u64,
    /// What the backend has granted.
    granted: FxHashMap<Ino, Vec<Lock>>,
    /// Files on which it may have granted more than is now held.
    pub unsynced: FxHashSet<Ino>,
    is_lost: bool,
    /// Whether locks have changed since the last begin that asked the backend.
    pub has_changed: bool,
    renewed: Instant,
    watched: Instant,
    /// What the open transaction has locked without asking.
    elided: FxHashMap<Ino, LockSet>,
}

impl Default for Lease {
    fn default() -> Lease {
        Lease {
            id: 0,
            sequence: 0,
            granted: FxHashMap::default(),
            unsynced: FxHashSet::default(),
            is_lost: false,
            has_changed: false,
            renewed: Instant::now(),
            watched: Instant::now(),
            elided: FxHashMap::default(),
        }
    }
}

impl Lease {
    /// Zero while it holds nothing.
    pub fn id(&self) -> u64 {
        if self.granted.is_empty() { 0 } else { self.id }
    }

    pub fn files(&self) -> Vec<Ino> {
        self.granted.keys().copied().collect()
    }

    pub fn note_reply(&mut self, is_lost: bool) {
        self.is_lost |= is_lost && !self.granted.is_empty();
    }

    pub fn note_release(&mut self, ino: Ino) {
        if self.granted.contains_key(&ino) {
            self.unsynced.insert(ino);
        }
    }

    /// How long the server may sleep.
    pub fn patience(&self) -> Option<Duration> {
        (self.id() != 0 || !self.unsynced.is_empty()).then_some(WATCH_INTERVAL)
    }

    pub fn elide(&mut self, ino: Ino) -> &mut LockSet {
        self.elided.entry(ino).or_default()
    }

    pub fn elided_locks(&self) -> Vec<FileLocks> {
        let files =
            self.elided.iter().map(|(ino, set)| FileLocks { ino: ino.0, locks: set.to_wire() });
        files.filter(|file| !file.locks.is_empty()).collect()
    }

    pub fn forget_elided(&mut self) {
        self.elided.clear();
    }
}

impl Fs<'_> {
    pub(super) fn check_lease(&self) -> Result<(), Error> {
        if self.lease.is_lost { Err(Error::LeaseLost) } else { Ok(()) }
    }

    /// Makes the backend's locks on a file those that are held here. Returns what is in the way.
    pub(super) fn lease_locks(&mut self, ino: Ino) -> CallResult<Option<Lock>> {
        self.check_lease()?;
        let locks = self.locks.leased(ino).to_wire();
        require(locks.len() <= MAX_LOCKS_PER_FILE, Errno::ENOLCK)?;
        if !self.lease.unsynced.contains(&ino)
            && self.lease.granted.get(&ino).map_or(&[][..], Vec::as_slice) == locks
        {
            return Ok(None);
        }
        // If the reply is lost, nobody knows what was granted.
        let was_unsynced = !self.lease.unsynced.insert(ino);
        let obstacle = self.ask_for_locks(ino, locks.clone(), false)?;
        if obstacle.is_none() && self.lease.granted.is_empty() {
            self.lease.renewed = Instant::now();
        }
        match obstacle {
            None if locks.is_empty() => drop(self.lease.granted.remove(&ino)),
            None => drop(self.lease.granted.insert(ino, locks)),
            Some(_) if was_unsynced => return Ok(obstacle),
            Some(_) => (),
        }
        self.lease.unsynced.remove(&ino);
        Ok(obstacle)
    }

    /// Another instance's lock that is in the way of this one.
    pub(super) fn test_lease(&mut self, ino: Ino, wanted: &LockSet) -> CallResult<Option<Lock>> {
        self.check_lease()?;
        self.ask_for_locks(ino, wanted.to_wire(), true)
    }

    fn ask_for_locks(
        &mut self,
        ino: Ino,
        locks: Vec<Lock>,
        test: bool,
    ) -> CallResult<Option<Lock>> {
        if self.lease.id == 0 {
            self.lease.id = random()?.max(1);
        }
        self.lease.sequence += 1;
        self.lease.has_changed |= !test;
        let reply = self.tree.snapshot.set_locks(SetLocksRequest {
            snapshot: None,
            lease: self.lease.id,
            is_held: !self.lease.granted.is_empty(),
            duration_ms: self.behaviour.lease.as_millis() as u32,
            wanted: Some(FileLocks { ino: ino.0, locks }),
            test,
            sequence: self.lease.sequence,
        })?;
        self.lease.is_lost |= reply.lease_lost;
        self.check_lease()?;
        Ok(reply.obstacle)
    }

    /// Gives back what is no longer held. A transaction keeps it until its end, so that the next
    /// holder sees all that was written under it.
    pub(super) fn sync_leases(&mut self) -> CallResult<()> {
        if self.transaction.scope != Scope::None
            || self.lease.unsynced.is_empty() && !self.lease.is_lost
        {
            return Ok(());
        }
        if !self.lease.is_lost {
            self.commit_stores()?;
            for ino in self.lease.unsynced.iter().copied().collect::<Vec<_>>() {
                self.lease_locks(ino)?;
            }
        } else if self.lease.granted.keys().all(|ino| self.locks.leased(*ino).to_wire().is_empty())
        {
            // Stores made under the lost locks must not slip out with the next commit.
            self.undo_unseen_stores()?;
            self.lease = Lease::default();
            self.reason.clear();
        } else {
            self.lease.unsynced.clear();
        }
        Ok(())
    }

    /// Keeps the lease alive, and lets go of the locks of processes that have exited.
    pub(super) fn watch_lease(&mut self) -> CallResult<()> {
        if self.lease.patience().is_none_or(|interval| self.lease.watched.elapsed() < interval) {
            return Ok(());
        }
        self.lease.watched = Instant::now();
        let is_due = self.lease.renewed.elapsed() > self.behaviour.lease / RENEWALS_PER_LEASE;
        if is_due && self.lease.id() != 0 && !self.lease.is_lost {
            // If the backend cannot be reached, the next commit finds out what that has cost.
            if let Ok(is_lost) = self.tree.snapshot.renew_lease(self.lease.id) {
                self.lease.renewed = Instant::now();
                self.lease.note_reply(is_lost);
            }
        }
        if self.await_transfer().is_ok() {
            self.collect_handles()?;
        }
        self.sync_leases()
    }

    /// At the session's end. What fails here runs out by itself.
    pub(super) fn surrender_lease(&mut self) {
        let Lease { id, mut sequence, granted, unsynced, is_lost, .. } =
            std::mem::take(&mut self.lease);
        for ino in granted.keys().chain(&unsynced).filter(|_| !is_lost) {
            sequence += 1;
            let wanted = Some(FileLocks { ino: ino.0, locks: Vec::new() });
            let duration_ms = self.behaviour.lease.as_millis() as u32;
            if !self.tree.snapshot.surrender_locks(SetLocksRequest {
                lease: id,
                duration_ms,
                wanted,
                sequence,
                ..Default::default()
            }) {
                return;
            }
        }
    }
}

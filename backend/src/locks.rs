//! A volume's real locks, and the leases that hold them.
//!
//! With an embedded store they live in memory under a random incarnation, so a restart ends every
//! lease, and the committer changes them only between groups. With a shared store they are stored
//! with the head, and change as part of a group. Either way, locks are in one order with commits.

mod history;
mod receipts;
mod set;
mod stored;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use faasfs_proto::Version;
use faasfs_proto::limits::{INO_LIMIT, MAX_LEASE_MS, MAX_LOCKS_PER_FILE};
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Conflict, FileLocks, Lock, LockMoment, SetLocksReply, SetLocksRequest};

use crate::error::{CallError, refuse};
use crate::limits::*;
use crate::validate::conflict;
use history::History;
use receipts::{Receipt, Receipts};
pub use set::LockSet;
pub use stored::StoredLocks;

const LOST: SetLocksReply = SetLocksReply { obstacle: None, lease_lost: true };

/// A `SetLocksRequest` that is well formed.
#[derive(Clone)]
pub struct LockRequest {
    pub lease: u64,
    pub ino: u64,
    wanted: LockSet,
    is_held: bool,
    pub is_test: bool,
    duration: Duration,
    sequence: u64,
    /// In a shared store's line, it waits only for the priorities up to this one.
    pub waits_through: Option<u64>,
}

/// Claims on an inbox's messages are locks on this number, which no inode has.
pub fn claims_on(inbox: u64) -> u64 {
    INO_LIMIT + inbox
}

fn is_claim(ino: u64) -> bool {
    ino >= INO_LIMIT
}

impl LockRequest {
    /// Whether it can wait its turn. A holder cannot: it would fail to renew its lease.
    pub fn can_wait(&self) -> bool {
        !self.is_held && !self.is_test && self.wanted.len() > 0
    }
}

impl TryFrom<SetLocksRequest> for LockRequest {
    type Error = CallError;

    fn try_from(request: SetLocksRequest) -> Result<LockRequest, CallError> {
        let SetLocksRequest { lease, is_held, duration_ms, wanted, test, sequence, .. } = request;
        let Some(file) = wanted else { refuse!("the request for locks names no file") };
        if file.locks.len() > MAX_LOCKS_PER_FILE {
            refuse!("a lease can hold at most {MAX_LOCKS_PER_FILE} locks on one file");
        }
        if lease == 0 && !test {
            refuse!("the request for locks names no lease");
        }
        if duration_ms > MAX_LEASE_MS || (duration_ms == 0 && !test && !file.locks.is_empty()) {
            refuse!("a lease lasts 1 to {MAX_LEASE_MS} ms, not {duration_ms}");
        }
        let mut wanted = LockSet::default();
        wanted.add(&file)?;
        let duration = Duration::from_millis(duration_ms.into());
        Ok(LockRequest {
            lease,
            ino: file.ino,
            wanted,
            is_held,
            is_test: test,
            duration,
            sequence,
            waits_through: None,
        })
    }
}

/// What one caller is told of the locks at one moment.
#[derive(Debug)]
pub struct LockReport {
    pub moment: LockMoment,
    /// Absent: too many to list.
    pub of_others: Option<Vec<FileLocks>>,
    pub lease_lost: bool,
}

#[derive(Clone)]
struct Lease {
    /// How other backends see that it has been renewed.
    renewals: u64,
    duration: Duration,
    deadline: Instant,
    /// Never empty.
    files: HashSet<u64>,
    lock_count: usize,
    last: Receipt,
}

#[derive(Clone)]
pub struct Locks {
    moment: LockMoment,
    leases: HashMap<u64, Lease>,
    deadlines: BTreeSet<(Instant, u64)>,
    /// By inode and lease. No set is empty.
    held: BTreeMap<(u64, u64), LockSet>,
    lock_count: usize,
    history: History,
    /// For leases that hold nothing.
    receipts: Receipts,
    max_locks: usize,
}

impl Locks {
    pub fn new(incarnation: u64) -> Locks {
        Locks {
            moment: LockMoment { incarnation, sequence: 0 },
            leases: HashMap::new(),
            deadlines: BTreeSet::new(),
            held: BTreeMap::new(),
            lock_count: 0,
            history: History::new(MAX_RELEASED_LOCKS, u16::MAX),
            receipts: Receipts::new(MIN_LEASE_RECEIPTS),
            max_locks: MAX_VOLUME_LOCKS,
        }
    }

    /// A new history ends every lease, as a restart does.
    pub fn shared(history: u64) -> Locks {
        Locks {
            history: History::new(MAX_SHARED_RELEASED_LOCKS, u8::MAX.into()),
            receipts: Receipts::new(MIN_SHARED_LEASE_RECEIPTS),
            max_locks: MAX_SHARED_VOLUME_LOCKS,
            ..Locks::new(history)
        }
    }

    pub fn has_due(&self, now: Instant) -> bool {
        self.deadlines.first().is_some_and(|&(deadline, _)| deadline <= now)
    }

    /// Whether the lease was still held.
    pub fn renew(&mut self, id: u64, now: Instant) -> bool {
        let is_held = self.leases.get(&id).is_some_and(|lease| now < lease.deadline);
        if is_held {
            self.extend(id, now);
        }
        is_held
    }

    pub fn duration_of(&self, id: u64) -> Option<Duration> {
        self.leases.get(&id).map(|lease| lease.duration)
    }

    /// Renews a lease, however late, if it has not been expired yet.
    pub fn extend(&mut self, id: u64, now: Instant) {
        if let Some(lease) = self.leases.get_mut(&id) {
            self.deadlines.remove(&(lease.deadline, id));
            lease.deadline = now + lease.duration;

            self.deadlines.insert((lease.deadline, id));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        while self.has_due(now)
            && let Some((_, id)) = self.deadlines.pop_first()
            && let Some(lease) = self.leases.remove(&id)
        {
            for ino in lease.files {
                self.replace(ino, id, LockSet::default());
            }
            self.receipts.insert(id, Receipt { reply: LOST, ..lease.last });
        }
    }

    /// With `is_reserved`, the file counts as locked by another. Follows `expire` at `now`.
    pub fn set(
        &mut self,
        request: LockRequest,
        is_reserved: bool,
        now: Instant,
    ) -> Result<SetLocksReply, CallError> {
        let id = request.lease;
        let last = self.leases.get(&id).map(|lease| lease.last).or_else(|| self.receipts.get(id));
        let is_alive = self.renew(id, now);
        // A claim is safe to repeat or to lose, so its requests are not numbered.
        match last.filter(|_| !request.is_test && !is_claim(request.ino)) {
            Some(last) if request.sequence == last.sequence => return Ok(last.reply),
            Some(Receipt { sequence, .. }) if request.sequence < sequence => {
                refuse!("request {} of the lease came after request {sequence}", request.sequence)
            }
            _ => {}
        }
        let reply = match request.is_held && !is_alive {
            true => LOST,
            false => {
                SetLocksReply { obstacle: self.obstacle(&request, is_reserved), lease_lost: false }
            }
        };
        let receipt = Receipt { sequence: request.sequence, reply };
        if request.is_test {
            return Ok(reply);
        }
        if reply == SetLocksReply::default() {
            self.check_room(&request)?;
            self.grant(request, receipt, now);
        }
        match self.leases.get_mut(&id) {
            Some(lease) => lease.last = receipt,
            None => self.receipts.insert(id, receipt),
        }
        Ok(reply)
    }

    fn obstacle(&self, request: &LockRequest, is_reserved: bool) -> Option<Lock> {
        let LockRequest { ino, lease, wanted, .. } = request;
        let real = self.held_by_others(*ino, *lease).find_map(|held| held.obstacle_to(wanted));
        real.or_else(|| wanted.widest_obstacle().filter(|_| is_reserved))
    }

    /// Unlocking the middle of a range makes two, so releases have room of their own.
    fn check_room(&self, request: &LockRequest) -> Result<(), CallError> {
        let held = self.held.get(&(request.ino, request.lease));
        let growth = request.wanted.len().saturating_sub(held.map_or(0, LockSet::len));
        let is_release = || held.is_some_and(|held| held.covers(&request.wanted));
        let total = self.lock_count + growth;
        let most = self.max_locks;
        if growth > 0 && total > most && (total > 2 * most || !is_release()) {
            let limit = format!("a volume can have at most {most} locks at a time");
            return Err(CallError::TooLarge(limit));
        }
        Ok(())
    }

    fn grant(&mut self, request: LockRequest, last: Receipt, now: Instant) {
        let LockRequest { lease: id, ino, wanted, duration, .. } = request;
        let new_count = wanted.len();
        let old_count = self.replace(ino, id, wanted);
        let files = HashSet::new();
        let fresh = Lease {
            renewals: self.moment.sequence << 24,
            duration,
            deadline: now,
            files,
            lock_count: 0,
            last,
        };
        let mut lease = self.leases.remove(&id).unwrap_or(fresh);
        self.deadlines.remove(&(lease.deadline, id));
        lease.lock_count = lease.lock_count + new_count - old_count;
        if new_count > 0 {
            lease.files.insert(ino);
        } else if lease.files.remove(&ino) && lease.files.len() < lease.files.capacity() / 4 {
            lease.files.shrink_to_fit();
        }
        if !duration.is_zero() {
            lease.duration = duration;
        }
        lease.deadline = now + lease.duration;
        if !lease.files.is_empty() {
            self.deadlines.insert((lease.deadline, id));
            self.leases.insert(id, lease);
        }
    }

    /// Returns how many locks the lease had on the file.
    fn replace(&mut self, ino: u64, lease: u64, new: LockSet) -> usize {
        let old = self.held.remove(&(ino, lease)).unwrap_or_default();
        let old_count = old.len();
        self.moment.sequence += 1;
        self.lock_count = self.lock_count + new.len() - old_count;
        if !new.covers(&old) && !is_claim(ino) {
            self.history.record(self.moment.sequence, ino, lease, old);
        }
        if new.len() > 0 {
            self.held.insert((ino, lease), new);
        }
        old_count
    }

    fn held_by_others(&self, ino: u64, lease: u64) -> impl Iterator<Item = &LockSet> {
        let holders = self.held.range((ino, 0)..=(ino, u64::MAX));
        holders.filter(move |((_, holder), _)| *holder != lease).map(|(_, held)| held)
    }

    pub fn holds(&self, lease: u64, ino: u64) -> bool {
        self.held.contains_key(&(ino, lease))
    }

    pub fn holds_any(&self, lease: u64) -> bool {
        self.leases.contains_key(&lease)
    }

    /// The numbers on which a lease has claims.
    pub fn claims_of(&self, lease: u64) -> Vec<u64> {
        let files = self.leases.get(&lease).into_iter().flat_map(|lease| &lease.files);
        files.copied().filter(|ino| is_claim(*ino)).collect()
    }

    pub fn is_locked_by_another(&self, ino: u64, lease: u64) -> bool {
        self.held_by_others(ino, lease).next().is_some()
    }

    pub fn is_in_the_way(&self, ino: u64, wanted: &LockSet, lease: u64) -> bool {
        self.held_by_others(ino, lease).any(|held| held.obstacle_to(wanted).is_some())
    }

    /// `since`, or if that is of an earlier incarnation, the start of this one.
    pub fn no_earlier_than_start(&self, since: LockMoment) -> LockMoment {
        let is_known = since.incarnation == self.moment.incarnation;
        if is_known { since } else { LockMoment { sequence: 0, ..self.moment } }
    }

    /// Renews `lease`, unless it is zero.
    pub fn report(&mut self, lease: u64, now: Instant) -> LockReport {
        let own_count = self.leases.get(&lease).map_or(0, |lease| lease.lock_count);
        let of_others = (self.lock_count - own_count <= MAX_LISTED_LOCKS).then(|| {
            let mut files = BTreeMap::<u64, Vec<Lock>>::new();
            for (&id, other) in self.leases.iter().filter(|&(&id, _)| id != lease) {
                for &ino in other.files.iter().filter(|ino| !is_claim(**ino)) {
                    let held = self.held.get(&(ino, id)).into_iter().flat_map(LockSet::iter);
                    files.entry(ino).or_default().extend(held);
                }
            }
            files.into_iter().map(|(ino, locks)| FileLocks { ino, locks }).collect()
        });
        let lease_lost = lease != 0 && !self.renew(lease, now);
        LockReport { moment: self.moment, of_others, lease_lost }
    }

    /// Whether another lease has been in the way of `elided` at any time since `since`.
    pub fn check_elided(
        &self,
        elided: &HashMap<u64, LockSet>,
        since: Option<LockMoment>,
        lease: u64,
    ) -> Option<Conflict> {
        let any_ino = *elided.keys().next()?;
        let is_known = |since: &LockMoment| {
            since.incarnation == self.moment.incarnation && since.sequence <= self.moment.sequence
        };
        let held_now = |(&ino, wanted)| {
            let lock = self.held_by_others(ino, lease).find_map(|held| held.obstacle_to(wanted))?;
            Some((ino, Some(lock)))
        };
        let (ino, lock) = match since.filter(is_known) {
            None => (any_ino, None),
            Some(since) => (elided.iter().find_map(held_now))
                .or_else(|| self.history.obstacle_to(elided, since.sequence, lease))?,
        };
        let range = lock.and_then(|lock| lock.range);
        Some(Conflict { range, ..conflict(Kind::Lock, ino, Version(0)) })
    }
}

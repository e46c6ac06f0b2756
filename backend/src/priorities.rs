//! The line of priorities, and whom they hold up. It has no clock: see `turn`.
//!
//! A priority reaches the front when no older one shares an inode with it. It is granted once the
//! commits that were being held up by then have had their turn, and real locks are out of its way.

use std::collections::HashSet;

use tokio::sync::watch;

use crate::limits::MAX_PRIORITIES;
use crate::locks::Locks;
use crate::log::Change;

/// Orders priorities and deferrals by age. Unlike a client's id, it is never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Why a commit that is otherwise good has to wait.
#[derive(Debug)]
pub struct Deferral {
    pub since: Ticket,
    behind: Ticket,
    /// What the commit changes, in order.
    inodes: Vec<u64>,
}

struct Claim {
    id: u64,
    ticket: Ticket,
    lease: u64,
    inodes: HashSet<u64>,
    at_front_since: Option<Ticket>,
    waits_for_locks: bool,
    is_granted: watch::Sender<bool>,
}

impl Claim {
    fn is_granted(&self) -> bool {
        *self.is_granted.borrow()
    }

    fn meets(&self, sorted: &[u64]) -> bool {
        self.inodes.iter().any(|ino| sorted.binary_search(ino).is_ok())
    }

    /// Holding up a lease that is in its way would only keep it there.
    fn spares(&self, lease: u64, locks: &Locks) -> bool {
        lease != 0
            && (lease == self.lease || self.inodes.iter().any(|&ino| locks.holds(lease, ino)))
    }
}

#[derive(Default)]
pub struct Priorities {
    /// Oldest first.
    claims: Vec<Claim>,
    last_ticket: Ticket,
}

impl Ticket {
    fn advance(&mut self) -> Ticket {
        self.0 += 1;
        *self
    }
}

impl Priorities {
    /// Joins the line at the back, unless it is full. The receiver turns true at the grant, and
    /// closes when the priority ends.
    pub fn claim(
        &mut self,
        id: u64,
        lease: u64,
        inodes: HashSet<u64>,
    ) -> Option<(Ticket, watch::Receiver<bool>)> {
        self.release(id);
        (self.claims.len() < MAX_PRIORITIES).then(|| {
            let (ticket, (is_granted, grant)) = (self.last_ticket.advance(), watch::channel(false));
            let (at_front_since, waits_for_locks) = (None, true);
            let claim =
                Claim { id, ticket, lease, inodes, at_front_since, waits_for_locks, is_granted };
            self.claims.push(claim);
            (ticket, grant)
        })
    }

    pub fn release(&mut self, id: u64) {
        self.claims.retain(|claim| claim.id != id);
    }

    pub fn end(&mut self, ticket: Ticket) {
        self.claims.retain(|claim| claim.ticket != ticket);
    }

    pub fn end_all(&mut self) {
        self.claims.clear();
    }

    pub fn stop_waiting_for_locks(&mut self, ticket: Ticket) {
        if let Some(claim) = self.claims.iter_mut().find(|claim| claim.ticket == ticket) {
            claim.waits_for_locks = false;
        }
    }

    pub fn waiting_leases(&self) -> impl Iterator<Item = u64> {
        self.claims.iter().filter(|claim| !claim.is_granted()).map(|claim| claim.lease)
    }

    /// A place in the line, for a request for locks.
    pub fn take_ticket(&mut self) -> Ticket {
        self.last_ticket.advance()
    }

    /// Whether a priority stands between `lease` and a lock on `ino` that it asked for at `since`.
    pub fn reserve(&self, ino: u64, lease: u64, since: Ticket, locks: &Locks) -> bool {
        // A holder of any lock may be what a waiting priority is waiting for, if only indirectly.
        let is_ahead =
            |claim: &Claim| claim.is_granted() || claim.ticket < since && !locks.holds_any(lease);
        self.claims.iter().any(|claim| {
            claim.inodes.contains(&ino) && is_ahead(claim) && !claim.spares(lease, locks)
        })
    }

    /// Whether a commit must wait, given the priority and the lease that it names.
    pub fn defer(
        &mut self,
        changes: &[Change],
        priority: u64,
        lease: u64,
        locks: &Locks,
    ) -> Option<Deferral> {
        let mut granted = self.claims.iter().filter(|claim| claim.is_granted()).peekable();
        if granted.peek().is_none() || granted.clone().any(|claim| claim.id == priority) {
            return None;
        }
        let counted = changes.iter().filter(|change| !change.is_of_directory_times());
        let inodes: Vec<u64> = counted.map(|change| change.ino).collect();
        let behind = granted.find(|claim| claim.meets(&inodes) && !claim.spares(lease, locks))?;
        Some(Deferral { behind: behind.ticket, since: self.last_ticket.advance(), inodes })
    }

    pub fn still_defer(&self, deferral: &Deferral) -> bool {
        self.claims.binary_search_by_key(&deferral.behind, |claim| claim.ticket).is_ok()
    }

    /// Grants what can be granted. `undecided` are the commits that have ever been deferred.
    pub fn grant<'a>(
        &mut self,
        locks: &Locks,
        undecided: impl Iterator<Item = &'a Deferral> + Clone,
    ) {
        if self.claims.iter().all(Claim::is_granted) {
            return;
        }
        let granted = self.claims.iter().filter(|claim| claim.is_granted());
        let mut taken: HashSet<u64> = granted.flat_map(|claim| &claim.inodes).copied().collect();
        let mut awaited = HashSet::new();
        for claim in self.claims.iter_mut().filter(|claim| !claim.is_granted()) {
            let Claim { inodes, lease, .. } = &*claim;
            // Older claims are waiting for its lock to go, so it must not wait for them.
            let overtakes = || inodes.iter().any(|&ino| locks.holds(*lease, ino));
            let is_locked = || inodes.iter().any(|&ino| locks.is_locked_by_another(ino, *lease));
            if inodes.is_disjoint(&taken) && (inodes.is_disjoint(&awaited) || overtakes()) {
                let front = claim.at_front_since.unwrap_or_else(|| self.last_ticket.advance());
                let goes_first =
                    |commit: &Deferral| commit.since < front && claim.meets(&commit.inodes);
                if !(undecided.clone().any(goes_first) || (claim.waits_for_locks && is_locked())) {
                    claim.is_granted.send_replace(true);
                    taken.extend(inodes);
                    continue;
                }
                claim.at_front_since = Some(front);
            }
            awaited.extend(&claim.inodes);
        }
    }
}

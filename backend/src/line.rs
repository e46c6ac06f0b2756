//! Priorities in a shared store: a line that is stored with the head, so every backend honours it.
//!
//! A place is at the front when none ahead of it shares an inode. Like a lease, it has no deadline
//! there: a backend removes one that it has seen at the front for its whole duration.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use faasfs_proto::wire::Priority;
use prost::Message;
use tokio::time::sleep;

use crate::committer::{Job, enqueue, submit, task};
use crate::error::CallResult;
use crate::limits::{MAX_PRIORITY_WAIT, MAX_SHARED_PRIORITY_INODES};
use crate::locks::Locks;

use crate::volume::Volume;

/// How often those who wait look again.
const PAUSE: Duration = Duration::from_millis(2);
const RENEWALS_PER_LEASE: u32 = 4;

#[derive(Clone, PartialEq, Message)]
pub struct Place {
    #[prost(message, required, tag = "1")]
    pub priority: Priority,
    #[prost(uint64, tag = "2")]
    pub ticket: u64,
    #[prost(fixed64, tag = "3")]
    lease: u64,
}

fn is_at_front(line: &[Place], index: usize) -> bool {
    let inodes = &line[index].priority.inodes;
    let meets =
        |ahead: &Place| ahead.priority.inodes.iter().any(|ino| inodes.binary_search(ino).is_ok());
    !line[..index].iter().any(meets)
}

/// When this backend first saw each ticket at the front.
#[derive(Default)]
pub struct Fronts(HashMap<u64, Instant>);

impl Fronts {
    /// The tickets that have had their time.
    pub fn overdue(&mut self, line: &[Place]) -> Vec<u64> {
        let (now, mut before) = (Instant::now(), std::mem::take(&mut self.0));
        let mut overdue = Vec::new();
        for (_, place) in line.iter().enumerate().filter(|(index, _)| is_at_front(line, *index)) {
            let since = before.remove(&place.ticket).unwrap_or(now);
            self.0.insert(place.ticket, since);
            if now - since > Duration::from_millis(place.priority.duration_ms.into()) {
                overdue.push(place.ticket);
            }
        }
        overdue
    }
}

/// Whether a change of `inodes`, or a first lock on one, must wait for a ticket up to `through`.
pub fn holds_up(
    line: &[Place],
    through: u64,
    inodes: impl Iterator<Item = u64> + Clone,
    lease: u64,
    locks: &Locks,
) -> bool {
    line.iter().take_while(|place| place.ticket <= through).any(|place| {
        let wanted = &place.priority.inodes;
        // Holding up a lease that is in its way would only keep it there.
        let spares = lease != 0
            && (lease == place.lease || wanted.iter().any(|&ino| locks.holds(lease, ino)));
        !spares && inodes.clone().any(|ino| wanted.binary_search(&ino).is_ok())
    })
}

/// A caller that is kept waiting, and so cannot renew its lease. Other backends must see it renewed.
pub struct Wait {
    lease: u64,
    renewed: Instant,
}

impl Wait {
    pub fn new(lease: u64) -> Wait {
        Wait { lease, renewed: Instant::now() }
    }

    pub async fn pause(&mut self, volume: &Arc<Volume>) {
        sleep(PAUSE).await;
        let duration = volume.committer.with_locks(|locks| locks.duration_of(self.lease));
        if duration.is_some_and(|it| self.renewed.elapsed() > it / RENEWALS_PER_LEASE) {
            self.renewed = Instant::now();
            enqueue(volume, Job::Renew(self.lease));
        }
    }
}

/// Joins the line unless it is full, and waits for a bounded time to reach the front.
pub async fn wait_for_front(
    volume: &Arc<Volume>,
    mut priority: Priority,
    lease: u64,
) -> CallResult<()> {
    priority.inodes.sort_unstable();
    let (id, started) = (priority.id, Instant::now());
    task(volume, move |round| {
        let state = &mut round.state;
        let listed: usize = state.line.iter().map(|place| 1 + place.priority.inodes.len()).sum();
        if listed < MAX_SHARED_PRIORITY_INODES
            && state.line.iter().all(|place| place.priority.id != id)
        {
            state.last_ticket += 1;
            state.line.push(Place { priority: priority.clone(), ticket: state.last_ticket, lease });
        }
        Ok(())
    })
    .await?;
    let (mut at_front_since, mut wait) = (None, Wait::new(lease));
    while started.elapsed() < MAX_PRIORITY_WAIT {
        let line = &volume.tip().state.line;
        let Some(index) = line.iter().position(|place| place.priority.id == id) else { break };
        if is_at_front(line, index) {
            // Real locks would make it conflict, and may have part of its time to go.
            let Priority { inodes, duration_ms, .. } = &line[index].priority;
            let is_locked = |locks: &mut Locks| {
                inodes.iter().any(|&ino| locks.is_locked_by_another(ino, lease))
            };
            let waited = at_front_since.get_or_insert_with(Instant::now).elapsed();
            if !volume.committer.with_locks(is_locked)
                || waited.as_millis() > (duration_ms / 2).into()
            {
                break;
            }
        }
        wait.pause(volume).await;
        // Any round removes those ahead that are overdue.
        submit(volume, Job::Renew(0), None).await?;
    }
    Ok(())
}

pub async fn leave(volume: &Arc<Volume>, id: u64) -> CallResult<()> {
    let leave = move |round: &mut crate::committer::Round| {
        round.state.line.retain(|place| place.priority.id != id);
        Ok(())
    };
    task(volume, leave).await
}

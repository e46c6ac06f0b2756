//! A volume's one committer, which puts commits, locks and priorities in one order.
//!
//! It takes all the jobs that are waiting, decides them as a group, appends them with one sync,
//! publishes the new head, and then answers. Locks change hands and priorities are granted only
//! between groups, when every commit that has been validated is also visible.
//!
//! It runs on a blocking thread while there is work, so an idle volume costs no thread. A lone
//! client's call may run its own group instead: see `lead`.

mod lead;
mod round;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use faasfs_proto::Version;
use faasfs_proto::wire::SetLocksReply;
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};

use crate::apply::Rejection;
use crate::catch_up::Moment;
use crate::commit::Commit;
use crate::error::CallError;
use crate::limits::MAX_GROUP_COMMITS;
use crate::locks::{LockRequest, Locks};
use crate::priorities::{Deferral, Priorities, Ticket};
use crate::store::{CommitId, Fate};
use crate::volume::Volume;
pub use lead::{Lead, Leader};
pub use round::commit_group;

pub enum Job {
    Commit(Box<Commit>),
    /// Bars the id unless it has committed.
    Resolve(CommitId),
}

impl Job {
    fn lease(&self) -> u64 {
        match self {
            Job::Commit(commit) => commit.lease,
            Job::Resolve(_) => 0,
        }
    }
}

#[derive(Debug)]
pub enum Decision {
    /// With that version's moment, if the commit asked to catch up.
    Made(Version, Option<Box<Moment>>),
    /// The id's fate, which this job did not commit.
    Known(Fate),
    /// The reads of a commit that only validates held at this version.
    Valid(Version),
    /// Never an answer: the committer keeps the job and decides it again.
    Deferred(Deferral),
}

pub type Verdict = Result<Decision, Rejection>;

pub struct Committer {
    state: Mutex<State>,
    became_idle: Notify,
}

struct State {
    /// Whether a group may be in flight.
    is_running: bool,
    ready: VecDeque<(Job, Caller)>,
    deferred: Vec<(Job, Caller)>,
    lock_calls: Vec<LockCall>,
    locks: Locks,
    priorities: Priorities,
}

struct LockCall {
    request: LockRequest,
    since: Ticket,
    reply: oneshot::Sender<Result<SetLocksReply, CallError>>,
}

struct Caller {
    reply: oneshot::Sender<Verdict>,
    /// The last, if its job has ever been deferred.
    deferral: Option<Deferral>,
}

impl State {
    /// Ends the leases that are due, but not of callers that we keep waiting: they cannot renew.
    fn expire_leases(&mut self, now: Instant) {
        let commits = self.ready.iter().chain(&self.deferred).map(|(job, _)| job.lease());
        let lockers = self.lock_calls.iter().map(|call| call.request.lease);
        for lease in commits.chain(lockers).chain(self.priorities.waiting_leases()) {
            self.locks.extend(lease, now);
        }
        self.locks.expire(now);
    }

    /// Does all that must not happen while a group is in flight.
    fn settle(&mut self) {
        let now = Instant::now();
        self.expire_leases(now);
        let State { ready, deferred, lock_calls, locks, priorities, .. } = self;
        for call in std::mem::take(lock_calls).into_iter().filter(|call| !call.reply.is_closed()) {
            let is_reserved =
                priorities.reserve(call.request.ino, call.request.lease, call.since, locks);
            // Refusing it would starve callers that only retry, behind a line that is never empty.
            if is_reserved && call.request.can_wait() {
                lock_calls.push(call);
            } else {
                let _ = call.reply.send(locks.set(call.request, is_reserved, now));
            }
        }
        // A caller that has gone will resolve its id, and learn that it did not commit.
        deferred.retain(|(_, caller)| !caller.reply.is_closed());
        let is_due = |(_, caller): &mut (Job, Caller)| {
            !caller.deferral.as_ref().is_some_and(|deferral| priorities.still_defer(deferral))
        };
        let due: Vec<_> = deferred.extract_if(.., is_due).collect();
        due.into_iter().rev().for_each(|waiter| ready.push_front(waiter));
        let undecided = ready.iter().chain(&*deferred);
        priorities.grant(locks, undecided.filter_map(|(_, caller)| caller.deferral.as_ref()));
    }
}

impl Committer {
    pub fn new(locks: Locks) -> Committer {
        let state = State {
            is_running: false,
            ready: VecDeque::new(),
            deferred: Vec::new(),
            lock_calls: Vec::new(),
            locks,
            priorities: Priorities::default(),
        };
        Committer { state: Mutex::new(state), became_idle: Notify::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the lease was still held.
    pub fn renew(&self, lease: u64) -> bool {
        self.state().locks.renew(lease, Instant::now())
    }

    pub async fn idle(&self) {
        loop {
            let became_idle = self.became_idle.notified();
            if !self.state().is_running {
                return;
            }
            became_idle.await;
        }
    }

    /// Takes the next group, or stops running if there is none.
    fn next_group(&self) -> Option<(Vec<Job>, Vec<Caller>)> {
        let mut state = self.state();
        state.settle();
        let count = state.ready.len().min(MAX_GROUP_COMMITS);
        if count == 0 {
            self.stop_running(&mut state);
            return None;
        }
        Some(state.ready.drain(..count).unzip())
    }

    fn stop_running(&self, state: &mut State) {
        state.is_running = false;
        self.became_idle.notify_waiters();
    }

    fn answer(&self, job: Job, mut caller: Caller, verdict: Verdict) {
        if let Job::Commit(commit) = &job
            && commit.priority != 0
        {
            self.state().priorities.release(commit.priority);
        }
        if matches!(verdict, Ok(Decision::Made(..) | Decision::Valid(_))) && job.lease() != 0 {
            self.state().locks.extend(job.lease(), Instant::now());
        }
        if let Ok(Decision::Deferred(mut deferral)) = verdict {
            deferral.since = caller.deferral.map_or(deferral.since, |first| first.since);
            caller.deferral = Some(deferral);
            self.state().deferred.push((job, caller));
        } else {
            // A caller that has gone can resolve its id.
            let _ = caller.reply.send(verdict);
        }
    }
}

/// Changes the state, and has what follows from that done now or after the group in flight.
fn update<T>(volume: &Arc<Volume>, change: impl FnOnce(&mut State) -> T) -> T {
    let mut state = volume.committer.state();
    // First, so that a call which arrives too late does not bring its lease back.
    if !state.is_running {
        state.expire_leases(Instant::now());
    }
    let result = change(&mut state);
    if !state.is_running {
        state.settle();
        if !state.ready.is_empty()
            && let Ok(runtime) = Handle::try_current()
        {
            state.is_running = true;
            drop(state);
            let volume = volume.clone();
            runtime.spawn_blocking(move || while run_group(&volume) {});
        }
    }
    result
}

fn interrupted() -> CallError {
    CallError::Interrupted("the backend failed while committing".into())
}

/// The job goes ahead even if the caller stops waiting, unless a priority holds it up.
pub async fn submit(volume: &Arc<Volume>, job: Job, lead: Option<Lead<'_>>) -> Verdict {
    let (reply, verdict) = oneshot::channel();
    let is_leading = update(volume, |state| {
        state.ready.push_back((job, Caller { reply, deferral: None }));
        lead.is_some() && !std::mem::replace(&mut state.is_running, true)
    });
    if is_leading && run_group(volume) {
        update(volume, |state| volume.committer.stop_running(state));
    }
    drop(lead);
    verdict.await.unwrap_or_else(|_| Err(interrupted().into()))
}

pub async fn set_locks(
    volume: &Arc<Volume>,
    request: LockRequest,
) -> Result<SetLocksReply, CallError> {
    let (reply, outcome) = oneshot::channel();
    update(volume, |state| {
        state.locks.renew(request.lease, Instant::now());
        state.lock_calls.push(LockCall { request, since: state.priorities.take_ticket(), reply });
    });
    outcome.await.unwrap_or_else(|_| Err(interrupted()))
}

pub fn with_priorities<T>(volume: &Arc<Volume>, change: impl FnOnce(&mut Priorities) -> T) -> T {
    update(volume, |state| change(&mut state.priorities))
}

/// The head and its locks, as the holder of `lease` sees them. It does not wait for a group.
pub fn moment(volume: &Arc<Volume>, lease: u64) -> Moment {
    update(volume, |state| {
        let (version, root) = volume.newest();
        Moment { version, root, locks: state.locks.report(lease, Instant::now()) }
    })
}

/// Whether there was a group. If not, the committer has stopped running.
fn run_group(volume: &Volume) -> bool {
    let Some((mut jobs, callers)) = volume.committer.next_group() else { return false };
    // After a panic, dropping the callers fails this group instead of hanging all later ones.
    if let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| commit_group(volume, &mut jobs))) {
        let verdicts = outcome
            .unwrap_or_else(|error| jobs.iter().map(|_| Err(error.clone().into())).collect());
        for ((job, caller), verdict) in jobs.into_iter().zip(callers).zip(verdicts) {
            volume.committer.answer(job, caller, verdict);
        }
    }
    true
}

#[cfg(test)]
mod tests;

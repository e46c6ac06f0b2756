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
mod validation;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use faasfs_proto::Version;
use faasfs_proto::wire::{PathChange, SetLocksReply};
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};

use crate::apply::Rejection;
use crate::catch_up::Moment;
use crate::commit::Commit;
use crate::error::CallError;
use crate::limits::MAX_GROUP_COMMITS;
use crate::line::{self, Fronts};
use crate::locks::{LockRequest, Locks};
use crate::priorities::{Deferral, Priorities, Ticket};
use crate::store::{CommitId, Fate};
use crate::volume::{Tip, Volume};
pub use lead::{Lead, Leader};
pub use round::{Round, commit_group};

pub enum Job {
    Commit(Box<Commit>),
    /// Bars the id unless it has committed.
    Resolve(CommitId),
    /// Only with a shared store, as is the next. Zero renews nothing, but ends what has run out.
    Renew(u64),
    SetLocks(LockRequest),
    /// Has a group to itself, so it can scan the store. It may be run more than once.
    Task(Box<dyn FnMut(&mut Round) -> Verdict + Send>),
}

impl Job {
    fn lease(&self) -> u64 {
        match self {
            Job::Commit(commit) => commit.lease,
            Job::Renew(lease) => *lease,
            Job::SetLocks(request) => request.lease,
            Job::Resolve(_) | Job::Task(_) => 0,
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
    /// Nor is this, its like in a shared store: the job is submitted again.
    HeldUp,
    /// What a dry run would change, after the version at which its reads held.
    Preview(Version, Vec<PathChange>),
    Locks(SetLocksReply),
    Done,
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
    fronts: Fronts,
    /// If so, locks change only in groups.
    is_shared: bool,
}

struct LockCall {
    request: LockRequest,
    since: Ticket,
    reply: oneshot::Sender<Result<SetLocksReply, CallError>>,
}

struct Caller {
    reply: oneshot::Sender<(Verdict, Option<Job>)>,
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
        if !self.is_shared {
            self.locks.expire(now);
        }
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
    pub fn new(locks: Locks, is_shared: bool) -> Committer {
        let state = State {
            is_running: false,
            ready: VecDeque::new(),
            deferred: Vec::new(),
            lock_calls: Vec::new(),
            locks,
            priorities: Priorities::default(),
            fronts: Fronts::default(),
            is_shared,
        };
        Committer { state: Mutex::new(state), became_idle: Notify::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn with_locks<T>(&self, work: impl FnOnce(&mut Locks) -> T) -> T {
        work(&mut self.state().locks)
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
        let is_shareable = |(job, _): &&(Job, Caller)| !matches!(job, Job::Task(_));
        let count = state.ready.iter().take(MAX_GROUP_COMMITS).take_while(is_shareable).count();
        let count = count.max(state.ready.len().min(1));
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
            let again = matches!(verdict, Ok(Decision::HeldUp)).then_some(job);
            let _ = caller.reply.send((verdict, again));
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
pub async fn submit(volume: &Arc<Volume>, mut job: Job, mut lead: Option<Lead<'_>>) -> Verdict {
    let mut wait = line::Wait::new(job.lease());
    loop {
        let (reply, verdict) = oneshot::channel();
        let is_leading = update(volume, |state| {
            state.ready.push_back((job, Caller { reply, deferral: None }));
            lead.is_some() && !state.is_shared && !std::mem::replace(&mut state.is_running, true)
        });
        if is_leading && run_group(volume) {
            update(volume, |state| volume.committer.stop_running(state));
        }
        drop(lead.take());
        match verdict.await.map_err(|_| interrupted())? {
            (_, Some(again)) => job = again,
            (verdict, None) => return verdict,
        }
        wait.pause(volume).await;
    }
}

/// For a job whose verdict is of no interest.
pub fn enqueue(volume: &Arc<Volume>, job: Job) {
    let caller = Caller { reply: oneshot::channel().0, deferral: None };
    update(volume, |state| state.ready.push_back((job, caller)));
}

/// Changes a volume's state or facts, durably. `work` changes nothing in the round if it fails.
pub async fn task<T: Send + 'static>(
    volume: &Arc<Volume>,
    mut work: impl FnMut(&mut Round) -> Result<T, CallError> + Send + 'static,
) -> Result<T, CallError> {
    let (result, results) = std::sync::mpsc::channel();
    let job = Job::Task(Box::new(move |round| {
        let _ = result.send(work(round)?);
        Ok(Decision::Done)
    }));
    submit(volume, job, None).await?;
    results.try_iter().last().ok_or_else(interrupted)
}

/// Whether the lease was still held.
pub async fn renew(volume: &Arc<Volume>, lease: u64) -> Result<bool, CallError> {
    if !volume.store.is_shared() {
        return Ok(volume.committer.renew(lease));
    }
    let decision = submit(volume, Job::Renew(lease), None).await?;
    Ok(matches!(decision, Decision::Locks(SetLocksReply { lease_lost: false, .. })))
}

pub async fn set_locks(
    volume: &Arc<Volume>,
    request: LockRequest,
) -> Result<SetLocksReply, CallError> {
    if volume.store.is_shared() {
        return match submit(volume, Job::SetLocks(request), None).await? {
            Decision::Locks(reply) => Ok(reply),
            _ => Err(interrupted()),
        };
    }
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
        let Tip { head, state: stored, root } = &*volume.tip();
        Moment {
            version: head.version,
            root: root.clone(),
            locks: state.locks.report(lease, Instant::now()),
            usage: volume.with_current_quota(stored.usage),
            rewound_at: stored.rewound_at,
        }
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

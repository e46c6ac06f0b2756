//! A volume's one committer. It takes all the jobs that are waiting, decides each against the head
//! and the jobs before it, appends them with one sync, publishes the new head, and then answers.
//!
//! It runs on a blocking thread while there is work, so an idle volume costs no thread.

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use faasfs_proto::Version;
use faasfs_proto::wire::Conflict;
use tokio::sync::{Notify, oneshot};

use crate::apply::{Rejection, apply};
use crate::commit::Commit;
use crate::error::CallError;
use crate::limits::MAX_GROUP_COMMITS;
use crate::log;
use crate::store::{Appended, CommitId, Fate, Group, Head, StoreResult};
use crate::validate::Validator;
use crate::view::View;
use crate::volume::Volume;
use crate::window::Recent;

pub enum Job {
    Commit(Box<Commit>),
    /// Bars the id unless it has committed.
    Resolve(CommitId),
}

pub type Verdict = Result<Fate, Rejection>;

#[derive(Default)]
pub struct Committer {
    queue: Mutex<Queue>,
    became_idle: Notify,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(Job, oneshot::Sender<Verdict>)>,
    is_running: bool,
}

impl Committer {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn idle(&self) {
        loop {
            let became_idle = self.became_idle.notified();
            if !self.queue().is_running {
                return;
            }
            became_idle.await;
        }
    }

    fn next_group(&self) -> Option<(Vec<Job>, Vec<oneshot::Sender<Verdict>>)> {
        let mut queue = self.queue();
        let count = queue.waiting.len().min(MAX_GROUP_COMMITS);
        if count == 0 {
            queue.is_running = false;
            self.became_idle.notify_waiters();
            return None;
        }
        Some(queue.waiting.drain(..count).unzip())
    }
}

/// The job goes ahead even if the caller stops waiting.
pub async fn submit(volume: Arc<Volume>, job: Job) -> Verdict {
    let (reply, verdict) = oneshot::channel();
    let was_running = {
        let mut queue = volume.committer.queue();
        queue.waiting.push_back((job, reply));
        std::mem::replace(&mut queue.is_running, true)
    };
    if !was_running {
        tokio::task::spawn_blocking(move || run(&volume));
    }
    let lost = || CallError::Interrupted("the backend failed while committing".into());
    verdict.await.unwrap_or_else(|_| Err(lost().into()))
}

fn run(volume: &Volume) {
    while let Some((mut jobs, replies)) = volume.committer.next_group() {
        // After a panic, dropping the replies fails this group instead of hanging all later ones.
        let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| commit_group(volume, &mut jobs))) else {
            continue;
        };
        let verdicts = outcome
            .unwrap_or_else(|error| jobs.iter().map(|_| Err(error.clone().into())).collect());
        for (reply, verdict) in replies.into_iter().zip(verdicts) {
            // A caller that has gone can resolve its id.
            let _ = reply.send(verdict);
        }
    }
}

/// Every verdict may rest on an earlier job of the group, so none holds unless the append does.
pub fn commit_group(volume: &Volume, jobs: &mut [Job]) -> StoreResult<Vec<Verdict>> {
    loop {
        let mut round = Round {
            volume,
            head: volume.head(),
            group: Group::default(),
            recent: Vec::new(),
            fates: HashMap::new(),
        };
        let verdicts = jobs.iter_mut().map(|job| round.decide(job)).collect();
        if round.fates.is_empty() {
            return Ok(verdicts);
        }
        match volume.store.append(volume.id, round.head, round.group)? {
            Appended::Durable(head) => {
                volume.publish(head, round.recent);
                return Ok(verdicts);
            }
            Appended::HeadMoved => volume.reload()?,
        }
    }
}

/// A group in the making.
struct Round<'a> {
    volume: &'a Volume,
    head: Head,
    group: Group,
    recent: Vec<Arc<Recent>>,
    fates: HashMap<CommitId, Fate>,
}

impl Round<'_> {
    fn decide(&mut self, job: &mut Job) -> Verdict {
        let id = match job {
            Job::Commit(commit) => commit.id,
            Job::Resolve(id) => *id,
        };
        if let Some(&fate) = self.fates.get(&id) {
            return Ok(fate);
        }
        if let Some(fate) = self.volume.store.fate(self.volume.id, id)? {
            return Ok(fate);
        }
        let fate = match job {
            Job::Commit(commit) => Fate::Committed(self.add(commit)?),
            Job::Resolve(_) => {
                self.group.barred.push(id);
                Fate::Barred
            }
        };
        self.fates.insert(id, fate);
        Ok(fate)
    }

    fn view(&self) -> View<'_> {
        View { pending: &self.group.commits, ..self.volume.view(self.head.version) }
    }

    fn add(&mut self, commit: &mut Commit) -> Result<Version, Rejection> {
        if let Some(conflict) = self.find_conflict(commit)? {
            return Err(Rejection::Conflict(conflict));
        }
        let version = Version(self.head.version.0 + self.recent.len() as u64 + 1);
        let (stored, recent) = apply(self.view(), version, commit)?;
        self.group.commits.push(stored);
        self.recent.push(Arc::new(recent));
        Ok(version)
    }

    /// Goes through the stored log, the window and this group, in that order.
    fn find_conflict(&self, commit: &Commit) -> StoreResult<Option<Conflict>> {
        if commit.reads.is_empty() {
            return Ok(None);
        }
        let Volume { store, id, .. } = self.volume;
        let mut validator = Validator::new(&commit.reads);
        let window = self.volume.recent_since(commit.snapshot);
        let before_window = Version(self.head.version.0 - window.len() as u64);
        let check = |version, changes: &[_]| validator.check_changes(version, changes);
        if let Some(conflict) = log::scan(&**store, *id, commit.snapshot, before_window, check)? {
            return Ok(Some(conflict));
        }
        for Recent { version, changes, .. } in window.iter().chain(&self.recent).map(Arc::as_ref) {
            if let ControlFlow::Break(conflict) = validator.check_changes(*version, changes) {
                return Ok(Some(conflict));
            }
        }
        validator.check_sizes(|ino| Ok(self.view().inode(ino)?.map(|inode| inode.size)))
    }
}

#[cfg(test)]
mod tests;

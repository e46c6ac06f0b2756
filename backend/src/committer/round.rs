//! Decides a group of jobs, each against the head and the jobs before it, and appends the group.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use faasfs_proto::wire::Conflict;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::{Ino, Version};

use super::{Decision, Job, Verdict};
use crate::apply::{Rejection, apply};
use crate::catch_up::Moment;
use crate::commit::Commit;
use crate::limits::MAX_SCANNED_COMMITS;
use crate::log;
use crate::store::{Appended, CommitId, Fate, Group, Head, StoreResult};
use crate::validate::{Validator, conflict, distant};
use crate::view::View;
use crate::volume::Volume;
use crate::window::Recent;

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
            Job::Commit(commit) if commit.validate_only => {
                self.validate(commit, &mut Validator::new(&commit.reads))?;
                return Ok(Decision::Valid(self.newest()));
            }
            Job::Commit(commit) => commit.id,
            Job::Resolve(id) => *id,
        };
        if let Some(&fate) = self.fates.get(&id) {
            return Ok(Decision::Known(fate));
        }
        if let Some(fate) = self.volume.store.fate(self.volume.id, id)? {
            return Ok(Decision::Known(fate));
        }
        match job {
            Job::Commit(commit) => self.add(commit),
            Job::Resolve(_) => {
                self.group.barred.push(id);
                self.fates.insert(id, Fate::Barred);
                Ok(Decision::Known(Fate::Barred))
            }
        }
    }

    fn newest(&self) -> Version {
        Version(self.head.version.0 + self.recent.len() as u64)
    }

    fn view(&self) -> View<'_> {
        View { pending: &self.group.commits, ..self.volume.view(self.head.version) }
    }

    fn add(&mut self, commit: &mut Commit) -> Verdict {
        let mut validator = Validator::new(&commit.reads);
        self.validate(commit, &mut validator)?;
        let resized_at = validator.resized_at;
        let version = Version(self.newest().0 + 1);
        let (stored, recent) = apply(self.view(), version, commit).map_err(|mut rejection| {
            if let Rejection::Conflict(lost) = &mut rejection
                && lost.kind() == Kind::Size
            {
                lost.version = resized_at.get(&lost.ino).map_or(0, |winner| winner.0);
            }
            rejection
        })?;

        let state = &mut *self.volume.committer.state();
        let Commit { priority, lease, .. } = *commit;
        if let Some(wait) = state.priorities.defer(&recent.changes, priority, lease, &state.locks) {
            return Ok(Decision::Deferred(wait));
        }
        self.group.commits.push(stored);
        self.recent.push(Arc::new(recent));
        self.fates.insert(commit.id, Fate::Committed(version));
        let moment = commit.catch_up.is_some().then(|| {
            let root = self.recent.iter().rev().find_map(|commit| commit.inode(Ino::ROOT.0));
            let root = root.cloned().unwrap_or_else(|| self.volume.newest().1);
            Box::new(Moment { version, root, locks: state.locks.report(lease, Instant::now()) })
        });
        Ok(Decision::Made(version, moment))
    }

    fn validate(&self, commit: &Commit, validator: &mut Validator) -> Result<(), Rejection> {
        let found = match self.check_locks(commit) {
            None => self.check_reads(commit, validator)?,
            found => found,
        };
        found.map_or(Ok(()), |conflict| Err(Rejection::Conflict(conflict)))
    }

    fn check_locks(&self, commit: &Commit) -> Option<Conflict> {
        let locks = &mut self.volume.committer.state().locks;
        if commit.lease != 0 && !locks.renew(commit.lease, Instant::now()) {
            return Some(conflict(Kind::LeaseLost, 0, Version(0)));
        }
        locks.check_elided(&commit.elided, commit.lock_moment, commit.lease)
    }

    /// Goes through what is only in the store, the window and this group, in that order.
    fn check_reads(
        &self,
        commit: &Commit,
        validator: &mut Validator,
    ) -> StoreResult<Option<Conflict>> {
        if commit.reads.is_empty() {
            return Ok(None);
        }
        let (volume, snapshot) = (self.volume, commit.snapshot);
        let window = volume.recent_since(snapshot);
        let before_window = Version(self.head.version.0 - window.len() as u64);
        let found = if self.head.version.0.saturating_sub(snapshot.0) > MAX_SCANNED_COMMITS {
            distant::compare(&commit.reads, volume.view(snapshot), volume.view(before_window))?
        } else {
            let check = |version, changes: &[_]| validator.check_changes(version, changes);
            log::scan(&*volume.store, volume.id, snapshot, before_window, check)?
        };
        if found.is_some() {
            return Ok(found);
        }
        for Recent { version, changes, .. } in window.iter().chain(&self.recent).map(Arc::as_ref) {
            if let ControlFlow::Break(conflict) = validator.check_changes(*version, changes) {
                return Ok(Some(conflict));
            }
        }
        validator.check_sizes(|ino| Ok(self.view().inode(ino)?.map(|inode| inode.size)))
    }
}

//! Decides a group of jobs, each against the head and the jobs before it, and appends the group.
//!
//! With a shared store the head may have moved. The append then fails, and all is decided again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Inode, SetLocksReply};
use faasfs_proto::{Ino, Version};
use prost::Message;

use super::{Decision, Job, Verdict};
use crate::apply::{Applied, Rejection, apply};
use crate::catch_up::Moment;
use crate::commit::Commit;
use crate::error::{CallError, CallResult};
use crate::locks::Locks;
use crate::state::VolumeState;
use crate::store::{Appended, CommitId, Fate, Group, Head, StoreResult};
use crate::validate::{Validator, conflict};
use crate::view::View;
use crate::volume::{Tip, Volume};
use crate::window::Recent;
use crate::{describe, keys, line, workflow};

/// Every verdict may rest on an earlier job of the group, so none holds unless the append does.
pub fn commit_group(volume: &Volume, jobs: &mut [Job]) -> StoreResult<Vec<Verdict>> {
    // A shared store checks ids as it appends, which saves asking first.
    let mut trusts_ids = volume.store.is_shared();
    let (mut is_fresh, mut losses) = (!volume.store.is_shared(), 0);
    loop {
        let mut round = Round::new(volume, trusts_ids);
        let verdicts = jobs.iter_mut().map(|job| round.decide(job)).collect();
        let appends = round.start.head.appends;
        match volume.noting(round.append(losses))? {
            Some(Appended::Durable) => return Ok(verdicts),
            None if is_fresh => return Ok(verdicts),
            // Nothing has shown that these verdicts are about the current head.
            None => {
                volume.refresh()?;
                if volume.tip().head.appends == appends {
                    return Ok(verdicts);
                }
            }
            Some(Appended::IdTaken) if trusts_ids => trusts_ids = false,
            Some(Appended::HeadMoved | Appended::IdTaken) => {
                losses += 1;
                volume.reload()?;
            }
        }
        is_fresh = true;
    }
}

/// A group in the making.
pub struct Round<'a> {
    pub volume: &'a Volume,
    pub start: Arc<Tip>,
    /// Its version and its state are set by the append.
    pub head: Head,
    pub state: VolumeState,
    pub group: Group,
    pub(super) recent: Vec<Arc<Recent>>,
    root: Inode,
    fates: HashMap<CommitId, Fate>,
    trusts_ids: bool,
    /// With a shared store: a copy of the locks, and whether it has changed.
    locks: Option<(Locks, bool)>,
}

impl<'a> Round<'a> {
    fn new(volume: &'a Volume, trusts_ids: bool) -> Round<'a> {
        let mut committer = volume.committer.state();
        let start = volume.tip();
        let Tip { head, mut state, root } = Tip::clone(&start);
        let locks = committer.is_shared.then(|| {
            let overdue = committer.fronts.overdue(&state.line);
            state.line.retain(|place| !overdue.contains(&place.ticket));
            let (mut locks, now) = (committer.locks.clone(), Instant::now());
            let has_changed = locks.has_due(now);
            locks.expire(now);
            (locks, has_changed)
        });
        let (group, recent, fates) = Default::default();
        Round { volume, start, head, state, group, recent, root, fates, trusts_ids, locks }
    }

    /// Nothing if there is nothing to append.
    fn append(self, losses: u32) -> StoreResult<Option<Appended>> {
        let version = self.newest();
        let Round { volume, start, head, mut state, group, recent, root, fates, locks, .. } = self;
        let locks = locks.and_then(|(locks, has_changed)| has_changed.then_some(locks));
        let is_same = fates.is_empty() && group.facts.is_empty() && locks.is_none();
        if is_same && head == start.head && state == start.state {
            return Ok(None);
        }
        state.locks = locks.as_ref().map(Locks::to_stored).or(state.locks);
        let head = Head {
            version,
            appends: head.appends + 1,
            state: state.encode_to_vec().into(),
            ..head
        };
        let appended = volume.store.append(volume.id, &head, group, losses)?;
        if appended == Appended::Durable {
            volume.stats.commits.add(recent.len());
            volume.publish(Tip { head, state, root }, &recent, locks);
        }
        Ok(Some(appended))
    }

    pub fn newest(&self) -> Version {
        Version(self.start.head.version.0 + self.recent.len() as u64)
    }

    pub fn view(&self) -> View<'_> {
        View { pending: &self.group.commits, ..self.volume.view(self.start.head.version) }
    }

    pub fn fact(&self, key: &[u8]) -> StoreResult<Option<Bytes>> {
        match self.group.facts.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.volume.store.fact(Some(self.volume.id), key),
        }
    }

    pub fn set_fact(&mut self, key: Vec<u8>, value: &impl Message) {
        self.group.facts.insert(key, Some(value.encode_to_vec().into()));
    }

    pub fn with_locks<T>(&mut self, work: impl FnOnce(&mut Locks) -> T) -> T {
        match &mut self.locks {
            Some((locks, _)) => work(locks),
            None => self.volume.committer.with_locks(work),
        }
    }

    /// Whether the lease was still held.
    fn renew(&mut self, lease: u64) -> bool {
        let is_held = self.with_locks(|locks| locks.renew(lease, Instant::now()));
        if let Some((locks, has_changed)) = self.locks.as_mut().filter(|_| is_held) {
            locks.count_renewal(lease);
            *has_changed = true;
        }
        is_held
    }

    pub fn fate(&self, id: CommitId) -> StoreResult<Option<Fate>> {
        match self.fates.get(&id) {
            Some(fate) => Ok(Some(*fate)),
            None => self.volume.store.fate(self.volume.id, id),
        }
    }

    /// Bars an id that has no fate yet.
    pub fn resolve(&mut self, id: CommitId) -> StoreResult<Fate> {
        Ok(self.fate(id)?.unwrap_or_else(|| {
            self.group.barred.push(id);
            *self.fates.entry(id).or_insert(Fate::Barred)
        }))
    }

    fn decide(&mut self, job: &mut Job) -> Verdict {
        match job {
            Job::Commit(commit) => {
                let verdict = self.commit(commit);
                if !matches!(verdict, Ok(Decision::HeldUp)) {
                    self.state.line.retain(|place| place.priority.id != commit.priority);
                }
                verdict
            }
            Job::Resolve(id) => Ok(Decision::Known(self.resolve(*id)?)),
            Job::Renew(lease) => Ok(Decision::Locks(SetLocksReply {
                obstacle: None,
                lease_lost: !self.renew(*lease),
            })),
            Job::SetLocks(request) => {
                let through = *request.waits_through.get_or_insert(self.state.last_ticket);
                if let Some((locks, _)) = self.locks.as_ref().filter(|_| request.can_wait())
                    && line::holds_up(
                        &self.state.line,
                        through,
                        [request.ino].into_iter(),
                        request.lease,
                        locks,
                    )
                {
                    return Ok(Decision::HeldUp);
                }
                let reply =
                    self.with_locks(|locks| locks.set(request.clone(), false, Instant::now()))?;
                self.renew(request.lease);
                // A refusal changes nothing that matters, and those who wait ask often.
                if let Some((_, has_changed)) = &mut self.locks {
                    *has_changed |= reply.obstacle.is_none() && !request.is_test;
                }
                Ok(Decision::Locks(reply))
            }
            Job::Task(work) => work(self),
        }
    }

    pub fn commit(&mut self, commit: &mut Commit) -> Verdict {
        if commit.validate_only && commit.journal.is_none() {
            self.validate(commit, &mut Validator::new(&commit.reads))?;
            return Ok(Decision::Valid(self.newest()));
        }
        if self.trusts_ids && !self.fates.contains_key(&commit.id) {
            return match self.add(commit) {
                verdict @ Ok(_) => verdict,
                verdict => self.fate(commit.id)?.map_or(verdict, |fate| Ok(Decision::Known(fate))),
            };
        }
        self.fate(commit.id)?.map_or_else(|| self.add(commit), |fate| Ok(Decision::Known(fate)))
    }

    fn add(&mut self, commit: &mut Commit) -> Verdict {
        workflow::check_open(self)?;
        let recorded = keys::find(|key| self.fact(key), &commit.key)?;
        if let Some(taken) = recorded.as_ref().filter(|record| !record.has_expired()) {
            return Err(Rejection::Conflict(conflict(Kind::KeyTaken, 0, Version(taken.version))));
        }
        let Applied { mut stored, recent, added_bytes, added_inodes } =
            self.validate_and_apply(commit)?;
        self.check_quota(added_bytes)?;
        if commit.dry_run {
            self.group.commits.push(stored);
            let (after, count) = (self.view(), self.recent.len());
            let before = View { pending: &self.group.commits[..count], ..after };
            let changes = describe::changes(before, after, &recent.changes);
            self.group.commits.pop();
            return Ok(Decision::Preview(self.newest(), changes?));
        }
        if let Some(wait) = self.wait_for_priorities(commit, &recent) {
            return Ok(wait);
        }
        let version = stored.version;
        if let Some(journal) = &commit.journal {
            stored.packs.extend(journal.packer.sealed_ids());
            workflow::add_step(self, journal, version);
        }
        keys::record(self, commit, version, recorded);
        let usage = &mut self.state.usage;
        usage.bytes = usage.bytes.saturating_add_signed(added_bytes);
        usage.inodes = usage.inodes.saturating_add_signed(added_inodes);
        if recent.changes.iter().any(|change| change.rewound) {
            self.state.rewound_at = version.0;
        }
        if let Some(root) = recent.inode(Ino::ROOT.0) {
            self.root = root.clone();
        }
        self.group.commits.push(stored);
        self.recent.push(Arc::new(recent));
        self.fates.insert(commit.id, Fate::Committed(version));
        self.renew(commit.lease);
        let moment = commit.catch_up.is_some().then(|| Moment {
            version,
            root: self.root.clone(),
            locks: self.with_locks(|locks| locks.report(commit.lease, Instant::now())),
            usage: self.volume.with_current_quota(self.state.usage),
            rewound_at: self.state.rewound_at,
        });
        Ok(Decision::Made(version, moment.map(Box::new)))
    }

    fn validate_and_apply(&mut self, commit: &mut Commit) -> Result<Applied, Rejection> {
        let mut validator = Validator::new(&commit.reads);
        self.validate(commit, &mut validator)?;
        let resized_at = validator.resized_at;
        apply(self.view(), Version(self.newest().0 + 1), commit).map_err(|mut rejection| {
            if let Rejection::Conflict(lost) = &mut rejection
                && lost.kind() == Kind::Size
            {
                lost.version = resized_at.get(&lost.ino).map_or(0, |winner| winner.0);
            }
            rejection
        })
    }

    /// A volume that is over its quota can still shrink.
    fn check_quota(&self, added_bytes: i64) -> CallResult<()> {
        let usage = self.volume.with_current_quota(self.state.usage);
        let needed = usage.bytes.saturating_add_signed(added_bytes);
        if added_bytes > 0 && usage.quota_bytes != 0 && needed > usage.quota_bytes {
            return Err(CallError::OverQuota(format!(
                "volume {:?} would use {needed} bytes, over its quota of {}",
                self.volume.name(),
                usage.quota_bytes
            )));
        }
        Ok(())
    }

    fn wait_for_priorities(&self, commit: &mut Commit, recent: &Recent) -> Option<Decision> {
        let Commit { priority, lease, .. } = *commit;
        let Some((locks, _)) = &self.locks else {
            let state = &mut *self.volume.committer.state();
            let wait = state.priorities.defer(&recent.changes, priority, lease, &state.locks);
            return wait.map(Decision::Deferred);
        };
        let line = &self.state.line;
        // Waiting only for those that were there first, it cannot starve.
        let through = *commit.waits_through.get_or_insert(self.state.last_ticket);
        let changed = recent.changes.iter().filter(|change| !change.is_of_directory_times());
        let has_place = line.iter().any(|place| place.priority.id == priority);
        (!has_place
            && line::holds_up(line, through, changed.map(|change| change.ino), lease, locks))
        .then_some(Decision::HeldUp)
    }
}

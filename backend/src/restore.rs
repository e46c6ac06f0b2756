//! Making a path what it was in an earlier version, as a new commit.
//!
//! It is planned inside the committer, so it cannot lose to other commits, which wait. A file that
//! is still under its old name is changed in place, and one that is the same is not touched.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{
    CommitHeader, Inode, Ownership, RestoreRequest, Revision, SetAttributes, Time, XattrSet,
};
use faasfs_proto::{FileKind, Ino, PERMISSION_BITS, Version};

use crate::apply::Rejection;
use crate::commit::attributes::new_inode;
use crate::commit::{Commit, Edit};
use crate::committer::{Decision, Job, Round, Verdict, submit};
use crate::describe::look_different;
use crate::error::{CallError, CallResult, refuse};
use crate::store::{StoreResult, random};
use crate::validate::conflict;
use crate::view::{Slot, View, inode_key};
use crate::volume::Volume;
use crate::{paths, snapshots};

pub async fn restore(volume: &Arc<Volume>, request: RestoreRequest) -> Verdict {
    let RestoreRequest { from, path, id, .. } = request;
    if from.is_none() {
        return Err(CallError::Invalid("the restore names no version".into()).into());
    }
    let (path, header) = (paths::plain(&path)?, CommitHeader { id, ..CommitHeader::default() });
    let task = move |round: &mut Round| {
        let mut commit = Commit::new(round.volume.store.clone(), round.newest(), header.clone())?;
        if let Some(fate) = round.fate(commit.id)? {
            return Ok(Decision::Known(fate));
        }
        let verdict = plan_and_commit(round, &mut commit, from.clone(), &path);
        // A late copy of the request would be planned afresh, and could undo later commits.
        if matches!(verdict, Ok(Decision::Valid(_)) | Err(_)) {
            round.resolve(commit.id)?;
        }
        verdict
    };
    submit(volume, Job::Task(Box::new(task)), None).await
}

fn plan_and_commit(
    round: &mut Round,
    commit: &mut Commit,
    from: Option<Revision>,
    path: &Bytes,
) -> Verdict {
    let (volume, head) = (round.volume, round.newest());
    let version = snapshots::version_of(volume, from)?;
    let mut label = [format!("faasfs restore {} /", version.0).as_bytes(), path].concat();
    label.truncate(faasfs_proto::limits::MAX_LABEL_BYTES);
    commit.label = label.into();
    let displaced;
    (commit.edits, displaced) = volume.read_at(version, |past| {
        Plan::make(past, volume.view(head), path).map(|plan| (plan.edits, plan.displaced))
    })?;
    if commit.edits.is_empty() {
        return Ok(Decision::Valid(head));
    }
    let touched = commit.edits.iter().map(|(ino, _)| *ino).chain(displaced.iter().copied());
    if let Some(ino) =
        round.with_locks(|locks| touched.clone().find(|ino| locks.is_locked_by_another(*ino, 0)))
    {
        return Err(Rejection::Conflict(conflict(Kind::Lock, ino, Version(0))));
    }
    // Others may wait for it, but it waits for nobody.
    commit.waits_through = Some(0);
    round.commit(commit)
}

/// Its directory, its text, and what it is to lead to and leads to now.
type Name = (u64, Bytes, Option<u64>, Option<u64>);

struct Plan<'a> {
    past: View<'a>,
    head: View<'a>,
    edits: Vec<(u64, Edit)>,
    /// What loses a name.
    displaced: Vec<u64>,
    /// What files with several names have become.
    restored: HashMap<u64, u64>,
    created: HashSet<u64>,
    next_ino: u64,
    /// Directories to fill: the old one, and the one that is to match it.
    waiting: Vec<(Inode, u64)>,
    /// Names of files that may yet be found under another of their names. Gone once all is walked.
    postponed: Option<Vec<Name>>,
}

impl<'a> Plan<'a> {
    fn make(past: View<'a>, head: View<'a>, path: &Bytes) -> CallResult<Plan<'a>> {
        let Some(wanted) = paths::find(past, path)? else {
            let (path, version) = (paths::shown(path), past.at.0);
            return Err(CallError::NotFound(format!("{path} did not exist in version {version}")));
        };
        let next_ino = Ino::FIRST_STORED.0 + u64::from_be_bytes(random()?) % (1 << 52);
        let (edits, displaced, restored, created, waiting) = Default::default();
        let postponed = Some(Vec::new());
        let mut plan =
            Plan { postponed, past, head, edits, displaced, restored, created, next_ino, waiting };
        match paths::names(path)?.split_last() {
            None => plan.keep(wanted, head.linked_inode(Ino::ROOT.0)?)?,
            Some((name, above)) => {
                let directory = plan.make_way(above, path)?;
                let present = plan.entry(directory, name)?;
                plan.restore_entry(directory, name, Some(wanted.ino), present)?;
            }
        }
        while let Some((old, directory)) = plan.waiting.pop() {
            plan.fill(&old, directory)?;
        }
        for (directory, name, wanted, present) in plan.postponed.take().unwrap_or_default() {
            plan.restore_entry(directory, &name, wanted, present)?;
        }
        Ok(plan)
    }

    fn entry(&self, directory: u64, name: &Bytes) -> StoreResult<Option<u64>> {
        if self.created.contains(&directory) { Ok(None) } else { self.head.entry(directory, name) }
    }

    /// Brings back those of the directories above `path` that have gone, without their contents.
    fn make_way(&mut self, above: &[Bytes], path: &[u8]) -> CallResult<u64> {
        let (mut old, mut directory) = (Ino::ROOT.0, Ino::ROOT.0);
        for name in above {
            old = self.past.entry(old, name)?.unwrap_or_default();
            directory = match self.entry(directory, name)? {
                Some(ino) if self.head.linked_inode(ino)?.is(FileKind::Directory) => ino,
                Some(_) => refuse!(
                    "what was a directory above {} is now something else",
                    paths::shown(path)
                ),
                None => {
                    let ino = self.create(&self.past.linked_inode(old)?)?;
                    self.edits
                        .push((directory, Edit::Bind { name: name.clone(), target: Some(ino) }));
                    ino
                }
            };
        }
        Ok(directory)
    }

    fn fill(&mut self, old: &Inode, directory: u64) -> CallResult<()> {
        let mut present = if self.created.contains(&directory) {
            Default::default()
        } else {
            self.head.entries(directory)?
        };
        for (name, wanted) in self.past.entries(old.ino)? {
            self.restore_entry(directory, &name, Some(wanted), present.remove(&name))?;
        }
        present
            .into_iter()
            .try_for_each(|(name, ino)| self.restore_entry(directory, &name, None, Some(ino)))
    }

    fn restore_entry(
        &mut self,
        directory: u64,
        name: &Bytes,
        wanted: Option<u64>,
        present: Option<u64>,
    ) -> CallResult<()> {
        let old = wanted.map(|ino| self.past.linked_inode(ino)).transpose()?;
        let now = present.map(|ino| self.head.linked_inode(ino)).transpose()?;
        let is_directory = |inode: &Inode| inode.is(FileKind::Directory);
        let target = match (old, &now) {
            (None, _) => None,
            (Some(old), _) if self.restored.contains_key(&old.ino) => {
                self.restored.get(&old.ino).copied()
            }
            (Some(old), Some(now))
                if is_same_file(&old, now) || is_directory(&old) && is_directory(now) =>
            {
                return Ok(self.keep(old, now.clone())?);
            }
            (Some(old), _) => {
                if let Some(postponed) = &mut self.postponed
                    && old.nlink > 1
                    && !is_directory(&old)
                {
                    postponed.push((directory, name.clone(), wanted, present));
                    return Ok(());
                }
                let ino = self.create(&old)?;
                self.follow_up(old, ino);
                Some(ino)
            }
        };
        if target != present {
            self.edits.push((directory, Edit::Bind { name: name.clone(), target }));
            self.displaced.extend(present);
            now.filter(is_directory).map_or(Ok(()), |now| self.empty(now.ino))?;
        }
        Ok(())
    }

    fn keep(&mut self, old: Inode, now: Inode) -> StoreResult<()> {
        let mut differs = look_different(&old, &now) || old.mtime != now.mtime;
        if old.is(FileKind::Regular)
            && self.head.changed_since(&inode_key(now.ino), self.past.at)?.is_some()
        {
            let chunks = |view: View| view.chunks(now.ino, crate::chunk::chunks_of(&(0..old.size)));
            if old.size != now.size || chunks(self.past)? != chunks(self.head)? {
                self.edits.push((now.ino, Edit::Copy { from: old.ino, at: self.past.at }));
                differs = true;
            }
        }
        if differs {
            let attributes = SetAttributes {
                mode: Some(old.mode & PERMISSION_BITS),
                ownership: Some(Ownership { uid: old.uid, gid: old.gid }),
                atime: old.atime,
                mtime: old.mtime,
                ctime: Some(Time::now()),
                xattrs: Some(XattrSet { xattrs: old.xattrs.clone() }),
            };
            self.edits.push((now.ino, Edit::SetAttributes(attributes.into())));
        }
        self.follow_up(old, now.ino);
        Ok(())
    }

    fn follow_up(&mut self, old: Inode, ino: u64) {
        if old.is(FileKind::Directory) {
            self.waiting.push((old, ino));
        } else if old.nlink > 1 {
            self.restored.insert(old.ino, ino);
        }
    }

    fn create(&mut self, old: &Inode) -> CallResult<u64> {
        self.next_ino += 1;
        while !matches!(self.head.slot(self.next_ino)?, Slot::Unused) {
            self.next_ino += 1;
        }
        let ino = self.next_ino;
        let inode = new_inode(ino, Inode { ctime: Some(Time::now()), ..old.clone() })?;
        self.edits.push((ino, Edit::Create(inode.into())));
        if old.is(FileKind::Regular) {
            self.edits.push((ino, Edit::Copy { from: old.ino, at: self.past.at }));
        } else if old.is(FileKind::Directory) {
            self.created.insert(ino);
        }
        Ok(ino)
    }

    fn empty(&mut self, top: u64) -> StoreResult<()> {
        let mut waiting = vec![top];
        while let Some(directory) = waiting.pop() {
            for (name, ino) in self.head.entries(directory)? {
                self.edits.push((directory, Edit::Bind { name, target: None }));
                self.displaced.push(ino);
                waiting.extend(self.head.linked_inode(ino)?.is(FileKind::Directory).then_some(ino));
            }
        }
        Ok(())
    }
}

/// A number can be used again once its deletion has been collected.
fn is_same_file(old: &Inode, now: &Inode) -> bool {
    let identity = |inode: &Inode| {
        (inode.ino, inode.mode & !PERMISSION_BITS, inode.rdev, inode.symlink_target.clone())
    };
    identity(old) == identity(now)
}

//! `fcntl`, OFD and `flock` locks.
//!
//! The server never blocks. A caller that has to wait sleeps on a word in the session's header
//! and asks again. Holders close and die without a word, so a lock that is in somebody's way is
//! first checked for still having a holder.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::{DescriptionId, LockKind, LockScope, Target};
use faasfs_proto::Ino;
use nix::errno::Errno;

use super::Fs;
use super::caller::Caller;
use super::conflicts::quoted;
use super::handles::description_of;
use super::leases::LockSet;
use super::lock_table::{Holder, Holding, Wanted};
use super::transaction::Scope;
use crate::error::{CallResult, Fault, require};
use crate::futex;
use crate::tree::Tree;

impl Fs<'_> {
    pub(super) fn wanted(
        &mut self,
        caller: &Caller,
        target: &Target,
        scope: LockScope,
        kind: LockKind,
        range: Range<u64>,
    ) -> CallResult<Wanted> {
        require(!range.is_empty(), Errno::EINVAL)?;
        let id = description_of(target)?;
        let ino = match self.handles.by_id.get(&id) {
            Some(handle) if handle.may_lock_while_stale && self.transaction.scope.is_shared() => {
                handle.ino
            }
            _ => self.handle(target)?.ino,
        };
        let holder = match scope {
            LockScope::Process => Holder::Process(caller.index),
            LockScope::Description => Holder::Description(id),
            LockScope::WholeFile => Holder::Flock(id),
        };
        self.recognize_sqlite_by_lock(caller, id, &range);
        self.recall_lock_log(ino);
        Ok(Wanted { ino, holder, kind, range })
    }

    /// Whether other instances could want a lock on this file.
    fn is_contestable(&self, ino: Ino) -> bool {
        !Tree::is_synthetic(ino) && !self.tree.is_private(ino) && self.behaviour.at.is_none()
    }

    pub(super) fn lock(
        &mut self,
        caller: &Caller,
        id: DescriptionId,
        wanted: Wanted,
        waiting: bool,
    ) -> CallResult<()> {
        let Wanted { ino, holder, kind, .. } = wanted;
        let obstacle = if kind == LockKind::Unlock { None } else { self.live_obstacle(&wanted)? };
        if obstacle.is_some() || !self.grant(&wanted)? {
            // As in Linux, converting a flock gives up the old one even if it then fails.
            if holder.is_flock() {
                self.release(ino, holder);
            }
            if waiting {
                require(
                    obstacle
                        .is_none_or(|obstacle| !self.locks.would_deadlock(holder, obstacle.holder)),
                    Errno::EDEADLK,
                )?;
                self.locks.waiting.insert(caller.index, wanted);
            }
            return Err(Errno::EAGAIN.into());
        }
        let description = self.shared.session.description(id);
        description.share();
        let (scope, holds_locks) = match holder {
            Holder::Process(_) => (LockScope::Process, &caller.process.holds_locks),
            Holder::Description(_) => (LockScope::Description, &description.holds_locks),
            Holder::Flock(_) => (LockScope::WholeFile, &description.holds_locks),
        };
        holds_locks.store(true, Relaxed);
        if waiting {
            self.locks.waiting.remove(&caller.index);
        }
        if kind != LockKind::Exclusive {
            self.wake_waiters();
        }
        if let Some(file_id) = self.handles.file_of(ino) {
            let file = self.shared.session.file(file_id);
            file.has_locks.store(true, Relaxed);
            if self.transaction.scope.is_shared() && self.locks.is_alone(ino, holder) {
                self.locks.loans += 1;
                self.locks.lent.insert(ino, (file_id, holder));
                file.lock_log.lend(caller.token, id, scope, self.locks.loans);
            }
        }
        Ok(())
    }

    fn recall_lock_log(&mut self, ino: Ino) {
        let Some((file, holder)) = self.locks.lent.remove(&ino) else { return };
        let records: Vec<_> = self.shared.session.file(file).lock_log.recall().collect();
        let mut pairs: Vec<_> = records.chunks(2).collect();
        // Locking and unlocking the same bytes over and over comes to the same as doing it once.
        pairs.dedup();
        for (kind, range) in pairs.concat() {
            self.set_unleased(Wanted { ino, holder, kind, range });
        }
    }

    pub(super) fn recall_lock_logs(&mut self) {
        self.locks
            .lent
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|ino| self.recall_lock_log(ino));
    }

    /// An unlock, or a lock that the backend is not asked for.
    fn set_unleased(&mut self, wanted: Wanted) {
        if self.transaction.scope != Scope::None && self.is_contestable(wanted.ino) {
            self.lease.elide(wanted.ino).add(
                wanted.holder.is_flock(),
                wanted.kind,
                wanted.range.clone(),
            );
        }
        self.lease.note_release(wanted.ino);
        self.locks.set(wanted, false);
    }

    /// False if another instance is in the way.
    fn grant(&mut self, wanted: &Wanted) -> CallResult<bool> {
        let Wanted { ino, holder, kind, .. } = *wanted;
        if kind == LockKind::Unlock
            || self.transaction.scope != Scope::None
            || !self.is_contestable(ino)
        {
            self.set_unleased(wanted.clone());
            return Ok(true);
        }
        if self.is_resting {
            return Err(Fault::Busy);
        }
        // This may weaken a lock, which is a release.
        self.commit_stores()?;
        let before = self.locks.holding(ino, holder);
        self.locks.set(wanted.clone(), true);
        let granted = self.lease_locks(ino).and_then(|obstacle| {
            // Reads begin anew with each call, but mappings must be brought up to date now.
            if obstacle.is_none() && !self.mappings.is_empty() {
                self.exchange_mapped().inspect_err(|_| self.lease.note_release(ino))?;
            }
            Ok(obstacle.is_none())
        });
        if !matches!(granted, Ok(true)) {
            self.locks.replace(ino, holder, before);
        }
        granted
    }

    pub(super) fn test_lock(&mut self, wanted: &Wanted, reply: &mut Vec<u8>) -> CallResult<()> {
        let words = match self.live_obstacle(wanted)? {
            Some(Wanted { holder, kind, range, .. }) => {
                let pid = match holder {
                    Holder::Process(index) => self.pid_of(index).map_or(0, u64::from),
                    _ => u64::MAX,
                };
                [kind as u64, range.start, range.end, pid]
            }
            None => self.test_elsewhere(wanted)?.unwrap_or([LockKind::Unlock as u64, 0, 0, 0]),
        };
        reply.extend(words.map(u64::to_ne_bytes).as_flattened());
        Ok(())
    }

    fn test_elsewhere(&mut self, wanted: &Wanted) -> CallResult<Option<[u64; 4]>> {
        if !self.is_contestable(wanted.ino) {
            return Ok(None);
        }
        let add = |set: &mut LockSet| {
            set.add(wanted.holder.is_flock(), wanted.kind, wanted.range.clone())
        };
        if self.transaction.scope != Scope::None {
            // Being told that a lock could be had needs the same proof as taking it.
            add(self.lease.elide(wanted.ino));
            return Ok(None);
        }
        let mut set = LockSet::default();
        add(&mut set);
        Ok(self.test_lease(wanted.ino, &set)?.map(|lock| {
            let (kind, range) = (
                if lock.exclusive { LockKind::Exclusive } else { LockKind::Shared },
                lock.range.unwrap_or_default(),
            );
            [kind as u64, range.start, range.end.min(1 << 63), 0]
        }))
    }

    fn live_obstacle(&mut self, wanted: &Wanted) -> CallResult<Option<Wanted>> {
        let mut has_collected = false;
        while let Some(obstacle) = self.locks.obstacle(wanted) {
            match obstacle.holder {
                Holder::Process(index) if !self.sweep_process(index) => (),
                Holder::Description(_) | Holder::Flock(_) if !has_collected => {
                    self.collect_handles()?;
                    has_collected = true;
                }
                _ => return Ok(Some(obstacle)),
            }
        }
        Ok(None)
    }

    /// A program may be relying on what it read under a lock that it took earlier. So that counts
    /// as a read of the whole file, in each transaction that `is_affected`.
    pub(super) fn observe_carried_locks(
        &mut self,
        is_affected: impl Fn(&Tree, Ino) -> bool,
    ) -> CallResult<()> {
        for ino in self.locks.files() {
            if self.is_contestable(ino) && is_affected(self.tree, ino) {
                self.locks.add_elided(ino, self.lease.elide(ino));
                // A real lock keeps out all who care, for as long as one call takes.
                if self.transaction.scope.is_shared() || !self.locks.holders(ino, true).is_empty() {
                    self.sqlite_family(ino)
                        .into_iter()
                        .try_for_each(|ino| self.tree.observe_whole(ino))?;
                }
            }
        }
        Ok(())
    }

    /// The file has changed under these locks, so what their holders remember of it is wrong.
    pub(super) fn retire_lock_holders(&mut self, changed: Ino, real_ones_too: bool) {
        if !self.locks.any_held() {
            return;
        }
        let family = self.sqlite_family(changed);
        let holders: Vec<_> =
            family.iter().flat_map(|ino| self.locks.holders(*ino, !real_ones_too)).collect();
        if !holders.is_empty() {
            self.reason = format!(
                "{} changed under a lock that was kept; open it again",
                quoted(&self.path_for_people(changed))
            );
        }
        for holder in holders {
            let descriptions: Vec<DescriptionId> = match holder {
                Holder::Description(id) | Holder::Flock(id) => vec![id],
                Holder::Process(index) => {
                    let record = self.shared.session.process(index).into_iter();
                    record
                        .flat_map(|(process, tables)| process.descriptors(tables))
                        .map(|(_, id)| id)
                        .collect()
                }
            };
            for id in descriptions {
                if let Some(handle) =
                    self.handles.by_id.get_mut(&id).filter(|handle| family.contains(&handle.ino))
                {
                    let is_sqlite = self.handles.of_sqlite.contains(&id);
                    handle.is_blind |= is_sqlite;
                    handle.may_lock_while_stale = !is_sqlite && family.len() > 1;
                    self.retire(id);
                }
            }
            family.iter().for_each(|ino| self.release(*ino, holder));
        }
    }

    /// On one file, or on all of them.
    pub(super) fn release_process_locks(&mut self, index: usize, ino: Option<Ino>) {
        if ino.is_none() {
            self.locks.waiting.remove(&index);
        }
        for ino in ino.map_or_else(|| self.locks.files(), |ino| vec![ino]) {
            self.release(ino, Holder::Process(index));
        }
    }

    pub(super) fn release_description_locks(&mut self, ino: Ino, id: DescriptionId) {
        if self.locks.any_held() {
            self.release(ino, Holder::Description(id));
            self.release(ino, Holder::Flock(id));
        }
    }

    pub(super) fn release_file_locks(&mut self, ino: Ino) {
        self.locks.holders(ino, false).into_iter().for_each(|holder| self.release(ino, holder));
    }

    fn release(&mut self, ino: Ino, holder: Holder) {
        self.recall_lock_log(ino);
        if self.locks.replace(ino, holder, Holding::new()).is_some() {
            self.lease.note_release(ino);
            self.wake_waiters();
        }
        if let Some(file) = self.handles.file_of(ino).filter(|_| !self.locks.is_locked(ino)) {
            self.shared.session.file(file).has_locks.store(false, Relaxed);
        }
    }

    pub(super) fn wake_waiters(&self) {
        if !self.locks.waiting.is_empty() {
            let releases = &self.shared.session.header.lock_releases;
            releases.fetch_add(1, SeqCst);
            futex::wake_all(releases);
        }
    }
}

//! `fcntl`, OFD and `flock` locks among the instance's processes.
//!
//! The server never blocks. A caller that has to wait sleeps on a word in the session's header
//! and asks again. Holders close and die without a word, so a lock that is in somebody's way is
//! first checked for still having a holder.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::{DescriptionId, LockKind, LockScope, Target};
use faasfs_proto::Ino;
use nix::errno::Errno;
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::Fs;
use super::caller::Caller;
use super::handles::description_of;
use crate::error::{CallResult, require};
use crate::futex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Holder {
    Process(usize),
    Description(DescriptionId),
    Flock(DescriptionId),
}

impl Holder {
    fn of(caller: &Caller, target: &Target, scope: LockScope) -> CallResult<Holder> {
        Ok(match scope {
            LockScope::Process => Holder::Process(caller.index),
            LockScope::Description => Holder::Description(description_of(target)?),
            LockScope::WholeFile => Holder::Flock(description_of(target)?),
        })
    }

    fn competes_with(self, other: Holder) -> bool {
        self != other && matches!(self, Holder::Flock(_)) == matches!(other, Holder::Flock(_))
    }
}

#[derive(Clone)]
struct Wanted {
    ino: Ino,
    holder: Holder,
    kind: LockKind,
    range: Range<u64>,
}

#[derive(Default)]
pub struct Locks {
    held: FxHashMap<Ino, FxHashMap<Holder, RangeMap<u64, LockKind>>>,
    /// What each process is blocked on.
    waiting: FxHashMap<usize, Wanted>,
}

impl Locks {
    pub fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn stop_waiting(&mut self, process: usize) {
        self.waiting.remove(&process);
    }

    /// The lowest lock that is in the way.
    fn obstacle(&self, wanted: &Wanted) -> Option<Wanted> {
        let rivals = self
            .held
            .get(&wanted.ino)?
            .iter()
            .filter(|(other, _)| wanted.holder.competes_with(**other));
        let obstacles = rivals.filter_map(|(holder, ranges)| {
            let mut overlapping = ranges.overlapping(&wanted.range);
            let (range, kind) =
                overlapping.find(|(_, kind)| wanted.kind.max(**kind) == LockKind::Exclusive)?;
            Some(Wanted { ino: wanted.ino, holder: *holder, kind: *kind, range: range.clone() })
        });
        obstacles.min_by_key(|obstacle| obstacle.range.start)
    }

    /// Whether waiting for `holder` would have `waiter` wait for itself.
    fn would_deadlock(&self, waiter: Holder, holder: Holder) -> bool {
        let next = |holder: &Holder| match holder {
            Holder::Process(index) => {
                let wanted = self.waiting.get(index).filter(|wanted| wanted.holder == *holder)?;
                self.obstacle(wanted).map(|obstacle| obstacle.holder)
            }
            _ => None,
        };
        matches!(waiter, Holder::Process(_))
            && std::iter::successors(Some(holder), next)
                .take(self.waiting.len() + 1)
                .any(|holder| holder == waiter)
    }

    fn set(&mut self, Wanted { ino, holder, kind, range }: Wanted) {
        let holders = self.held.entry(ino).or_default();
        let ranges = holders.entry(holder).or_default();
        match kind {
            LockKind::Unlock => ranges.remove(range),
            _ => ranges.insert(range, kind),
        }
        if ranges.is_empty() {
            self.release(ino, holder);
        }
    }

    /// Returns whether `holder` had anything.
    fn release(&mut self, ino: Ino, holder: Holder) -> bool {
        let Some(holders) = self.held.get_mut(&ino) else { return false };
        let had_any = holders.remove(&holder).is_some();
        if holders.is_empty() {
            self.held.remove(&ino);
        }
        had_any
    }
}

impl Fs<'_> {
    fn wanted(
        &mut self,
        caller: &Caller,
        target: &Target,
        scope: LockScope,
        kind: LockKind,
        range: Range<u64>,
    ) -> CallResult<Wanted> {
        require(!range.is_empty(), Errno::EINVAL)?;
        Ok(Wanted {
            ino: self.handle(target)?.ino,
            holder: Holder::of(caller, target, scope)?,
            kind,
            range,
        })
    }

    pub(super) fn lock(
        &mut self,
        caller: &Caller,
        target: &Target,
        scope: LockScope,
        kind: LockKind,
        range: Range<u64>,
        waiting: bool,
    ) -> CallResult<()> {
        let wanted = self.wanted(caller, target, scope, kind, range)?;
        if kind != LockKind::Unlock {
            if let Some(obstacle) = self.live_obstacle(&wanted)? {
                // As in Linux, converting a flock gives up the old one even if it then fails.
                if scope == LockScope::WholeFile && self.locks.release(wanted.ino, wanted.holder) {
                    self.wake_waiters();
                }
                if waiting {
                    require(
                        !self.locks.would_deadlock(wanted.holder, obstacle.holder),
                        Errno::EDEADLK,
                    )?;
                    self.locks.waiting.insert(caller.index, wanted);
                }
                return Err(Errno::EAGAIN.into());
            }
            match wanted.holder {
                Holder::Process(_) => caller.process.holds_locks.store(true, Relaxed),
                Holder::Description(id) | Holder::Flock(id) => {
                    self.shared.session.description(id).holds_locks.store(true, Relaxed)
                }
            }
        }
        if waiting {
            self.locks.stop_waiting(caller.index);
        }
        self.locks.set(wanted);
        if kind != LockKind::Exclusive {
            self.wake_waiters();
        }
        Ok(())
    }

    pub(super) fn test_lock(
        &mut self,
        caller: &Caller,
        target: &Target,
        scope: LockScope,
        kind: LockKind,
        range: Range<u64>,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let wanted = self.wanted(caller, target, scope, kind, range)?;
        let words =
            self.live_obstacle(&wanted)?.map_or([LockKind::Unlock as u64, 0, 0, 0], |obstacle| {
                let pid = match obstacle.holder {
                    Holder::Process(index) => self.pid_of(index).map_or(0, u64::from),
                    _ => u64::MAX,
                };
                [obstacle.kind as u64, obstacle.range.start, obstacle.range.end, pid]
            });
        reply.extend(words.map(u64::to_ne_bytes).as_flattened());
        Ok(())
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

    /// On one file, or on all of them.
    pub(super) fn release_process_locks(&mut self, index: usize, ino: Option<Ino>) {
        let files: Vec<Ino> =
            ino.map_or_else(|| self.locks.held.keys().copied().collect(), |ino| vec![ino]);
        if ino.is_none() {
            self.locks.stop_waiting(index);
        }
        if files.into_iter().filter(|ino| self.locks.release(*ino, Holder::Process(index))).count()
            > 0
        {
            self.wake_waiters();
        }
    }

    pub(super) fn release_description_locks(&mut self, ino: Ino, id: DescriptionId) {
        if self.locks.release(ino, Holder::Description(id))
            | self.locks.release(ino, Holder::Flock(id))
        {
            self.wake_waiters();
        }
    }

    fn wake_waiters(&self) {
        if self.locks.has_waiters() {
            let releases = &self.shared.session.header.lock_releases;
            releases.fetch_add(1, SeqCst);
            futex::wake_all(releases);
        }
    }
}

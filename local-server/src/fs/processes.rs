//! Finding out which processes have died, and taking back what they held.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use faasfs_ipc::{Life, Process, ProcessTables, Target, Token};
use faasfs_proto::wire::Inode;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::Fs;
use crate::error::{CallResult, require};
use crate::instance::Straggler;
use crate::server::FIRST_SWEEP_AT;
use crate::tree::control;

impl<'a> Fs<'a> {
    /// The records in use, of the living and of the dead not yet swept.
    pub(super) fn processes(
        &self,
    ) -> impl Iterator<Item = (usize, &'a Process, &'a ProcessTables)> + use<'a> {
        let session = self.shared.session;
        (0..session.header.process_limit.load(Acquire) as usize)
            .map_while(move |index| {
                session.process(index).map(|(process, tables)| (index, process, tables))
            })
            .filter(|(_, process, _)| process.pid.load(Acquire) != 0)
    }

    /// Whether the program image that `token` names is still running.
    pub fn is_alive(&self, token: Token) -> bool {
        let record = self.shared.session.process(token.index());
        record.is_some_and(|(process, _)| {
            process.token() == Some(token) && self.is_running(token.index(), process)
        })
    }

    pub(super) fn pid_of(&self, index: usize) -> Option<u32> {
        self.memory.lock_holder(index as u32 + 1)
    }

    fn is_running(&self, index: usize, process: &Process) -> bool {
        let state = || (process.life(), process.pid.load(Acquire));
        let (life, pid) = state();
        // A record that changed while we looked belongs to a live process.
        self.pid_of(index).is_some()
            || life == Life::Starting && pid_is_running(pid)
            || state() != (life, pid)
    }

    pub fn sweep_processes(&mut self) {
        let living = self.processes().filter(|(index, ..)| self.sweep_process(*index)).count();
        self.shared.session.header.sweep_at.store(FIRST_SWEEP_AT.max(2 * living as u32), Relaxed);
    }

    /// Frees the record if its process is dead. Returns whether it lives.
    pub(super) fn sweep_process(&mut self, index: usize) -> bool {
        let Some((process, tables)) = self.shared.session.process(index) else { return false };
        let lives = self.is_running(index, process);
        if !lives {
            self.release_process_locks(index, None);
            if process.has_mappings.load(Relaxed) {
                self.shared.session.header.has_unmapped.store(true, Relaxed);
            }
            process.free(tables);
        }
        lives
    }

    /// A program runs from a copy, but callers count on being refused all the same.
    pub(super) fn check_not_running(&self, inode: &Inode) -> CallResult<()> {
        let runs_it = |(index, process, _): (usize, &Process, _)| {
            process.program.load(Relaxed) == inode.ino && self.is_running(index, process)
        };
        require(inode.mode & 0o111 == 0 || !self.processes().any(runs_it), Errno::ETXTBSY)
    }

    pub fn stragglers(&mut self) -> Vec<Straggler> {
        let mut stragglers = Vec::new();
        for (index, process, tables) in self.processes() {
            let is_writable = |id| {
                self.handles
                    .by_id
                    .get(id)
                    .is_some_and(|handle| handle.is_writable() && !control::contains(handle.ino))
            };
            let descriptions: Vec<_> = process.descriptors(tables).map(|(_, id)| id).collect();
            let Some(id) = descriptions.iter().find(|id| is_writable(id)) else { continue };
            if self.is_running(index, process) {
                let pid = self.pid_of(index).unwrap_or_else(|| process.pid.load(Relaxed));
                let mut path = Vec::new();
                if self.path_of_handle(&Target::of(*id), &mut path).is_err() {
                    path.clone_from(&self.tree.mount.path);
                }
                stragglers.push(Straggler { pid, path });
            }
        }
        stragglers
    }
}

/// A zombie has already let go of its files.
fn pid_is_running(pid: u32) -> bool {
    let is_zombie = || {
        let status = std::fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
        status.rsplit(|byte| *byte == b')').next().is_some_and(|rest| rest.starts_with(b" Z"))
    };
    i32::try_from(pid)
        .is_ok_and(|pid| pid > 0 && kill(Pid::from_raw(pid), None) != Err(Errno::ESRCH))
        && !is_zombie()
}

//! The processes below this one. They stay in the caller's process group, so that terminals keep
//! working, and are found through /proc instead. As a subreaper this process adopts their orphans,
//! so neither a double fork nor `setsid` leaves the tree.

use std::collections::{BTreeSet, HashMap};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use crate::status::Status;
use crate::sys;

/// How long to pursue processes that do not die, such as another user's.
const KILL_PATIENCE: Duration = Duration::from_secs(2);

/// Children that are no part of any transaction. The lock also keeps reaping and killing away
/// from a child that another thread is just starting.
static OUTSIDERS: Mutex<BTreeSet<Pid>> = Mutex::new(BTreeSet::new());

fn outsiders() -> MutexGuard<'static, BTreeSet<Pid>> {
    OUTSIDERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Call this before starting any child.
pub fn adopt_orphans() {
    // Some sandboxes deny prctl. Orphans are then out of reach, but the rest of the tree is not.
    let _ = prctl::set_child_subreaper(true);
    // A shell leaves us children of its own, such as the writer of `< <(list)`.
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    if waitid(Id::All, peek) != Err(Errno::ECHILD) {
        outsiders().extend(children_by_parent().remove(&Pid::this()).unwrap_or_default());
    }
}

/// Starts a child that is never signalled with the tree.
pub fn spawn_outsider(command: &mut Command) -> io::Result<()> {
    let mut outsiders = outsiders();
    outsiders.insert(Pid::from_raw(command.spawn()?.id() as i32));
    Ok(())
}

/// Reaps every child that has ended, and returns their statuses.
pub fn reap() -> HashMap<Pid, Status> {
    let mut outsiders = outsiders();
    let ended: HashMap<Pid, Status> = std::iter::from_fn(sys::reap_one).collect();
    outsiders.retain(|pid| !ended.contains_key(pid));
    ended
}

pub fn is_empty() -> bool {
    members(&outsiders()).is_empty()
}

pub fn signal_all(signal: Signal) {
    let outsiders = outsiders();
    for pid in members(&outsiders) {
        let _ = kill(pid, signal);
    }
}

/// Kills the tree and reaps it.
pub fn kill_all() {
    let give_up = Instant::now() + KILL_PATIENCE;
    loop {
        // Stopping comes first, so that no process forks or reacts to the death of another.
        signal_all(Signal::SIGSTOP);
        signal_all(Signal::SIGKILL);
        reap();
        if is_empty() || Instant::now() >= give_up {
            return;
        }
        thread::sleep(Duration::from_millis(1));
    }
}

/// Parents come before their children.
fn members(outsiders: &BTreeSet<Pid>) -> Vec<Pid> {
    let mut children = children_by_parent();
    let mut members = children.remove(&Pid::this()).unwrap_or_default();
    members.retain(|pid| !outsiders.contains(pid));
    let mut visited = 0;
    while let Some(parent) = members.get(visited) {
        members.extend(children.remove(parent).unwrap_or_default());
        visited += 1;
    }
    members
}

fn children_by_parent() -> HashMap<Pid, Vec<Pid>> {
    let mut children: HashMap<Pid, Vec<Pid>> = HashMap::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        if let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok())
            && let Ok(stat) = fs::read(entry.path().join("stat"))
            && let Some(parent) = parent_in(&stat)
        {
            children.entry(parent).or_default().push(Pid::from_raw(pid));
        }
    }
    children
}

/// Reads "PID (NAME) STATE PARENT ...", in which NAME may hold any bytes.
fn parent_in(stat: &[u8]) -> Option<Pid> {
    let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    after_name.split_whitespace().nth(1)?.parse().ok().map(Pid::from_raw)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pose_as_the_parent() {
        assert_eq!(parent_in(b"7 (a) S 1 \xff) R 42 7 7 0"), Some(Pid::from_raw(42)));
    }
}

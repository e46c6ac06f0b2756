//! New processes, and changes to a process's ids and limits.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use linux_raw_sys::general::*;

use super::Trap;
use crate::errno::{self, Result, TO_KERNEL, require};
use crate::member::{self, Member};
use crate::{fault, sys, user};

pub fn clone3(trap: &Trap) -> Result<usize> {
    let [flags, _, _, _, _, stack] =
        user::read_value::<[usize; 6]>(trap.arg(0)).or(Err(TO_KERNEL))?;
    clone(trap, flags, stack)
}

pub fn clone(trap: &Trap, flags: usize, stack: usize) -> Result<usize> {
    let has = |flag: u32| flags & flag as usize != 0;
    // Threads share the descriptors, and so the record.
    require(!has(CLONE_FILES | CLONE_THREAD) && (has(CLONE_VFORK) || !has(CLONE_VM)), TO_KERNEL)?;
    let _quiet = sys::Quiet::new();
    let parent = Member::of(trap.context);
    let changes = parent.map(|parent| parent.process.changes.load(SeqCst));
    let token = parent.map_or(Ok(0), |parent| parent.reserve_child())?;
    if has(CLONE_VM) || stack != 0 {
        // The child will not come back through this frame, so the call must run where it was made.
        trap.context.expect_child(token, has(CLONE_VM)).inspect_err(|_| member::abandon(token))?;
        return Err(TO_KERNEL);
    }
    let result = trap.forward();
    match result {
        Ok(0) => {
            let may_be_stale = changes != parent.map(|parent| parent.process.changes.load(SeqCst));
            member::adopt(trap.context.become_main(token), may_be_stale);
        }
        Ok(pid) => parent.into_iter().for_each(|parent| parent.name_child(token, pid as u32)),
        Err(_) => member::abandon(token),
    }
    result
}

pub fn umask(trap: &Trap) -> Result<usize> {
    trap.context.umask.store(trap.arg(0) as u32 & 0o777, Relaxed);
    Err(TO_KERNEL)
}

pub fn change_credentials(trap: &Trap) -> Result<usize> {
    let member = Member::of(trap.context).ok_or(TO_KERNEL)?;
    trap.forward().inspect(|_| member.refresh_credentials())
}

/// `setrlimit` and `prlimit64`.
pub fn change_limit(trap: &Trap, resource: usize) -> Result<usize> {
    require(resource as u32 == RLIMIT_FSIZE, TO_KERNEL).and_then(|()| change_credentials(trap))
}

pub fn signal_action(trap: &Trap) -> Result<usize> {
    errno::decode(fault::sigaction(trap.raw, trap.context.is_vfork_child()).ok_or(TO_KERNEL)?)
}

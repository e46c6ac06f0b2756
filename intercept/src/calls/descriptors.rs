//! Closing, copying and controlling descriptors, and keeping the library's own out of sight.

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::{MAX_DESCRIPTORS, PAGE_BYTES};
use faasfs_ipc::{Life, LockScope, Region};
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{
    FICLONE, FICLONERANGE, FIGETBSZ, FIOASYNC, FIOCLEX, FIONBIO, FIONCLEX, FIONREAD,
};

use super::{Opened, Trap, locks};
use crate::context::copy_out_of_the_way;
use crate::errno::{EBADF, EINVAL, ENOTTY, EOPNOTSUPP, EXDEV, Result, TO_KERNEL, require};
use crate::member::Member;
use crate::{sys, user};

const SETTABLE_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME;
const CLOSE_RANGE_UNSHARE: u32 = 2;
const CLOSE_RANGE_CLOEXEC: u32 = 4;

#[inline]
pub fn close(trap: &Trap) -> Result<usize> {
    let opened = trap.any_opened()?;
    // In this order, so that the number is out of our table before another thread can be given it.
    opened.member.forget(trap.arg(0) as u32, opened.id);
    trap.forward()
}

pub fn close_range(trap: &Trap) -> Result<usize> {
    let [first, last, flags] = [0, 1, 2].map(|index| trap.arg(index) as u32);
    require(first <= last && flags & !(CLOSE_RANGE_UNSHARE | CLOSE_RANGE_CLOEXEC) == 0, TO_KERNEL)?;
    let apply = |first: u32, last: u32| {
        sys::call(__NR_close_range, [first, last, flags].map(|arg| arg as usize))
    };
    // Nothing may be forgotten if the kernel turns out not to have this call.
    apply(u32::MAX, u32::MAX)?;
    let member = Member::of(trap.context);
    if let Some(member) = member {
        if flags & CLOSE_RANGE_UNSHARE != 0 {
            // Locks belong to a table of descriptors, and this may be a new one.
            let _ = member.announce_life();
        }
        let closing =
            member.process.descriptors(member.tables).filter(|(fd, _)| (first..=last).contains(fd));
        closing
            .filter(|_| flags & CLOSE_RANGE_CLOEXEC == 0)
            .for_each(|(fd, id)| member.forget(fd, id));
    }
    let mut next = first;
    for internal in trap.context.internal_descriptors().filter(|fd| (first..=last).contains(fd)) {
        if next < internal {
            apply(next, internal - 1)?;
        }
        next = internal + 1;
    }
    if next <= last { apply(next, last) } else { Ok(0) }
}

/// `dup`, and `fcntl` with `F_DUPFD`.
pub fn duplicate(trap: &Trap) -> Result<usize> {
    let opened = trap.any_opened()?;
    let fd = trap.forward()?;
    opened.member.add_copy(fd as u32, opened.id).inspect_err(|_| sys::close(fd as u32))?;
    Ok(fd)
}

/// `dup2` and `dup3`.
pub fn duplicate_onto(trap: &Trap) -> Result<usize> {
    let (source, fd) = (trap.classify(trap.arg(0))?, trap.arg(1) as u32);
    require(trap.arg(0) as u32 != fd, TO_KERNEL)?;
    if let Some(region) = trap.context.region_at(fd) {
        move_aside(trap, region)?;
    }
    let replaced = trap.classify(fd as usize)?;
    require(source.is_some() || replaced.is_some(), TO_KERNEL)?;
    require(source.is_none() || (fd as usize) < MAX_DESCRIPTORS, EBADF)?;
    let _quiet = sys::Quiet::new();
    trap.forward()?;
    if let Some(replaced) = replaced {
        replaced.member.forget(fd, replaced.id);
    }
    source.map_or(Ok(()), |source| source.member.add_copy(fd, source.id)).map(|()| fd as usize)
}

fn move_aside(trap: &Trap, region: Region) -> Result<()> {
    let fd = trap.context.internal(region);
    trap.context.set_internal(region, copy_out_of_the_way(fd, fd)?);
    // Closing the session's descriptor drops the lock that shows us alive.
    let member = Member::of(trap.context);
    member.inspect(|member| member.process.set_life(Life::Starting));
    sys::close(fd);
    member.map_or(Ok(()), |member| member.announce_life())
}

#[inline]
pub fn fcntl(trap: &Trap) -> Result<usize> {
    let opened = trap.any_opened()?;
    let command = trap.arg(1) as u32;
    match command {
        F_DUPFD | F_DUPFD_CLOEXEC => duplicate(trap),
        F_GETFD | F_SETFD => Err(TO_KERNEL),
        F_GETFL => Ok(opened.flags() as usize),
        F_DUPFD_QUERY => {
            Ok(trap.classify(trap.arg(2))?.is_some_and(|other| other.id == opened.id).into())
        }
        _ if opened.flags() & O_PATH != 0 => Err(EBADF),
        F_SETFL => Ok(set_flags(&opened, SETTABLE_FLAGS, trap.arg(2) as u32)),
        F_GETLK => locks::test(&opened, LockScope::Process, trap.arg(2)),
        F_OFD_GETLK => locks::test(&opened, LockScope::Description, trap.arg(2)),
        F_SETLK | F_SETLKW => locks::set(trap, &opened, LockScope::Process, command == F_SETLKW),
        F_OFD_SETLK | F_OFD_SETLKW => {
            locks::set(trap, &opened, LockScope::Description, command == F_OFD_SETLKW)
        }
        F_GETOWN | F_SETOWN | F_GETOWN_EX | F_SETOWN_EX | F_GETSIG | F_SETSIG => {
            signalling(&opened, command, trap.arg(2))
        }
        // With no events, this only asks for a watch to be removed.
        F_NOTIFY if trap.arg(2) as u32 & !DN_MULTISHOT == 0 => Ok(0),
        F_GETLEASE => Ok(F_UNLCK as usize),
        F_GETPIPE_SZ | F_SETPIPE_SZ => Err(EBADF),
        _ => Err(EINVAL),
    }
}

fn signalling(opened: &Opened, command: u32, argument: usize) -> Result<usize> {
    let (owner, signal) = (&opened.description.signal_owner, &opened.description.signal);
    let (kind, id) = (owner.load(Relaxed) as u32, (owner.load(Relaxed) >> 32) as i32);
    let [kind, id] = match command {
        F_GETSIG => return Ok(signal.load(Relaxed) as usize),
        F_SETSIG => {
            require(argument as u32 <= _NSIG, EINVAL)?;
            signal.store(argument as u32, Relaxed);
            return Ok(0);
        }
        F_GETOWN => return Ok(if kind == F_OWNER_PGRP { -id } else { id } as usize),
        F_GETOWN_EX => return user::write_value(argument, &[kind, id as u32]).map(|()| 0),
        F_SETOWN => [
            if (argument as i32) < 0 { F_OWNER_PGRP } else { F_OWNER_PID },
            (argument as i32).unsigned_abs(),
        ],
        _ => user::read_value(argument)?,
    };
    require(kind <= F_OWNER_PGRP && id as i32 >= 0, EINVAL)?;
    owner.store(u64::from(id) << 32 | u64::from(kind), Relaxed);
    Ok(0)
}

fn set_flags(opened: &Opened, which: u32, flags: u32) -> usize {
    let _ = opened
        .description
        .flags
        .fetch_update(Relaxed, Relaxed, |old| Some(old & !which | flags & which));
    0
}

#[inline]
pub fn ioctl(trap: &Trap) -> Result<usize> {
    let (request, argument) = (trap.arg(1) as u32, trap.arg(2));
    if matches!(request, FICLONE | FICLONERANGE) {
        let source = if request == FICLONE {
            argument
        } else {
            user::read_value(argument).or(Err(TO_KERNEL))?
        };
        return Err(match (trap.classify(trap.arg(0))?, trap.classify(source)?) {
            (None, None) => TO_KERNEL,
            (Some(_), Some(_)) => EOPNOTSUPP,
            _ => EXDEV,
        });
    }
    let opened = trap.opened()?;
    let answer = |value: i32| user::write_value(argument, &value).map(|()| 0);
    match (request, opened.stream()) {
        (FIOCLEX | FIONCLEX, _) => Err(TO_KERNEL),
        (FIONBIO, _) => Ok(set_flags(
            &opened,
            O_NONBLOCK,
            if user::read_value::<i32>(argument)? != 0 { O_NONBLOCK } else { 0 },
        )),
        (FIOASYNC, _) => require(user::read_value::<i32>(argument)? == 0, ENOTTY).map(|()| 0),
        (FIGETBSZ, _) => answer(PAGE_BYTES as i32),
        (FIONREAD, Some(stream)) => {
            answer(stream.size()?.wrapping_sub(opened.description.offset.load(Relaxed)) as i32)
        }
        _ => Err(ENOTTY),
    }
}

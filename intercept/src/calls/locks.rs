//! Byte-range locks and `flock`, and waiting for them.

use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::{Call, LockKind, LockScope, NO_END};
use linux_raw_sys::general::*;

use super::{Opened, Trap};
use crate::errno::{EAGAIN, EBADF, EINTR, EINVAL, EOVERFLOW, Result, require};
use crate::sys::{self, Flock, Quiet};
use crate::user;

/// A waiter is woken by a release within the instance. It also looks by itself, less and less
/// often: for a holder that has died or is elsewhere, and for signals of its own.
const FIRST_POLL_NS: u64 = 500_000;
const LONGEST_POLL_NS: u64 = 10_000_000;

/// glibc's. From 2.41 its handler leaves the cancelling to a call that fails with `EINTR`.
const CANCEL_SIGNAL: usize = 32;

fn parse(
    opened: &Opened,
    scope: LockScope,
    [head, start, len, pid]: Flock,
) -> Result<(LockKind, Range<u64>)> {
    let origin = match u32::from((head >> 16) as u16) {
        SEEK_SET => 0,
        SEEK_CUR => opened.description.offset.load(Relaxed),
        SEEK_END => opened.stream().map_or(Ok(0), |stream| stream.size())?,
        _ => return Err(EINVAL),
    };
    let start =
        u64::try_from((origin as i64).checked_add(start).ok_or(EOVERFLOW)?).or(Err(EINVAL))?;
    let range = match len {
        0 => start..NO_END,
        1.. => start..Some(start + len as u64).filter(|end| *end <= NO_END).ok_or(EOVERFLOW)?,
        _ => start.checked_add_signed(len).ok_or(EINVAL)?..start,
    };
    let kind = match u32::from(head as u16) {
        F_RDLCK => LockKind::Shared,
        F_WRLCK => LockKind::Exclusive,
        F_UNLCK => LockKind::Unlock,
        _ => return Err(EINVAL),
    };
    require(scope == LockScope::Process || pid as i32 == 0, EINVAL).map(|()| (kind, range))
}

pub fn test(opened: &Opened, scope: LockScope, address: usize) -> Result<usize> {
    let asked: Flock = user::read_value(address)?;
    let (kind, Range { start, end }) = parse(opened, scope, asked)?;
    require(kind != LockKind::Unlock, EINVAL)?;
    let [kind, start, end, pid] =
        opened.member.ask(Call::TestLock { scope, kind, start, end }, opened.id, &[])?.words()?;
    let answer: Flock = if kind == LockKind::Unlock as u64 {
        [asked[0] & !0xffff | i64::from(F_UNLCK), asked[1], asked[2], asked[3]]
    } else {
        let kind = if kind == LockKind::Shared as u64 { F_RDLCK } else { F_WRLCK };
        [
            kind.into(),
            start as i64,
            if end == NO_END { 0 } else { end.wrapping_sub(start) as i64 },
            pid as i64,
        ]
    };
    user::write_value(address, &answer).map(|()| 0)
}

pub fn set(trap: &Trap, opened: &Opened, scope: LockScope, waits: bool) -> Result<usize> {
    let (kind, range) = parse(opened, scope, user::read_value(trap.arg(2))?)?;
    require(kind != LockKind::Shared || opened.is_readable(), EBADF)?;
    require(kind != LockKind::Exclusive || opened.is_writable(), EBADF)?;
    acquire(trap, opened, scope, kind, range, waits)
}

pub fn flock(trap: &Trap) -> Result<usize> {
    let (opened, operation) = (trap.opened()?, trap.arg(1) as u32);
    let kind = match operation & !LOCK_NB {
        LOCK_SH => LockKind::Shared,
        LOCK_EX => LockKind::Exclusive,
        LOCK_UN => LockKind::Unlock,
        _ => return Err(EINVAL),
    };
    acquire(trap, &opened, LockScope::WholeFile, kind, 0..NO_END, operation & LOCK_NB == 0)
}

fn acquire(
    trap: &Trap,
    opened: &Opened,
    scope: LockScope,
    kind: LockKind,
    Range { start, end }: Range<u64>,
    waiting: bool,
) -> Result<usize> {
    let (member, call) = (&opened.member, Call::Lock { scope, kind, start, end, waiting });
    if opened.stream().is_some_and(|stream| {
        stream.file.lock_log.append(member.token, opened.id, scope, kind, start..end)
    }) {
        return member.check_session().map(|()| 0);
    }
    if !waiting {
        return member.tell(call, opened.id);
    }
    let releases = &member.shared.session.header.lock_releases;
    let (mut quiet, mut pause_ns) = (Quiet::new(), FIRST_POLL_NS);
    // A cancellation that came before signals were held back takes effect here.
    sys::blocking(trap.raw, __NR_getpid, [])?;
    loop {
        let seen = releases.load(SeqCst);
        match member.tell(call, opened.id) {
            Err(EAGAIN) => sys::futex_wait(releases, seen, pause_ns),
            result => return result,
        }
        pause_ns = LONGEST_POLL_NS.min(pause_ns + pause_ns / 2);
        if let Some(restarts) = pending_signals_restart(quiet.mask) {
            // The handler may never come back.
            member.tell(Call::StopWaiting, opened.id)?;
            drop(quiet);
            require(restarts, EINTR)?;
            quiet = Quiet::new();
        }
    }
}

/// If signals are waiting to be delivered, whether the kernel would restart a call after them.
fn pending_signals_restart(blocked_by_program: u64) -> Option<bool> {
    let mut pending = 0_u64;
    sys::call(__NR_rt_sigpending, [sys::address_of(&mut pending), 8]).ok()?;
    pending &= !blocked_by_program;
    (pending != 0).then(|| {
        (0..64).filter(|bit| pending >> bit & 1 != 0).all(|bit| {
            let mut action = [0_usize; 4];
            let _ = sys::call(__NR_rt_sigaction, [bit + 1, 0, sys::address_of(&mut action), 8]);
            let [handler, flags, ..] = action;
            // The default action and ignoring are 0 and 1.
            handler <= 1 || flags & SA_RESTART as usize != 0 && bit + 1 != CANCEL_SIGNAL
        })
    })
}

//! `stat` and its kin.

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::PAGE_BYTES;
use faasfs_ipc::{Base, Call, Status, Target, Timestamp};
use linux_raw_sys::general::*;

use super::{Subject, Trap};
use crate::errno::{EINVAL, Errno, Result, require};

use crate::member::Member;
use crate::route::OnMount;
use crate::user;

/// An anonymous device, as other file systems without a disk have.
const DEVICE_MINOR: u64 = 0xfaa5;
const DEVICE: u64 = DEVICE_MINOR & 0xff | (DEVICE_MINOR & !0xff) << 12;
/// Programs and glibc go by a fixed list of these. Lustre's makes them poll instead of using
/// inotify, and gives `pathconf` our link limit where an unknown one would give 127.
const MAGIC: u64 = 0x0bd0_0bd0;
/// What `df` shows. A volume has no size of its own.
const NOMINAL_BLOCKS: u64 = 1 << 38;
const NOMINAL_INODES: u64 = 1 << 32;
/// `ST_VALID`, `ST_NOATIME`, `ST_NODEV` and `ST_NOSUID`.
const MOUNT_FLAGS: u64 = 0x20 | 0x400 | 0x4 | 0x2;
const STAT_FLAGS: u32 = AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

#[inline]
pub fn status(mount: &mut OnMount) -> Result<Status> {
    let known = match mount.target()? {
        Target { base: Base::Description(id), path: [], .. } => Some(mount.member.status(id)),
        target => mount.member.stat_known(&target),
    };
    known.unwrap_or_else(|| mount.ask(Call::Stat, &[])?.status())
}

#[inline]
pub fn fstat(trap: &Trap, into: usize) -> Result<usize> {
    let opened = trap.any_opened()?;
    write_stat(&opened.member.status(opened.id)?, into)
}

pub fn stat(trap: &Trap, subject: Subject, into: usize) -> Result<usize> {
    trap.on(subject, |mount| write_stat(&status(mount)?, into))
}

#[inline]
pub fn stat_at(trap: &Trap) -> Result<usize> {
    // This is how glibc spells fstat.
    let is_bare = trap.arg(3) as u32 == AT_EMPTY_PATH && trap.arg(0) as i32 >= 0;
    if is_bare && user::read_value(trap.arg(1)) == Ok(0_u8) {
        return fstat(trap, trap.arg(2));
    }
    stat(trap, Subject::at(0).with_flags(trap.arg(3), STAT_FLAGS), trap.arg(2))
}

fn blocks(status: &Status) -> u64 {
    status.data_bytes.div_ceil(PAGE_BYTES as u64) * (PAGE_BYTES as u64 / 512)
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

#[inline]
fn write_stat(status: &Status, into: usize) -> Result<usize> {
    let words = crate::arch::stat_words(status, DEVICE, PAGE_BYTES as u64, blocks(status));
    user::write_value(into, &words).map(|()| 0)
}

pub fn statx(trap: &Trap) -> Result<usize> {
    let (flags, mask) = (trap.arg(2), trap.arg(3) as u32);
    trap.on(Subject::at(0).with_flags(flags, STAT_FLAGS), |mount| {
        require(
            mask & STATX__RESERVED == 0 && flags as u32 & AT_STATX_SYNC_TYPE != AT_STATX_SYNC_TYPE,
            EINVAL,
        )?;
        let status = status(mount)?;
        let mut words = [0; size_of::<statx>() / 8];
        words[..7].copy_from_slice(&[
            pair(STATX_BASIC_STATS | STATX_BTIME, PAGE_BYTES as u32),
            0,
            pair(status.nlink, status.uid),
            pair(status.gid, status.mode),
            status.ino,
            status.size,
            blocks(&status),
        ]);
        let time = |Timestamp { seconds, nanos }| [seconds as u64, nanos.into()];
        words[8..16].copy_from_slice(
            [status.atime, status.btime, status.ctime, status.mtime].map(time).as_flattened(),
        );
        let rdev = status.rdev as u32;
        words[16] = pair(rdev >> 8 & 0xfff, rdev & 0xff | rdev >> 12 & !0xff);
        words[17] = pair(0, DEVICE_MINOR as u32);
        user::write_value(trap.arg(4), &words).map(|()| 0)
    })
}

fn write_statfs(member: Member, into: usize) -> Result<usize> {
    let [quota, used, inodes] =
        member.shared.session.header.space.each_ref().map(|word| word.load(Relaxed));
    let (block, name_bytes) = (PAGE_BYTES as u64, NAME_MAX.into());
    let blocks = if quota == 0 { NOMINAL_BLOCKS } else { quota / block };
    let free = blocks.saturating_sub(used.div_ceil(block));
    let mut words = [0; size_of::<statfs64>() / 8];
    words[..11].copy_from_slice(&[
        MAGIC,
        block,
        blocks,
        free,
        free,
        NOMINAL_INODES,
        NOMINAL_INODES.saturating_sub(inodes),
        DEVICE,
        name_bytes,
        block,
        MOUNT_FLAGS,
    ]);
    user::write_value(into, &words).map(|()| 0)
}

pub fn statfs(trap: &Trap) -> Result<usize> {
    trap.on(Subject::path(0), |mount| {
        exists(mount).and_then(|_| write_statfs(mount.member, trap.arg(1)))
    })
}

pub fn fstatfs(trap: &Trap) -> Result<usize> {
    let opened = trap.any_opened()?;
    // Any call brings the figures up to date. Without one they are those of the last.
    let _ = trap.on(Subject::DESCRIPTOR, exists);
    write_statfs(opened.member, trap.arg(1))
}

/// Unlike a `stat`, this does not make the size part of the read set.
fn exists(mount: &mut OnMount) -> Result<usize> {
    mount.tell(Call::Access { mode: F_OK, real_ids: false })
}

pub fn access(trap: &Trap, subject: Subject, mode: usize, flags: usize) -> Result<usize> {
    trap.on(subject.with_flags(flags, AT_EACCESS), |mount| {
        require(mode as u32 & !0o7 == 0, EINVAL)?;
        mount.tell(Call::Access { mode: mode as u32, real_ids: flags as u32 & AT_EACCESS == 0 })
    })
}

/// For what the mount cannot do.
pub fn refuse(trap: &Trap, subject: Subject, errno: Errno) -> Result<usize> {
    trap.on(subject, |mount| exists(mount).and(Err(errno)))
}

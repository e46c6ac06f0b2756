//! Opening files.

use faasfs_ipc::{Answer, Call, Region};
use linux_raw_sys::general::*;

use super::{Subject, Trap};
use crate::errno::{E2BIG, EINVAL, EMFILE, Result, TO_KERNEL, require};
use crate::route::{self, OnMount};
use crate::{script, sys, user};

const KNOWN_OPEN_FLAGS: u64 = 0o37777703;
const KNOWN_RESOLVE_FLAGS: u64 = 0x3f;

#[inline]
pub fn open(trap: &Trap, subject: Subject, flags: usize, mode: usize) -> Result<usize> {
    open_restricted(trap, subject, flags as u32, mode as u32, 0)
}

pub fn open_at2(trap: &Trap) -> Result<usize> {
    let (how, size) = (trap.arg(2), trap.arg(3));
    let [flags, mode, resolve] = user::read_value::<[u64; 3]>(how).or(Err(TO_KERNEL))?;
    let creates = flags & u64::from(O_CREAT | __O_TMPFILE) != 0;
    let both_scopes = u64::from(RESOLVE_BENEATH | RESOLVE_IN_ROOT);
    // The kernel refuses all of these before it looks at the path.
    let is_valid = (size_of::<open_how>()..=4096).contains(&size)
        && flags & !KNOWN_OPEN_FLAGS == 0
        && (flags & u64::from(O_PATH) == 0
            || flags & !u64::from(O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC) == 0)
        && mode & !(if creates { 0o7777 } else { 0 }) == 0
        && resolve & !KNOWN_RESOLVE_FLAGS == 0
        && resolve & both_scopes != both_scopes;
    require(is_valid, TO_KERNEL)?;
    for index in size_of::<open_how>()..size {
        require(user::read_value::<u8>(how.wrapping_add(index))? == 0, E2BIG)?;
    }
    open_restricted(trap, Subject::at(0), flags as u32, mode as u32, resolve as u32)
}

fn open_restricted(
    trap: &Trap,
    subject: Subject,
    flags: u32,
    mode: u32,
    resolve: u32,
) -> Result<usize> {
    let is_exclusive = flags & (O_CREAT | O_EXCL | O_PATH) == O_CREAT | O_EXCL;
    let subject =
        if flags & O_NOFOLLOW != 0 || is_exclusive { subject.no_follow() } else { subject };
    let mut paths = [trap.path(subject)];
    paths[0].resolve = resolve;
    let note_open = || script::note_open(subject.path.map_or(0, |index| trap.arg(index)));
    route::route(
        trap.context,
        &mut paths,
        |paths| trap.forward_with(&[subject], paths).inspect(|_| _ = note_open()),
        &mut |mount| match open_on_mount(mount, flags, mode & !trap.umask(), resolve)? {
            Some(fd) => {
                if note_open() {
                    script::mark(&mount.member, fd);
                }
                Ok(fd as usize)
            }
            None => {
                let flags = flags & !(O_CREAT | O_TRUNC | O_NOATIME);
                sys::blocking(
                    trap.raw,
                    __NR_openat,
                    [AT_FDCWD as usize, mount.paths[0].address, flags as usize],
                )
            }
        },
    )
}

/// `None`: it is a FIFO, and the path is now that of its stand-in on the host.
pub fn open_on_mount(
    mount: &mut OnMount,
    flags: u32,
    mode: u32,
    resolve: u32,
) -> Result<Option<u32>> {
    let member = mount.member;
    let known =
        if resolve == 0 { member.open_known(&mount.target()?, flags).transpose()? } else { None };
    let command = if flags & O_CLOEXEC != 0 { F_DUPFD_CLOEXEC } else { F_DUPFD };
    let placeholder = sys::fcntl(member.context.internal(Region::Placeholder), command, 0);
    let fd = placeholder.inspect_err(|_| known.into_iter().for_each(|id| member.park(id)))? as u32;
    let opened = match known {
        Some(id) => member
            .process
            .set_descriptor(member.tables, fd, known)
            .map(|_| Some(fd))
            .ok_or(EMFILE)
            .inspect_err(|_| member.park(id)),
        None => open_by_server(mount, Call::Open { fd, flags, mode, resolve }, fd),
    };
    if !matches!(opened, Ok(Some(_))) {
        sys::close(fd);
    }
    opened
}

fn open_by_server(mount: &mut OnMount, call: Call, fd: u32) -> Result<Option<u32>> {
    let (member, reply) = (mount.member, mount.exchange(call, &[])?);
    if reply.answer == Answer::StandIn {
        return mount.paths.first_mut().ok_or(EINVAL)?.redirect(reply.bytes()?).map(|()| None);
    }
    reply.value()?;
    let description = member.descriptor(fd).map(|id| member.shared.session.description(id));
    if let Some(description) = description.filter(|description| description.file().is_some()) {
        description.keep_sole(member.token);
    }
    Ok(Some(fd))
}

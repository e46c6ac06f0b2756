//! Making, linking, moving and removing names, and reading symlinks.

use faasfs_ipc::limits::PATH_BYTES;
use faasfs_ipc::{Call, DescriptionId};
use linux_raw_sys::general::*;

use super::{Subject, Trap};
use crate::errno::{EINVAL, ENOENT, EPERM, Result, TO_KERNEL, require};
use crate::member::Member;
use crate::route::{self, Place, program_on_mount};
use crate::scratch::Scratch;
use crate::server::{Span, span_of};
use crate::{sys, user};

pub fn make_directory(trap: &Trap, subject: Subject, mode: usize) -> Result<usize> {
    let mode = S_IFDIR | mode as u32 & !trap.umask() & (0o777 | S_ISVTX);
    trap.on(subject.no_follow(), |mount| mount.tell(Call::Make { mode, rdev: 0 }))
}

/// The mode is in argument `first`, and the device in the next.
pub fn make_node(trap: &Trap, subject: Subject, first: usize) -> Result<usize> {
    let (mode, rdev) =
        (trap.arg(first) as u16 as u32 & !trap.umask(), trap.arg(first + 1) as u32 as u64);
    trap.on(subject.no_follow(), |mount| match mode & S_IFMT {
        0 => mount.tell(Call::Make { mode: mode | S_IFREG, rdev }),
        S_IFDIR => Err(EPERM),
        S_IFLNK => Err(EINVAL),
        _ => mount.tell(Call::Make { mode, rdev }),
    })
}

pub fn make_symlink(trap: &Trap, subject: Subject) -> Result<usize> {
    trap.on(subject.no_follow(), |mount| {
        let target = user::c_string(trap.arg(0), PATH_BYTES - 1)?;
        mount.ask(Call::Make { mode: S_IFLNK | 0o777, rdev: 0 }, &[span_of(target)]).map(|_| 0)
    })
}

pub fn remove(trap: &Trap, subject: Subject, flags: usize) -> Result<usize> {
    require(flags as u32 & !AT_REMOVEDIR == 0, TO_KERNEL)?;
    trap.on(subject.no_follow(), |mount| mount.tell(Call::Remove { directory: flags as u32 != 0 }))
}

pub fn link(trap: &Trap, from: Subject, to: Subject, flags: usize) -> Result<usize> {
    let flags = flags as u32;
    require(flags & !(AT_SYMLINK_FOLLOW | AT_EMPTY_PATH) == 0, TO_KERNEL)?;
    let from = Subject {
        follow: flags & AT_SYMLINK_FOLLOW != 0,
        may_be_empty: flags & AT_EMPTY_PATH != 0,
        ..from
    };
    on_both(trap, [from, to.no_follow()], Call::Link)
}

pub fn rename(trap: &Trap, from: Subject, to: Subject, flags: usize) -> Result<usize> {
    on_both(trap, [from.no_follow(), to.no_follow()], Call::Rename { flags: flags as u32 })
}

fn on_both(trap: &Trap, subjects: [Subject; 2], call: Call) -> Result<usize> {
    let mut paths = subjects.map(|subject| trap.path(subject));
    route::route(
        trap.context,
        &mut paths,
        |paths| trap.forward_with(&subjects, paths),
        &mut |mount| mount.tell(call),
    )
}

/// The buffer is in argument `first`, and its size in the next.
pub fn read_link(trap: &Trap, subject: Subject, first: usize) -> Result<usize> {
    let into = (trap.arg(first), usize::try_from(trap.arg(first + 1) as i32).unwrap_or(0));
    require(into.1 > 0 && trap.arg(first - 1) != 0, TO_KERNEL)?;
    let subject = Subject { may_be_empty: true, ..subject.no_follow() };
    let on_host = |paths: &[route::Path]| match paths.first() {
        Some(route::Path { place: Place::ProcLink(id), .. }) => {
            describe(&Member::join(trap.context)?, *id, into)
        }
        Some(path)
            if user::c_string(path.address, PATH_BYTES)
                .is_ok_and(|path| path.ends_with(b"/exe")) =>
        {
            read_program_link(path, into)
        }
        _ => trap.forward_with(&[subject], paths),
    };
    route::route(trap.context, &mut [trap.path(subject)], on_host, &mut |mount| {
        let is_empty = user::read_value(trap.arg(first - 1)) == Ok(0_u8);
        mount
            .ask(Call::ReadLink, &[])
            .map_err(|errno| if errno == EINVAL && is_empty { ENOENT } else { errno })?
            .copy_to(into)
    })
}

/// What `/proc` would show for a description.
fn describe(member: &Member, id: DescriptionId, into: Span) -> Result<usize> {
    let reply = member.ask(Call::PathOf, id, &[])?;
    let len = reply.copy_to(into)?;
    let suffix: &[u8] = if reply.value()? != 0 { b" (deleted)" } else { b"" };
    let suffix = &suffix[..suffix.len().min(into.1 - len)];
    user::write(into.0 + len, suffix).map(|()| len + suffix.len())
}

/// A program from the mount runs from a copy, but finds its libraries and data by this link.
fn read_program_link(path: &route::Path, into: Span) -> Result<usize> {
    let scratch = Scratch::new()?;
    let len = sys::call(
        __NR_readlinkat,
        [path.directory as usize, path.address, scratch.address(), PATH_BYTES],
    )?;
    let link = program_on_mount(&scratch[..len]).unwrap_or(&scratch[..len]);
    user::write(into.0, &link[..link.len().min(into.1)]).map(|()| link.len().min(into.1))
}

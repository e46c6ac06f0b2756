//! Listing directories, and the working directory.

use faasfs_ipc::{Call, Region, decimal, digits};
use linux_raw_sys::general::*;

use super::{Subject, Trap};
use crate::errno::{ENOENT, ERANGE, Result, TO_KERNEL, require};
use crate::member::Member;
use crate::route::{self, OnMount};
use crate::scratch::Text;
use crate::{instance, sys, user};

/// Where the fields of `linux_dirent64` are.
const LENGTH_AT: usize = 16;
const TYPE_AT: usize = 18;
const NAME_AT: usize = 19;

pub fn list(trap: &Trap) -> Result<usize> {
    let opened = match trap.opened() {
        Err(TO_KERNEL) if instance::get().exists() && trap.raw.number == __NR_getdents64 => {
            return list_host(trap);
        }
        opened => opened?,
    };
    let capacity = trap.arg(2) as u32;
    opened
        .member
        .ask(Call::ReadDirectory { capacity }, opened.id, &[])?
        .copy_to((trap.arg(1), capacity as usize))
}

/// The old `getdents` has records of the same size, with the type last.
pub fn list_in_old_format(trap: &Trap) -> Result<usize> {
    let (len, mut at) = (list(trap)?, trap.arg(1));
    while at < trap.arg(1) + len {
        let (end, kind) = (at + record_len(at)?, user::read_value::<u8>(at + TYPE_AT)?);
        move_down(at + TYPE_AT, at + NAME_AT, end)?;
        user::write_value(end - 1, &kind)?;
        at = end;
    }
    Ok(len)
}

fn record_len(record: usize) -> Result<usize> {
    user::read_value::<u16>(record + LENGTH_AT).map(|len| usize::from(len).max(NAME_AT))
}

/// Moves the program's bytes `from..end` down to `to`.
fn move_down(to: usize, from: usize, end: usize) -> Result<()> {
    (from..end).try_for_each(|at| user::copy(at - (from - to), at, 1))
}

/// Leaves the library's descriptors out of `/proc/self/fd`. A program that closes all that it
/// finds there, until it finds none, would never finish.
fn list_host(trap: &Trap) -> Result<usize> {
    loop {
        let (start, listed) = (trap.arg(1), trap.forward()?);
        let (mut at, mut end) = (start, start + listed);
        while at < end {
            let [_, _, kind, first] = user::read_value::<[u8; 4]>(at + LENGTH_AT)?;
            let len = record_len(at)?;
            if u32::from(kind) == DT_LNK
                && first.is_ascii_digit()
                && is_internal_entry(trap, at + NAME_AT)
            {
                move_down(at, at + len, end)?;
                end -= len;
            } else {
                at += len;
            }
        }
        if end > start || listed == 0 {
            return Ok(end - start);
        }
    }
}

#[cold]
fn is_internal_entry(trap: &Trap, name: usize) -> bool {
    let fd = user::c_string(name, NAME_MAX as usize).ok().and_then(decimal);
    let lists_descriptors = || {
        let (mut number, mut link, mut target) = ([0; 20], [0; 40], [0; 48]);
        let link = Text::of(
            &mut link,
            &[b"/proc/self/fd/", digits(trap.arg(0) as u32 as u64, &mut number)],
        )
        .ok()?;
        let len = sys::read_link(link.address(), &mut target).ok()?;
        Some(target.starts_with(b"/proc/") && target.get(..len)?.ends_with(b"/fd"))
    };
    fd.is_some_and(|fd| trap.context.region_at(fd as u32).is_some())
        && lists_descriptors() == Some(true)
}

pub fn change(trap: &Trap) -> Result<usize> {
    let subject = Subject::path(0);
    let on_host =
        |paths: &[route::Path]| trap.forward_with(&[subject], paths).inspect(|_| leave_mount(trap));
    route::route(trap.context, &mut [trap.path(subject)], on_host, &mut enter_mount)
}

pub fn change_by_descriptor(trap: &Trap) -> Result<usize> {
    match trap.classify(trap.arg(0))? {
        Some(opened) => opened.as_path(&mut enter_mount),
        None => trap.forward().inspect(|_| leave_mount(trap)),
    }
}

/// The kernel's working directory becomes one in which nothing exists or can be made.
fn enter_mount(mount: &mut OnMount) -> Result<usize> {
    mount.tell(Call::ChangeDirectory)?;
    sys::call(__NR_fchdir, [mount.member.context.internal(Region::Placeholder) as usize])
}

fn leave_mount(trap: &Trap) {
    if let Some(member) = Member::of(trap.context) {
        member.process.set_working_directory(None);
    }
}

pub fn working_directory(trap: &Trap) -> Result<usize> {
    let member = Member::of(trap.context).ok_or(TO_KERNEL)?;
    let reply =
        member.ask(Call::PathOf, member.process.working_directory().ok_or(TO_KERNEL)?, &[])?;
    require(reply.value()? == 0, ENOENT)?;
    require(reply.bytes()?.1 < trap.arg(1), ERANGE)?;
    let len = reply.copy_to((trap.arg(0), trap.arg(1)))?;
    user::write_value(trap.arg(0) + len, &0_u8).map(|()| len + 1)
}

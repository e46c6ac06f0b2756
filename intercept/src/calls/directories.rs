//! Listing directories, and the working directory.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{Call, Region, decimal, digits};
use linux_raw_sys::general::*;

use super::{Subject, Trap};
use crate::errno::{ENOENT, ERANGE, Result, TO_KERNEL, require};
use crate::member::Member;
use crate::route::{self, OnMount};
use crate::scratch::{Scratch, Text};
use crate::{instance, sys, user};

/// Where the fields of `linux_dirent64` are.
const LENGTH_AT: usize = 16;
const TYPE_AT: usize = 18;
const NAME_AT: usize = 19;
const LONGEST_RECORD_BYTES: usize = 280;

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

/// Adds the mount to its parent's listing, and leaves the library's descriptors out of
/// `/proc/self/fd`: a program that closes all it finds there, until none is left, would never finish.
fn list_host(trap: &Trap) -> Result<usize> {
    let (start, capacity) = (trap.arg(1), trap.arg(2) as u32 as usize);
    let spare = if capacity >= 4 * LONGEST_RECORD_BYTES && !instance::get().address.hides_host_files
    {
        LONGEST_RECORD_BYTES
    } else {
        0
    };
    loop {
        let listed = sys::call(__NR_getdents64, [trap.arg(0), start, capacity - spare])?;
        let (mut at, mut end, mut last, mut is_parent) = (start, start + listed, start, false);
        while at < end {
            let [_, _, kind, first, second] = user::read_value::<[u8; 5]>(at + LENGTH_AT)?;
            let len = record_len(at)?;
            if u32::from(kind) == DT_LNK
                && first.is_ascii_digit()
                && is_internal_entry(trap, at + NAME_AT)
            {
                move_down(at, at + len, end)?;
                end -= len;
                continue;
            }
            is_parent |=
                [first, second] == *b".\0" && spare > 0 && is_above_top(trap.arg(0) as u32);
            (last, at) = (at, at + len);
        }
        if is_parent {
            end += add_top(last, end)?;
        }
        if end > start || listed == 0 {
            return Ok(end - start);
        }
    }
}

fn is_above_top(fd: u32) -> bool {
    /// The directory's device and inode, mixed. Zero until they are known.
    static IDENTITY: AtomicU64 = AtomicU64::new(0);
    let identity = |status: stat| (status.st_ino ^ status.st_dev.rotate_left(40)) << 1 | 1;
    if IDENTITY.load(Relaxed) == 0 {
        let instance = instance::get();
        let find = || {
            let mut scratch = Scratch::new()?;
            let path = Text::of(
                &mut scratch,
                &[&instance.top[..instance.top.len() - instance.top_name.len()]],
            )?;
            sys::status_at(AT_FDCWD, path.address(), true)
        };
        IDENTITY.store(find().map_or(2, identity), Relaxed);
    }
    sys::status(fd).map(identity) == Ok(IDENTITY.load(Relaxed))
}

/// Writes the top's record at `end`, to be followed by whatever follows the record at `last`.
#[cold]
fn add_top(last: usize, end: usize) -> Result<usize> {
    let name = instance::get().top_name;
    let len = (NAME_AT + name.len() + 1).next_multiple_of(8);
    let [_, next] = user::read_value::<[u64; 2]>(last)?;
    user::write_value(end + len - 8, &0_u64)?;
    user::write_value(end, &[1, next])?;
    user::write_value(end + LENGTH_AT, &(len as u16))?;
    user::write_value(end + TYPE_AT, &(DT_DIR as u8))?;
    user::write(end + NAME_AT, name).map(|()| len)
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

//! Unix sockets with names on the mount, and mount descriptors passed through sockets.
//!
//! A descriptor travels as a newly opened placeholder whose offset is a ticket from the server.
//! To a receiver outside the instance it is just a deleted directory.

use faasfs_ipc::{Call, Region, Target};
use linux_raw_sys::general::*;
use linux_raw_sys::net::{AF_UNIX, MSG_PEEK, SCM_RIGHTS, SOL_SOCKET};

use super::Trap;
use crate::errno::{EADDRINUSE, EEXIST, ENAMETOOLONG, ENOMEM, Result, TO_KERNEL, require};
use crate::member::Member;
use crate::route::{self, OnMount, Path};
use crate::scratch::Scratch;
use crate::{instance, sys, user};

/// `sockaddr_un`: the family, and then the path.
const FAMILY_BYTES: usize = 2;
const ADDRESS_BYTES: usize = 110;
/// `msghdr` as words, and where its control buffer and that buffer's length are.
type MessageHeader = [usize; 7];
const CONTROL: usize = 4;
const CONTROL_LEN: usize = 5;
const CONTROL_HEADER_BYTES: usize = 16;

/// `bind`, `connect` and `sendto`, whose address is in argument `index` and its length in the next.
#[inline]
pub fn with_address(trap: &Trap, index: usize) -> Result<usize> {
    let len = trap.arg(index + 1) as u32 as usize;
    require((FAMILY_BYTES + 1..=ADDRESS_BYTES).contains(&len) && trap.arg(index) != 0, TO_KERNEL)?;
    let [low, high, first] = user::read_value::<[u8; 3]>(trap.arg(index)).or(Err(TO_KERNEL))?;
    require(u32::from(u16::from_ne_bytes([low, high])) == AF_UNIX && first != 0, TO_KERNEL)?;
    with_path(trap, index, len)
}

fn with_path(trap: &Trap, index: usize, len: usize) -> Result<usize> {
    let mut original = [0_u8; ADDRESS_BYTES + 1];
    user::read(trap.arg(index), &mut original[..len])?;
    let binds = trap.raw.number == __NR_bind;
    let run_with = |path: &[u8]| {
        let (mut address, mut args) = (original, trap.raw.args);
        address
            .get_mut(FAMILY_BYTES..FAMILY_BYTES + path.len())
            .filter(|_| path.len() <= ADDRESS_BYTES - FAMILY_BYTES)
            .ok_or(ENAMETOOLONG)?
            .copy_from_slice(path);
        args[index..=index + 1]
            .copy_from_slice(&[address.as_ptr() as usize, FAMILY_BYTES + path.len()]);
        sys::blocking(trap.raw, trap.raw.number, args)
    };
    let mut paths = [Path::new(AT_FDCWD, original[FAMILY_BYTES..].as_ptr() as usize, !binds)];
    let on_host = |paths: &[Path]| run_with(user::c_string(paths[0].address, PATH_MAX as usize)?);
    route::route(trap.context, &mut paths, on_host, &mut |mount: &mut OnMount| {
        if binds {
            let make = Call::Make { mode: S_IFSOCK | 0o777 & !trap.umask(), rdev: 0 };
            mount.tell(make).map_err(|errno| if errno == EEXIST { EADDRINUSE } else { errno })?;
        }
        let mut stand_in = [0_u8; ADDRESS_BYTES];
        let len = mount
            .ask(Call::SocketPath, &[])
            .and_then(|reply| reply.copy_to((sys::address_of(&mut stand_in), ADDRESS_BYTES)));
        let result = len.and_then(|len| run_with(&stand_in[..len]));
        if binds && result.is_err() {
            mount.tell(Call::Remove { directory: false })?;
        }
        result
    })
}

/// Calls `visit` with the address of each descriptor in a control buffer.
fn each_descriptor(
    control: usize,
    len: usize,
    mut visit: impl FnMut(usize) -> Result<()>,
) -> Result<()> {
    let mut at = 0;
    while at + CONTROL_HEADER_BYTES <= len {
        let [record_len, kind] = user::read_value::<[usize; 2]>(control.wrapping_add(at))?;
        if record_len < CONTROL_HEADER_BYTES || record_len > len - at {
            break;
        }
        if kind == SOL_SOCKET as usize | (SCM_RIGHTS as usize) << 32 {
            (CONTROL_HEADER_BYTES..record_len - 3)
                .step_by(4)
                .try_for_each(|offset| visit(control + at + offset))?;
        }
        at += record_len.next_multiple_of(8);
    }
    Ok(())
}

#[inline]
pub fn send_message(trap: &Trap) -> Result<usize> {
    let member = Member::of(trap.context).ok_or(TO_KERNEL)?;
    let header: MessageHeader = user::read_value(trap.arg(1)).or(Err(TO_KERNEL))?;
    let mut has_ours = false;
    let scanned = each_descriptor(header[CONTROL], header[CONTROL_LEN], |at| {
        has_ours |= member.descriptor(user::read_value(at)?).is_some();
        Ok(())
    });
    require(scanned.is_ok() && has_ours, TO_KERNEL)?;
    send_tickets(trap, &member, header)
}

#[cold]
fn send_tickets(trap: &Trap, member: &Member, mut header: MessageHeader) -> Result<usize> {
    let (mut scratch, original, len) = (Scratch::new()?, header[CONTROL], header[CONTROL_LEN]);
    user::read(original, scratch.get_mut(..len).ok_or(ENOMEM)?)?;
    header[CONTROL] = scratch.address();
    let result = each_descriptor(scratch.address(), len, |at| {
        let Some(id) = member.descriptor(user::read_value(at)?) else { return Ok(()) };
        let carrier = sys::open(
            trap.context.internal(Region::Placeholder) as i32,
            c".".as_ptr() as usize,
            O_RDONLY | O_CLOEXEC,
        )?;
        user::write_value(at, &carrier)?;
        sys::call(__NR_lseek, [carrier as usize, member.tell(Call::Send, id)?, SEEK_SET as usize])
            .map(drop)
    })
    .and_then(|()| {
        sys::blocking(
            trap.raw,
            __NR_sendmsg,
            [trap.arg(0), sys::address_of(&mut header), trap.arg(2)],
        )
    });
    each_descriptor(scratch.address(), len, |at| {
        let sent: u32 = user::read_value(at)?;
        if sent != user::read_value(original + (at - scratch.address()))? {
            if result.is_err() {
                redeem(member, sent, u32::MAX, false);
            }
            sys::close(sent);
        }
        Ok(())
    })?;
    result
}

#[inline]
pub fn receive_message(trap: &Trap) -> Result<usize> {
    let header = || user::read_value::<MessageHeader>(trap.arg(1));
    require(
        instance::get().exists()
            && header().is_ok_and(|header| header[CONTROL_LEN] > CONTROL_HEADER_BYTES),
        TO_KERNEL,
    )?;
    let received = sys::blocking(trap.raw, __NR_recvmsg, trap.raw.args)?;
    let header = header()?;
    each_descriptor(header[CONTROL], header[CONTROL_LEN], |at| {
        let fd = user::read_value(at)?;
        if instance::get().is(Region::Placeholder, fd)
            && let Ok(member) = Member::join(trap.context)
        {
            redeem(&member, fd, fd, trap.arg(2) as u32 & MSG_PEEK != 0);
        }
        Ok(())
    })?;
    Ok(received)
}

/// If this fails, `fd` stays a bare placeholder, on which every read and write fails.
fn redeem(member: &Member, carrier: u32, fd: u32, peek: bool) {
    if let Ok(ticket) = sys::call(__NR_lseek, [carrier as usize, 0, SEEK_CUR as usize]) {
        let _ = member.exchange(
            Call::Receive { ticket: ticket as u64, fd, peek },
            &[Target::NONE; 2],
            &[],
        );
    }
}

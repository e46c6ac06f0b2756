//! Extended attributes.

use faasfs_ipc::Call;
use linux_raw_sys::general::{XATTR_CREATE, XATTR_NAME_MAX, XATTR_REPLACE, XATTR_SIZE_MAX};

use super::{Subject, Trap};
use crate::errno::{E2BIG, EINVAL, ENAMETOOLONG, ERANGE, Result, require};
use crate::server::{Reply, Span, span_of};
use crate::user;

fn name(trap: &Trap) -> Result<Span> {
    let name = user::c_string(trap.arg(1), XATTR_NAME_MAX as usize);
    name.map(span_of).map_err(|errno| if errno == ENAMETOOLONG { ERANGE } else { errno })
}

/// With no room at all, the caller is asking for the size.
fn deliver(reply: &Reply, into: Span) -> Result<usize> {
    let (_, len) = reply.bytes()?;
    require(into.1 == 0 || len <= into.1, ERANGE)?;
    reply.copy_to(into).map(|_| len)
}

pub fn get(trap: &Trap, subject: Subject) -> Result<usize> {
    trap.on(subject, |mount| {
        deliver(&mount.ask(Call::GetXattr, &[name(trap)?])?, (trap.arg(2), trap.arg(3)))
    })
}

pub fn list(trap: &Trap, subject: Subject) -> Result<usize> {
    trap.on(subject, |mount| {
        deliver(&mount.ask(Call::ListXattrs, &[])?, (trap.arg(1), trap.arg(2)))
    })
}

pub fn set(trap: &Trap, subject: Subject) -> Result<usize> {
    trap.on(subject, |mount| {
        let (value, flags) = ((trap.arg(2), trap.arg(3)), trap.arg(4) as u32);
        require(flags & !(XATTR_CREATE | XATTR_REPLACE) == 0, EINVAL)?;
        let name = name(trap)?;
        require(value.1 <= XATTR_SIZE_MAX as usize, E2BIG)?;
        mount.ask(Call::SetXattr { name_len: name.1 as u32, flags }, &[name, value]).map(|_| 0)
    })
}

pub fn remove(trap: &Trap, subject: Subject) -> Result<usize> {
    trap.on(subject, |mount| mount.ask(Call::RemoveXattr, &[name(trap)?]).map(|_| 0))
}

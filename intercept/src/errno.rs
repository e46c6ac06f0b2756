//! The kernel's error numbers.

use linux_raw_sys::errno as raw;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u16);

pub type Result<T> = core::result::Result<T, Errno>;

macro_rules! errnos {
    ($($name:ident)*) => { $(pub const $name: Errno = Errno(raw::$name as u16);)* };
}

errnos! {
    E2BIG EACCES EADDRINUSE EAGAIN EBADF EEXIST EFAULT EFBIG EINTR EINVAL EIO EISDIR ELOOP
    ENAMETOOLONG ENODEV ENOENT ENOEXEC ENOMEM ENOSYS ENOTCONN ENOTTY ENXIO EOPNOTSUPP EOVERFLOW
    EPERM ERANGE EXDEV EMFILE ECANCELED ESPIPE
}

/// Not an error: the call is none of ours, and the kernel is to run it where it was made.
pub const TO_KERNEL: Errno = Errno(0);
/// Not an error: a path led off the mount, and the call must be routed again.
pub const REROUTED: Errno = Errno(u16::MAX);

/// Fails with `errno` unless `condition` holds.
#[inline]
pub fn require(condition: bool, errno: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(errno) }
}

/// Splits what a system call returned into a value or an error.
pub fn decode(raw: isize) -> Result<usize> {
    if (-4095..0).contains(&raw) { Err(Errno(-raw as u16)) } else { Ok(raw as usize) }
}

/// The inverse of [`decode`].
pub fn encode(result: Result<usize>) -> isize {
    result.map_or_else(|errno| -(errno.0 as isize), |value| value as isize)
}

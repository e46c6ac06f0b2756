//! The kernel's error numbers.

use linux_raw_sys::errno as raw;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u16);

pub type Result<T> = core::result::Result<T, Errno>;

macro_rules! errnos {
    ($($name:ident)*) => { $(pub const $name: Errno = Errno(raw::$name as u16);)* };
}

errnos! {
    EACCES EAGAIN EBADF EEXIST EFAULT EINTR EINVAL EIO ELOOP ENAMETOOLONG ENOENT ENOEXEC ENOMEM
    ENOSYS ENOTCONN
}

/// Splits what a system call returned into a value or an error.
pub fn decode(raw: isize) -> Result<usize> {
    if (-4095..0).contains(&raw) { Err(Errno(-raw as u16)) } else { Ok(raw as usize) }
}

/// The inverse of [`decode`].
pub fn encode(result: Result<usize>) -> isize {
    result.map_or_else(|errno| -(errno.0 as isize), |value| value as isize)
}

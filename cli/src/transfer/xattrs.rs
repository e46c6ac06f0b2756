//! Extended attributes by way of libc, where the preloaded library sees the calls.

#![allow(unsafe_code)]

use std::ffi::{CString, OsStr, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::ptr;

use nix::errno::Errno;

#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Open(BorrowedFd<'a>),
    /// A name in a directory, for what cannot be opened. A symlink is not followed.
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// A path to an open directory that stays short however deep that lies.
pub fn path_of(directory: BorrowedFd<'_>) -> PathBuf {
    format!("/proc/self/fd/{}", directory.as_raw_fd()).into()
}

pub fn read_all(subject: Subject<'_>) -> nix::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let path = subject.path()?;
    // SAFETY: the path ends in a zero, and `fill` passes a buffer of the size that it names.
    let list = fill(|buffer, size| unsafe {
        match subject {
            Subject::Open(file) => libc::flistxattr(file.as_raw_fd(), buffer.cast(), size),
            Subject::Named(..) => libc::llistxattr(path.as_ptr(), buffer.cast(), size),
        }
    });
    let list = if list == Err(Errno::EOPNOTSUPP) { Vec::new() } else { list? };
    let mut xattrs = Vec::new();
    for name in list.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let key = terminated(name)?;
        // SAFETY: as above, and the key ends in a zero too.
        let value = fill(|buffer, size| unsafe {
            match subject {
                Subject::Open(file) => {
                    libc::fgetxattr(file.as_raw_fd(), key.as_ptr(), buffer, size)
                }
                Subject::Named(..) => libc::lgetxattr(path.as_ptr(), key.as_ptr(), buffer, size),
            }
        })?;
        xattrs.push((name.to_vec(), value));
    }
    xattrs.sort();
    Ok(xattrs)
}

pub fn set(subject: Subject<'_>, name: &[u8], value: &[u8]) -> nix::Result<()> {
    let (path, key) = (subject.path()?, terminated(name)?);
    let (bytes, size) = (value.as_ptr().cast(), value.len());
    // SAFETY: the path and the key end in a zero, and the value has `size` bytes.
    let result = unsafe {
        match subject {
            Subject::Open(file) => libc::fsetxattr(file.as_raw_fd(), key.as_ptr(), bytes, size, 0),
            Subject::Named(..) => libc::lsetxattr(path.as_ptr(), key.as_ptr(), bytes, size, 0),
        }
    };
    Errno::result(result).map(drop)
}

impl Subject<'_> {
    fn path(self) -> nix::Result<CString> {
        match self {
            Subject::Open(_) => Ok(CString::default()),
            Subject::Named(directory, name) => {
                terminated(&path_of(directory).join(name).into_os_string().into_vec())
            }
        }
    }
}

fn terminated(bytes: &[u8]) -> nix::Result<CString> {
    CString::new(bytes).or(Err(Errno::EINVAL))
}

/// Asks `call` for the size of its answer, and then for the answer.
fn fill(call: impl Fn(*mut c_void, usize) -> isize) -> nix::Result<Vec<u8>> {
    let mut bytes = vec![0u8; Errno::result(call(ptr::null_mut(), 0))? as usize];
    if !bytes.is_empty() {
        let size = Errno::result(call(bytes.as_mut_ptr().cast(), bytes.len()))?;
        bytes.truncate(size as usize);
    }
    Ok(bytes)
}

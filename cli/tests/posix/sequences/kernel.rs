//! The interpreter's unsafe steps: raw calls, mappings and children.
#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::{BorrowedFd, RawFd};
use std::{ptr, slice};

use nix::errno::Errno;
use nix::sys::stat::{FileStat, fstat};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use super::arguments::Argument;

pub fn call(number: i64, arguments: &mut [Argument]) -> nix::Result<i64> {
    let mut values = [0; 6];
    values.iter_mut().zip(arguments).for_each(|(value, argument)| *value = argument.value());
    let [a, b, c, d, e, f] = values;
    // SAFETY: a sequence gives each buffer's true length, and closes no descriptor of ours.
    Errno::result(unsafe { libc::syscall(number, a, b, c, d, e, f) })
}

pub fn status(fd: RawFd) -> nix::Result<FileStat> {
    // SAFETY: if it is not open, the call fails and nothing else uses it.
    fstat(unsafe { BorrowedFd::borrow_raw(fd) })
}

pub fn in_child(action: impl FnOnce()) {
    // SAFETY: the interpreter has one thread.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)))
        }
        ForkResult::Child => {
            action();
            std::process::exit(0)
        }
    }
}

pub struct Mapping {
    address: *mut libc::c_void,
    offset: usize,
    len: usize,
    /// A copy of the descriptor, above those that sequences use.
    fd: RawFd,
    pub is_writable: bool,
}

impl Mapping {
    pub fn new(
        fd: RawFd,
        offset: usize,
        len: usize,
        protection: i32,
        flags: i32,
    ) -> nix::Result<Mapping> {
        // SAFETY: the kernel chooses an unused address.
        let address =
            unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, fd, offset as i64) };
        let address = Errno::result(address)?;
        // SAFETY: this takes no pointer.
        let fd = Errno::result(unsafe { libc::fcntl(fd, libc::F_DUPFD, 200) }).unwrap();
        Ok(Mapping { address, offset, len, fd, is_writable: protection & libc::PROT_WRITE != 0 })
    }

    pub fn resize(&mut self, len: usize) -> nix::Result<()> {
        // SAFETY: nothing borrows the old pages.
        let address = unsafe { libc::mremap(self.address, self.len, len, libc::MREMAP_MAYMOVE) };
        (self.address, self.len) = (Errno::result(address)?, len);
        Ok(())
    }

    /// As much of `range` as is both mapped and in the file.
    pub fn bytes(&mut self, range: Range<usize>) -> &mut [u8] {
        let size = status(self.fd).unwrap().st_size as usize;
        let end = range.end.min(self.len).min(size.saturating_sub(self.offset));
        // SAFETY: these pages are mapped, and no call changes the file while they are borrowed.
        let all = unsafe { slice::from_raw_parts_mut(self.address.cast(), end) };
        &mut all[range.start.min(end)..]
    }

    /// When a store through a mapping changes the mtime is unspecified, so it is settled here.
    pub fn touch(&self) {
        // SAFETY: no times means now.
        unsafe { libc::futimens(self.fd, ptr::null()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: both are ours, and nothing borrows the pages.
        assert!(unsafe { libc::munmap(self.address, self.len) == 0 && libc::close(self.fd) == 0 });
    }
}

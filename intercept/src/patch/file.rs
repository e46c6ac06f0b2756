//! The few operations on host files that the plan cache needs. Any failure is just `None`.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;

use linux_raw_sys::general::*;

use super::path::Path;
use crate::{arch, errno};

/// # Safety
/// As for [`arch::syscall`].
unsafe fn call(number: u32, [a, b, c, d]: [usize; 4]) -> Option<usize> {
    // SAFETY: the caller's.
    errno::decode(unsafe { arch::syscall(number, [a, b, c, d, 0, 0]) }).ok()
}

fn status(directory: usize, path: usize, flags: u32) -> Option<stat> {
    let mut status = MaybeUninit::<stat>::uninit();
    // SAFETY: the kernel checks the path, and on success has filled in the whole structure.
    unsafe {
        call(__NR_newfstatat, [directory, path, status.as_mut_ptr() as usize, flags as usize])?;
        Some(status.assume_init())
    }
}

/// `path` must be followed by a NUL.
pub fn status_of(path: &[u8]) -> Option<stat> {
    status(AT_FDCWD as usize, path.as_ptr() as usize, 0)
}

pub fn effective_user() -> u32 {
    // SAFETY: it takes no pointer.
    unsafe { arch::syscall(__NR_geteuid, [0; 6]) as u32 }
}

/// The size beyond which writing a file would kill the process.
pub fn size_limit() -> Option<u64> {
    let mut limits = [0u64; 2];
    // SAFETY: the kernel writes two 64-bit limits.
    unsafe { call(__NR_prlimit64, [0, RLIMIT_FSIZE as usize, 0, limits.as_mut_ptr() as usize])? };
    Some(limits[0])
}

pub struct File(pub usize);

impl File {
    pub const WORKING_DIRECTORY: &Self = &Self(AT_FDCWD as usize);

    /// Opens a path under this directory, without following a final link or waiting on a FIFO.
    pub fn open(&self, path: &Path, flags: u32) -> Option<Self> {
        let flags = (flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK) as usize;
        // SAFETY: the kernel only reads the path.
        unsafe { call(__NR_openat, [self.0, path.address(), flags, 0o600]) }.map(Self)
    }

    /// Makes a directory with exactly this mode, whatever the umask.
    pub fn make_directory(&self, path: &Path, mode: usize) -> Option<()> {
        let args = [self.0, path.address(), mode, 0];
        // SAFETY: the kernel only reads the path.
        unsafe { call(__NR_mkdirat, args).and_then(|_| call(__NR_fchmodat, args)) }.map(drop)
    }

    pub fn remove(&self, path: &Path) {
        // SAFETY: the kernel only reads the path.
        unsafe { call(__NR_unlinkat, [self.0, path.address(), 0, 0]) };
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Option<()> {
        // SAFETY: the kernel only reads the paths.
        unsafe { call(__NR_renameat, [self.0, from.address(), self.0, to.address()]) }.map(drop)
    }

    pub fn status(&self) -> Option<stat> {
        status(self.0, c"".as_ptr() as usize, AT_EMPTY_PATH)
    }

    pub fn read_at(&self, into: &mut [u8], offset: usize) -> Option<usize> {
        // SAFETY: the kernel writes within the buffer.
        unsafe { call(__NR_pread64, [self.0, into.as_mut_ptr() as usize, into.len(), offset]) }
    }

    pub fn write_all(&self, bytes: &[u8]) -> Option<()> {
        // SAFETY: the kernel only reads the buffer.
        let written =
            unsafe { call(__NR_write, [self.0, bytes.as_ptr() as usize, bytes.len(), 0]) };
        (written? == bytes.len()).then_some(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { call(__NR_close, [self.0, 0, 0, 0]) };
    }
}

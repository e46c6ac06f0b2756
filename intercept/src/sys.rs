//! The system calls that the library makes for itself.
#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::sync::atomic::AtomicU32;

use linux_raw_sys::general::*;

use crate::arch::{self, Syscall};
use crate::errno::{self, Result};
use crate::user::Plain;

/// Makes a call whose addresses, if any, are the program's or come from [`address_of`].
///
/// This is not marked unsafe because it cannot do more than [`crate::user::copy`] can: the
/// library's memory safety rests on never giving either an address that it has borrowed.
#[inline]
pub fn call<const N: usize>(number: u32, args: [usize; N]) -> Result<usize> {
    // SAFETY: see above.
    errno::decode(unsafe { arch::syscall(number, padded(args)) })
}

/// Like [`call`], for one that may wait for long, during which the thread may be cancelled.
#[inline]
pub fn blocking<const N: usize>(
    original: &Syscall,
    number: u32,
    args: [usize; N],
) -> Result<usize> {
    // SAFETY: as for `call`. A `Syscall` only exists while it is being dispatched.
    errno::decode(unsafe { arch::blocking_syscall(original, number, padded(args)) })
}

#[inline]
fn padded<const N: usize>(args: [usize; N]) -> [usize; 6] {
    core::array::from_fn(|index| args.get(index).copied().unwrap_or(0))
}

/// The address of a value for the kernel to fill in.
pub fn address_of<T: Plain>(value: &mut T) -> usize {
    core::ptr::from_mut(value) as usize
}

pub fn pid() -> u32 {
    call(__NR_getpid, []).unwrap_or(0) as u32
}

pub fn close(fd: u32) {
    let _ = call(__NR_close, [fd as usize]);
}

pub fn fcntl(fd: u32, command: u32, argument: usize) -> Result<usize> {
    call(__NR_fcntl, [fd as usize, command as usize, argument])
}

pub fn status(fd: u32) -> Result<stat> {
    status_by(|into| call(__NR_fstat, [fd as usize, into]))
}

pub fn status_at(directory: i32, path: usize, follow: bool) -> Result<stat> {
    let flags = if follow { 0 } else { AT_SYMLINK_NOFOLLOW };
    status_by(|into| call(__NR_newfstatat, [directory as usize, path, into, flags as usize]))
}

fn status_by(fill: impl FnOnce(usize) -> Result<usize>) -> Result<stat> {
    let mut status = MaybeUninit::<stat>::uninit();
    fill(status.as_mut_ptr() as usize)?;
    // SAFETY: the kernel has filled in the whole structure.
    Ok(unsafe { status.assume_init() })
}

/// `path` is the address of a C string.
pub fn open(directory: i32, path: usize, flags: u32) -> Result<u32> {
    call(__NR_openat, [directory as usize, path, flags as usize]).map(|fd| fd as u32)
}

pub fn read_link(path: usize, into: &mut [u8]) -> Result<usize> {
    call(__NR_readlinkat, [AT_FDCWD as usize, path, into.as_mut_ptr() as usize, into.len()])
}

pub fn map(len: usize, protection: u32, flags: u32, fd: u32) -> Result<usize> {
    call(__NR_mmap, [0, len, protection as usize, flags as usize, fd as usize, 0])
}

pub fn unmap(address: usize, len: usize) {
    let _ = call(__NR_munmap, [address, len]);
}

/// The soft limit.
pub fn limit(resource: u32) -> u64 {
    let mut limits = [u64::MAX; 2];
    let _ = call(__NR_prlimit64, [0, resource as usize, 0, address_of(&mut limits)]);
    limits[0]
}

/// `struct flock` as words: type and whence, start, length, pid.
pub type Flock = [i64; 4];

/// Sets or tests a write lock on one byte, and returns the type that comes back.
pub fn byte_lock(fd: u32, command: u32, kind: u32, byte: u32) -> Result<u32> {
    let mut lock: Flock = [kind.into(), byte.into(), 1, 0];
    fcntl(fd, command, address_of(&mut lock)).map(|_| u32::from(lock[0] as u16))
}

pub fn futex_wait(word: &AtomicU32, expected: u32, timeout_ns: u64) {
    let mut timeout = [0, timeout_ns];
    let _ = call(
        __NR_futex,
        [word.as_ptr() as usize, FUTEX_WAIT as usize, expected as usize, address_of(&mut timeout)],
    );
}

pub fn futex_wake(word: &AtomicU32) {
    let _ = call(__NR_futex, [word.as_ptr() as usize, FUTEX_WAKE as usize, i32::MAX as usize]);
}

/// Gives way to whoever has what the caller needs, for longer as `tries` grows.
pub fn back_off(tries: u32) {
    const YIELDS: u32 = 8;
    const STEP_NS: u64 = 20_000;
    const LONGEST_NS: u64 = 5_000_000;
    let _ = match tries.checked_sub(YIELDS) {
        None => call(__NR_sched_yield, []),
        Some(sleeps) => call(
            __NR_nanosleep,
            [address_of(&mut [0, (u64::from(sleeps + 1) * STEP_NS).min(LONGEST_NS)]), 0],
        ),
    };
}

/// Holds signals back, so that no handler runs, or jumps away, while something shared is claimed.
pub struct Quiet {
    /// The program's own mask.
    pub mask: u64,
}

impl Quiet {
    /// A fault must still reach the handler that turns it into `EFAULT`.
    const SIGNALS: u64 = !(1 << (SIGSEGV - 1) | 1 << (SIGBUS - 1));

    #[inline]
    pub fn new() -> Quiet {
        let (mut signals, mut mask) = (Quiet::SIGNALS, 0);
        let _ = call(
            __NR_rt_sigprocmask,
            [SIG_BLOCK as usize, address_of(&mut signals), address_of(&mut mask), 8],
        );
        Quiet { mask }
    }
}

impl Drop for Quiet {
    #[inline]
    fn drop(&mut self) {
        let _ = call(__NR_rt_sigprocmask, [SIG_SETMASK as usize, address_of(&mut self.mask), 0, 8]);
    }
}

//! The register-saving entry into the preloaded library: declarations for `x86_64.S`.

#![no_std]
#![allow(unsafe_code)]

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

/// The size and alignment of a stub.
pub const STUB_BYTES: usize = 64;
const ARENA_BYTES: usize = 1024 * STUB_BYTES;

/// A system call as the trampoline saved it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Syscall {
    pub number: u32,
    pub args: [usize; 6],
    pub origin: Origin,
}

/// Where a call was made. The default stands for no place in particular.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin {
    /// The thread's cancellation flag if the call came through glibc's bridge, and otherwise zero.
    cancel_flag: usize,
    resume: usize,
}

impl Origin {
    pub fn is_cancellation_bridge(&self) -> bool {
        self.cancel_flag != 0
    }
}

#[repr(C)]
pub struct Outcome {
    pub result: isize,
    /// When false, the kernel runs the call from the place where it was made.
    pub handled: bool,
}

pub type Handler = extern "C" fn(&Syscall) -> Outcome;

unsafe extern "C" {
    safe static faasfs_filter: [AtomicBool; 256];
    safe static faasfs_handler: AtomicPtr<()>;
    static mut faasfs_arena: [u8; ARENA_BYTES];

    /// Where a stub jumps to. Not callable.
    pub fn faasfs_entry();
    /// Where the stub of glibc's cancellation bridge jumps to. Not callable.
    pub fn faasfs_cancellable_entry();
    /// Makes a call, whose origin must be the bridge, as a cancellation point.
    pub fn faasfs_cancellable_syscall(call: &Syscall) -> isize;
}

pub fn set_handler(handler: Handler) {
    faasfs_handler.store(handler as *mut (), Relaxed);
}

/// Lets calls with this number reach the handler, along with all that have the same low byte.
pub fn admit(number: u32) {
    faasfs_filter[usize::from(number as u8)].store(true, Relaxed);
}

/// Page-aligned, zeroed memory whose stubs have unwind information.
pub fn arena() -> Range<usize> {
    let start = &raw mut faasfs_arena as usize;
    start..start + ARENA_BYTES
}

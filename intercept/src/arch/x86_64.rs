//! x86-64: raw system calls here; copies, signal frames and code rewriting in the modules below.

#![allow(unsafe_code)]

use core::arch::asm;

mod decode;
pub(crate) mod edit;
pub(crate) mod memory;
mod numbers;
pub(crate) mod planner;
mod references;
pub(crate) mod signal;
mod stat;
mod survey;

pub use faasfs_shim::Syscall;
pub use stat::stat_words;

#[cfg(all(feature = "preload", target_feature = "avx"))]
compile_error!("the trampoline does not save AVX registers");

pub const PAGE_BYTES: usize = 4096;
pub const VDSO_CLOCK_GETTIME: &[u8] = b"__vdso_clock_gettime";
pub const VDSO_GETCPU: &[u8] = b"__vdso_getcpu";

/// Makes a system call that is not intercepted, and returns the kernel's raw result.
///
/// # Safety
/// The call must not break Rust's view of memory: its pointers must be valid for what it does.
#[inline(always)]
pub unsafe fn syscall(number: u32, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: this is the kernel's calling convention; the caller answers for the call's effects.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack, preserves_flags),
        );
    }
    result
}

/// Like [`syscall`], for a call that stands in for `original` and may block for long: the thread
/// can be cancelled in it just as it could in `original`. Cancellation runs no destructor here.
///
/// # Safety
/// As for [`syscall`]; and `original` must be the call that this thread is now dispatching.
#[inline]
pub unsafe fn blocking_syscall(original: &Syscall, number: u32, args: [usize; 6]) -> isize {
    // SAFETY: the caller's. Since 2.41, glibc cancels a thread only inside its bridge.
    unsafe {
        if original.origin.is_cancellation_bridge() {
            faasfs_shim::faasfs_cancellable_syscall(&Syscall { number, args, ..*original })
        } else {
            syscall(number, args)
        }
    }
}

/// The thread pointer. It differs among a process's live threads; a vfork child has its parent's.
#[inline(always)]
pub fn thread_id() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer's own value in the word that it points to.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags)) };
    pointer
}

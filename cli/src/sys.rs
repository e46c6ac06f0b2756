//! The few system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{io, ptr};

use nix::errno::Errno;
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::unistd::Pid;

use crate::status::Status;

/// File data moves in buffers of a few MiB. By default each is given back to the kernel when it is
/// freed, and the next one is faulted in page by page.
pub fn keep_freed_buffers() {
    const LARGEST_BUFFER_BYTES: i32 = 8 << 20;
    // SAFETY: these only set thresholds, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGEST_BUFFER_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * LARGEST_BUFFER_BYTES);
    }
}

/// Reaps a child that has ended, if any. nix would lose one that a real-time signal killed.
pub fn reap_one() -> Option<(Pid, Status)> {
    let mut raw = 0;
    // SAFETY: the call writes one int.
    let pid = unsafe { libc::waitpid(-1, &mut raw, libc::WNOHANG) };
    let status = if libc::WIFSIGNALED(raw) {
        Status::killed_by(libc::WTERMSIG(raw))
    } else {
        Status::Code(libc::WEXITSTATUS(raw))
    };
    (pid > 0).then_some((Pid::from_raw(pid), status))
}

/// How many bytes wait in a pipe.
pub fn unread_bytes(pipe: impl AsFd) -> io::Result<usize> {
    let mut count: libc::c_int = 0;
    // SAFETY: the descriptor is open, and FIONREAD writes one int.
    Errno::result(unsafe { libc::ioctl(pipe.as_fd().as_raw_fd(), libc::FIONREAD, &mut count) })?;
    Ok(count as usize)
}

/// Whether standard input is a terminal, and this process is in its foreground.
pub fn can_read_from_terminal() -> bool {
    // SAFETY: neither call takes a pointer.
    unsafe { libc::tcgetpgrp(libc::STDIN_FILENO) == libc::getpgrp() }
}

pub fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call only fills in `action`, which is valid when zeroed too.
    unsafe {
        libc::sigaction(signal as i32, ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

pub fn restore_default_action(signal: Signal) -> io::Result<()> {
    // SAFETY: the default action runs no code of ours.
    unsafe { signal::signal(signal, SigHandler::SigDfl) }?;
    Ok(())
}

pub fn start_with_signal_mask(command: &mut Command, mask: SigSet) {
    // SAFETY: the closure makes one async-signal-safe call and does not allocate.
    unsafe { command.pre_exec(move || Ok(mask.thread_set_mask()?)) };
}

/// Fails where the loader would: on a noexec file system, or under a security policy.
pub fn probe_executable_mapping(file: &File) -> io::Result<()> {
    let protection = libc::PROT_READ | libc::PROT_EXEC;
    // SAFETY: the kernel picks an unused address, and the mapping is removed untouched.
    unsafe {
        let start =
            libc::mmap(ptr::null_mut(), 1, protection, libc::MAP_PRIVATE, file.as_raw_fd(), 0);
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        libc::munmap(start, 1);
    }
    Ok(())
}

/// Closes every descriptor but the standard three. Call it before opening any.
pub fn close_inherited_descriptors() -> io::Result<()> {
    let numbers: Vec<i32> = std::fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for number in numbers.into_iter().filter(|&number| number > libc::STDERR_FILENO) {
        // SAFETY: nothing in this process owns a descriptor yet; the listing's own is closed.
        unsafe { libc::close(number) };
    }
    Ok(())
}

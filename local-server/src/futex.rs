//! Sleeping on, and waking, a word of shared memory.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use faasfs_ipc::{Cores, Header, Side, Spinner, Waiter};
use nix::sched::sched_getcpu;
use nix::sys::time::TimeSpec;

#[derive(Default)]
pub struct Futex<'a> {
    /// Absent when spinning could only delay the other side.
    spinner: Option<(Spinner, &'a Cores)>,
    /// The longest that a sleep lasts.
    pub patience: Option<Duration>,
}

impl<'a> Futex<'a> {
    pub fn for_server(header: &'a Header) -> Futex<'a> {
        Futex {
            spinner: header.may_spin.load(Relaxed).then(|| (Spinner::new(), &header.cores)),
            patience: None,
        }
    }
}

fn futex(word: &AtomicU32, operation: i32, value: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(|timeout| *TimeSpec::from_duration(timeout).as_ref());
    let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: the word and the time-out, which may be null, outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, timeout) };
}

pub fn wake_all(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, i32::MAX as u32, None);
}

impl Waiter for Futex<'_> {
    fn spin(&self, ready: impl FnMut() -> bool) -> bool {
        self.spinner.as_ref().is_some_and(|(spinner, cores)| {
            cores.are_apart(Side::Server, sched_getcpu().unwrap_or(0) as u32) && spinner.spin(ready)
        })
    }

    fn sleep(&self, word: &AtomicU32, expected: u32) {
        futex(word, libc::FUTEX_WAIT, expected, self.patience);
    }

    fn wake(&self, word: &AtomicU32) {
        wake_all(word);
    }
}

//! Sleeping on, and waking, a word of shared memory.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU32;

use faasfs_ipc::{Spinner, Waiter};

pub struct Futex {
    /// Absent when spinning could only delay the other side.
    spinner: Option<Spinner>,
}

impl Futex {
    pub fn new(may_spin: bool) -> Futex {
        Futex { spinner: may_spin.then(Spinner::new) }
    }
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    // SAFETY: the word outlives the call, and a null time-out means none.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, 0_usize) };
}

pub fn wake_all(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, i32::MAX as u32);
}

impl Waiter for Futex {
    fn spin(&self, ready: impl FnMut() -> bool) -> bool {
        self.spinner.as_ref().is_some_and(|spinner| spinner.spin(ready))
    }

    fn sleep(&self, word: &AtomicU32, expected: u32) {
        futex(word, libc::FUTEX_WAIT, expected);
    }

    fn wake(&self, word: &AtomicU32) {
        wake_all(word);
    }
}

//! Messages to standard error, from code that has no heap and no C library.

#![allow(unsafe_code)]

use linux_raw_sys::general::{__NR_exit_group, __NR_write};

use crate::arch;
use crate::errno::{self, EINTR};

/// Longer lines are cut short.
const LINE_MAX_BYTES: usize = 1024;
/// The status that means "faasfs failed".
const FAILURE_STATUS: usize = 125;
const DIGITS: &[u8; 16] = b"0123456789abcdef";

/// Prints `faasfs: ` and the parts as one line, in one write. Control characters are escaped.
#[cold]
#[inline(never)]
pub fn warn(parts: &[&[u8]]) {
    let mut line = [b'\n'; LINE_MAX_BYTES];
    let mut len = 0;
    for &byte in b"faasfs: ".iter().chain(parts.iter().copied().flatten()) {
        let escape = [b'\\', b'x', DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]];
        let text: &[u8] = if byte.is_ascii_control() { &escape } else { &[byte] };
        if len + text.len() >= LINE_MAX_BYTES {
            break;
        }
        line[len..len + text.len()].copy_from_slice(text);
        len += text.len();
    }
    let args = [2, line.as_ptr() as usize, len + 1, 0, 0, 0];
    // SAFETY: the kernel only reads the line and the newline after it.
    while errno::decode(unsafe { arch::syscall(__NR_write, args) }) == Err(EINTR) {}
}

/// Prints like [`warn`], then ends the process.
#[cold]
pub fn die(parts: &[&[u8]]) -> ! {
    warn(parts);
    loop {
        // SAFETY: it takes no pointer.
        unsafe { arch::syscall(__NR_exit_group, [FAILURE_STATUS, 0, 0, 0, 0, 0]) };
    }
}

/// A number as text.
pub struct Digits {
    text: [u8; 20],
    start: usize,
}

impl Digits {
    pub fn decimal(number: usize) -> Self {
        Self::new(number, 10)
    }

    pub fn hex(number: usize) -> Self {
        Self::new(number, 16)
    }

    fn new(mut number: usize, base: usize) -> Self {
        let mut digits = Self { text: [0; 20], start: 20 };
        loop {
            digits.start -= 1;
            digits.text[digits.start] = DIGITS[number % base];
            number /= base;
            if number == 0 {
                return digits;
            }
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.text[self.start..]
    }
}

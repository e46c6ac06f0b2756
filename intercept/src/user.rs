//! A program's memory, reached as the kernel reaches it: a bad address is `EFAULT`, not a crash.
//!
//! Addresses are those that the program passed to a system call, so the program has lent that
//! memory for the length of the call. Faults are caught by [`crate::fault`].

#![allow(unsafe_code)]

use core::mem::MaybeUninit;

use crate::arch::memory;
use crate::errno::{EFAULT, ENAMETOOLONG, Result};

/// A type that is nothing but its bytes.
///
/// # Safety
/// It has no padding, and every bit pattern is a valid value.
pub unsafe trait Plain: Copy {}

macro_rules! plain {
    ($($integer:ty)*) => { $(
        // SAFETY: true of every integer.
        unsafe impl Plain for $integer {}
    )* };
}

plain!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);

// SAFETY: an array adds no padding to its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

/// Copies between ranges that do not overlap. After a fault, some of the bytes may have arrived.
#[inline]
pub fn copy(to: usize, from: usize, len: usize) -> Result<()> {
    // SAFETY: the destination is lent by the program, or is a buffer of the caller's.
    if unsafe { memory::copy(to, from, len) } { Ok(()) } else { Err(EFAULT) }
}

#[inline]
pub fn read(address: usize, into: &mut [u8]) -> Result<()> {
    copy(into.as_mut_ptr() as usize, address, into.len())
}

#[inline]
pub fn write(address: usize, from: &[u8]) -> Result<()> {
    copy(address, from.as_ptr() as usize, from.len())
}

#[inline]
pub fn read_value<T: Plain>(address: usize) -> Result<T> {
    let mut value = MaybeUninit::<T>::uninit();
    copy(value.as_mut_ptr() as usize, address, size_of::<T>())?;
    // SAFETY: every byte was written, and any bytes make a `Plain` value.
    Ok(unsafe { value.assume_init() })
}

#[inline]
pub fn write_value<T: Plain>(address: usize, value: &T) -> Result<()> {
    copy(address, core::ptr::from_ref(value) as usize, size_of::<T>())
}

/// Borrows a C string in place, without its NUL, for the length of the current call.
#[inline]
pub fn c_string<'a>(address: usize, max_len: usize) -> Result<&'a [u8]> {
    // Not left to the fault handler, which a `posix_spawn` child does not have.
    if address == 0 {
        return Err(EFAULT);
    }
    let len = memory::string_length(address, max_len).ok_or(EFAULT)?;
    if len > max_len {
        return Err(ENAMETOOLONG);
    }
    // SAFETY: these bytes were just read, and the program has lent them.
    Ok(unsafe { core::slice::from_raw_parts(address as *const u8, len) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arch::PAGE_BYTES;
    use crate::patch::pages;

    /// The end of a writable page, after which nothing is accessible.
    fn cliff() -> usize {
        crate::fault::install();
        let start = pages::allocate(0, 2 * PAGE_BYTES).unwrap();
        // SAFETY: the page was just mapped.
        unsafe { pages::protect(start + PAGE_BYTES..start + 2 * PAGE_BYTES, 0) }.unwrap();
        start + PAGE_BYTES
    }

    #[test]
    fn copies_touch_exactly_their_bytes() {
        let end = cliff();
        let source: Vec<u8> = (0..3000).map(|index| (index % 251 + 1) as u8).collect();
        for len in 0..source.len() {
            let mut back = vec![0; len + 2];
            write(end - len, &source[..len]).unwrap();
            read(end - len, &mut back[1..=len]).unwrap();
            assert_eq!(back, [&[0], &source[..len], &[0]].concat());
            assert_eq!(write(end - len, &source[..=len]), Err(EFAULT));
            assert_eq!(read(end - len, &mut back[..=len]), Err(EFAULT));
        }
    }

    #[test]
    fn strings_end_at_their_nul_their_limit_or_a_fault() {
        let end = cliff();
        for len in 1..100 {
            let start = end - len - 1;
            write(start, &[vec![b'x'; len], vec![0]].concat()).unwrap();
            assert_eq!(c_string(start, len), Ok(&vec![b'x'; len][..]));
            assert_eq!(c_string(start, len - 1), Err(ENAMETOOLONG));
            write_value(end - 1, &b'x').unwrap();
            assert_eq!(c_string(start, len), Err(ENAMETOOLONG));
            assert_eq!(c_string(start, len + 1), Err(EFAULT));
        }
        assert_eq!(c_string(0, 10), Err(EFAULT));
    }
}

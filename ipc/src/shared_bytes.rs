//! Bytes that other processes may change at any moment.
#![allow(unsafe_code)]

use core::cell::UnsafeCell;

use crate::limits::PAGE_BYTES;

/// Never borrowed, only copied: a copy that raced with a writer holds garbage, which the
/// protocol around it then discards or validates.
#[repr(transparent)]
pub struct SharedBytes<const N: usize>(UnsafeCell<[u8; N]>);

pub type Page = SharedBytes<PAGE_BYTES>;

// SAFETY: no reference to the bytes is handed out, and any bit pattern is a valid byte.
unsafe impl<const N: usize> Sync for SharedBytes<N> {}

impl<const N: usize> SharedBytes<N> {
    /// The address of `len` bytes at `offset`, if they lie inside.
    #[inline]
    pub fn address(&self, offset: usize, len: usize) -> Option<usize> {
        (offset <= N && len <= N - offset).then(|| self.0.get() as usize + offset)
    }

    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) -> Option<()> {
        let from = self.address(offset, into.len())? as *const u8;
        // SAFETY: the source was bounds-checked, and a unique borrow cannot overlap it.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) };
        Some(())
    }

    #[inline]
    pub fn write(&self, offset: usize, from: &[u8]) -> Option<()> {
        let to = self.address(offset, from.len())? as *mut u8;
        // SAFETY: the target was bounds-checked, is in a cell, and is never borrowed.
        unsafe { to.copy_from_nonoverlapping(from.as_ptr(), from.len()) };
        Some(())
    }
}

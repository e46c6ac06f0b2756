//! Memory straight from the kernel, for code that has no heap.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut, Range};

use linux_raw_sys::general::{
    __NR_mmap, __NR_mprotect, __NR_mremap, __NR_munmap, MAP_ANONYMOUS, MAP_FIXED_NOREPLACE,
    MAP_PRIVATE, MREMAP_MAYMOVE, PROT_READ, PROT_WRITE,
};

use crate::arch::{self, PAGE_BYTES};
use crate::errno::{self, Result};
use crate::report;
use crate::user::Plain;

pub const WRITABLE: u32 = PROT_READ | PROT_WRITE;

/// Maps zeroed memory at a free `address`, or anywhere if that is zero.
pub fn allocate(address: usize, len: usize) -> Result<usize> {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | if address == 0 { 0 } else { MAP_FIXED_NOREPLACE };
    let args = [address, len, WRITABLE as usize, flags as usize, usize::MAX, 0];
    // SAFETY: without MAP_FIXED, nothing is replaced.
    errno::decode(unsafe { arch::syscall(__NR_mmap, args) })
}

/// # Safety
/// Nothing may use the range again.
pub unsafe fn release(range: Range<usize>) {
    if !range.is_empty() {
        // SAFETY: the caller's.
        unsafe { arch::syscall(__NR_munmap, [range.start, range.len(), 0, 0, 0, 0]) };
    }
}

/// Sets the protection of every page that the range touches.
///
/// # Safety
/// Nothing may need the access that this takes away.
pub unsafe fn protect(range: Range<usize>, protection: u32) -> Result<()> {
    let start = range.start & !(PAGE_BYTES - 1);
    let args = [start, range.end - start, protection as usize, 0, 0, 0];
    // SAFETY: the caller's.
    errno::decode(unsafe { arch::syscall(__NR_mprotect, args) }).map(drop)
}

pub fn bytes_of<T: Plain>(values: &[T]) -> &[u8] {
    // SAFETY: `Plain` values have no padding.
    unsafe { core::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
}

/// A growable array in a mapping of its own.
pub struct List<T: Copy> {
    address: usize,
    mapped_bytes: usize,
    len: usize,
    element: PhantomData<T>,
}

impl<T: Copy> List<T> {
    pub const fn new() -> Self {
        Self { address: align_of::<T>(), mapped_bytes: 0, len: 0, element: PhantomData }
    }

    pub fn push(&mut self, value: T) {
        self.reserve(self.len + 1);
        // SAFETY: there is room for one more.
        unsafe { (self.address as *mut T).add(self.len).write(value) };
        self.len += 1;
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    fn reserve(&mut self, len: usize) {
        if len * size_of::<T>() <= self.mapped_bytes {
            return;
        }
        let bytes = (len * size_of::<T>()).next_power_of_two().max(PAGE_BYTES);
        let moved = if self.mapped_bytes == 0 {
            allocate(0, bytes)
        } else {
            let args = [self.address, self.mapped_bytes, bytes, MREMAP_MAYMOVE as usize, 0, 0];
            // SAFETY: the mapping is ours, and `&mut self` shows that nothing borrows from it.
            errno::decode(unsafe { arch::syscall(__NR_mremap, args) })
        };
        self.address = moved.unwrap_or_else(|_| report::die(&[b"out of memory while patching"]));
        self.mapped_bytes = bytes;
    }
}

impl<T: Plain> List<T> {
    pub fn zeroed(len: usize) -> Self {
        let mut list = Self::new();
        list.reserve(len);
        list.len = len;
        list
    }

    /// A private view of the first `len` elements of a file that has that many, and never shrinks.
    pub fn from_file(fd: usize, len: usize) -> Result<Self> {
        let mut list = Self::new();
        if len > 0 {
            let bytes = len * size_of::<T>();
            let args = [0, bytes, WRITABLE as usize, MAP_PRIVATE as usize, fd, 0];
            // SAFETY: without MAP_FIXED, nothing is replaced.
            list.address = errno::decode(unsafe { arch::syscall(__NR_mmap, args) })?;
            (list.mapped_bytes, list.len) = (bytes, len);
        }
        Ok(list)
    }
}

impl<T: Copy> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` elements are initialized, and the address is aligned.
        unsafe { core::slice::from_raw_parts(self.address as *const T, self.len) }
    }
}

impl<T: Copy> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`.
        unsafe { core::slice::from_raw_parts_mut(self.address as *mut T, self.len) }
    }
}

impl<T: Copy> Drop for List<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours alone.
        unsafe { release(self.address..self.address + self.mapped_bytes) };
    }
}

/// A set of addresses within a range. Only the parts that are used take memory.
pub struct AddressSet {
    start: usize,
    words: List<u64>,
}

impl AddressSet {
    pub fn new(range: Range<usize>) -> Self {
        Self { start: range.start, words: List::zeroed(range.len().div_ceil(64)) }
    }

    /// Addresses beyond the range may be ignored.
    pub fn insert(&mut self, address: usize) {
        let index = address.wrapping_sub(self.start);
        if let Some(word) = self.words.get_mut(index / 64) {
            *word |= 1 << (index % 64);
        }
    }

    pub fn contains(&self, address: usize) -> bool {
        let index = address.wrapping_sub(self.start);
        self.words.get(index / 64).is_some_and(|word| word >> (index % 64) & 1 != 0)
    }
}

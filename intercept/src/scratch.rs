//! Temporary buffers. The stack may be a signal handler's, with no room for even one path.
#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

use linux_raw_sys::general::{MAP_ANONYMOUS, MAP_PRIVATE, PROT_READ, PROT_WRITE};

use crate::errno::{ENAMETOOLONG, Result};
use crate::sys;

pub const SCRATCH_BYTES: usize = 64 << 10;
const POOLED: usize = 8;

struct Pool([UnsafeCell<[u8; SCRATCH_BYTES]>; POOLED]);

// SAFETY: each buffer is used only by whoever set its flag in `TAKEN`.
unsafe impl Sync for Pool {}

static POOL: Pool = Pool([const { UnsafeCell::new([0; SCRATCH_BYTES]) }; POOLED]);
/// A flag that a `longjmp` or a `fork` leaves set only sends later callers to `mmap`.
static TAKEN: [AtomicBool; POOLED] = [const { AtomicBool::new(false) }; POOLED];

pub struct Scratch {
    address: usize,
    len: usize,
    taken: Option<&'static AtomicBool>,
}

impl Scratch {
    /// [`SCRATCH_BYTES`] of whatever was there before.
    pub fn new() -> Result<Scratch> {
        match POOL.0.iter().zip(&TAKEN).find(|(_, taken)| !taken.swap(true, Acquire)) {
            Some((buffer, taken)) => Ok(Scratch {
                address: buffer.get() as usize,
                len: SCRATCH_BYTES,
                taken: Some(taken),
            }),
            None => Scratch::mapped(SCRATCH_BYTES),
        }
    }

    /// Zeros in a mapping of their own.
    pub fn mapped(len: usize) -> Result<Scratch> {
        let address = sys::map(len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, u32::MAX)?;
        Ok(Scratch { address, len, taken: None })
    }

    pub fn address(&self) -> usize {
        self.address
    }
}

impl Deref for Scratch {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are ours until the drop.
        unsafe { core::slice::from_raw_parts(self.address as *const u8, self.len) }
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above.
        unsafe { core::slice::from_raw_parts_mut(self.address as *mut u8, self.len) }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        match self.taken {
            Some(taken) => taken.store(false, Release),
            None => sys::unmap(self.address, self.len),
        }
    }
}

/// A C string being put together in a buffer.
pub struct Text<'a> {
    space: &'a mut [u8],
    len: usize,
}

impl<'a> Text<'a> {
    pub fn new(space: &'a mut [u8]) -> Text<'a> {
        let mut text = Text { space, len: 0 };
        text.truncate(0);
        text
    }

    pub fn of(space: &'a mut [u8], parts: &[&[u8]]) -> Result<Text<'a>> {
        let mut text = Text::new(space);
        parts.iter().try_for_each(|part| text.push(part))?;
        Ok(text)
    }

    pub fn push(&mut self, part: &[u8]) -> Result<()> {
        let room = self.space.get_mut(self.len..=self.len + part.len()).ok_or(ENAMETOOLONG)?;
        room[..part.len()].copy_from_slice(part);
        room[part.len()] = 0;
        self.len += part.len();
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        if let Some(end) = self.space.get_mut(self.len) {
            *end = 0;
        }
    }

    pub fn address(&self) -> usize {
        self.space.as_ptr() as usize
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.space[..self.len]
    }
}

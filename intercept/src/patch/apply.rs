//! Carries out a plan: finds room for the stubs near the object, and rewrites its code.

#![allow(unsafe_code)]

use core::ops::Range;
use core::slice;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use faasfs_shim::STUB_BYTES;
use linux_raw_sys::elf::PF_W;
use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::image::Image;
use super::pages::{self, WRITABLE};
use super::traps;
use crate::arch::PAGE_BYTES;
use crate::arch::edit::{Edit, REACH_BYTES};

const EXECUTABLE: u32 = PROT_READ | PROT_EXEC;
/// The usual `vm.mmap_min_addr`. Even root should leave null pointers unmapped.
const LOWEST_ADDRESS: usize = 1 << 16;

#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The plan was made for other code. Nothing was changed.
    Mismatch,
    NoRoom,
    Denied,
    TooManyTraps,
}

impl Failure {
    pub fn reason(&self) -> &'static [u8] {
        match self {
            Self::Mismatch => b"its code changed meanwhile",
            Self::NoRoom => b"there is no free memory near it",
            Self::Denied => b"this system does not let a program change its own code",
            Self::TooManyTraps => b"too many of its system calls have no room for a jump",
        }
    }
}

/// Applies the edits. The stubs go at the front of `arena` if that is near enough, and otherwise in
/// a mapping of their own. Returns the pages that they take.
///
/// # Safety
/// No other thread may be running the object's code, and `arena` must be spare, writable pages.
pub unsafe fn apply(
    image: &Image,
    edits: &[Edit],
    arena: &mut Range<usize>,
    loader_hook: usize,
) -> Result<Range<usize>, Failure> {
    if edits.is_empty() {
        return Ok(0..0);
    }
    let protect = |range, protection| {
        // SAFETY: nothing runs this code meanwhile; the caller's promise covers other threads.
        unsafe { pages::protect(range, protection) }.map_err(|_| Failure::Denied)
    };
    for segment in image.code() {
        protect(real(image, segment.range()), WRITABLE)?;
    }
    // SAFETY: the code is writable, and the caller vouches for the arena.
    let stubs = unsafe { rewrite(image, edits, arena, loader_hook) };
    for segment in image.code() {
        let writable = if segment.flags & PF_W != 0 { PROT_WRITE } else { 0 };
        protect(real(image, segment.range()), EXECUTABLE | writable)?;
    }
    let stubs = stubs?;
    protect(stubs.clone(), EXECUTABLE)?;
    Ok(stubs)
}

/// # Safety
/// The object's code and `arena` must be writable, and in use by nothing else.
unsafe fn rewrite(
    image: &Image,
    edits: &[Edit],
    arena: &mut Range<usize>,
    loader_hook: usize,
) -> Result<Range<usize>, Failure> {
    let window = |edit: &Edit| {
        let len = edit.original().len();
        let end = edit.address.checked_add(len).filter(|_| len > 0)?;
        image.code().find(|code| code.start <= edit.address && end <= code.range().end)?;
        // SAFETY: these bytes are code, and the caller vouches for that.
        Some(unsafe { slice::from_raw_parts_mut(image.bias.wrapping_add(edit.address) as _, len) })
    };
    for edit in edits {
        let window: &mut [u8] = window(edit).ok_or(Failure::Mismatch)?;
        // A page that is first touched by a write costs one fault, and otherwise two.
        // SAFETY: the window is not empty.
        let first = unsafe { AtomicU8::from_ptr(window.as_mut_ptr()) };
        let _ = first.compare_exchange(edit.original()[0], edit.original()[0], Relaxed, Relaxed);
        if window != edit.original() {
            return Err(Failure::Mismatch);
        }
    }

    let object = real(image, image.extent());
    let len = (edits.len() * STUB_BYTES).next_multiple_of(PAGE_BYTES);
    let stubs = if len <= arena.len() && is_near(&object, arena.start, len) {
        arena.start += len;
        arena.start - len
    } else {
        allocate_near(&object, len).ok_or(Failure::NoRoom)?
    };
    for (edit, stub) in edits.iter().zip((stubs..).step_by(STUB_BYTES)) {
        let window = window(edit).ok_or(Failure::Mismatch)?;
        // SAFETY: the stub's place is spare and writable.
        edit.place(window, unsafe { &mut *(stub as *mut _) }, loader_hook);
        if edit.is_trap() && !traps::add(window.as_ptr() as usize, stub) {
            return Err(Failure::TooManyTraps);
        }
    }
    Ok(stubs..stubs + len)
}

fn real(image: &Image, range: Range<usize>) -> Range<usize> {
    image.bias.wrapping_add(range.start)..image.bias.wrapping_add(range.end)
}

fn is_near(object: &Range<usize>, start: usize, len: usize) -> bool {
    object.end.max(start + len) - object.start.min(start) <= REACH_BYTES
}

/// Tries the kernel's choice, then ever further below the object, then above it. There it starts
/// from afar, to leave room for a heap that grows from the object's end.
fn allocate_near(object: &Range<usize>, len: usize) -> Option<usize> {
    let gaps = (PAGE_BYTES.ilog2()..=REACH_BYTES.ilog2()).map(|power| 1 << power);
    let below = gaps.clone().filter_map(|gap| object.start.checked_sub(gap + len));
    let above = gaps.rev().map(|gap| object.end + gap);
    let wishes = below.chain(above).filter(|&address| address >= LOWEST_ADDRESS);
    [0].into_iter().chain(wishes).find_map(|wish| {
        let start = pages::allocate(wish & !(PAGE_BYTES - 1), len).ok()?;
        if is_near(object, start, len) {
            return Some(start);
        }
        // SAFETY: it was just mapped.
        unsafe { pages::release(start..start + len) };
        None
    })
}

//! Carries out a plan: finds room for the stubs near the object, and rewrites its code.

#![allow(unsafe_code)]

use core::ops::Range;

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

/// Why an object could not be patched, as the end of a sentence.
pub type Failure = &'static [u8];

/// Whether the plan was made for the code that is there.
pub fn fits(image: &Image, edits: &[Edit]) -> bool {
    let matching = image.code().flat_map(|segment| {
        edits.iter().filter(move |edit| {
            let bytes = segment.bytes.get(edit.address.wrapping_sub(segment.start)..);
            bytes.is_some_and(|bytes| bytes.starts_with(edit.original()))
        })
    });
    matching.count() == edits.len()
}

/// Applies edits that [`fits`] the image. The stubs go at the front of `arena` if that is near
/// enough, and otherwise in a mapping of their own. Returns the pages that they take.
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
    let real = |range: Range<usize>| {
        image.bias.wrapping_add(range.start)..image.bias.wrapping_add(range.end)
    };
    let object = real(image.extent());
    let len = (edits.len() * STUB_BYTES).next_multiple_of(PAGE_BYTES);
    let stubs = if len <= arena.len() && is_near(&object, arena.start, len) {
        arena.start += len;
        arena.start - len
    } else {
        allocate_near(&object, len).ok_or(&b"there is no free memory near it"[..])?
    };

    let protect = |range, protection| {
        // SAFETY: nothing runs this code meanwhile; the caller's promise covers other threads.
        unsafe { pages::protect(range, protection) }
            .map_err(|_| &b"this system does not let a program change its own code"[..])
    };
    for segment in image.code() {
        let (range, flags) = (segment.range(), segment.flags);
        protect(real(range.clone()), WRITABLE)?;
        for (index, edit) in
            edits.iter().enumerate().filter(|(_, edit)| range.contains(&edit.address))
        {
            let (site, stub) = (image.bias.wrapping_add(edit.address), stubs + index * STUB_BYTES);
            // SAFETY: the edit's bytes lie in this segment, now writable, and the stub is spare.
            unsafe {
                let window = core::slice::from_raw_parts_mut(site as _, edit.original().len());
                edit.place(window, &mut *(stub as *mut _), loader_hook);
            }
            if edit.is_trap() && !traps::add(site, stub) {
                return Err(b"too many of its system calls have no room for a jump");
            }
        }
        protect(real(range), EXECUTABLE | if flags & PF_W != 0 { PROT_WRITE } else { 0 })?;
    }
    protect(stubs..stubs + len, EXECUTABLE)?;
    Ok(stubs..stubs + len)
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

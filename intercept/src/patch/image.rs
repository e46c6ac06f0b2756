//! One loaded ELF object. Its addresses are those it was linked at; `bias` turns them into real ones.

#![allow(unsafe_code)]

use core::ops::Range;

use linux_raw_sys::elf::{Elf_Phdr, PF_R, PF_X, PT_LOAD};
use linux_raw_sys::elf_uapi::PT_NOTE;

pub const PT_GNU_EH_FRAME: u32 = 0x6474_e550;

#[derive(Clone, Copy)]
pub struct Image<'a> {
    pub bias: usize,
    headers: &'a [Elf_Phdr],
}

/// The part of a readable segment that comes from the file.
#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub start: usize,
    pub bytes: &'a [u8],
    pub flags: u32,
}

impl Segment<'_> {
    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.bytes.len()
    }

    pub fn is_code(&self) -> bool {
        self.flags & PF_X != 0
    }
}

impl<'a> Image<'a> {
    /// # Safety
    /// The segments must be mapped at `bias` as the headers say, for as long as `'a` lasts.
    pub unsafe fn new(bias: usize, headers: &'a [Elf_Phdr]) -> Self {
        Self { bias, headers }
    }

    pub fn headers(&self, kind: u32) -> impl Iterator<Item = &'a Elf_Phdr> + use<'a> {
        self.headers.iter().filter(move |header| header.p_type == kind)
    }

    pub fn segments(&self) -> impl Iterator<Item = Segment<'a>> + use<'a> {
        let bias = self.bias;
        self.headers(PT_LOAD).filter(|header| header.p_flags & PF_R != 0).map(move |header| {
            let address = bias.wrapping_add(header.p_vaddr) as *const u8;
            // SAFETY: promised to `new`.
            let bytes = unsafe { core::slice::from_raw_parts(address, header.p_filesz) };
            Segment { start: header.p_vaddr, bytes, flags: header.p_flags }
        })
    }

    pub fn code(&self) -> impl Iterator<Item = Segment<'a>> + use<'a> {
        self.segments().filter(Segment::is_code)
    }

    /// From the lowest address of any segment to the highest.
    pub fn extent(&self) -> Range<usize> {
        let start = self.headers(PT_LOAD).map(|header| header.p_vaddr).min();
        let end = self.headers(PT_LOAD).map(|header| header.p_vaddr + header.p_memsz).max();
        start.unwrap_or(0)..end.unwrap_or(0)
    }

    /// The bytes from `address` to the end of its segment; none if it is in no segment.
    pub fn bytes_from(&self, address: usize) -> &'a [u8] {
        let segment = self.segments().find(|segment| segment.range().contains(&address));
        segment.map_or(&[], |segment| &segment.bytes[address - segment.start..])
    }

    pub fn array<const N: usize>(&self, address: usize) -> Option<[u8; N]> {
        self.bytes_from(address).first_chunk().copied()
    }

    /// The contents of the note with this owner (which ends in a NUL) and type.
    pub fn note(&self, owner: &[u8], kind: u32) -> Option<&'a [u8]> {
        self.headers(PT_NOTE).find_map(|header| {
            let alignment = header.p_align.max(4);
            let mut notes = self.bytes_from(header.p_vaddr).get(..header.p_filesz)?;
            loop {
                let word = |at: usize| Some(u32::from_ne_bytes(*notes.get(at..)?.first_chunk()?));
                let owner_end = 12 + word(0)? as usize;
                let start = owner_end.checked_next_multiple_of(alignment)?;
                let end = start + word(4)? as usize;
                if word(8)? == kind && notes.get(12..owner_end)?.starts_with(owner) {
                    return notes.get(start..end);
                }
                notes = notes.get(end.checked_next_multiple_of(alignment)?..)?;
            }
        })
    }
}

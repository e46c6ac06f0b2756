//! The write buffer, which programs fill and the server drains.
//!
//! A frame holds only the bytes that were written, with a bit for each. So a write never has to
//! read its block first, and blind writes to different bytes of a block do not conflict. A frame
//! belongs to one file, and only the holder of that file's lock changes it.

use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::file::OpenFile;
use crate::frames::{FileKey, Frame, Frames, Tag};
use crate::limits::PAGE_BYTES;
use crate::shared_bytes::Page;

pub(crate) type ByteMask = [AtomicU64; PAGE_BYTES / 64];

#[derive(Clone, Copy)]
pub struct Buffer<'a> {
    pub(crate) frames: Frames<'a>,
    /// For each frame, one more than the next frame of the same file; zero ends the list.
    pub(crate) next: &'a [AtomicU32],
    /// In the order of the pages, for the same reason.
    pub(crate) masks: &'a [ByteMask],
}

impl<'a> Buffer<'a> {
    #[inline]
    pub fn find(&self, tag: Tag) -> Option<Frame> {
        self.frames.find_in(self.frames.set_of(tag), tag)
    }

    /// The frame for a block of `file`, whose lock the caller holds. `None`: its set is full.
    #[inline]
    pub fn find_or_claim(&self, file: &OpenFile, tag: Tag) -> Option<Frame> {
        let set = self.frames.set_of(tag);
        if let Some(frame) = self.frames.find_in(set, tag) {
            return Some(frame);
        }
        let index = Frames::ways(set).find(|index| {
            self.frames.tags.get(*index).is_some_and(|held| {
                held.load(Relaxed) == 0 && held.compare_exchange(0, tag.0, AcqRel, Relaxed).is_ok()
            })
        })?;
        self.list(file, Frame(index))
    }

    #[inline]
    fn list(&self, file: &OpenFile, frame: Frame) -> Option<Frame> {
        self.next.get(frame.0)?.store(file.buffered.load(Relaxed), Relaxed);
        file.buffered.store(frame.0 as u32 + 1, Relaxed);
        file.buffered_count.store(file.buffered_count.load(Relaxed).wrapping_add(1), Relaxed);
        Some(frame)
    }

    #[inline]
    pub fn page(&self, frame: Frame) -> Option<&'a Page> {
        self.frames.page(frame)
    }

    #[inline]
    fn mask(&self, frame: Frame) -> Option<&'a ByteMask> {
        self.masks.get(self.frames.page_index(frame))
    }

    /// Records that `bytes` of the frame's page have been written.
    #[inline]
    pub fn mark_written(&self, frame: Frame, bytes: Range<usize>) {
        if let Some(mask) = self.mask(frame) {
            set_bits(mask, bytes);
        }
    }

    /// Splits `bytes` of a frame into runs that were and were not written.
    #[inline]
    pub fn runs(&self, frame: Frame, bytes: Range<usize>) -> Option<Runs<'a>> {
        Some(Runs { mask: self.mask(frame)?, rest: bytes })
    }
}

/// The server's side.
impl<'a> Buffer<'a> {
    pub fn tag(&self, frame: Frame) -> Option<Tag> {
        self.frames.tag(frame)
    }

    /// Makes a file's list anew from the tags, after its writer was killed.
    pub fn relist(&self, file: &OpenFile, key: FileKey) {
        file.buffered.store(0, Relaxed);
        file.buffered_count.store(0, Relaxed);
        for (frame, _) in self.frames.occupied().filter(|(_, tag)| tag.key() == key) {
            self.list(file, frame);
        }
    }

    /// Follows a file's list, which a program may have damaged: it may repeat or stray.
    pub fn frames_of(&self, file: &OpenFile) -> impl Iterator<Item = Frame> + use<'a> {
        let next = self.next;
        let frame = |link: &AtomicU32| (link.load(Relaxed) as usize).checked_sub(1).map(Frame);
        core::iter::successors(frame(&file.buffered), move |at| frame(next.get(at.0)?))
            .take(next.len())
    }

    /// The mask is cleared here and not by the next claimant, who might be killed first.
    pub fn release(&self, frame: Frame) {
        if let (Some(mask), Some(tag)) = (self.mask(frame), self.frames.tags.get(frame.0)) {
            mask.iter().for_each(|word| word.store(0, Relaxed));
            tag.store(0, Release);
        }
    }
}

#[inline]
fn set_bits(mask: &ByteMask, bits: Range<usize>) {
    let mut at = bits.start;
    while at < bits.end {
        let Some(word) = mask.get(at / 64) else { return };
        let count = (64 - at % 64).min(bits.end - at);
        word.store(word.load(Relaxed) | u64::MAX >> (64 - count) << (at % 64), Release);
        at += count;
    }
}

/// Yields each run of bytes, and whether it was written.
pub struct Runs<'a> {
    mask: &'a ByteMask,
    rest: Range<usize>,
}

impl Iterator for Runs<'_> {
    type Item = (Range<usize>, bool);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let start = self.rest.start;
        let written = self.mask.get(start / 64)?.load(Relaxed) >> (start % 64) & 1 != 0;
        let flip = if written { u64::MAX } else { 0 };
        // Past the first byte, so that a mask changing under us cannot stall the walk.
        let mut end = start + 1;
        while end < self.rest.end {
            let different = (self.mask.get(end / 64)?.load(Relaxed) ^ flip) >> (end % 64);
            if different != 0 {
                end += different.trailing_zeros() as usize;
                break;
            }
            end = (end | 63) + 1;
        }
        self.rest.start = end.min(self.rest.end);
        Some((start..self.rest.start, written))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_exactly_the_bytes_written() {
        let edges = [0, 1, 63, 64, 65, 127, 128, 1000, 4095, 4096];
        for (index, &start) in edges.iter().enumerate() {
            for &end in &edges[index + 1..] {
                let mask: ByteMask = core::array::from_fn(|_| AtomicU64::new(0));
                set_bits(&mask, start..end);
                let mut expected = vec![(0..start, false), (start..end, true), (end..4096, false)];
                expected.retain(|(run, _)| !run.is_empty());
                assert_eq!(Runs { mask: &mask, rest: 0..4096 }.collect::<Vec<_>>(), expected);
                assert_eq!(Runs { mask: &mask, rest: start..end }.count(), 1);
            }
        }
    }
}

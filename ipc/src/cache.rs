//! The block cache, which only the server writes.
//!
//! A reader marks the frame that it uses, copies, and then checks that nothing was evicted from
//! the set meanwhile. The server collects a frame's mark whenever it evicts it and at the end of
//! the transaction: the marks are the read set.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, fence};

use crate::frames::{Frame, Frames, Tag, WAYS};
use crate::shared_bytes::Page;

#[derive(Clone, Copy)]
pub struct Cache<'a> {
    pub(crate) frames: Frames<'a>,
    /// For each set, how often a frame has left it.
    pub(crate) evictions: &'a [AtomicU32],
    /// A bit for each frame. These live in the session, where programs can write.
    pub(crate) marks: &'a [AtomicU64],
}

/// A page that was found, and may be evicted at any moment.
pub struct Hit<'a> {
    pub page: &'a Page,
    evictions: &'a AtomicU32,
    evictions_before: u32,
}

impl Hit<'_> {
    /// Whether what has been copied from the page is good, and is in the read set.
    #[inline]
    pub fn is_still_valid(&self) -> bool {
        fence(Acquire);
        self.evictions.load(SeqCst) == self.evictions_before
    }
}

impl<'a> Cache<'a> {
    #[inline]
    pub fn read(&self, tag: Tag) -> Option<Hit<'a>> {
        let set = self.frames.set_of(tag);
        let evictions = self.evictions.get(set)?;
        let evictions_before = evictions.load(Acquire);
        let frame = self.frames.find_in(set, tag)?;
        let (marks, bit) = self.mark(frame)?;
        if marks.load(Relaxed) & bit == 0 {
            marks.fetch_or(bit, SeqCst);
        }
        Some(Hit { page: self.frames.page(frame)?, evictions, evictions_before })
    }

    #[inline]
    fn mark(&self, frame: Frame) -> Option<(&'a AtomicU64, u64)> {
        Some((self.marks.get(frame.0 / 64)?, 1 << (frame.0 % 64)))
    }
}

/// The server's side.
impl<'a> Cache<'a> {
    pub const WAYS: usize = WAYS;

    pub fn frame_count(&self) -> usize {
        self.frames.tags.len()
    }

    pub fn find(&self, tag: Tag) -> Option<Frame> {
        self.frames.find_in(self.frames.set_of(tag), tag)
    }

    pub fn tag(&self, frame: Frame) -> Option<Tag> {
        self.frames.tag(frame)
    }

    pub fn page(&self, frame: Frame) -> Option<&'a Page> {
        self.frames.page(frame)
    }

    pub fn occupied(&self) -> impl Iterator<Item = (Frame, Tag)> + use<'a> {
        self.frames.occupied()
    }

    /// The set that `tag` belongs to, and its frames.
    pub fn candidates(&self, tag: Tag) -> (usize, [Frame; WAYS]) {
        let set = self.frames.set_of(tag);
        (set, core::array::from_fn(|way| Frame(set * WAYS + way)))
    }

    /// Fills an empty frame.
    pub fn install(&self, frame: Frame, tag: Tag, bytes: &[u8]) -> Option<()> {
        self.frames.page(frame)?.write(0, bytes)?;
        self.frames.tags.get(frame.0)?.store(tag.0, Release);
        Some(())
    }

    /// Empties a frame, and says whether it was marked.
    pub fn evict(&self, frame: Frame) -> bool {
        if let (Some(tag), Some(evictions)) =
            (self.frames.tags.get(frame.0), self.evictions.get(frame.0 / WAYS))
        {
            tag.store(0, Relaxed);
            evictions.fetch_add(1, SeqCst);
        }
        self.take_mark(frame)
    }

    pub fn take_mark(&self, frame: Frame) -> bool {
        self.mark(frame).is_some_and(|(marks, bit)| {
            marks.load(SeqCst) & bit != 0 && marks.fetch_and(!bit, SeqCst) & bit != 0
        })
    }

    /// Clears every mark, calling `was_read` for each block that had one.
    pub fn take_marks(&self, mut was_read: impl FnMut(Tag)) {
        for (word, marks) in self.marks.iter().enumerate() {
            let mut bits = if marks.load(SeqCst) == 0 { 0 } else { marks.swap(0, SeqCst) };
            while bits != 0 {
                if let Some(tag) = self.tag(Frame(word * 64 + bits.trailing_zeros() as usize)) {
                    was_read(tag);
                }
                bits &= bits - 1;
            }
        }
    }
}

//! The block cache, which only the server writes.
//!
//! A reader marks the frame that it uses, copies, and then checks that nothing was evicted from
//! the set meanwhile. The server collects a frame's mark whenever it evicts it and at the end of
//! the transaction: the marks are the read set.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, fence};

use crate::frames::{Frame, Frames, Tag, WAYS};
use crate::marks::Marks;
use crate::shared_bytes::Page;

#[derive(Clone, Copy)]
pub struct Cache<'a> {
    pub(crate) frames: Frames<'a>,
    /// For each set, how often a frame has left it.
    pub(crate) evictions: &'a [AtomicU32],
    /// A bit for each frame. These live in the session, where programs can write.
    pub(crate) marks: Marks<'a>,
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
        self.marks.set(frame.0);
        Some(Hit { page: self.frames.page(frame)?, evictions, evictions_before })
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
        self.marks.take(frame.0)
    }

    /// Clears every mark, calling `was_read` for each block that had one.
    pub fn take_marks(&self, was_read: impl FnMut(Tag)) {
        self.marks.drain().filter_map(|frame| self.tag(Frame(frame))).for_each(was_read);
    }
}

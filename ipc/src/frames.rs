//! Where a file's block may be kept.
//!
//! Both the cache and the buffer are set-associative: a block can only be in one of a few
//! frames, so finding it is a short scan, and there is no allocator or chain to be left broken.

use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Acquire;

use crate::shared_bytes::Page;

pub const WAYS: usize = 16;
const BLOCK_BITS: u32 = 40;

/// The short name that the server gives a file while it has frames. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileKey(pub u32);

impl FileKey {
    pub const LIMIT: u32 = 1 << (64 - BLOCK_BITS);
}

/// Which block of which file a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub(crate) u64);

impl Tag {
    #[inline]
    pub fn new(key: FileKey, block: u64) -> Tag {
        Tag(u64::from(key.0) << BLOCK_BITS | block & ((1 << BLOCK_BITS) - 1))
    }

    pub fn key(self) -> FileKey {
        FileKey((self.0 >> BLOCK_BITS) as u32)
    }

    pub fn block(self) -> u64 {
        self.0 & ((1 << BLOCK_BITS) - 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame(pub usize);

#[derive(Clone, Copy)]
pub struct Frames<'a> {
    /// Zero marks an empty frame. A set's tags are adjacent.
    pub tags: &'a [AtomicU64],
    /// A way's pages are adjacent, so that a lightly used table touches little memory.
    pub pages: &'a [Page],
}

impl<'a> Frames<'a> {
    #[inline]
    fn set_count(&self) -> usize {
        (self.tags.len() / WAYS).max(1)
    }

    /// A run of blocks visits every set once before it repeats one, so a large file fills the
    /// table evenly. Each such lap starts somewhere else, so that no stride is unlucky.
    #[inline]
    pub fn set_of(&self, tag: Tag) -> usize {
        let sets = self.set_count() as u64;
        let lap = Tag::new(tag.key(), tag.block() / sets).0;
        let start = (lap ^ lap >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        ((start + tag.block()) % sets) as usize
    }

    #[inline]
    pub fn ways(set: usize) -> Range<usize> {
        set * WAYS..(set + 1) * WAYS
    }

    #[inline]
    pub fn find_in(&self, set: usize, tag: Tag) -> Option<Frame> {
        let way =
            self.tags.get(Self::ways(set))?.iter().position(|held| held.load(Acquire) == tag.0)?;
        Some(Frame(set * WAYS + way))
    }

    pub fn tag(&self, frame: Frame) -> Option<Tag> {
        Some(Tag(self.tags.get(frame.0)?.load(Acquire))).filter(|tag| tag.0 != 0)
    }

    #[inline]
    pub fn page_index(&self, frame: Frame) -> usize {
        frame.0 % WAYS * self.set_count() + frame.0 / WAYS
    }

    #[inline]
    pub fn page(&self, frame: Frame) -> Option<&'a Page> {
        self.pages.get(self.page_index(frame))
    }

    pub fn occupied(self) -> impl Iterator<Item = (Frame, Tag)> + use<'a> {
        (0..self.tags.len()).filter_map(move |index| Some((Frame(index), self.tag(Frame(index))?)))
    }
}

//! Where everything is in the two regions. All zeros is a valid, empty state of both.
#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::LAYOUT_VERSION;
use crate::buffer::{Buffer, ByteMask};
use crate::cache::Cache;
use crate::description::{Description, DescriptionId};
use crate::file::{FileId, OpenFile};
use crate::frames::{Frames, WAYS};
use crate::limits::{MAX_DESCRIPTIONS, MAX_FILE_BYTES, MAX_PROCESSES, PAGE_BYTES, RING_SLOTS};
use crate::marks::Marks;
use crate::message::Message;
use crate::names::Names;
use crate::process::{Process, ProcessTables};
use crate::ring::Ring;
use crate::shared_bytes::Page;
use crate::spin::Cores;
use crate::status::Status;

/// Where the session stands. It changes at every boundary of a transaction, so whoever finds the
/// same phase before and after a read has read from one transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Phase(u32);

impl Phase {
    const OPEN: u32 = 1;
    const IN_TRANSACTION: u32 = 2;
    const STEP: u32 = 4;

    /// Once the attempt is over or has failed, every call on the mount is an error.
    #[inline]
    pub fn is_open(self) -> bool {
        self.0 & Phase::OPEN != 0
    }

    /// Whether a transaction is open to all processes. If not, each call needs one of its own.
    #[inline]
    pub fn is_in_transaction(self) -> bool {
        self.0 & Phase::IN_TRANSACTION != 0
    }
}

#[repr(C, align(64))]
pub struct Header {
    version: AtomicU32,
    phase: AtomicU32,
    /// False when there is only one core to run on.
    pub may_spin: AtomicBool,
    pub cores: Cores,
    /// A process that gets a record at or above this asks the server to sweep for dead ones.
    pub sweep_at: AtomicU32,
    /// No process record at or above this has been claimed.
    pub process_limit: AtomicU32,
    /// Counts copies and moves of descriptors and mappings. A scan that overlapped one may have
    /// missed it.
    pub copies: AtomicU32,
    /// Changes, with a futex wake, when a file lock is released that somebody waits for.
    pub lock_releases: AtomicU32,
    /// Set when a window may have been unmapped.
    pub has_unmapped: AtomicBool,
    /// Counts the calls by which stores through a mapping must show in its file's times.
    pub mapping_syncs: AtomicU32,
    /// The programs out of the preload's reach that have been warned of, by a hash.
    pub warned_of: [AtomicU64; 32],
    /// The volume's quota in bytes or zero, the bytes that it uses, and its inodes.
    pub space: [AtomicU64; 3],
}

impl Header {
    pub fn open(&self) {
        self.version.store(LAYOUT_VERSION, Relaxed);
        self.phase.store(Phase::OPEN, Release);
    }

    pub fn close(&self) {
        self.phase.store(0, SeqCst);
    }

    pub fn version(&self) -> u32 {
        self.version.load(Acquire)
    }

    #[inline]
    pub fn phase(&self) -> Phase {
        Phase(self.phase.load(SeqCst))
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.phase().is_open()
    }

    /// Starts a new phase, unless the session is closed.
    pub fn set_in_transaction(&self, is_in: bool) {
        let bit = if is_in { Phase::IN_TRANSACTION } else { 0 };
        let next = |old: u32| {
            Phase(old)
                .is_open()
                .then_some(old.wrapping_add(Phase::STEP) & !Phase::IN_TRANSACTION | bit)
        };
        let _ = self.phase.fetch_update(SeqCst, SeqCst, next);
    }
}

/// The part of the session whose size is fixed. Pages cost nothing until they are touched.
#[repr(C)]
pub struct Session {
    pub header: Header,
    pub ring: Ring<RING_SLOTS>,
    used_files: [AtomicU64; (MAX_DESCRIPTIONS + 1) / 64],
    pub processes: [Process; MAX_PROCESSES],
    descriptions: [Description; MAX_DESCRIPTIONS + 1],
    files: [OpenFile; MAX_DESCRIPTIONS + 1],
    pub names: Names,
    pub messages: [Message; RING_SLOTS],
    pub tables: [ProcessTables; MAX_PROCESSES],
}

impl Session {
    #[inline]
    pub fn description(&self, id: DescriptionId) -> &Description {
        &self.descriptions[usize::from(id.get())]
    }

    #[inline]
    pub fn file(&self, id: FileId) -> &OpenFile {
        &self.files[usize::from(id.get())]
    }

    #[inline]
    pub fn process(&self, index: usize) -> Option<(&Process, &ProcessTables)> {
        Some((self.processes.get(index)?, self.tables.get(index)?))
    }

    /// The open files that programs have used in this transaction, by their ids up to `highest`.
    /// Its end need only look at these.
    #[inline]
    pub fn used_files(&self, highest: u16) -> Marks<'_> {
        Marks(&self.used_files[..=usize::from(highest) / 64])
    }

    #[inline]
    pub fn note_use(&self, id: FileId) {
        self.used_files(u16::MAX).set(id.get().into());
    }

    /// What `fstat` reports. `None`: the server must be asked.
    #[inline]
    pub fn published_status(&self, id: FileId) -> Option<Status> {
        self.note_use(id);
        self.file(id).status()
    }

    /// Where, far out in the session's memfd, programs map this file.
    pub fn window_of(id: FileId) -> u64 {
        u64::from(id.get()) * MAX_FILE_BYTES
    }
}

/// The sizes that depend on `--cache-size`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Geometry {
    pub cache_sets: u32,
    pub buffer_sets: u32,
}

/// Lays arrays out one after another, each starting on a page.
struct Placer(usize);

impl Placer {
    fn array<T>(&mut self, len: usize) -> *const [T] {
        let start = self.0.next_multiple_of(PAGE_BYTES);
        self.0 = start + len * size_of::<T>();
        core::ptr::slice_from_raw_parts(start as *const T, len)
    }
}

struct CacheParts {
    tags: *const [AtomicU64],
    evictions: *const [AtomicU32],
    pages: *const [Page],
    end: usize,
}

struct SessionParts {
    marks: *const [AtomicU64],
    tags: *const [AtomicU64],
    next: *const [AtomicU32],
    masks: *const [ByteMask],
    pages: *const [Page],
    end: usize,
}

impl Geometry {
    /// Gives a quarter of `total_bytes` to the write buffer and the rest to the cache.
    pub fn for_total_bytes(total_bytes: u64) -> Geometry {
        let sets =
            |bytes: u64, frame_bytes: usize| (bytes / (frame_bytes * WAYS) as u64).max(1) as u32;
        Geometry {
            cache_sets: sets(total_bytes - total_bytes / 4, PAGE_BYTES + 9),
            buffer_sets: sets(total_bytes / 4, PAGE_BYTES + size_of::<ByteMask>() + 12),
        }
    }

    pub fn cache_region_bytes(&self) -> usize {
        self.cache_parts(0).end
    }

    pub fn session_region_bytes(&self) -> usize {
        self.session_parts(0).end
    }

    fn cache_parts(&self, base: usize) -> CacheParts {
        let (mut at, sets) = (Placer(base), self.cache_sets as usize);
        CacheParts {
            tags: at.array(sets * WAYS),
            evictions: at.array(sets),
            pages: at.array(sets * WAYS),
            end: at.0,
        }
    }

    fn session_parts(&self, base: usize) -> SessionParts {
        let (mut at, frames) =
            (Placer(base + size_of::<Session>()), self.buffer_sets as usize * WAYS);
        SessionParts {
            marks: at.array((self.cache_sets as usize * WAYS).div_ceil(64)),
            tags: at.array(frames),
            next: at.array(frames),
            masks: at.array(frames),
            pages: at.array(frames),
            end: at.0,
        }
    }
}

/// Both regions, as one process has mapped them.
#[derive(Clone, Copy)]
pub struct Shared<'a> {
    pub session: &'a Session,
    pub cache: Cache<'a>,
    pub buffer: Buffer<'a>,
}

impl<'a> Shared<'a> {
    /// # Safety
    ///
    /// The addresses must be those of mappings of the sizes that `geometry` gives, which stay
    /// mapped for `'a`.
    pub unsafe fn at(session: usize, cache: usize, geometry: Geometry) -> Shared<'a> {
        let (clean, dirty) = (geometry.cache_parts(cache), geometry.session_parts(session));
        // SAFETY: every array is page-aligned and inside its mapping. All are made of atomics
        // and shared bytes, which any bit pattern and any concurrent change leave valid.
        unsafe {
            Shared {
                session: &*(session as *const Session),
                cache: Cache {
                    frames: Frames { tags: &*clean.tags, pages: &*clean.pages },
                    evictions: &*clean.evictions,
                    marks: Marks(&*dirty.marks),
                },
                buffer: Buffer {
                    frames: Frames { tags: &*dirty.tags, pages: &*dirty.pages },
                    next: &*dirty.next,
                    masks: &*dirty.masks,
                },
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_and_the_buffer_fit_the_size_asked_for() {
        for total in [1 << 20, 64 << 20, 10 << 30] {
            let geometry = Geometry::for_total_bytes(total);
            let used = geometry.cache_region_bytes() + geometry.session_region_bytes()
                - size_of::<Session>();
            let rounding = 8 * PAGE_BYTES as u64;
            assert!(
                (total * 8 / 10..=total + rounding).contains(&(used as u64)),
                "{used} of {total}"
            );
        }
    }
}

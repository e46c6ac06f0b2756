//! The state of an open regular file that lets programs read and write it by themselves.
//!
//! A file's content is three layers: bytes in the [`Buffer`](crate::Buffer), over pages in the
//! [`Cache`](crate::Cache), over whatever the server must be asked for. Programs also note here
//! what they learn of the file's size; the server turns that into length predicates.

use core::num::NonZeroU16;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use crate::description::DescriptionId;
use crate::frames::FileKey;
use crate::limits::PAGE_BYTES;
use crate::lock_log::LockLog;
use crate::names::rewrite;
use crate::seqlock::SeqLock;
use crate::status::{Status, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(NonZeroU16);

impl FileId {
    #[inline]
    pub fn new(number: u16) -> Option<FileId> {
        NonZeroU16::new(number).map(FileId)
    }

    #[inline]
    pub fn get(self) -> u16 {
        self.0.get()
    }
}

#[repr(C, align(64))]
pub struct OpenFile {
    /// Held to change the size, the content or any field down to `modified_ns`.
    pub lock: SeqLock,
    pub size: AtomicU64,
    /// From here on, whatever is not in the buffer is zero, whatever others commit.
    pub zero_from: AtomicU64,
    key: AtomicU32,
    /// All reads and writes must go to the server.
    pub server_only: AtomicBool,
    /// The first block is a SQLite header, so the server must know who reads it.
    pub guards_header: AtomicBool,
    /// An `O_APPEND` write is in the buffer or was earlier in the transaction.
    pub appended: AtomicBool,
    /// The file's frames in the buffer, as a list.
    pub buffered: AtomicU32,
    pub buffered_count: AtomicU32,
    /// The end of the furthest write made without `O_APPEND`.
    pub placed_end: AtomicU64,
    /// When the last buffered write was made, or zero.
    pub modified_ns: AtomicU64,

    /// The end of the furthest bytes read.
    pub read_end: AtomicU64,
    /// The lowest offset at which a read found nothing.
    pub eof_at: AtomicU64,
    pub size_observed: AtomicBool,

    /// Held by the server alone, to change `status`.
    status_lock: SeqLock,
    status: [AtomicU64; Status::WORDS],

    /// For each access mode, a description that may be parked.
    spares: [AtomicU16; 4],
    /// Whether it has been locked, so that closing it may release something.
    pub has_locks: AtomicBool,
    pub lock_log: LockLog,
}

impl OpenFile {
    #[inline]
    pub fn key(&self) -> FileKey {
        FileKey(self.key.load(Relaxed))
    }

    pub fn set_key(&self, key: FileKey) {
        self.key.store(key.0, Release);
    }

    // Each of these looks before it stores, so that repeated reads keep the cache line shared.

    #[inline]
    pub fn note_read_up_to(&self, end: u64) {
        if self.read_end.load(Relaxed) < end {
            self.read_end.fetch_max(end, SeqCst);
        }
    }

    #[inline]
    pub fn note_eof(&self, offset: u64) {
        if self.eof_at.load(Relaxed) > offset {
            self.eof_at.fetch_min(offset, SeqCst);
        }
    }

    #[inline]
    pub fn note_size_observed(&self) {
        if !self.size_observed.load(Relaxed) {
            self.size_observed.store(true, SeqCst);
        }
    }

    #[inline]
    pub fn spare(&self, flags: u32) -> Option<DescriptionId> {
        DescriptionId::new(self.spares[flags as usize % 4].load(Relaxed))
    }

    #[inline]
    pub fn set_spare(&self, flags: u32, id: DescriptionId) {
        if self.spare(flags) != Some(id) {
            self.spares[flags as usize % 4].store(id.get(), Relaxed);
        }
    }

    pub fn publish_status(&self, status: &Status) {
        rewrite(&self.status_lock, || {
            self.status
                .iter()
                .zip(status.to_words())
                .for_each(|(shared, word)| shared.store(word, Relaxed))
        });
    }

    /// What `fstat` reports, or `None` if the server must be asked.
    #[inline]
    pub(crate) fn status(&self) -> Option<Status> {
        let stamps = (self.lock.begin_read()?, self.status_lock.begin_read()?);
        if self.server_only.load(Relaxed) {
            return None;
        }
        self.note_size_observed();
        let mut status = Status::from_words(self.status.each_ref().map(|word| word.load(Relaxed)));
        self.add_buffered_writes(&mut status);
        (self.lock.unchanged_since(stamps.0) && self.status_lock.unchanged_since(stamps.1))
            .then_some(status)
    }

    /// Updates `status` with the writes that the server has not seen yet.
    #[inline]
    pub fn add_buffered_writes(&self, status: &mut Status) {
        let modified_ns = self.modified_ns.load(Acquire);
        if modified_ns != 0 {
            let page = PAGE_BYTES as u64;
            let buffered_bytes = u64::from(self.buffered_count.load(Relaxed)) * page;
            status.size = self.size.load(Relaxed);
            status.data_bytes = status.data_bytes.saturating_add(buffered_bytes).min(status.size);
            status.mtime = Timestamp::from_nanos(modified_ns);
            status.ctime = status.ctime.max(status.mtime);
        }
    }
}

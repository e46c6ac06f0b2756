//! Keeping the block cache.
//!
//! A cached page shows its block as the transaction sees it, apart from the write buffer. So a
//! page is replaced when the transaction changes its block, and evicted if that change is undone.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use faasfs_ipc::limits::PAGE_BYTES;
use faasfs_ipc::{Cache, FileKey, Frame, Tag};
use faasfs_proto::Ino;
use faasfs_proto::limits::BLOCK_BYTES;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::{Fs, sqlite};

const DEFERRED_FILES: usize = 4096;

const _: () = assert!(BLOCK_BYTES == PAGE_BYTES as u64);
const _: () = assert!(faasfs_proto::limits::MAX_FILE_BYTES == faasfs_ipc::limits::MAX_FILE_BYTES);

struct Resident {
    ino: Ino,
    frames: usize,
    is_open: bool,
}

/// The files that have a key: those that are open or have pages cached.
#[derive(Default)]
pub struct Residents {
    keys: FxHashMap<Ino, FileKey>,
    by_key: FxHashMap<FileKey, Resident>,
    /// Used first, so that scratch files keep to the same frames.
    free_keys: Vec<FileKey>,
    /// Other keys are handed out in turn.
    last_key: u32,
    /// For each set, the way that eviction looks at next.
    hands: Vec<u8>,
    /// Under the lazy policy, the blocks of each file that were cached until others changed them.
    pub deferred: FxHashMap<Ino, RangeSet<u64>>,
}

impl Residents {
    pub fn key(&self, ino: Ino) -> Option<FileKey> {
        self.keys.get(&ino).copied()
    }

    fn admit(&mut self, ino: Ino) -> (FileKey, &mut Resident) {
        let key = self.key(ino).unwrap_or_else(|| self.give_key(ino));
        (key, self.by_key.entry(key).or_insert(Resident { ino, frames: 0, is_open: false }))
    }

    fn give_key(&mut self, ino: Ino) -> FileKey {
        let key = self.free_keys.pop().unwrap_or_else(|| self.next_unused_key());
        self.keys.insert(ino, key);
        key
    }

    /// There is one, since the largest cache has fewer frames than there are keys.
    fn next_unused_key(&mut self) -> FileKey {
        loop {
            self.last_key = self.last_key % (FileKey::LIMIT - 1) + 1;
            if !self.by_key.contains_key(&FileKey(self.last_key)) {
                return FileKey(self.last_key);
            }
        }
    }

    pub fn pin(&mut self, ino: Ino) -> FileKey {
        let (key, resident) = self.admit(ino);
        resident.is_open = true;
        key
    }

    pub fn unpin(&mut self, ino: Ino) {
        if let Some(key) = self.key(ino) {
            self.update(key, |resident| resident.is_open = false);
        }
    }

    fn update(&mut self, key: FileKey, change: impl FnOnce(&mut Resident)) {
        let Some(resident) = self.by_key.get_mut(&key) else { return };
        change(resident);
        if resident.frames == 0 && !resident.is_open {
            self.keys.remove(&resident.ino);
            self.by_key.remove(&key);
            self.free_keys.push(key);
        }
    }

    fn frames(&self, key: FileKey) -> usize {
        self.by_key.get(&key).map_or(0, |resident| resident.frames)
    }
}

impl Fs<'_> {
    pub(super) fn cached_frame(&self, ino: Ino, block: u64) -> Option<Frame> {
        self.shared.cache.find(Tag::new(self.residents.key(ino)?, block))
    }

    /// Caches the blocks in `bytes`, which start at `first_block` and are padded with zeros.
    pub(super) fn install(&mut self, ino: Ino, first_block: u64, bytes: &[u8]) {
        if first_block == 0 {
            self.guard_header(ino, bytes);
        }
        for (block, bytes) in (first_block..).zip(bytes.chunks(PAGE_BYTES)) {
            if self.cached_frame(ino, block).is_some() {
                continue;
            }
            // Counted first, so that making room cannot take the key away.
            let (key, resident) = self.residents.admit(ino);
            resident.frames += 1;
            let tag = Tag::new(key, block);
            let frame = self.make_room(tag);
            if bytes.len() == PAGE_BYTES {
                self.shared.cache.install(frame, tag, bytes);
            } else {
                let mut padded = [0; PAGE_BYTES];
                padded[..bytes.len()].copy_from_slice(bytes);
                self.shared.cache.install(frame, tag, &padded);
            }
        }
    }

    /// Before programs can see a first block that starts with `bytes`.
    pub(super) fn guard_header(&self, ino: Ino, bytes: &[u8]) {
        if let Some(id) = self.handles.file_of(ino).filter(|_| bytes.starts_with(sqlite::MAGIC)) {
            self.shared.session.file(id).guards_header.store(true, SeqCst);
        }
    }

    /// Shows `bytes` at `offset` in the cache, for a file that was `size` long. Pages that are not
    /// cached yet are only added for an instance that may read them in a later transaction, and
    /// not once the file has outgrown the cache.
    pub(super) fn write_through(&mut self, ino: Ino, offset: u64, bytes: &[u8], size: u64) {
        let end = offset + bytes.len() as u64;
        let adds_pages = self.behaviour.autocommit
            && (end <= size || end / BLOCK_BYTES < self.shared.cache.frame_count() as u64);
        for block in offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES) {
            let start = block * BLOCK_BYTES;
            let part = offset.max(start)..end.min(start + BLOCK_BYTES);
            let cached = self.cached_frame(ino, block);
            let hides_the_rest = (part.start == start || size <= start)
                && (part.end == start + BLOCK_BYTES || size <= part.end);
            if cached.is_none() && !(hides_the_rest && adds_pages) {
                continue;
            }
            let mut page = [0; PAGE_BYTES];
            if let Some(frame) = cached {
                self.shared.cache.page(frame).map(|old| old.read(0, &mut page));
                self.evict_frame(frame);
            }
            page[(part.start - start) as usize..(part.end - start) as usize].copy_from_slice(
                &bytes[(part.start - offset) as usize..(part.end - offset) as usize],
            );
            self.install(ino, block, &page);
        }
    }

    /// Caches the small files that came with their inodes.
    pub(super) fn take_arrivals(&mut self) {
        for (ino, content) in std::mem::take(&mut self.tree.snapshot.arrived) {
            if self.tree.changed(ino).is_none() {
                self.install(ino, 0, &content);
            }
        }
    }

    /// The clock algorithm, with the read marks as its reference bits.
    fn make_room(&mut self, tag: Tag) -> Frame {
        let cache = self.shared.cache;
        let (set, frames) = cache.candidates(tag);
        if let Some(empty) = frames.into_iter().find(|frame| cache.tag(*frame).is_none()) {
            return empty;
        }
        self.residents.hands.resize(cache.frame_count() / Cache::WAYS, 0);
        let mut way = usize::from(self.residents.hands[set]);
        for _ in 0..Cache::WAYS {
            match cache.tag(frames[way]).filter(|_| cache.take_mark(frames[way])) {
                Some(tag) => self.note_block_read(tag),
                None => break,
            }
            way = (way + 1) % Cache::WAYS;
        }
        self.residents.hands[set] = ((way + 1) % Cache::WAYS) as u8;
        // A key picks the set. If the next file got the victim's, all would crowd into this one.
        let free_keys = self.residents.free_keys.len();
        self.evict_frame(frames[way]);
        self.residents.free_keys.truncate(free_keys);
        frames[way]
    }

    fn evict_frame(&mut self, frame: Frame) {
        let Some(tag) = self.shared.cache.tag(frame) else { return };
        if self.shared.cache.evict(frame) {
            self.note_block_read(tag);
        }
        self.residents.update(tag.key(), |resident| resident.frames -= 1);
    }

    /// The frames that hold any of `bytes`, and their blocks.
    fn frames_in(&self, ino: Ino, bytes: Range<u64>) -> Vec<(Frame, u64)> {
        let Some(key) = self.residents.key(ino).filter(|_| !bytes.is_empty()) else {
            return Vec::new();
        };
        let (cache, most) = (self.shared.cache, self.residents.frames(key));
        let blocks = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
        // Looking a block up costs about as much as scanning a set.
        let probed =
            blocks.start..blocks.end.min(blocks.start + (cache.frame_count() / Cache::WAYS) as u64);
        let unprobed = probed.end..blocks.end;
        let scanned = (!unprobed.is_empty()).then(|| cache.occupied()).into_iter().flatten();
        let scanned =
            scanned.filter(|(_, tag)| tag.key() == key && unprobed.contains(&tag.block()));
        let found = probed.filter_map(|block| Some((cache.find(Tag::new(key, block))?, block)));
        found.chain(scanned.map(|(frame, tag)| (frame, tag.block()))).take(most).collect()
    }

    /// Evicts every page that holds any of `bytes`.
    pub(super) fn evict(&mut self, ino: Ino, bytes: Range<u64>) {
        self.frames_in(ino, bytes).into_iter().for_each(|(frame, _)| self.evict_frame(frame));
    }

    /// Remembers which of these pages are cached, before they are evicted.
    pub(super) fn defer(&mut self, ino: Ino, bytes: Range<u64>) {
        if self.residents.deferred.len() > DEFERRED_FILES {
            self.residents.deferred.clear();
        }
        for (_, block) in self.frames_in(ino, bytes) {
            self.residents.deferred.entry(ino).or_default().insert(block..block + 1);
        }
    }

    pub(super) fn evict_everything(&mut self) {
        if !self.residents.by_key.is_empty() {
            self.shared.cache.occupied().for_each(|(frame, _)| self.evict_frame(frame));
        }
    }

    /// Moves the marks that programs have left on cached pages into the read set.
    pub(super) fn note_cache_reads(&mut self) {
        let cache = self.shared.cache;
        cache.take_marks(|tag| self.note_block_read(tag));
    }

    fn note_block_read(&mut self, tag: Tag) {
        if let Some(resident) = self.residents.by_key.get(&tag.key()) {
            let start = tag.block() * BLOCK_BYTES;
            self.tree.snapshot.tally.blocks_read += 1;
            self.tree.observe_bytes(resident.ino, start..start + BLOCK_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_start_over_without_zero_or_one_that_is_taken() {
        let mut residents = Residents::default();
        assert_eq!(residents.pin(Ino(10)), FileKey(1));
        residents.last_key = FileKey::LIMIT - 2;
        assert_eq!(residents.pin(Ino(11)), FileKey(FileKey::LIMIT - 1));
        assert_eq!(residents.pin(Ino(12)), FileKey(2));
    }
}

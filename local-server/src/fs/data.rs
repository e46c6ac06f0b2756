//! A file's bytes: the reads and writes that programs cannot serve alone, sizes and holes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::Target;
use faasfs_ipc::limits::{PAGE_BYTES, PAYLOAD_BYTES};
use faasfs_proto::limits::{BLOCK_BYTES, MAX_FILE_BYTES, MAX_READ_BYTES};
use faasfs_proto::wire::Time;
use faasfs_proto::{FileKind, Ino};
use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
use nix::errno::Errno;
use rangemap::RangeSet;

use super::Fs;
use super::caller::{Caller, Capability, WRITE};
use crate::error::{CallResult, Error, require};
use crate::tree::Layer;

const FIRST_READAHEAD_BLOCKS: u64 = 16;
const MAX_READ_BLOCKS: u64 = MAX_READ_BYTES / BLOCK_BYTES;

/// Fetches more each time that a miss comes right after the last fetch.
#[derive(Default)]
pub struct Readahead {
    next_block: u64,
    blocks: u64,
}

impl Fs<'_> {
    pub(super) fn read(
        &mut self,
        target: &Target,
        offset: u64,
        len: usize,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let (ino, _) = self.file_behind(target)?;
        self.with_file(ino, |fs| {
            let size = fs.tree.peek(ino)?.size;
            let wanted_end = offset.saturating_add(len.min(PAYLOAD_BYTES) as u64);
            let range = offset..wanted_end.min(size).max(offset);
            let read_end = if range.is_empty() { 0 } else { range.end };
            fs.tree.observe_extent(ino, read_end, (range.end < wanted_end).then_some(range.end))?;
            fs.tree.observe_bytes(ino, range.clone());
            reply.resize((range.end - range.start) as usize, 0);
            fs.view(ino, offset, reply)?;
            fs.read_mapped(ino, offset, reply)
        })
    }

    /// Copies out the transaction's bytes, leaving aside the buffer and mappings. Records no read.
    pub(super) fn view(
        &mut self,
        ino: Ino,
        mut offset: u64,
        mut into: &mut [u8],
    ) -> CallResult<()> {
        while !into.is_empty() {
            let (block, within) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
            let copied =
                match self.cached_frame(ino, block).and_then(|frame| self.shared.cache.page(frame))
                {
                    Some(page) => {
                        let len = into.len().min(PAGE_BYTES - within);
                        page.read(within, &mut into[..len]).ok_or(Error::DamagedMemory)?;
                        len
                    }
                    None => {
                        let needed = (within + into.len()).div_ceil(PAGE_BYTES) as u64;
                        let loaded = self.load(ino, block, needed)?;
                        let len = into.len().min(loaded.len() - within);
                        into[..len].copy_from_slice(&loaded[within..within + len]);
                        len
                    }
                };
            offset += copied as u64;
            into = &mut into[copied..];
        }
        Ok(())
    }

    /// Caches and returns a run of uncached blocks that starts at `first`.
    fn load(&mut self, ino: Ino, first: u64, needed: u64) -> CallResult<Vec<u8>> {
        let file_blocks = self.tree.peek(ino)?.size.div_ceil(BLOCK_BYTES);
        let readahead = &self.handles.opened.get(&ino).ok_or(Errno::EBADF)?.readahead;
        let ahead = if readahead.next_block == first { readahead.blocks * 4 } else { 0 };
        // More than a part of the cache would push itself out before it is read.
        let most = MAX_READ_BLOCKS.min(self.shared.cache.frame_count() as u64 / 4);
        let blocks = ahead.max(FIRST_READAHEAD_BLOCKS).max(needed).min(most);
        let limit = (first + blocks).min(file_blocks).max(first + 1);
        let end = (first + 1..limit)
            .find(|block| self.cached_frame(ino, *block).is_some())
            .unwrap_or(limit);
        self.handles.opened.entry(ino).or_default().readahead =
            Readahead { next_block: end, blocks };

        let start = first * BLOCK_BYTES;
        let mut bytes = vec![0; (end - first) as usize * PAGE_BYTES];
        let stored_end = self.tree.stored_size(ino)?.min(end * BLOCK_BYTES);
        let stored = self.tree.stored_parts(ino, start..stored_end.max(start));
        if let Some((lowest, highest)) = stored.first().zip(stored.last()) {
            for extent in self.tree.snapshot.read(ino, lowest.start..highest.end)? {
                let at = (extent.offset - start) as usize;
                bytes[at..at + extent.data.len()].copy_from_slice(&extent.data);
            }
        }
        self.tree.overlay(ino, start, &mut bytes)?;
        self.install(ino, first, &bytes);
        Ok(bytes)
    }

    /// A write that found the buffer full, or that may not use it.
    pub(super) fn write(
        &mut self,
        caller: &Caller,
        target: &Target,
        offset: u64,
        bytes: &[u8],
    ) -> CallResult<()> {
        let (ino, id) = self.file_behind(target)?;
        let file = self.shared.session.file(id);
        require(
            self.handle(target)?.is_writable() && file.lock.holder() == Some(caller.token),
            Errno::EBADF,
        )?;
        require(offset.saturating_add(bytes.len() as u64) <= MAX_FILE_BYTES, Errno::EFBIG)?;
        let buffer_is_full = !file.server_only.load(Relaxed);
        self.with_locked_file(ino, id, |fs| {
            fs.note_placement(ino, file)?;
            let size = fs.tree.peek(ino)?.size;
            fs.zero_mapped(ino, size..offset)?;
            fs.store(ino, offset, bytes)?;
            fs.write_mapped(ino, offset, bytes)?;
            fs.note_modification(caller, ino)
        })?;
        if buffer_is_full { self.drain_buffer() } else { Ok(()) }
    }

    /// Puts bytes in the write set.
    pub(super) fn store(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> CallResult<()> {
        self.evict(ino, offset..offset + bytes.len() as u64);
        self.tree.write(ino, offset, bytes)
    }

    fn note_modification(&mut self, caller: &Caller, ino: Ino) -> CallResult<()> {
        let mode = caller.mode_without_privileges(&*self.tree.inode(ino)?);
        let changed = self.tree.edit(ino)?;
        if !caller.has(Capability::Fsetid) {
            changed.set_permissions(mode);
        }
        changed.touch_content(Time::now());
        Ok(())
    }

    pub(super) fn truncate(
        &mut self,
        caller: &Caller,
        target: &Target,
        size: u64,
        by_descriptor: bool,
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        require(by_descriptor || !inode.is(FileKind::Directory), Errno::EISDIR)?;
        require(inode.is(FileKind::Regular), Errno::EINVAL)?;
        if by_descriptor {
            require(self.handle(target)?.is_writable(), Errno::EINVAL)?;
        } else {
            caller.check(&inode, WRITE)?;
        }
        require(size <= MAX_FILE_BYTES, Errno::EFBIG)?;
        self.with_file(ino, |fs| fs.resize(caller, ino, size))
    }

    pub(super) fn resize(&mut self, caller: &Caller, ino: Ino, size: u64) -> CallResult<()> {
        let old_size = self.tree.peek(ino)?.size;
        // To the end of the last block: a read of that block stops counting past the new size.
        self.evict(ino, size..old_size.next_multiple_of(BLOCK_BYTES));
        self.tree.truncate(ino, size)?;
        self.zero_mapped(ino, size.min(old_size)..MAX_FILE_BYTES)?;
        self.note_modification(caller, ino)
    }

    /// Space cannot be reserved ahead of a commit, so allocating only sets the size.
    pub(super) fn allocate(
        &mut self,
        caller: &Caller,
        target: &Target,
        mode: i32,
        offset: u64,
        len: u64,
    ) -> CallResult<()> {
        let keeps_size = mode & FALLOC_FL_KEEP_SIZE != 0;
        let zeroes = match mode & !FALLOC_FL_KEEP_SIZE {
            0 => false,
            FALLOC_FL_ZERO_RANGE => true,
            FALLOC_FL_PUNCH_HOLE if keeps_size => true,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        require(self.handle(target)?.is_writable(), Errno::EBADF)?;
        let (ino, _) = self.file_behind(target)?;
        let end =
            offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES).ok_or(Errno::EFBIG)?;
        require(len > 0, Errno::EINVAL)?;
        self.with_file(ino, |fs| {
            if zeroes {
                fs.evict(ino, offset..end);
                fs.tree.punch(ino, offset..end)?;
                fs.zero_mapped(ino, offset..end)?;
            }
            if !keeps_size {
                fs.tree.observe_size(ino)?;
                if end > fs.tree.peek(ino)?.size {
                    fs.resize(caller, ino, end)?;
                }
            }
            fs.note_modification(caller, ino)
        })
    }

    /// `SEEK_DATA` and `SEEK_HOLE`. Data is reported in whole blocks, as on a disk.
    pub(super) fn seek(&mut self, target: &Target, offset: u64, to_hole: bool) -> CallResult<u64> {
        let (ino, _) = self.file_behind(target)?;
        self.with_file(ino, |fs| {
            fs.flush_mapping(ino)?;
            fs.tree.observe_size(ino)?;
            let size = fs.tree.peek(ino)?.size;
            require(offset < size, Errno::ENXIO)?;
            let (mut at, mut span) = (offset - offset % BLOCK_BYTES, MAX_READ_BYTES);
            let found = loop {
                let searched = at..size.min(at.saturating_add(span));
                let data = fs.data_in(ino, searched.clone())?;
                let first =
                    if to_hole { data.gaps(&searched).next() } else { data.iter().next().cloned() };
                match first {
                    Some(found) => break found.start.max(offset),
                    None if searched.end == size => break size,
                    None => (at, span) = (searched.end, span * 2),
                }
            };
            let seen_end = size.min(found + BLOCK_BYTES);
            fs.tree.observe_bytes(ino, offset..seen_end);
            fs.tree.observe_extent(ino, seen_end, None)?;
            require(to_hole || found < size, Errno::ENXIO)?;
            Ok(found)
        })
    }

    /// The blocks that hold data in `range`, which starts on a block.
    pub(super) fn data_in(&mut self, ino: Ino, range: Range<u64>) -> CallResult<RangeSet<u64>> {
        let mut data: Vec<Range<u64>> = Vec::new();
        let stored_end = range.end.min(self.tree.stored_size(ino)?);
        let mut from = range.start;
        while from < stored_end {
            let (stored, known_until) = self.tree.snapshot.map_data(ino, from)?;
            for part in stored {
                data.extend(
                    self.tree.stored_parts(ino, part.start.max(from)..part.end.min(stored_end)),
                );
            }
            from = known_until;
        }
        data.extend(
            self.tree
                .content(ino)
                .iter()
                .flat_map(|content| content.parts(Layer::Written, range.clone())),
        );
        let whole_blocks = |part: Range<u64>| {
            part.start - part.start % BLOCK_BYTES..part.end.next_multiple_of(BLOCK_BYTES)
        };
        Ok(data.into_iter().map(whole_blocks).collect())
    }
}

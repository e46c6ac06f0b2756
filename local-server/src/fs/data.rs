//! A file's bytes: the reads and writes that programs cannot serve alone, sizes and holes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::Target;
use faasfs_ipc::limits::PAYLOAD_BYTES;
use faasfs_proto::limits::{BLOCK_BYTES, MAX_FILE_BYTES};
use faasfs_proto::wire::Time;
use faasfs_proto::{FileKind, Ino};
use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
use nix::errno::Errno;
use rangemap::RangeSet;

use super::Fs;
use super::caller::{Caller, Capability, WRITE};
use super::handles::description_of;
use crate::error::{CallResult, require};
use crate::tree::Layer;

impl Fs<'_> {
    pub(super) fn read(
        &mut self,
        caller: &Caller,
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

            reply.resize((range.end - range.start) as usize, 0);
            fs.tree.snapshot.tally.blocks_read += (range.end - range.start).div_ceil(BLOCK_BYTES);
            fs.view(ino, offset, reply)?;
            fs.read_mapped(ino, offset, reply)?;
            fs.observe_read(caller, description_of(target)?, ino, offset, reply)
        })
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
        let is_header = offset < BLOCK_BYTES && self.is_sqlite(description_of(target)?);
        let buffer_is_full = !file.server_only.load(Relaxed) && !is_header;
        self.with_locked_file(ino, id, |fs| {
            fs.tree.check_room_to_write(ino, offset..offset + bytes.len() as u64)?;
            fs.note_placement(ino, file)?;
            let size = fs.tree.peek(ino)?.size;
            if offset + bytes.len() as u64 > size {
                fs.check_past_end(ino, size)?;
            }
            fs.zero_mapped(ino, size..offset)?;
            fs.store_write(description_of(target)?, ino, offset, bytes)?;
            fs.note_modification(caller, ino)
        })?;
        if buffer_is_full { self.drain_buffer() } else { Ok(()) }
    }

    /// Puts bytes in the write set.
    pub(super) fn store(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> CallResult<()> {
        if !bytes.is_empty() {
            let size = self.tree.peek(ino)?.size;
            self.write_through(ino, offset, bytes, size);
        }
        self.tree.write(ino, offset, bytes)
    }

    /// The same, and in any mapping of them.
    pub(super) fn store_visibly(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> CallResult<()> {
        self.store(ino, offset, bytes).and_then(|()| self.write_mapped(ino, offset, bytes))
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
            self.check_not_running(&inode)?;
        }
        require(size <= MAX_FILE_BYTES, Errno::EFBIG)?;
        self.with_file(ino, |fs| fs.resize(caller, ino, size))
    }

    pub(super) fn resize(&mut self, caller: &Caller, ino: Ino, size: u64) -> CallResult<()> {
        let old_size = self.tree.peek(ino)?.size;
        self.check_past_end(ino, old_size)?;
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
            let (mut at, mut span) = (offset - offset % BLOCK_BYTES, BLOCK_BYTES);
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
        if range.start < stored_end {
            for part in self.tree.snapshot.map_data(ino, range.start..stored_end)? {
                data.extend(self.tree.stored_parts(ino, part));
            }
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

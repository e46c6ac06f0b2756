//! Reading a directory.
//!
//! Entries come in name order, and an offset counts the entries before it. A description keeps
//! the names that it has returned, so that `seekdir` finds its place however the directory has
//! changed since.

use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::Target;
use faasfs_ipc::limits::PAYLOAD_BYTES;
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;

use super::Fs;
use super::handles::description_of;
use crate::error::{CallResult, require};

/// "." and "..".
const DOT_ENTRIES: u64 = 2;
/// The fields of `linux_dirent64` before the name.
const RECORD_HEADER_BYTES: usize = 19;
/// A cursor this large weighs as much as a handle when deciding to collect.
const BYTES_PER_WEIGHT: usize = 16 << 10;

#[derive(Default)]
pub struct Cursor {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Cursor {
    fn name(&self, index: usize) -> Option<&[u8]> {
        let start = index.checked_sub(1).map_or(Some(&0), |before| self.ends.get(before))?;
        self.bytes.get(*start..*self.ends.get(index)?)
    }

    fn last_name(&self) -> &[u8] {
        self.name(self.ends.len().saturating_sub(1)).unwrap_or_default()
    }

    pub fn weight(&self) -> usize {
        (self.bytes.len() + size_of_val(&self.ends[..])) / BYTES_PER_WEIGHT
    }
}

impl Fs<'_> {
    pub(super) fn read_directory(
        &mut self,
        target: &Target,
        capacity: usize,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let directory = self.handle(target)?.ino;
        let inode = self.tree.inode(directory)?;
        require(inode.is(FileKind::Directory), Errno::ENOTDIR)?;
        require(inode.nlink > 0, Errno::ENOENT)?;
        let offset = &self.shared.session.description(description_of(target)?).offset;
        let mut position = offset.load(Relaxed);
        let mut cursor = std::mem::take(&mut self.handle(target)?.cursor);
        if position == 0 {
            cursor = Cursor::default();
        }
        let weight = cursor.weight();
        let filled = self.list_into(
            directory,
            &mut cursor,
            &mut position,
            capacity.min(PAYLOAD_BYTES),
            reply,
        );
        self.handles.new_weight += cursor.weight() - weight;
        self.handle(target)?.cursor = cursor;
        offset.store(position, Relaxed);
        filled
    }

    fn list_into(
        &mut self,
        directory: Ino,
        cursor: &mut Cursor,
        position: &mut u64,
        capacity: usize,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        loop {
            let (name, ino) = match position.checked_sub(DOT_ENTRIES) {
                None if *position == 0 => (&b"."[..], Some(directory)),
                None => (
                    &b".."[..],
                    Some(self.tree.place_of(directory)?.map_or(directory, |(parent, _)| parent)),
                ),
                Some(index) => match self.entry_at(directory, cursor, index as usize)? {
                    Some(ino) => (cursor.name(index as usize).unwrap_or_default(), ino),
                    None => return Ok(()),
                },
            };
            if let Some(ino) = ino {
                let record_bytes = (RECORD_HEADER_BYTES + name.len() + 1).next_multiple_of(8);
                let end = reply.len() + record_bytes;
                if end > capacity {
                    return require(!reply.is_empty(), Errno::EINVAL);
                }
                let kind = self.tree.peek(ino)?.mode >> 12;
                reply.extend(ino.0.to_ne_bytes());
                reply.extend((*position + 1).to_ne_bytes());
                reply.extend((record_bytes as u16).to_ne_bytes());
                reply.push(kind as u8);
                reply.extend(name);
                reply.resize(end, 0);
            }
            *position += 1;
        }
    }

    /// What the entry at `index` leads to now, if it still exists. `None` is the end.
    fn entry_at(
        &mut self,
        directory: Ino,
        cursor: &mut Cursor,
        index: usize,
    ) -> CallResult<Option<Option<Ino>>> {
        if let Some(name) = cursor.name(index) {
            return Ok(Some(self.tree.lookup(directory, name)?));
        }
        while let Some((name, ino)) = self.tree.next_entry(directory, cursor.last_name())? {
            cursor.bytes.extend_from_slice(&name);
            cursor.ends.push(cursor.bytes.len());
            if cursor.ends.len() > index {
                return Ok(Some(Some(ino)));
            }
        }
        Ok(None)
    }
}

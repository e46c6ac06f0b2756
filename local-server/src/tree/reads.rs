//! The read set: what the transaction has learned from the snapshot.

use std::collections::BTreeSet;
use std::ops::Range;

use faasfs_proto::limits::MAX_FILE_BYTES;
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;
use rangemap::RangeSet;

use super::{Name, Tree};
use crate::error::{CallResult, Fault};

#[derive(Default)]
pub struct Observations {
    pub attributes: bool,
    pub times: bool,
    pub listing: bool,
    pub names: BTreeSet<Name>,
    /// Whole blocks where the reads were served from the cache; see `read_end`.
    pub ranges: RangeSet<u64>,
    /// Nothing at or past this was read, so growth within the last block is no conflict.
    pub read_end: u64,
    pub min_size: u64,
    pub max_size: Option<u64>,
}

impl Observations {
    pub fn note_name(&mut self, name: &[u8]) {
        if !self.names.contains(name) {
            self.names.insert(name.into());
        }
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let clipped = self.ranges.iter().map(|range| range.start..range.end.min(self.read_end));
        clipped.filter(|range| !range.is_empty())
    }

    fn bound_size(&mut self, min: u64, max: Option<u64>) {
        self.min_size = self.min_size.max(min);
        self.max_size = self.max_size.into_iter().chain(max).min();
    }
}

impl Tree {
    /// `None` for an inode that no other transaction can have changed.
    pub(super) fn observations(&mut self, ino: Ino) -> Option<&mut Observations> {
        let is_private = Tree::is_synthetic(ino) || self.is_private(ino);
        (!is_private).then(|| self.reads.entry(ino).or_default())
    }

    pub fn has_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    pub fn has_touched(&self, ino: Ino) -> bool {
        self.reads.contains_key(&ino)
    }

    /// The files whose bytes or size the transaction has read.
    pub fn files_read(&self) -> impl Iterator<Item = Ino> {
        self.reads
            .iter()
            .filter(|(_, seen)| seen.read_end > 0 || seen.max_size.is_some())
            .map(|(ino, _)| *ino)
    }

    pub fn observe_times(&mut self, ino: Ino) {
        if let Some(observed) = self.observations(ino) {
            observed.times = true;
        }
    }

    /// Notes a read of all of a file's bytes.
    pub fn observe_whole(&mut self, ino: Ino) -> CallResult<()> {
        match self.peek(ino) {
            Ok(inode) if inode.is(FileKind::Regular) => (),
            Ok(_) | Err(Fault::Errno(Errno::ESTALE)) => return Ok(()),
            Err(fault) => return Err(fault),
        }
        self.observe_bytes(ino, 0..MAX_FILE_BYTES);
        self.observe_extent(ino, MAX_FILE_BYTES, None)?;
        self.observe_size(ino)
    }

    pub fn observe_listing(&mut self, directory: Ino) {
        if let Some(observed) = self.observations(directory) {
            observed.listing = true;
        }
    }

    /// Notes a read of some bytes within `range`. Only those that are not our own count, so this
    /// must come before any later write to them.
    pub fn observe_bytes(&mut self, ino: Ino, range: Range<u64>) {
        if self.meets_addition(ino, &range) {
            self.observe_counter(ino);
        }
        for part in self.stored_parts(ino, range) {
            if let Some(observed) = self.observations(ino) {
                observed.ranges.insert(part);
            }
        }
    }

    /// Notes that reads reached up to `read_end`, and perhaps that the file ended by `eof_at`.
    pub fn observe_extent(
        &mut self,
        ino: Ino,
        read_end: u64,
        eof_at: Option<u64>,
    ) -> CallResult<()> {
        let stored_size = self.size_depends_on(ino)?;
        if let Some(observed) = self.observations(ino) {
            observed.read_end = observed.read_end.max(read_end);
            if let Some(stored_size) = stored_size {
                // Reading further than the stored size was made possible by our own writes.
                observed.bound_size(read_end.min(stored_size), eof_at);
            }
        }
        Ok(())
    }

    pub fn observe_size(&mut self, ino: Ino) -> CallResult<()> {
        self.size_depends_on(ino)?.into_iter().for_each(|size| self.observe_stored_size(ino, size));
        Ok(())
    }

    pub fn observe_stored_size(&mut self, ino: Ino, size: u64) {
        if let Some(observed) = self.observations(ino) {
            observed.bound_size(size, Some(size));
        }
    }

    /// Notes one step of a path that a program has walked by itself.
    pub fn observe_step(&mut self, directory: Ino, name: &[u8], found: Option<Ino>) {
        if let Some(observed) = self.observations(directory) {
            observed.attributes = true;
            observed.note_name(name);
        }
        if let Some(observed) = found.and_then(|ino| self.observations(ino)) {
            observed.attributes = true;
        }
    }

    /// Drops what was noted between transactions.
    pub fn forget_reads(&mut self) {
        self.reads.clear();
    }

    /// The size in the snapshot, unless the transaction has since set one of its own.
    pub fn size_depends_on(&mut self, ino: Ino) -> CallResult<Option<u64>> {
        Ok(match self.content(ino) {
            Some(content) => content.truncated_to.is_none().then_some(content.stored_size),
            None => Some(self.peek(ino)?.size),
        })
    }
}

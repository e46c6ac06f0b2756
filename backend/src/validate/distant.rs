//! Validation across more commits than are worth scanning: compares what was read at both ends.
//!
//! The cost follows the read set and not the history. The winning version is seldom known.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Conflict, Inode};

use super::{ReadSet, Reads, conflict};
use crate::apply::attributes_differ;
use crate::chunk::{CHUNK_BYTES, Chunk, chunks_of, clip};
use crate::reads;
use crate::store::StoreResult;
use crate::view::{View, entry_key, inode_key};

/// Neither view may have pending commits.
pub fn compare(reads: &ReadSet, then: View, now: View) -> StoreResult<Option<Conflict>> {
    for (&ino, reads) in &reads.inodes {
        let Some(changed_at) = now.changed_since(&inode_key(ino), then.at)? else { continue };
        let Some(new) = now.inode(ino)? else {
            return Ok(Some(conflict(Kind::Attributes, ino, changed_at)));
        };
        let old = then.inode(ino)?.unwrap_or_default();
        let found = Ends { then, now, old, new }.conflict_with(reads)?;
        if found.is_some() || reads.times {
            return Ok(found.or(Some(conflict(Kind::Times, ino, changed_at))));
        }
    }
    Ok(None)
}

/// An inode that changed between two views.
struct Ends<'a> {
    then: View<'a>,
    now: View<'a>,
    old: Inode,
    new: Inode,
}

impl Ends<'_> {
    fn conflict_with(&self, reads: &Reads) -> StoreResult<Option<Conflict>> {
        let ino = self.new.ino;
        let of_kind = |kind| conflict(kind, ino, Version(0));
        if reads.attributes && attributes_differ(&self.old, &self.new) {
            return Ok(Some(of_kind(Kind::Attributes)));
        }
        for name in reads.names.iter().filter(|name| faasfs_proto::is_valid_name(name)) {
            let key = entry_key(ino, name.clone());
            if let Some(winner) = self.now.changed_since(&key, self.then.at)? {
                return Ok(Some(Conflict { name: key.item, ..conflict(Kind::Name, ino, winner) }));
            }
        }
        if reads.listing && self.listings_differ()? {
            return Ok(Some(of_kind(Kind::Listing)));
        }
        for range in reads.ranges.iter() {
            if let Some(range) = self.changed_part(range)? {
                return Ok(Some(Conflict { range: Some(range.into()), ..of_kind(Kind::Bytes) }));
            }
        }
        Ok(None)
    }

    fn listings_differ(&self) -> StoreResult<bool> {
        let mut differ = self.old.size != self.new.size;
        self.now.scan_entries(self.new.ino, b"", |name, target| {
            let name = Bytes::copy_from_slice(name);
            differ = differ || self.then.entry(self.new.ino, &name)? != Some(target);
            Ok(if differ { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(differ)
    }

    fn changed_part(&self, read: &Range<u64>) -> StoreResult<Option<Range<u64>>> {
        let cut_off = read.start.max(self.new.size)..read.end.min(self.old.size);
        if !cut_off.is_empty() {
            return Ok(Some(cut_off));
        }
        let (ino, read) = (self.new.ino, read.start..read.end.min(self.new.size));
        if read.is_empty() {
            return Ok(None);
        }
        let old = self.then.chunks(ino, chunks_of(&read))?;
        let new = self.now.chunks(ino, chunks_of(&read))?;
        for &number in old.keys().chain(new.keys().filter(|number| !old.contains_key(number))) {
            let (base, part) = (number * CHUNK_BYTES, clip(&read, number));
            let pieces = |chunk: Option<&Chunk>| -> Vec<_> {
                let pieces = chunk.into_iter().flat_map(|chunk| &chunk.pieces);
                pieces.filter_map(|piece| piece.within(part.clone())).collect()
            };
            let range = base + u64::from(part.start)..base + u64::from(part.end);
            let bytes = |view| reads::bytes(view, ino, range.clone());
            // Joining fragments changes pieces but not bytes.
            if pieces(old.get(&number)) != pieces(new.get(&number))
                && bytes(self.then)? != bytes(self.now)?
            {
                return Ok(Some(range));
            }
        }
        Ok(None)
    }
}

//! The transaction's changes to one file's bytes, as a layer over the stored ones.

use std::collections::BTreeMap;
use std::ops::Range;

use faasfs_proto::Ino;
use faasfs_proto::wire::Inode;
use rangemap::RangeMap;

use super::Tree;
use super::spill::{SLOT_BYTES, Slot, Spill};
use crate::error::{CallResult, Error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Written,
    Hole,
}

pub struct Content {
    /// The gaps show the stored file. A truncation is a hole that never ends.
    pub layers: RangeMap<u64, Layer>,
    /// Where the written bytes are, by their offset divided by the slot size.
    slots: BTreeMap<u64, Slot>,
    pub stored_size: u64,
    stored_has_holes: bool,
    /// The smallest size ever set. Once there is one, the size no longer depends on the snapshot.
    pub(super) truncated_to: Option<u64>,
    pub(super) appended: bool,
    /// The end of the furthest change made at an offset that the program chose.
    pub(super) placed_end: u64,
    pub(super) counter_addition: Option<u32>,
}

impl Content {
    pub(super) fn over(stored: &Inode) -> Content {
        Content {
            layers: RangeMap::new(),
            slots: BTreeMap::new(),
            stored_size: stored.size,
            stored_has_holes: stored.data_bytes < stored.size,
            truncated_to: None,
            appended: false,
            placed_end: 0,
            counter_addition: None,
        }
    }

    pub(super) fn empty() -> Content {
        let mut content = Content::over(&Inode::default());
        content.layers.insert(0..u64::MAX, Layer::Hole);
        content.truncated_to = Some(0);
        content
    }

    /// The offset from which everything is known to be zero.
    pub fn zero_from(&self) -> u64 {
        match self.layers.last_range_value() {
            Some((range, Layer::Hole)) if range.end == u64::MAX => range.start,
            _ => u64::MAX,
        }
    }

    /// The parts of `range` that are of this layer.
    pub fn parts(&self, layer: Layer, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.layers
            .overlapping(range.clone())
            .filter(move |(_, found)| **found == layer)
            .map(move |(part, _)| part.start.max(range.start)..part.end.min(range.end))
            .filter(|part| !part.is_empty())
    }

    /// How many bytes of `range` are certainly data. `st_blocks` must never be too low: `tar`
    /// takes a file with no blocks for one long hole.
    pub(super) fn known_data_bytes(&self, range: &Range<u64>) -> u64 {
        let stored =
            range.start..range.end.min(if self.stored_has_holes { 0 } else { self.stored_size });
        let stored = (!stored.is_empty()).then(|| self.layers.gaps(&stored)).into_iter().flatten();
        self.parts(Layer::Written, range.clone())
            .chain(stored)
            .map(|part| part.end - part.start)
            .sum()
    }

    /// Makes `range` a hole.
    pub(super) fn release(&mut self, range: Range<u64>, spill: &mut Spill) {
        self.layers.insert(range.clone(), Layer::Hole);
        let touched = self.slots.range(range.start / SLOT_BYTES..=(range.end - 1) / SLOT_BYTES);
        let unused: Vec<u64> = touched
            .map(|(index, _)| *index)
            .filter(|index| {
                self.parts(Layer::Written, index * SLOT_BYTES..(index + 1) * SLOT_BYTES)
                    .next()
                    .is_none()
            })
            .collect();
        unused
            .iter()
            .filter_map(|index| self.slots.remove(index))
            .for_each(|slot| spill.release(slot));
    }

    /// Copies written bytes out of the spill file.
    pub(super) fn read_written(
        &self,
        spill: &Spill,
        offset: u64,
        into: &mut [u8],
    ) -> Result<(), Error> {
        for (index, within, part) in slot_pieces(offset, into.len()) {
            let slot = self.slots.get(&index).ok_or(Error::DamagedMemory)?;
            spill.read(*slot, within, &mut into[part])?;
        }
        Ok(())
    }
}

/// Cuts `len` bytes at `offset` at slot boundaries: the slot's index, the offset in it, the bytes.
fn slot_pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, start) = (offset + done as u64, done);
        done = len.min(done + (SLOT_BYTES - at % SLOT_BYTES) as usize);
        (start < len).then_some((at / SLOT_BYTES, at % SLOT_BYTES, start..done))
    })
}

/// None of these touches the times or the block cache.
impl Tree {
    pub(super) fn edit_content(
        &mut self,
        ino: Ino,
    ) -> CallResult<(&mut Inode, &mut Content, &mut Spill)> {
        self.edit(ino)?;
        let changed = self.changes.get_mut(&ino).ok_or(Error::DamagedMemory)?;
        let inode = std::rc::Rc::make_mut(&mut changed.inode);
        let content = changed.content.get_or_insert_with(|| Box::new(Content::over(inode)));
        Ok((inode, content, &mut self.spill))
    }

    pub fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> CallResult<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.fix_counter(ino, &(offset..offset + bytes.len() as u64));
        let (inode, content, spill) = self.edit_content(ino)?;
        for (index, within, part) in slot_pieces(offset, bytes.len()) {
            let slot = *content.slots.entry(index).or_insert_with(|| spill.allocate());
            spill.write(slot, within, &bytes[part])?;
        }
        let range = offset..offset + bytes.len() as u64;
        let added = bytes.len() as u64 - content.known_data_bytes(&range);
        inode.size = inode.size.max(range.end);
        inode.data_bytes = (inode.data_bytes + added).min(inode.size);
        content.layers.insert(range, Layer::Written);
        self.growth_bound += added as i64;
        Ok(())
    }

    /// Records how the offsets of writes were chosen, which decides whether appends can move.
    pub fn note_placement(&mut self, ino: Ino, appended: bool, placed_end: u64) -> CallResult<()> {
        let (_, content, _) = self.edit_content(ino)?;
        content.appended |= appended;
        content.placed_end = content.placed_end.max(placed_end);
        Ok(())
    }

    pub fn truncate(&mut self, ino: Ino, size: u64) -> CallResult<()> {
        if self.content(ino).is_some_and(|content| content.appended) {
            // What is kept of the appended bytes depends on where they landed.
            self.observe_size(ino)?;
        }
        self.punch(ino, size..u64::MAX)?;
        let (inode, content, _) = self.edit_content(ino)?;
        content.truncated_to = Some(content.truncated_to.map_or(size, |earlier| earlier.min(size)));
        inode.size = size;
        inode.data_bytes = inode.data_bytes.min(size);
        Ok(())
    }

    /// `range` must not be empty.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> CallResult<()> {
        self.fix_counter(ino, &range);
        let (inode, content, spill) = self.edit_content(ino)?;
        inode.data_bytes = inode.data_bytes.saturating_sub(content.known_data_bytes(&range));
        content.placed_end = content.placed_end.max(range.end);
        content.release(range, spill);
        Ok(())
    }

    /// Lays the transaction's own bytes and holes over `bytes`, which start at `offset`.
    pub fn overlay(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        let Some(content) = self.content(ino) else { return Ok(()) };
        let range = offset..offset + bytes.len() as u64;
        let within =
            |part: &Range<u64>| (part.start - offset) as usize..(part.end - offset) as usize;
        for hole in content.parts(Layer::Hole, range.clone()) {
            bytes[within(&hole)].fill(0);
        }
        content.parts(Layer::Written, range).try_for_each(|part| {
            content.read_written(&self.spill, part.start, &mut bytes[within(&part)])
        })
    }

    /// The size of the file in the snapshot.
    pub fn stored_size(&mut self, ino: Ino) -> CallResult<u64> {
        match self.content(ino) {
            Some(content) => Ok(content.stored_size),
            None => Ok(self.peek(ino)?.size),
        }
    }
}

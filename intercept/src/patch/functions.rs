//! An object's functions, from its unwind tables. They say where decoding can safely begin.

use super::image::{Image, PT_GNU_EH_FRAME};

/// Version 1, a 32-bit count, and a sorted table of 32-bit offsets: what every linker writes.
const TABLE_FORMAT: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

#[derive(Clone, Copy)]
pub struct Function {
    pub start: usize,
    pub end: usize,
    /// Where the next function starts.
    pub limit: usize,
    /// Exceptions may enter it at places that no instruction refers to.
    pub has_landing_pads: bool,
}

pub struct Functions<'a> {
    image: Image<'a>,
    base: usize,
    /// Pairs of offsets from `base`: a function's start, and its unwind entry.
    table: &'a [[[u8; 4]; 2]],
}

impl<'a> Functions<'a> {
    pub fn new(image: Image<'a>) -> Self {
        let base = image.headers(PT_GNU_EH_FRAME).next().map(|header| header.p_vaddr);
        let table = base.and_then(|base| {
            let ([format, _, count], rest) =
                image.bytes_from(base).as_chunks().0.split_first_chunk()?;
            let count = u32::from_ne_bytes(*count) as usize;
            rest.as_chunks().0.get(..count).filter(|_| *format == TABLE_FORMAT)
        });
        Self { image, base: base.unwrap_or(0), table: table.unwrap_or(&[]) }
    }

    fn resolve(&self, offset: [u8; 4]) -> usize {
        self.base.wrapping_add_signed(i32::from_ne_bytes(offset) as isize)
    }

    /// The index of the last function that starts at or before `address`.
    pub fn index_at(&self, address: usize) -> Option<usize> {
        self.table.partition_point(|&[start, _]| self.resolve(start) <= address).checked_sub(1)
    }

    /// The function that starts last before `address`, and its index. It may end before it too.
    pub fn containing(&self, address: usize) -> Option<(usize, Function)> {
        let index = self.index_at(address)?;
        Some((index, self.get(index)?))
    }

    pub fn get(&self, index: usize) -> Option<Function> {
        let [start, entry] = self.table.get(index)?.map(|offset| self.resolve(offset));
        // After its length and its parent, an entry has the function's start and size, then the
        // size of the pointer to its exception table. Only 32-bit fields are understood.
        let word = |at: usize| self.image.array(entry.wrapping_add(at)).map(i32::from_ne_bytes);
        if (entry.wrapping_add(8)).wrapping_add_signed(word(8)? as isize) != start {
            return None;
        }
        let segment = self.image.code().find(|segment| segment.range().contains(&start))?;
        let next = self.table.get(index + 1).map_or(usize::MAX, |&[next, _]| self.resolve(next));
        let limit = next.clamp(start, segment.range().end);
        let end = limit.min(start + word(12)? as u32 as usize);
        let has_landing_pads = self.image.array(entry + 16)? != [0] && word(17)? != 0;
        Some(Function { start, end, limit, has_landing_pads })
    }
}

//! The places in an object's code that may be entered from afar, found without decoding.
//!
//! Any bytes that look like a long branch, a jump table or a pointer count. A false one costs a
//! less direct patch; a missed one would let control into the middle of a patch.

use crate::patch::functions::Functions;
use crate::patch::image::Image;
use crate::patch::pages::{AddressSet, List};

pub struct References {
    /// Targets of calls, jump tables, pointers, and branches that leave their function.
    pub entries: AddressSet,
    /// Addresses that code computes: of data, of tables, or of labels.
    pub taken: AddressSet,
}

impl References {
    pub fn find(image: &Image, functions: &Functions) -> Self {
        let (mut entries, mut taken) =
            (AddressSet::new(image.extent()), AddressSet::new(image.extent()));
        let code_start = image.code().map(|segment| segment.start).min().unwrap_or(0);
        let code = code_start..image.code().map(|segment| segment.range().end).max().unwrap_or(0);

        let mut tables = List::new();
        let mut function = 0..0;
        for segment in image.code() {
            for (offset, bytes) in segment.bytes.windows(7).enumerate() {
                let distance = i32::from_le_bytes([bytes[3], bytes[4], bytes[5], bytes[6]]);
                let target = (segment.start + offset + 7).wrapping_add_signed(distance as isize);
                match *bytes {
                    [_, _, opcode @ (0xe8 | 0xe9), ..] | [_, 0x0f, opcode @ 0x80..=0x8f, ..]
                        if code.contains(&target) =>
                    {
                        let address = segment.start + offset + 2;
                        if !function.contains(&address) {
                            function = functions
                                .containing(address)
                                .map_or(0..0, |(_, it)| it.start..it.end);
                        }
                        if opcode == 0xe8
                            || !(function.contains(&address) && function.contains(&target))
                        {
                            entries.insert(target);
                        }
                    }
                    [0x48 | 0x4c, 0x8d, mode, ..]
                        if mode & 0xc7 == 5 && !taken.contains(target) =>
                    {
                        taken.insert(target);
                        tables.push(target);
                    }
                    _ => {}
                }
            }
        }

        // A table holds distances from its own start, and ends where the next thing begins.
        for &table in tables.iter().filter(|&table| table.is_multiple_of(4)) {
            for (index, entry) in image.bytes_from(table).as_chunks().0.iter().enumerate() {
                let target = table.wrapping_add_signed(i32::from_le_bytes(*entry) as isize);
                if !code.contains(&target) || index > 0 && taken.contains(table + 4 * index) {
                    break;
                }
                if target != table {
                    entries.insert(target);
                }
            }
        }

        // A pointer is found in place, relocated or not, or else as the addend of its relocation.
        for segment in image.segments() {
            let aligned = segment.bytes.get(segment.start.wrapping_neg() % 8..).unwrap_or(&[]);
            for word in aligned.as_chunks().0.iter().map(|word| usize::from_le_bytes(*word)) {
                for target in [word, word.wrapping_sub(image.bias)] {
                    if code.contains(&target) {
                        entries.insert(target);
                    }
                }
            }
        }
        Self { entries, taken }
    }
}

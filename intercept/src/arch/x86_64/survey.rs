//! Decodes whole functions, to tell instructions from bytes that only look like them.

#![allow(unsafe_code)]

use core::arch::x86_64::{_mm_and_si128, _mm_cmpeq_epi8, _mm_loadu_si128};
use core::arch::x86_64::{_mm_movemask_epi8, _mm_set1_epi8};

use super::decode::{Kind, decode};
use crate::patch::functions::Function;
use crate::patch::image::Image;
use crate::patch::pages::{AddressSet, List};

pub const SYSCALL: [u8; 2] = [0x0f, 0x05];

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub address: usize,
    pub len: usize,
    pub kind: Kind,
}

impl Step {
    pub fn end(&self) -> usize {
        self.address + self.len
    }
}

/// The offset of the first two bytes that spell `syscall`, whatever they are part of.
pub fn find_syscall_bytes(bytes: &[u8]) -> Option<usize> {
    let mut offset = 0;
    while let Some(block) = bytes.get(offset..offset + 17) {
        // SAFETY: both loads lie within the block, and every x86-64 processor has SSE2.
        let matches = unsafe {
            let [first, second] = [0, 1].map(|index| {
                let loaded = _mm_loadu_si128(block.as_ptr().add(index).cast());
                _mm_cmpeq_epi8(loaded, _mm_set1_epi8(SYSCALL[index] as i8))
            });
            _mm_movemask_epi8(_mm_and_si128(first, second))
        };
        if matches != 0 {
            return Some(offset + matches.trailing_zeros() as usize);
        }
        offset += 16;
    }
    Some(offset + bytes[offset..].windows(2).position(|pair| pair == SYSCALL)?)
}

pub struct Survey {
    /// The instructions of the function that was read last. Bytes that are none count as `Stop`.
    pub steps: List<Step>,
    /// Whether that function runs an instruction that the decoder does not know.
    pub has_unknown: bool,
    /// The branch targets of every function read so far.
    pub targets: AddressSet,
    /// Those among them that are branched to from another function.
    pub foreign_targets: AddressSet,
}

impl Survey {
    pub fn new(image: &Image) -> Self {
        let [targets, foreign_targets] = [(); 2].map(|()| AddressSet::new(image.extent()));
        Self { steps: List::new(), has_unknown: false, targets, foreign_targets }
    }

    pub fn read(&mut self, image: &Image, function: &Function) {
        self.steps.truncate(0);
        self.has_unknown = false;
        let code = &image.bytes_from(function.start)[..function.limit - function.start];
        let mut address = function.start;
        // Whether control is known to get here. Where it is not, the bytes may be data.
        let mut reached = true;
        while address < function.limit {
            reached |= address < function.end && self.targets.contains(address);
            let decoded = decode(&code[address - function.start..], address).filter(|&(len, _)| {
                reached || !(address + 1..address + len).any(|inner| self.targets.contains(inner))
            });
            self.has_unknown |= decoded.is_none() && reached && address < function.end;
            let (len, kind) = decoded.unwrap_or((1, Kind::Stop));
            // Code may run on past its unwind entry, as `clone` does, but not past padding or a
            // call, which at the very end is one that does not return.
            if address >= function.end && !reached && kind != Kind::Padding {
                break;
            }
            if let Some(target) = kind.target() {
                self.targets.insert(target);
                if !(function.start..function.limit).contains(&target) {
                    self.foreign_targets.insert(target);
                }
            }
            self.steps.push(Step { address, len, kind });
            address += len;
            reached &= kind.falls_through()
                && !(address >= function.end && matches!(kind, Kind::Call | Kind::Padding));
        }
    }
}

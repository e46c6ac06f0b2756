//! Written bytes that have left the write buffer, kept in a temporary file until the commit.
//!
//! The file is a sparse array of slots, so a slot takes disk only where it was written, and
//! overwriting the same bytes takes no more.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FallocateFlags, fallocate};

use crate::error::{Error, HostResult};

pub const SLOT_BYTES: u64 = 256 << 10;
/// Freed slots keep their disk for reuse, up to this many.
const WARM_SLOTS: usize = 256;

#[derive(Clone, Copy)]
pub struct Slot(u32);

impl Slot {
    fn position(self, offset: u64) -> u64 {
        u64::from(self.0) * SLOT_BYTES + offset
    }
}

#[derive(Default)]
pub struct Spill {
    file: Option<File>,
    slots: u32,
    free: Vec<Slot>,
}

impl Spill {
    /// A small file is kept, to spare the next transaction from making one.
    pub fn clear(&mut self) {
        let file = self.file.take().filter(|_| self.slots as usize <= WARM_SLOTS);
        *self = Spill { file, ..Spill::default() };
    }

    pub fn allocate(&mut self) -> Slot {
        self.free.pop().unwrap_or_else(|| {
            self.slots += 1;
            Slot(self.slots - 1)
        })
    }

    pub fn release(&mut self, slot: Slot) {
        if let Some(file) = self.file.as_ref().filter(|_| self.free.len() >= WARM_SLOTS) {
            let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            // Only space is at stake.
            let _ = fallocate(file, punch, slot.position(0) as i64, SLOT_BYTES as i64);
        }
        self.free.push(slot);
    }

    pub fn write(&mut self, slot: Slot, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let mut write = || {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(tempfile::tempfile()?),
            };
            file.write_all_at(bytes, slot.position(offset))
        };
        write().when_trying_to("keep the transaction's writes in the temporary folder (TMPDIR)")
    }

    pub fn read(&self, slot: Slot, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        let file = self.file.as_ref().ok_or(std::io::Error::from(std::io::ErrorKind::NotFound));
        file.and_then(|file| file.read_exact_at(into, slot.position(offset)))
            .when_trying_to("read back the transaction's writes from the temporary folder (TMPDIR)")
    }
}

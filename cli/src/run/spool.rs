//! Bytes kept for later: the first in memory, the rest in a nameless temporary file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

pub const MEMORY_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Spool {
    memory: Vec<u8>,
    spill: Option<File>,
    spilled_bytes: u64,
}

impl Spool {
    pub fn len(&self) -> u64 {
        self.memory.len() as u64 + self.spilled_bytes
    }

    pub fn clear(&mut self) {
        self.memory.clear();
        self.spill = None;
        self.spilled_bytes = 0;
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (kept, rest) = bytes.split_at(bytes.len().min(MEMORY_BYTES - self.memory.len()));
        self.memory.extend_from_slice(kept);
        if rest.is_empty() {
            return Ok(());
        }
        self.spill(rest).map_err(|error| {
            let folder = tempfile::env::temp_dir();
            io::Error::other(format!("cannot write to {} (set TMPDIR): {error}", folder.display()))
        })
    }

    fn spill(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &self.spill {
            Some(file) => file,
            None => self.spill.insert(tempfile::tempfile()?),
        };
        file.write_all_at(bytes, self.spilled_bytes)?;
        self.spilled_bytes += bytes.len() as u64;
        Ok(())
    }

    /// Returns some of the bytes from `offset` on, at most a buffer's worth; none only at the end.
    pub fn read_at<'a>(&'a self, offset: u64, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let Some(spill_offset) = offset.checked_sub(self.memory.len() as u64) else {
            let rest = &self.memory[offset as usize..];
            return Ok(&rest[..rest.len().min(buffer.len())]);
        };
        let count = self.spilled_bytes.saturating_sub(spill_offset).min(buffer.len() as u64);
        let buffer = &mut buffer[..count as usize];
        if let Some(file) = &self.spill {
            file.read_exact_at(buffer, spill_offset)?;
        }
        Ok(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_back_across_the_spill() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut spool = Spool::default();
        for total in [3 * MEMORY_BYTES + 17, 0, MEMORY_BYTES, MEMORY_BYTES + 1] {
            spool.clear();
            let mut written = vec![0; total];
            random.fill(&mut written);
            written.chunks(70_001).for_each(|chunk| spool.append(chunk).unwrap());
            assert_eq!(spool.len(), total as u64);
            assert!(spool.memory.len() <= MEMORY_BYTES);

            let (mut read, mut buffer) = (Vec::new(), [0; 9999]);
            while let chunk @ [_, ..] = spool.read_at(read.len() as u64, &mut buffer).unwrap() {
                read.extend_from_slice(chunk);
            }
            assert!(read == written, "{total}");
        }
    }
}

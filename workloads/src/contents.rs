//! File contents that can be checked at the speed of a comparison: every file is a stretch of one
//! endless cycle of random bytes.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::Result;

pub const CHUNK_BYTES: usize = 1 << 20;
/// Odd, so that a block in the wrong place never matches.
const CYCLE_BYTES: usize = CHUNK_BYTES + 7;

/// Twice over, so that every chunk is in one piece.
static CYCLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; CYCLE_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes.repeat(2)
});

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Contents {
    pub seed: u32,
    pub length: u64,
}

/// Makes the cycle, so that no measurement has to, and returns a buffer for reading.
pub fn prepare() -> Vec<u8> {
    CYCLE[..CHUNK_BYTES].to_vec()
}

impl Contents {
    /// `length` is at most a chunk.
    pub fn at(&self, offset: u64, length: usize) -> &'static [u8] {
        &CYCLE[((u64::from(self.seed) + offset) % CYCLE_BYTES as u64) as usize..][..length]
    }

    /// Writes everything from `start` on.
    pub fn write(&self, mut file: &File, start: u64) -> Result<()> {
        for offset in (start..self.length).step_by(CHUNK_BYTES) {
            file.write_all(self.at(offset, CHUNK_BYTES.min((self.length - offset) as usize)))?;
        }
        Ok(())
    }

    pub fn create(&self, path: &Path) -> Result<File> {
        let file = File::create_new(path)?;
        self.write(&file, 0).map(|()| file)
    }

    /// Reads a file to its end.
    pub fn check(&self, mut file: &File, path: &Path, buffer: &mut [u8]) -> Result<()> {
        let mut offset = 0;
        loop {
            match file.read(buffer)? {
                0 if offset == self.length => return Ok(()),
                0 => return Err(format!("{path:?} has {offset} bytes, not {}", self.length).into()),
                count if buffer[..count] == *self.at(offset, count) => offset += count as u64,
                _ => return Err(format!("{path:?} has wrong bytes after {offset}").into()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_bytes_and_other_lengths_are_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let (path, length) = (folder.path().join("file"), 3 * CHUNK_BYTES as u64 + 5);
        Contents { seed: 9, length }.create(&path).unwrap();
        let passes = |seed, length| {
            let file = File::open(&path).unwrap();
            Contents { seed, length }.check(&file, &path, &mut prepare()).is_ok()
        };
        assert!(passes(9, length));
        assert!(!passes(10, length) && !passes(9, length - 1) && !passes(9, length + 1));
    }
}

//! The memory behind mapped files.
//!
//! Each open file has a window, a sparse stretch of the session's memfd, which is what programs
//! really map. Where they can store to it there is also a shadow, which holds what the file does.
//! A byte that differs from its shadow is a store that the server has not yet seen.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use faasfs_ipc::limits::{MAX_DESCRIPTIONS, PAGE_BYTES};
use faasfs_proto::limits::{BLOCK_BYTES, MAX_FILE_BYTES};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{Whence, lseek};
use rangemap::RangeSet;

use crate::error::{Error, HostResult};
use crate::memory::set_len;

const COPY_BYTES: u64 = 1 << 20;
const ACTION: &str = "keep a mapped file in memory";

/// One file's window or shadow.
#[derive(Clone, Copy)]
pub struct Plane<'a> {
    pub file: &'a File,
    /// Where the mapped file's first byte is.
    pub start: u64,
}

/// Makes room for all windows in the session's memfd, and returns the memfd of their shadows.
pub fn prepare(session: &File) -> Result<File, Error> {
    let len = (MAX_DESCRIPTIONS as u64 + 1) * MAX_FILE_BYTES;
    let shadows =
        File::from(memfd_create("faasfs-shadows", MFdFlags::MFD_CLOEXEC).when_trying_to(ACTION)?);
    set_len(session, len).and_then(|()| set_len(&shadows, len)).when_trying_to(ACTION)?;
    Ok(shadows)
}

impl Plane<'_> {
    pub fn read(self, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        self.file.read_exact_at(into, self.start + offset).when_trying_to(ACTION)
    }

    pub fn bytes(self, range: Range<u64>) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read(range.start, &mut bytes).map(|()| bytes)
    }

    pub fn write(self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.file.write_all_at(bytes, self.start + offset).when_trying_to(ACTION)
    }

    pub fn zero(self, range: Range<u64>) -> Result<(), Error> {
        if range.is_empty() {
            return Ok(());
        }
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(
            self.file,
            punch,
            (self.start + range.start) as i64,
            (range.end - range.start) as i64,
        )
        .when_trying_to(ACTION)
    }

    /// The pages of `range` that have ever been touched. The rest are zeros.
    pub fn touched(self, range: Range<u64>) -> Result<RangeSet<u64>, Error> {
        let seek = |from: u64, whence| {
            lseek(self.file, (self.start + from) as i64, whence).map(|at| at as u64 - self.start)
        };
        let (mut parts, mut at) = (RangeSet::new(), range.start);
        while at < range.end {
            let start = match seek(at, Whence::SeekData) {
                Ok(start) if start < range.end => start,
                Ok(_) | Err(Errno::ENXIO) => break,
                Err(errno) => return Err(errno).when_trying_to(ACTION),
            };
            // Finding a hole takes as long as the data before it, which may go on far past a short range.
            at = match range.end - start {
                ..=COPY_BYTES => range.end,
                _ => seek(start, Whence::SeekHole).when_trying_to(ACTION)?.max(start + BLOCK_BYTES),
            };
            parts.insert(start..at);
        }
        Ok(parts)
    }
}

/// The parts of `set` that are inside `range`.
pub fn overlaps(set: &RangeSet<u64>, range: Range<u64>) -> Vec<Range<u64>> {
    let parts =
        set.overlapping(&range).map(|part| part.start.max(range.start)..part.end.min(range.end));
    parts.filter(|part| !part.is_empty()).collect()
}

/// The same, cut into pieces that are small enough to hold in memory.
pub fn pieces(set: &RangeSet<u64>, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    let cut = |part: Range<u64>| {
        part.clone().step_by(COPY_BYTES as usize).map(move |at| at..part.end.min(at + COPY_BYTES))
    };
    overlaps(set, range).into_iter().flat_map(cut)
}

/// The runs of whole pages in which two buffers differ.
pub fn different_pages(old: &[u8], new: &[u8]) -> RangeSet<usize> {
    let pages =
        (0..new.len()).step_by(PAGE_BYTES).map(|start| start..new.len().min(start + PAGE_BYTES));
    pages.filter(|page| old[page.clone()] != new[page.clone()]).collect()
}

/// Changes `window` wherever `new` differs from `old`, leaving other stores as they are.
pub fn merge(window: Plane, offset: u64, old: &[u8], new: &[u8]) -> Result<(), Error> {
    for pages in different_pages(old, new) {
        let mut at = pages.start;
        while let Some(start) = (at..pages.end).find(|at| old[*at] != new[*at]) {
            at = (start..pages.end).find(|at| old[*at] == new[*at]).unwrap_or(pages.end);
            window.write(offset + start as u64, &new[start..at])?;
        }
    }
    Ok(())
}

//! Zeros written ahead of fjall in its journal.
//!
//! Syncing a write into new space also commits the file system's own journal, and takes two or three
//! times as long as syncing one over old space. So the journal is filled with zeros a stretch at a
//! time, which is what fjall expects after its last batch anyway. fjall has no call for this, so its
//! descriptor is found among the process's. If that fails, commits are just slower.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::journal::Journals;

const STRETCH_BYTES: u64 = 256 << 10;
/// After a larger batch than this, more of the like would gain less than writing twice costs.
const SMALL_BATCH_BYTES: u64 = 64 << 10;
/// Linux keeps a page that was written as part of a larger piece with that piece, and syncs it all.
const PAGE: [u8; 4096] = [0; 4096];

pub struct Runway {
    folder: PathBuf,
    /// A copy of fjall's descriptor, which shares its offset, and that offset before the last batch.
    journal: Option<(File, u64)>,
    zeroed_to: u64,
    has_failed: bool,
}

impl Runway {
    pub fn new(folder: PathBuf) -> Runway {
        Runway { folder, journal: None, zeroed_to: 0, has_failed: false }
    }

    /// Between batches, when fjall has nothing unwritten and nothing else can write.
    pub fn extend(&mut self) {
        if !self.has_failed
            && let Err(error) = self.try_extend()
        {
            tracing::debug!("the journal is no longer filled ahead: {error}");
            (self.has_failed, self.journal) = (true, None);
        }
    }

    fn try_extend(&mut self) -> io::Result<()> {
        let Some((mut file, before)) = self.journal.take() else {
            self.journal = Some(self.find()?);
            self.zeroed_to = 0;
            return Ok(());
        };
        let offset = file.stream_position()?;
        // The last batch went elsewhere, so fjall has started another journal.
        if offset <= before {
            return Ok(());
        }
        if offset - before <= SMALL_BATCH_BYTES && self.zeroed_to < offset + SMALL_BATCH_BYTES {
            let start = self.zeroed_to.max(offset.next_multiple_of(PAGE.len() as u64));
            (start..start + STRETCH_BYTES)
                .step_by(PAGE.len())
                .try_for_each(|at| file.write_all_at(&PAGE, at))?;
            self.zeroed_to = start + STRETCH_BYTES;
        }
        self.journal = Some((file, offset));
        Ok(())
    }

    fn find(&self) -> io::Result<(File, u64)> {
        let mut file =
            descriptor_of(&Journals::find(&self.folder).map_err(io::Error::other)?.newest())?;
        // That is how fjall opens a journal that it did not make, and it would append after the zeros.
        let flags = OFlag::from_bits_retain(fcntl(&file, FcntlArg::F_GETFL)?);
        if flags.contains(OFlag::O_APPEND) {
            file.seek(SeekFrom::End(0))?;
            fcntl(&file, FcntlArg::F_SETFL(flags - OFlag::O_APPEND))?;
        }
        let offset = file.stream_position()?;
        Ok((file, offset))
    }
}

/// A copy of this process's one descriptor for `path`.
fn descriptor_of(path: &Path) -> io::Result<File> {
    let identity = |file: fs::Metadata| (file.dev(), file.ino());
    let wanted = identity(fs::metadata(path)?);
    let leads_there = |entry: &fs::DirEntry| {
        fs::read_link(entry.path()).is_ok_and(|it| it.file_name() == path.file_name())
            && fs::metadata(entry.path()).is_ok_and(|file| identity(file) == wanted)
    };
    let found = fs::read_dir("/proc/self/fd")?.flatten().filter(leads_there);
    let numbers: Vec<RawFd> =
        found.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    let [number] = numbers[..] else { return Err(io::Error::other("it is not open exactly once")) };
    // SAFETY: copying a descriptor does nothing to it, and the copy is new and so ours to own.
    let file = unsafe {
        File::from_raw_fd(nix::errno::Errno::result(nix::libc::fcntl(
            number,
            nix::libc::F_DUPFD_CLOEXEC,
            0,
        ))?)
    };
    // The number may have been closed and used again meanwhile.
    if identity(file.metadata()?) == wanted {
        Ok(file)
    } else {
        Err(io::ErrorKind::NotFound.into())
    }
}

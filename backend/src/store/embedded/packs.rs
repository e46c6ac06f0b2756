//! Packs as files: a table of checksums, then the data. A pack waits in `staged` until its commit
//! is decided, so that recovery need only look there.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use nix::fcntl::{FallocateFlags, fallocate};
use rangemap::RangeSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::file_error;
use crate::store::{MAX_PACK_BYTES, PackId, StoreError, StoreResult};

const STAGED: &str = "staged";
const KEPT: &str = "packs";
/// Each run of this many bytes has a checksum.
const FRAME_BYTES: usize = 16 << 10;
const CHECKSUM_BYTES: usize = 8;
const TABLE_BYTES: usize = 4096;
const _: () = assert!(MAX_PACK_BYTES.div_ceil(FRAME_BYTES) * CHECKSUM_BYTES <= TABLE_BYTES);

pub struct Packs {
    staged: PathBuf,
    kept: PathBuf,
}

impl Packs {
    pub fn create(data: &Path) -> StoreResult<()> {
        [STAGED, KEPT].map(|name| data.join(name)).iter().try_for_each(|path| {
            fs::create_dir(path).map_err(|error| file_error("create", path, error))
        })
    }

    pub fn open(data: &Path) -> StoreResult<Packs> {
        let packs = Packs { staged: data.join(STAGED), kept: data.join(KEPT) };
        for path in [&packs.staged, &packs.kept] {
            fs::metadata(path).map_err(|error| file_error("find", path, error))?;
        }
        Ok(packs)
    }

    pub fn staged(&self) -> StoreResult<Vec<PackId>> {
        let names: Vec<_> = fs::read_dir(&self.staged)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect())
            .map_err(|error| file_error("list", &self.staged, error))?;
        let ids = names.iter().filter_map(|name| u128::from_str_radix(name.to_str()?, 16).ok());
        Ok(ids.map(PackId).collect())
    }

    pub fn stage(&self, id: PackId, data: &[u8]) -> StoreResult<()> {
        if data.len() > MAX_PACK_BYTES {
            return Err(StoreError::Io(format!("a pack of {} bytes is too large", data.len())));
        }
        let mut table: Vec<u8> = (data.chunks(FRAME_BYTES).enumerate())
            .flat_map(|(number, frame)| checksum(id, number, frame))
            .collect();
        table.resize(TABLE_BYTES, 0);
        let path = self.staged.join(file_name(id));
        let write = || {
            let mut file = File::create_new(&path)?;
            file.write_all(&table)?;
            file.write_all(data)?;
            Ok(file)
        };
        let file = write().map_err(|error| file_error("write", &path, error))?;
        file.sync_data().map_err(|error| sync_error(&path, error))
    }

    /// Makes the names of staged packs durable.
    pub fn sync_names(&self) -> StoreResult<()> {
        let path = &self.staged;
        let folder = File::open(path).map_err(|error| file_error("open", path, error))?;
        folder.sync_all().map_err(|error| sync_error(path, error))
    }

    pub fn keep(&self, id: PackId) -> StoreResult<()> {
        let path = self.staged.join(file_name(id));
        fs::rename(&path, self.kept.join(file_name(id)))
            .map_err(|error| file_error("move", &path, error))
    }

    pub fn discard(&self, id: PackId) -> StoreResult<()> {
        for path in [&self.staged, &self.kept].map(|folder| folder.join(file_name(id))) {
            match fs::remove_file(&path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(file_error("remove", &path, error));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives back the space of the frames that have no live byte, where the file system can.
    pub fn trim(&self, id: PackId, live: &RangeSet<u32>) {
        let Ok(file) = File::options().write(true).open(self.kept.join(file_name(id))) else {
            return;
        };
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        for gap in live.gaps(&(0..MAX_PACK_BYTES as u32)) {
            let start = (gap.start as usize).next_multiple_of(FRAME_BYTES);
            let end = gap.end as usize / FRAME_BYTES * FRAME_BYTES;
            if start < end {
                let _ = fallocate(&file, punch, (TABLE_BYTES + start) as i64, (end - start) as i64);
            }
        }
    }

    pub fn read(&self, id: PackId, range: Range<usize>) -> StoreResult<Bytes> {
        // In this order, a pack that moves meanwhile is still found.
        let mut path = self.staged.join(file_name(id));
        let file = File::open(&path).or_else(|_| {
            path = self.kept.join(file_name(id));
            File::open(&path)
        });
        let frames = range.start / FRAME_BYTES..range.end.div_ceil(FRAME_BYTES);
        let (table, data) = file
            .and_then(|file| read_frames(&file, &frames, range.end))
            .map_err(|error| file_error("read", &path, error))?;
        let stored = table.chunks(CHECKSUM_BYTES).zip(data.chunks(FRAME_BYTES));
        for (number, (expected, frame)) in frames.clone().zip(stored) {
            if checksum(id, number, frame) != expected {
                return Err(StoreError::Damaged(format!(
                    "frame {number} of {path:?} fails its checksum"
                )));
            }
        }
        let skip = range.start % FRAME_BYTES;
        Ok(Bytes::from(data).slice(skip..skip + range.len()))
    }
}

/// The checksums and the data of `frames`, of which the last may be short but must reach `end`.
fn read_frames(file: &File, frames: &Range<usize>, end: usize) -> io::Result<(Vec<u8>, Vec<u8>)> {
    let pack_bytes = (file.metadata()?.len() as usize).saturating_sub(TABLE_BYTES);
    if pack_bytes < end {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "it has been cut short"));
    }
    let mut table = vec![0; frames.len() * CHECKSUM_BYTES];
    file.read_exact_at(&mut table, (frames.start * CHECKSUM_BYTES) as u64)?;
    let start = frames.start * FRAME_BYTES;
    let mut data = vec![0; pack_bytes.min(frames.end * FRAME_BYTES) - start];
    file.read_exact_at(&mut data, (TABLE_BYTES + start) as u64)?;
    Ok((table, data))
}

/// The seed makes good data in the wrong place fail too.
fn checksum(id: PackId, number: usize, frame: &[u8]) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(frame, id.0 as u64 ^ number as u64).to_be_bytes()
}

fn file_name(id: PackId) -> String {
    format!("{:032x}", id.0)
}

fn sync_error(path: &Path, error: io::Error) -> StoreError {
    StoreError::Stopped(format!("cannot sync {path:?}: {error}"))
}

//! The store's directory: its lock, its format marker, and creation that survives a crash.
//!
//! The marker is the first thing written inside `data`, and moving it up to `FORMAT` is the last
//! step. So data without a marker in either place is a damaged store, never an unfinished one.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::store::{StoreError, StoreResult};

const FORMAT: u32 = 1;
const MARKER: &str = "FORMAT";
const UNFINISHED_MARKER: &str = "FORMAT.new";
const MARKER_PREFIX: &str = "faasfs store ";
const DATA: &str = "data";
/// Long enough for a backend that is closing to let go.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const LOCK_POLL: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot open the store in {path:?}: {cause}")]
    Io { path: PathBuf, cause: String },
    #[error("the store in {path:?} is in use by another backend")]
    InUse { path: PathBuf },
    #[error("the store in {path:?} has format {found}, but this faasfs reads only up to {FORMAT}")]
    NewerFormat { path: PathBuf, found: u32 },
    #[error("the store in {path:?} is damaged: {cause}")]
    Damaged { path: PathBuf, cause: String },
}

impl OpenError {
    pub(crate) fn from_store(path: &Path, error: StoreError) -> OpenError {
        let path = path.to_owned();
        match error {
            StoreError::Damaged(cause) => OpenError::Damaged { path, cause },
            StoreError::Full(cause) | StoreError::Io(cause) | StoreError::Stopped(cause) => {
                OpenError::Io { path, cause }
            }
            other => OpenError::Io { path, cause: other.to_string() },
        }
    }
}

/// A directory that holds a complete store of a known format, locked against other backends.
pub struct Directory {
    path: PathBuf,
    handle: File,
}

impl Directory {
    /// Calls `populate` with the empty data folder if there is no store yet.
    pub fn open(
        path: &Path,
        populate: impl FnOnce(&Path) -> StoreResult<()>,
    ) -> Result<Directory, OpenError> {
        let io = |error: io::Error| OpenError::Io { path: path.into(), cause: error.to_string() };
        let absolute = std::path::absolute(path).map_err(io)?;
        create_durably(&absolute).map_err(io)?;
        let directory = Directory { handle: File::open(&absolute).map_err(io)?, path: absolute };
        if !directory.lock().map_err(io)? {
            return Err(OpenError::InUse { path: path.into() });
        }
        match fs::read(directory.path.join(MARKER)) {
            Ok(marker) => {
                check_marker(path, &marker)?;
                // Its creator may have died before the marker's name was synced.
                directory.handle.sync_all().map_err(io)?;
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                if !directory.begin_creation().map_err(io)? {
                    let cause = format!("it has a {DATA} folder but no {MARKER} file");
                    return Err(OpenError::Damaged { path: path.into(), cause });
                }
                populate(&directory.data()).map_err(|error| OpenError::from_store(path, error))?;
                directory.finish_creation().map_err(io)?;
            }
            Err(error) => return Err(io(error)),
        }
        Ok(directory)
    }

    pub fn data(&self) -> PathBuf {
        self.path.join(DATA)
    }

    /// Whether its path still leads to the directory that was opened.
    pub fn is_in_place(&self) -> bool {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let opened = self.handle.metadata().map(identity);
        opened.is_ok_and(|opened| fs::metadata(&self.path).is_ok_and(|now| identity(now) == opened))
    }

    fn lock(&self) -> io::Result<bool> {
        let deadline = Instant::now() + LOCK_WAIT;
        loop {
            match self.handle.try_lock() {
                Ok(()) => return Ok(true),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if Instant::now() >= deadline => return Ok(false),
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_POLL),
            }
        }
    }

    /// Leaves only the marker in the data folder, or returns false if that would destroy anything.
    fn begin_creation(&self) -> io::Result<bool> {
        let data = self.data();
        let marker = data.join(UNFINISHED_MARKER);
        create_durably(&data)?;
        let is_unfinished = marker.try_exists()?;
        for entry in fs::read_dir(&data)? {
            match entry?.path() {
                _ if !is_unfinished => return Ok(false),
                path if path == marker => {}
                path if path.is_dir() => fs::remove_dir_all(path)?,
                path => fs::remove_file(path)?,
            }
        }
        let mut file = File::create(marker)?;
        file.write_all(format!("{MARKER_PREFIX}{FORMAT}\n").as_bytes())?;
        file.sync_all()?;
        sync(&data)?;
        Ok(true)
    }

    fn finish_creation(&self) -> io::Result<()> {
        let data = self.data();
        // fjall does not sync the names of its keyspaces.
        sync_all_below(&data)?;
        self.handle.sync_all()?;
        // Whoever made the store's own directory may not have lived to sync its name.
        match sync(&self.path.join("..")) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
            synced => synced?,
        }
        fs::rename(data.join(UNFINISHED_MARKER), self.path.join(MARKER))?;
        self.handle.sync_all()?;
        sync(&data)
    }
}

fn check_marker(path: &Path, marker: &[u8]) -> Result<(), OpenError> {
    let text = String::from_utf8_lossy(marker);
    let number = text.lines().next().and_then(|line| line.strip_prefix(MARKER_PREFIX));
    let path = path.to_owned();
    match number.and_then(|number| number.trim().parse().ok()) {
        Some(FORMAT) => Ok(()),
        Some(found) if found > FORMAT => Err(OpenError::NewerFormat { path, found }),
        _ => Err(OpenError::Damaged { path, cause: format!("its {MARKER} file is unreadable") }),
    }
}

/// Creates a private directory, and any parents, whose names survive a power cut.
fn create_durably(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    path.ancestors().skip(1).take(missing).try_for_each(sync)
}

fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

fn sync_all_below(directory: &Path) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            sync_all_below(&entry.path())?;
        }
    }
    sync(directory)
}

//! A store folder, and the files in it through which its backend and its users find each other:
//!
//! - `backend.lock` is locked by the one backend for as long as it lives, and names its process.
//! - `backend.sock` is where that backend listens. Only a holder of the lock creates it.
//! - `backend.users` has a shared lock from everyone who relies on the socket. The socket is
//!   withdrawn only under the exclusive lock, so no user connects to a backend that is leaving.
//! - `backend.log` is an on-demand backend's standard error.

mod on_demand;

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{process, thread};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::unistd::{UnlinkatFlags, unlinkat};

pub use on_demand::{OnDemand, READY};

const LOCK: &str = "backend.lock";
const SOCKET: &str = "backend.sock";
const USERS: &str = "backend.users";
const LOG: &str = "backend.log";

/// A log longer than this is emptied when the next backend starts.
const MAX_LOG_BYTES: u64 = 1 << 20;

pub struct Store {
    path: PathBuf,
    /// Files are reached through this, never through a new folder that has taken over the path.
    folder: File,
}

impl Store {
    pub fn open_or_create(path: &Path) -> io::Result<Store> {
        match Store::open_existing(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create_durably(path)?;
                Store::open_existing(path)
            }
            opened => opened,
        }
    }

    pub fn open_existing(path: &Path) -> io::Result<Store> {
        let folder = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        Ok(Store { path: path.into(), folder })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the path still leads to this folder, and `lock` is still the lock in it.
    pub fn is_in_place(&self, lock: &File) -> bool {
        match (fs::metadata(self.path.join(LOCK)), lock.metadata()) {
            (Ok(named), Ok(held)) => (named.dev(), named.ino()) == (held.dev(), held.ino()),
            (Err(error), _) => {
                !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
            }
            (_, Err(_)) => true,
        }
    }

    /// Takes the right to be the backend, unless another process has it.
    pub fn try_own(&self) -> io::Result<Option<File>> {
        self.try_lock(LOCK, File::try_lock)
    }

    /// Registers as a user until the file is closed, unless the socket is just being withdrawn.
    pub fn try_use(&self) -> io::Result<Option<File>> {
        self.try_lock(USERS, File::try_lock_shared)
    }

    /// Keeps users out until the file is closed, unless there already are some.
    pub fn try_exclude_users(&self) -> io::Result<Option<File>> {
        self.try_lock(USERS, File::try_lock)
    }

    pub fn record_owner(lock: &File) -> io::Result<()> {
        lock.set_len(0)?;
        lock.write_all_at(format!("{}\n", process::id()).as_bytes(), 0)
    }

    pub fn describe_owner(&self) -> String {
        let recorded = fs::read_to_string(self.path.join(LOCK)).unwrap_or_default();
        match recorded.trim().parse::<u32>() {
            Ok(pid) => format!("another backend (process {pid})"),
            Err(_) => "another backend".into(),
        }
    }

    pub fn socket_path(&self) -> PathBuf {
        self.path.join(SOCKET)
    }

    pub fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect_addr(&self.socket_address()?)
    }

    /// `None` if no backend listens.
    pub fn try_connect(&self) -> io::Result<Option<UnixStream>> {
        match self.connect() {
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            connected => connected.map(Some),
        }
    }

    /// The caller owns the store, so any socket that is there is stale.
    pub fn listen(&self) -> io::Result<UnixListener> {
        self.withdraw_socket()?;
        UnixListener::bind_addr(&self.socket_address()?)
    }

    pub fn withdraw_socket(&self) -> io::Result<()> {
        match unlinkat(&self.folder, SOCKET, UnlinkatFlags::NoRemoveDir) {
            Ok(()) | Err(Errno::ENOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn log_path(&self) -> PathBuf {
        self.path.join(LOG)
    }

    pub fn open_log(&self) -> io::Result<File> {
        let log = self.open(LOG, OFlag::O_WRONLY | OFlag::O_APPEND)?;
        if log.metadata()?.len() > MAX_LOG_BYTES {
            log.set_len(0)?;
        }
        Ok(log)
    }

    /// An address holds only 107 bytes, so a longer path is abbreviated through /proc.
    fn socket_address(&self) -> io::Result<SocketAddr> {
        SocketAddr::from_pathname(self.socket_path()).or_else(|_| {
            SocketAddr::from_pathname(format!("/proc/self/fd/{}/{SOCKET}", self.folder.as_raw_fd()))
        })
    }

    fn try_lock(
        &self,
        name: &str,
        lock: fn(&File) -> Result<(), TryLockError>,
    ) -> io::Result<Option<File>> {
        let file = self.open(name, OFlag::O_RDWR)?;
        match lock(&file) {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn open(&self, name: &str, access: OFlag) -> io::Result<File> {
        let flags = access | OFlag::O_CREAT | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
        match openat(&self.folder, name, flags, Mode::S_IRUSR | Mode::S_IWUSR) {
            Ok(descriptor) => Ok(descriptor.into()),
            Err(errno) => {
                let error = io::Error::from(errno);
                Err(io::Error::new(error.kind(), format!("cannot write {name}: {error}")))
            }
        }
    }
}

pub fn exists(path: &Path) -> bool {
    ["FORMAT", "data"].iter().any(|name| path.join(name).exists())
}

/// Creates a private folder, and any parents, whose names survive a power cut.
fn create_durably(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

/// Repeats `step` while another process starts or leaves, until it yields or `patience` runs out.
pub fn keep_trying<T>(
    patience: Duration,
    mut step: impl FnMut() -> io::Result<Option<T>>,
) -> io::Result<Option<T>> {
    let started = Instant::now();
    loop {
        let result = step()?;
        if result.is_some() || started.elapsed() >= patience {
            return Ok(result);
        }
        let pause = started.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

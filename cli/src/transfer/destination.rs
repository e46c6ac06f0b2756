//! Where an export goes. Nothing is overwritten, and DEST gets its name only once it is complete.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{self, Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::unistd::syncfs;

use super::STREAM;
use super::worker::Task;
use crate::args::resolve_existing;
use crate::status::{Context, Failure, say};

const COMPRESSED: &str = "7z br bz2 gz lz lz4 lzma tbz tbz2 tgz txz tzst xz zip zst zstd";
const INCOMPLETE: (&str, &str) = ("faasfs-export-", ".incomplete");

pub enum Destination {
    /// Standard output, a pipe or a character device.
    Stream(PathBuf),
    /// It may be a mount point or a working directory, so it is filled where it is.
    EmptyFolder(PathBuf),
    New {
        partial: PathBuf,
        complete: PathBuf,
        is_archive: bool,
    },
}

impl Destination {
    pub fn choose(named: &Path, tar: bool, mount: &Path) -> Result<Destination, Failure> {
        if named == Path::new(STREAM) {
            if io::stdout().is_terminal() {
                return Err(Failure::new("standard output is a terminal; redirect the archive"));
            }
            return Ok(Destination::Stream(named.into()));
        }
        let unusable = format!("cannot export to {}", named.display());
        let refuse = |cause: &str| Err(Failure::new(format_args!("{unusable}: {cause}")));
        let complete = resolve_existing(&path::absolute(named).context(&unusable)?);
        if complete.starts_with(mount) {
            return refuse("DEST is on the host, where the mount would hide it; see --mount");
        }
        match fs::metadata(named).map(|found| found.file_type()) {
            Ok(kind) if kind.is_fifo() || kind.is_char_device() => {
                return Ok(Destination::Stream(named.into()));
            }
            Ok(kind) if kind.is_dir() && !tar => {
                return match fs::read_dir(named).context(&unusable)?.next() {
                    None => Ok(Destination::EmptyFolder(complete)),
                    Some(_) => refuse("it exists and is not empty"),
                };
            }
            Err(error) if error.kind() != ErrorKind::NotFound => return refuse(&error.to_string()),
            Err(_) if !complete.is_symlink() => {}
            _ if named == Path::new("/dev/stdout") => return refuse("use - for standard output"),
            _ => return refuse("it exists"),
        }
        let name = complete.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let names_folder = !tar && named.as_os_str().as_bytes().ends_with(b"/");
        let ending = name.rsplit_once('.').filter(|_| !names_folder).map(|(_, ending)| ending);
        if COMPRESSED.split(' ').any(|compressed| ending == Some(compressed)) {
            return refuse("faasfs does not compress; use a pipe, as in `faasfs export - | gzip`");
        }
        let parent = complete.parent().unwrap_or(&complete);
        fs::metadata(parent).context(format_args!("{unusable}: {}", parent.display()))?;
        let partial = parent.join(incomplete_name());
        Ok(Destination::New { partial, is_archive: tar || ending == Some("tar"), complete })
    }

    pub fn task(&self) -> Task {
        match self {
            Destination::Stream(_) => Task::ExportToStream,
            Destination::EmptyFolder(_) => Task::ExportToEmptyFolder,
            Destination::New { is_archive: true, .. } => Task::ExportToNewArchive,
            Destination::New { is_archive: false, .. } => Task::ExportToNewFolder,
        }
    }

    /// The path that the worker writes to.
    pub fn written(&self) -> &Path {
        match self {
            Destination::Stream(path) | Destination::EmptyFolder(path) => path,
            Destination::New { partial, .. } => partial,
        }
    }

    pub fn publish(&self) -> Result<(), Failure> {
        let Destination::New { partial, complete, .. } = self else { return Ok(()) };
        let flags = RenameFlags::RENAME_NOREPLACE;
        let renamed = match renameat2(AT_FDCWD, partial, AT_FDCWD, complete, flags) {
            // NFS has no such flag.
            Err(Errno::EINVAL) if complete.symlink_metadata().is_ok() => Err(Errno::EEXIST.into()),
            Err(Errno::EINVAL) => fs::rename(partial, complete),
            renamed => renamed.map_err(io::Error::from),
        };
        renamed
            .and_then(|()| sync_name(complete))
            .context(format_args!("cannot export to {}", complete.display()))
    }

    /// An existing folder keeps what it got, with its mark: others may have written there too.
    pub fn discard(&self) {
        if let Destination::New { partial, .. } = self
            && let Err(error) = remove(partial)
            && error.kind() != ErrorKind::NotFound
        {
            say(format_args!("warning: cannot remove {}: {error}", partial.display()));
        }
    }
}

fn sync_name(path: &Path) -> io::Result<()> {
    match File::open(path.parent().unwrap_or(path)) {
        // A drop box can be written but not opened.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(syncfs(File::open(path)?)?),
        parent => parent?.sync_all(),
    }
}

pub fn incomplete_name() -> String {
    format!("{}{:08x}{}", INCOMPLETE.0, fastrand::u32(..), INCOMPLETE.1)
}

/// The folder's name, or that of its mark, if an export left it unfinished.
pub fn sign_of_incompleteness(folder: &Path) -> Option<PathBuf> {
    let is_sign = |name: &OsStr| {
        name.to_str().is_some_and(|it| it.starts_with(INCOMPLETE.0) && it.ends_with(INCOMPLETE.1))
    };
    if folder.file_name().is_some_and(is_sign) {
        return Some(folder.into());
    }
    let mut signs = fs::read_dir(folder).ok()?.flatten().filter(|item| is_sign(&item.file_name()));
    let mark = signs.find(|item| item.metadata().is_ok_and(|it| it.is_file() && it.len() == 0))?;
    Some(mark.path())
}

fn remove(path: &Path) -> io::Result<()> {
    if !path.symlink_metadata()?.is_dir() {
        return fs::remove_file(path);
    }
    fs::remove_dir_all(path).or_else(|_| {
        // The copy may have directories that their owner cannot write.
        let mut waiting = vec![path.to_owned()];
        while let Some(directory) = waiting.pop() {
            fs::set_permissions(&directory, Permissions::from_mode(0o700))?;
            let items = fs::read_dir(directory)?.flatten();
            let below = items.filter(|item| item.file_type().is_ok_and(|kind| kind.is_dir()));
            waiting.extend(below.map(|item| item.path()));
        }
        fs::remove_dir_all(path)
    })
}

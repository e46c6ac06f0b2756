//! A directory, on the host or on the mount, as a sink.
//!
//! Nothing can land outside it. Each call names one part of a path in an open directory and follows
//! no symlink, and a file is always made anew, so no write goes through an existing hard link.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{
    FchmodatFlags, FileStat, Mode, UtimensatFlags, fchmod, fchmodat, fstatat, futimens, mkdirat,
    mknodat, utimensat,
};
use nix::unistd::{UnlinkatFlags, fchown, fchownat, linkat, symlinkat, unlinkat};

use super::entry::{Attributes, Entry, Kind, Name, PIECE_BYTES, Sink, pieces};
use super::omissions::Omissions;
use super::xattrs::{self, Subject};
use crate::status::{Context, Failure};

/// Until an entry has its own owner and mode, nobody else may open it.
const PRIVATE_FILE: Mode = Mode::from_bits_truncate(0o600);
const PRIVATE_DIRECTORY: Mode = Mode::S_IRWXU;
/// For parents that no entry describes. The umask applies.
const IMPLIED_DIRECTORY: Mode = Mode::from_bits_truncate(0o777);

pub struct Folder {
    cursor: Cursor,
    /// Set last: filling a directory changes its time, and its mode may forbid that.
    directories: BTreeMap<Name, Attributes>,
    buffer: Vec<u8>,
    omissions: Omissions,
}

impl Folder {
    pub fn open(top: &Path) -> io::Result<Folder> {
        Ok(Folder {
            cursor: Cursor { top: File::open(top)?.into(), below: Vec::new() },
            directories: BTreeMap::new(),
            buffer: vec![0; PIECE_BYTES],
            omissions: Omissions::default(),
        })
    }

    pub fn leave_top_alone(&mut self) {
        self.directories.remove(&Name::default());
    }

    pub fn finish(mut self) -> Result<Omissions, Failure> {
        while let Some(directory) = self.directories.pop_last() {
            self.restore_directory(directory)?;
        }
        Ok(self.omissions)
    }

    fn restore_directory(&mut self, (name, attributes): (Name, Attributes)) -> Result<(), Failure> {
        let directory = self.cursor.enter(&name.parts(), false).map(Subject::Open);
        directory
            .and_then(|it| restore(it, &name, &attributes, true, &mut self.omissions))
            .context(format_args!("cannot copy {name}"))
    }

    fn create(&mut self, entry: &Entry, data: &mut dyn Read) -> io::Result<()> {
        let Entry { name, kind, attributes } = entry;
        let parts = name.parts();
        if let Kind::Directory = kind {
            self.directories.insert(name.clone(), attributes.clone());
        } else {
            self.directories.remove(name);
        }
        let Some((&part, parents)) = parts.split_last() else {
            let is_directory = matches!(kind, Kind::Directory);
            return if is_directory { Ok(()) } else { Err(Errno::EISDIR.into()) };
        };
        self.cursor.enter(parents, true)?;
        let parent = self.cursor.innermost();
        let named = Subject::Named(parent, part);
        let omissions = &mut self.omissions;
        match kind {
            Kind::Directory => match mkdirat(parent, part, PRIVATE_DIRECTORY) {
                Err(Errno::EEXIST) if has_format(parent, part, libc::S_IFDIR) => {}
                Err(Errno::EEXIST) => {
                    replace(parent, part, || mkdirat(parent, part, PRIVATE_DIRECTORY))?;
                }
                made => made?,
            },
            Kind::File { size, extents } => {
                let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
                let file = replace(parent, part, || openat(parent, part, flags, PRIVATE_FILE))?;
                let file = File::from(file);
                for (offset, length) in extents.iter().cloned().flat_map(pieces) {
                    data.read_exact(&mut self.buffer[..length])?;
                    file.write_all_at(&self.buffer[..length], offset)?;
                }
                if extents.last().map_or(0, |last| last.end) < *size {
                    file.set_len(*size)?;
                }
                restore(Subject::Open(file.as_fd()), name, attributes, true, omissions)?;
            }
            Kind::Symlink(target) => {
                replace(parent, part, || symlinkat(&target[..], parent, part))?;
                restore(named, name, attributes, false, omissions)?;
            }
            Kind::HardLink(first) => {
                self.cursor.link(first, part).map_err(|error| {
                    io::Error::other(format!("it is a hard link to {first}: {error}"))
                })?;
            }
            &Kind::Node { format, device } => {
                let make = || mknodat(parent, part, format, PRIVATE_FILE, device);
                match replace(parent, part, make) {
                    Err(Errno::EPERM) => omissions.note("special files were not permitted", name),
                    Err(errno) => return Err(errno.into()),
                    Ok(()) => restore(named, name, attributes, true, omissions)?,
                }
            }
        }
        Ok(())
    }
}

impl Sink for Folder {
    fn add(&mut self, entry: Entry, data: &mut dyn Read) -> Result<(), Failure> {
        self.create(&entry, data).context(format_args!("cannot copy {}", entry.name))
    }
}

/// The open directories on the way to one place. The next entry is usually near the last.
struct Cursor {
    top: OwnedFd,
    below: Vec<(OsString, OwnedFd)>,
}

impl Cursor {
    fn enter(&mut self, parts: &[&OsStr], makes_missing: bool) -> io::Result<BorrowedFd<'_>> {
        let shared = self.below.iter().zip(parts).take_while(|((a, _), b)| a == *b).count();
        self.below.truncate(shared);
        for &part in &parts[shared..] {
            let parent = self.innermost();
            let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
            let open = || openat(parent, part, flags, Mode::empty());
            let directory = match open() {
                Err(Errno::ENOENT) if makes_missing => {
                    mkdirat(parent, part, IMPLIED_DIRECTORY).and_then(|()| open())?
                }
                Err(_) if has_format(parent, part, libc::S_IFLNK) => {
                    return Err(io::Error::other(format!(
                        "{} is a symlink, which could lead out of the target",
                        part.display()
                    )));
                }
                opened => opened?,
            };
            self.below.push((part.into(), directory));
        }
        Ok(self.innermost())
    }

    fn innermost(&self) -> BorrowedFd<'_> {
        self.below.last().map_or(&self.top, |(_, directory)| directory).as_fd()
    }

    /// Makes `part` of the innermost directory another name for `first`.
    fn link(&self, first: &Name, part: &OsStr) -> io::Result<()> {
        let parent = self.innermost();
        let mut other = Cursor { top: self.top.try_clone()?, below: Vec::new() };
        let parts = first.parts();
        let (&first_part, first_parents) = parts.split_last().ok_or(Errno::EISDIR)?;
        let first_parent = other.enter(first_parents, false)?;
        let identity = |status: FileStat| (status.st_dev, status.st_ino);
        let link = || linkat(first_parent, first_part, parent, part, AtFlags::empty());
        match link() {
            // tar lists a file that was named twice as a link to itself.
            Err(Errno::EEXIST)
                if identity(status(first_parent, first_part)?)
                    == identity(status(parent, part)?) => {}
            Err(Errno::EEXIST) => replace(parent, part, link)?,
            linked => linked?,
        }
        Ok(())
    }
}

fn status(parent: BorrowedFd<'_>, part: &OsStr) -> nix::Result<FileStat> {
    fstatat(parent, part, AtFlags::AT_SYMLINK_NOFOLLOW)
}

fn has_format(parent: BorrowedFd<'_>, part: &OsStr, format: u32) -> bool {
    status(parent, part).is_ok_and(|status| status.st_mode & libc::S_IFMT == format)
}

/// Calls `make`, and again if something had to be removed first. A directory must be empty for that.
fn replace<T>(
    parent: BorrowedFd<'_>,
    part: &OsStr,
    make: impl Fn() -> nix::Result<T>,
) -> nix::Result<T> {
    match make() {
        Err(Errno::EEXIST) => {}
        made => return made,
    }
    match unlinkat(parent, part, UnlinkatFlags::NoRemoveDir) {
        Err(Errno::EISDIR) => unlinkat(parent, part, UnlinkatFlags::RemoveDir)?,
        removed => removed?,
    }
    make()
}

/// The order matters: a change of owner clears set-id bits and capabilities, and the mode may
/// forbid setting attributes.
fn restore(
    subject: Subject<'_>,
    name: &Name,
    attributes: &Attributes,
    has_mode: bool,
    omissions: &mut Omissions,
) -> io::Result<()> {
    let Attributes { mut mode, owner, accessed, modified, .. } = *attributes;
    let (uid, gid) = (Some(owner.uid.into()), Some(owner.gid.into()));
    let owned = match subject {
        Subject::Open(file) => fchown(file, uid, gid),
        Subject::Named(at, part) => fchownat(at, part, uid, gid, AtFlags::AT_SYMLINK_NOFOLLOW),
    };
    if let Err(Errno::EPERM | Errno::EINVAL) = owned {
        omissions.note("owners could not be kept without privileges, nor their set-id bits", name);
        mode &= !(libc::S_ISUID | libc::S_ISGID);
    } else {
        owned?;
    }
    for (key, value) in &attributes.xattrs {
        match xattrs::set(subject, key, value) {
            Err(errno @ (Errno::EOPNOTSUPP | Errno::EPERM)) => {
                let space = key.split(|&byte| byte == b'.').next().unwrap_or_default();
                let (space, cause) = (String::from_utf8_lossy(space), errno.desc());
                omissions.note(format!("{space}.* attributes were left out ({cause})"), name);
            }
            Err(errno) => {
                let (key, size) = (String::from_utf8_lossy(key), value.len());
                let cause = errno.desc();
                return Err(io::Error::other(format!(
                    "its attribute {key} of {size} bytes: {cause}"
                )));
            }
            Ok(()) => {}
        }
    }
    let (mode, accessed) = (Mode::from_bits_truncate(mode), accessed.unwrap_or(modified));
    match subject {
        Subject::Open(file) => {
            fchmod(file, mode).and_then(|()| futimens(file, &accessed, &modified))?;
        }
        Subject::Named(at, part) => {
            if has_mode {
                fchmodat(at, part, mode, FchmodatFlags::FollowSymlink)?;
            }
            utimensat(at, part, &accessed, &modified, UtimensatFlags::NoFollowSymlink)?;
        }
    }
    Ok(())
}

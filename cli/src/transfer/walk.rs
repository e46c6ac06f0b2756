//! A tree, on the host or on the mount, as a source of entries. Directories come before their
//! contents, and names in the order of their bytes.

use std::collections::{HashMap, HashSet, hash_map};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, readlinkat};
use nix::sys::stat::{FileStat, Mode, SFlag, fstat, fstatat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Whence, lseek};

use super::entry::{Attributes, Entry, Kind, Name, Owner, Sink, dense};
use super::progress::Progress;
use super::xattrs::{self, Subject};
use crate::status::{Context, Failure};

/// Archives can only hold holes that start and end on a multiple of this.
const HOLE_GRAIN: u64 = 512;
const CHANGED: &str = "it changed while it was being read";

/// Gives `sink` the contents of the directory `top`, or else `top` alone under its own name.
pub fn copy(top: &Path, progress: &Progress, sink: &mut dyn Sink) -> Result<(), Failure> {
    let mut first_names = HashMap::new();
    visit_all(top, &mut |found| {
        let unreadable = |error| Failure::new(format_args!("cannot read {}: {error}", found.name));
        let (entry, file) = describe(found, &mut first_names).map_err(unreadable)?;
        let (Some(file), Kind::File { extents, .. }) = (file, &entry.kind) else {
            return sink.add(entry, &mut io::empty());
        };
        let extents = extents.iter().rev().cloned().collect();
        sink.add(entry, &mut progress.count(Extents { file: &file, extents }))?;
        let stamp = |status: &FileStat| (status.st_size, status.st_mtime, status.st_mtime_nsec);
        match fstat(&file) {
            Ok(after) if stamp(&after) == stamp(&found.status) => Ok(()),
            Ok(_) => Err(unreadable(io::Error::other(CHANGED))),
            Err(errno) => Err(unreadable(errno.into())),
        }
    })
}

/// About how many bytes [`copy`] will read.
pub fn measure(top: &Path) -> Option<u64> {
    let (mut bytes, mut seen) = (0, HashSet::new());
    let measured = visit_all(top, &mut |Found { status, .. }| {
        let is_new = status.st_nlink == 1 || seen.insert((status.st_dev, status.st_ino));
        if format(status) == SFlag::S_IFREG && is_new {
            bytes += status.st_size.min(status.st_blocks * 512) as u64;
        }
        Ok(())
    });
    measured.ok().map(|()| bytes)
}

struct Found<'a> {
    name: &'a Name,
    directory: BorrowedFd<'a>,
    part: &'a OsStr,
    status: FileStat,
}

/// An open directory, with the names that are still to be visited, last first.
struct Level {
    name: Name,
    directory: OwnedFd,
    waiting: Vec<OsString>,
}

fn visit_all(
    top: &Path,
    visit: &mut dyn FnMut(&Found) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let (start, part) = match (top.parent(), top.file_name()) {
        (Some(parent), Some(part)) if !top.is_dir() => (parent, part),
        _ => (top, OsStr::new(".")),
    };
    let directory = File::open(start).context(format_args!("cannot read {}", start.display()))?;
    let first =
        Level { name: Name::default(), directory: directory.into(), waiting: vec![part.into()] };
    let mut levels = vec![first];
    while let Some(level) = levels.last_mut() {
        let Some(part) = level.waiting.pop() else {
            levels.pop();
            continue;
        };
        let name = if part == "." { Name::default() } else { level.name.join(&part) };
        let directory = level.directory.as_fd();
        let status = fstatat(directory, &*part, AtFlags::AT_SYMLINK_NOFOLLOW);
        let status = status.map_err(io::Error::from).context(format_args!("cannot read {name}"))?;
        let found = Found { name: &name, directory, part: &part, status };
        visit(&found)?;
        if format(&status) == SFlag::S_IFDIR {
            let below = list(&found).context(format_args!("cannot list {name}"))?;
            levels.push(below);
        }
    }
    Ok(())
}

fn list(found: &Found) -> io::Result<Level> {
    let directory = open(found)?;
    let listing = fs::read_dir(xattrs::path_of(directory.as_fd()))?;
    let mut waiting = listing.map(|item| Ok(item?.file_name())).collect::<io::Result<Vec<_>>>()?;
    waiting.sort_unstable_by(|a, b| b.cmp(a));
    Ok(Level { name: found.name.clone(), directory: directory.into(), waiting })
}

fn open(found: &Found) -> io::Result<File> {
    // Something else may have taken the name since, even a FIFO.
    let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    Ok(openat(found.directory, found.part, flags, Mode::empty())?.into())
}

fn describe(
    found: &Found,
    first_names: &mut HashMap<(u64, u64), Name>,
) -> io::Result<(Entry, Option<File>)> {
    let &Found { name, directory, part, status } = found;
    let mut attributes = Attributes {
        mode: status.st_mode & 0o7777,
        owner: Owner { uid: status.st_uid, gid: status.st_gid },
        accessed: Some(TimeSpec::new(status.st_atime, status.st_atime_nsec)),
        modified: TimeSpec::new(status.st_mtime, status.st_mtime_nsec),
        xattrs: Vec::new(),
    };
    let format = format(&status);
    // An archive leaves a socket out, so nothing may refer to one.
    if status.st_nlink > 1 && format != SFlag::S_IFDIR && format != SFlag::S_IFSOCK {
        match first_names.entry((status.st_dev, status.st_ino)) {
            hash_map::Entry::Occupied(first) => {
                let kind = Kind::HardLink(first.get().clone());
                return Ok((Entry { name: name.clone(), kind, attributes }, None));
            }
            hash_map::Entry::Vacant(unseen) => drop(unseen.insert(name.clone())),
        }
    }
    let (kind, file) = match format {
        SFlag::S_IFDIR => (Kind::Directory, Some(open(found)?)),
        SFlag::S_IFREG => {
            let (file, size) = (open(found)?, status.st_size as u64);
            let has_holes = status.st_blocks * 512 < status.st_size;
            let extents = if has_holes { find_extents(&file, size)? } else { dense(size) };
            (Kind::File { size, extents }, Some(file))
        }
        SFlag::S_IFLNK => (Kind::Symlink(readlinkat(directory, part)?.into_vec()), None),
        _ => (Kind::Node { format, device: status.st_rdev }, None),
    };
    let subject = file.as_ref().map(|file| Subject::Open(file.as_fd()));
    attributes.xattrs = xattrs::read_all(subject.unwrap_or(Subject::Named(directory, part)))?;
    Ok((Entry { name: name.clone(), kind, attributes }, file))
}

fn format(status: &FileStat) -> SFlag {
    SFlag::from_bits_truncate(status.st_mode & libc::S_IFMT)
}

fn find_extents(file: &File, size: u64) -> io::Result<Vec<Range<u64>>> {
    let mut extents: Vec<Range<u64>> = Vec::new();
    let mut end = 0;
    while end < size {
        let data = match lseek(file, end as i64, Whence::SeekData) {
            Ok(data) if (data as u64) < size => data,
            Ok(_) | Err(Errno::ENXIO) => break,
            Err(Errno::EINVAL) => return Ok(dense(size)),
            Err(errno) => return Err(errno.into()),
        };
        let hole = lseek(file, data, Whence::SeekHole)?.max(data + 1) as u64;
        let start = data as u64 / HOLE_GRAIN * HOLE_GRAIN;
        end = hole.next_multiple_of(HOLE_GRAIN).min(size);
        match extents.last_mut() {
            Some(last) if last.end >= start => last.end = end,
            _ => extents.push(start..end),
        }
    }
    Ok(extents)
}

/// The bytes of a file's extents, which are listed last first.
struct Extents<'a> {
    file: &'a File,
    extents: Vec<Range<u64>>,
}

impl Read for Extents<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(extent) = self.extents.last_mut() else { return Ok(0) };
        let wanted = (extent.end - extent.start).min(buffer.len() as u64) as usize;
        let count = self.file.read_at(&mut buffer[..wanted], extent.start)?;
        if count == 0 && wanted > 0 {
            return Err(io::Error::other(CHANGED));
        }
        extent.start += count as u64;
        if extent.is_empty() {
            self.extents.pop();
        }
        Ok(count)
    }
}

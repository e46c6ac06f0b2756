//! What is compared of a file and of a tree: all that POSIX or Linux fixes, and nothing else.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{Whence, lseek};

use super::arguments::{Argument, digest};
use super::kernel;

/// Sequences set only times before this. Later ones come from the clock.
pub const CHOSEN_TIMES_END: i64 = 1_000_000_000;

pub struct Status {
    mode: u32,
    links: u64,
    owner: (u32, u32),
    size: u64,
    modified: (i64, i64),
}

fn field<const LEN: usize>(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    word[..LEN].copy_from_slice(&bytes[at..at + LEN]);
    u64::from_le_bytes(word)
}

impl Status {
    pub fn from_stat(bytes: &[u8]) -> Status {
        macro_rules! get {
            ($name:ident, $len:literal) => {
                field::<$len>(bytes, std::mem::offset_of!(libc::stat, $name))
            };
        }
        Status {
            mode: get!(st_mode, 4) as u32,
            links: get!(st_nlink, 4),
            owner: (get!(st_uid, 4) as u32, get!(st_gid, 4) as u32),
            size: get!(st_size, 8),
            modified: (get!(st_mtime, 8) as i64, get!(st_mtime_nsec, 8) as i64),
        }
    }

    pub fn from_statx(bytes: &[u8]) -> Status {
        macro_rules! get {
            ($($name:ident).+, $len:literal) => {
                field::<$len>(bytes, std::mem::offset_of!(libc::statx, $($name).+))
            };
        }
        Status {
            mode: get!(stx_mode, 2) as u32,
            links: get!(stx_nlink, 4),
            owner: (get!(stx_uid, 4) as u32, get!(stx_gid, 4) as u32),
            size: get!(stx_size, 8),
            modified: (get!(stx_mtime.tv_sec, 8) as i64, get!(stx_mtime.tv_nsec, 4) as i64),
        }
    }

    fn from_metadata(metadata: &Metadata) -> Status {
        Status {
            mode: metadata.mode(),
            links: metadata.nlink(),
            owner: (metadata.uid(), metadata.gid()),
            size: metadata.size(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
        }
    }

    pub fn describe(&self) -> String {
        let size = Some(self.size).filter(|_| self.mode & libc::S_IFMT != libc::S_IFDIR);
        let modified = Some(self.modified).filter(|time| time.0 < CHOSEN_TIMES_END);
        let Status { mode, links, owner, .. } = self;
        format!("mode {mode:o} links {links} owner {owner:?} size {size:?} mtime {modified:?}")
    }
}

/// Reads a directory from its start, `room` bytes at a time.
pub fn list(fd: i64, room: i64) -> nix::Result<String> {
    let parse =
        |text: String| text.split(' ').map(|word| Argument::parse(word, "")).collect::<Vec<_>>();
    let rewind = || kernel::call(libc::SYS_lseek, &mut parse(format!("{fd} 0 SEEK_SET")));
    rewind()?;
    let (mut arguments, mut entries) = (parse(format!("{fd} out:{room} {room}")), Vec::new());
    while let len @ 1.. = kernel::call(libc::SYS_getdents64, &mut arguments)? {
        let mut rest = &arguments[1].bytes[..len as usize];
        while !rest.is_empty() {
            let name = rest[19..].split(|byte| *byte == 0).next().unwrap();
            entries.push(format!("{}:{}", name.escape_ascii(), rest[18]));
            rest = &rest[field::<2>(rest, 16) as usize..];
        }
    }
    // The offset at the end is the file system's own choice, and would show in later errors.
    rewind()?;
    entries.sort();
    Ok(entries.join(" "))
}

/// The names in a list of extended attributes, without those that the host's policies add.
pub fn attribute_names(list: &[u8]) -> Vec<String> {
    let names = list.split(|byte| *byte == 0).filter(|name| name.starts_with(b"user."));
    let mut names: Vec<_> = names.map(|name| name.escape_ascii().to_string()).collect();
    names.sort();
    names
}

fn attributes(path: &Path) -> nix::Result<Vec<String>> {
    let path = || Argument::parse("'ROOT", path.to_str().unwrap());
    let word = |word: &str| Argument::parse(word, "");
    let mut list = [path(), word("out:4096"), word("4096")];
    let len = kernel::call(libc::SYS_llistxattr, &mut list)? as usize;
    let with_value = |name: String| {
        let mut get = [path(), word(&format!("'{name}")), word("out:4096"), word("4096")];
        let len = kernel::call(libc::SYS_lgetxattr, &mut get)?;
        Ok(format!("{name} {len}{}", get[2].output()))
    };
    attribute_names(&list[1].bytes[..len]).into_iter().map(with_value).collect()
}

/// Where holes are is up to the file system, but skipping them must lose nothing.
fn contents(path: &Path) -> io::Result<String> {
    let (file, whole) = (File::open(path)?, fs::read(path)?);
    let (mut pieced, mut at) = (vec![0; whole.len()], 0);
    while let Ok(start) = lseek(&file, at, Whence::SeekData) {
        at = lseek(&file, start, Whence::SeekHole)?;
        file.read_exact_at(&mut pieced[start as usize..at as usize], start as u64)?;
    }
    Ok(format!("{} {}", digest(&whole), digest(&pieced)))
}

pub fn print_tree(root: &str) {
    let (mut pending, mut identities) = (vec![PathBuf::from(root)], HashMap::new());
    while let Some(path) = pending.pop() {
        let line = fs::symlink_metadata(&path).map(|metadata| {
            let next = identities.len();
            let identity = *identities.entry(metadata.ino()).or_insert(next);
            let inside = match metadata.file_type() {
                kind if kind.is_file() => contents(&path),
                kind if kind.is_symlink() => {
                    fs::read_link(&path).map(|to| to.display().to_string())
                }
                _ => fs::read_dir(&path).map(|entries| {
                    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
                    paths.sort();
                    pending.extend(paths);
                    String::new()
                }),
            };
            let (status, inside) =
                (Status::from_metadata(&metadata).describe(), inside.map_err(|error| error.kind()));
            format!("#{identity} {status} {inside:?} {:?}", attributes(&path))
        });
        let line = line.unwrap_or_else(|error| error.to_string());
        println!("{}", format!("{}: {line}", path.display()).replace(root, "ROOT"));
    }
}

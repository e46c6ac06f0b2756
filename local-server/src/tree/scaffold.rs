//! The inodes that are not stored: the mount's missing parents, and the control files.

use std::rc::Rc;

use bytes::Bytes;
use faasfs_proto::wire::{Inode, Time};
use faasfs_proto::{FileKind, Ino};

use super::control;
use crate::mount::Mount;

const FIRST_INO: u64 = 16;

/// Directory `n` holds only `names[n]`, which is the next one or, at the end, the root.
pub struct Scaffold {
    names: Vec<Bytes>,
    created: Time,
}

impl Scaffold {
    pub fn new(mount: &Mount) -> Scaffold {
        Scaffold {
            names: mount.names_below_top().map(Bytes::copy_from_slice).collect(),
            created: Time::now(),
        }
    }

    fn at_depth(&self, depth: usize) -> Ino {
        if depth < self.names.len() { Ino(FIRST_INO + depth as u64) } else { Ino::ROOT }
    }

    fn depth_of(&self, ino: Ino) -> Option<usize> {
        let depth = ino.0.checked_sub(FIRST_INO).map(|depth| depth as usize);
        if ino == Ino::ROOT {
            Some(self.names.len())
        } else {
            depth.filter(|depth| *depth < self.names.len())
        }
    }

    pub fn top(&self) -> Ino {
        self.at_depth(0)
    }

    pub fn inode(&self, ino: Ino) -> Option<Rc<Inode>> {
        let mode = control::mode(ino)
            .or(self.depth_of(ino).map(|_| FileKind::Directory as u32 | 0o555))?;
        let is_directory = FileKind::of_mode(mode) == Some(FileKind::Directory);
        let time = Some(self.created);
        Some(Rc::new(Inode {
            ino: ino.0,
            mode,
            nlink: if is_directory { 3 } else { 1 },
            size: is_directory.into(),
            atime: time,
            mtime: time,
            ctime: time,
            btime: time,
            ..Inode::default()
        }))
    }

    pub fn entries(&self, directory: Ino) -> impl Iterator<Item = (&[u8], Ino)> {
        let below = self
            .depth_of(directory)
            .and_then(|depth| Some((&self.names.get(depth)?[..], self.at_depth(depth + 1))));
        control::ENTRIES.into_iter().filter(move |_| directory == control::DIRECTORY).chain(below)
    }

    pub fn place_of(&self, directory: Ino) -> Option<(Ino, Bytes)> {
        if directory == control::DIRECTORY {
            return Some((Ino::ROOT, control::NAME.into()));
        }
        let above = self.depth_of(directory)?.checked_sub(1)?;
        Some((self.at_depth(above), self.names[above].clone()))
    }
}

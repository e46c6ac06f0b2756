//! Paths, which start at the root without a slash, and the inodes that they lead to.

use std::collections::HashMap;

use bytes::Bytes;
use faasfs_proto::wire::Inode;
use faasfs_proto::{FileKind, Ino, is_valid_name};

use crate::commit::quoted;
use crate::error::{CallResult, refuse};
use crate::store::{StoreError, StoreResult};
use crate::view::View;

pub fn names(path: &Bytes) -> CallResult<Vec<Bytes>> {
    let names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
    if !names.clone().all(is_valid_name) {
        refuse!("{} is not a path from the root in its plainest form", quoted(path));
    }
    Ok(names.map(|name| path.slice_ref(name)).collect())
}

/// Without needless slashes.
pub fn plain(path: &Bytes) -> CallResult<Bytes> {
    Ok(names(path)?.join(&b'/').into())
}

pub fn join(directory: &[u8], name: &[u8]) -> Bytes {
    let slash = if directory.is_empty() { &b""[..] } else { b"/" };
    [directory, slash, name].concat().into()
}

/// As people write it.
pub fn shown(path: &[u8]) -> String {
    faasfs_proto::quoted(&[b"/", path].concat())
}

pub fn is_within(path: &[u8], directory: &[u8]) -> bool {
    directory.is_empty()
        || path.strip_prefix(directory).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// Follows no symlink.
pub fn find(view: View, path: &Bytes) -> CallResult<Option<Inode>> {
    let mut inode = view.linked_inode(Ino::ROOT.0)?;
    for name in names(path)? {
        if inode.is(FileKind::Symlink) {
            refuse!("{} leads through a symlink; give the path that it stands for", shown(path));
        }
        let Some(ino) = view.entry(inode.ino, &name)? else { return Ok(None) };
        inode = view.linked_inode(ino)?;
    }
    Ok(Some(inode))
}

/// The way back, from inodes to paths, at one version.
pub struct Paths<'a> {
    pub view: View<'a>,
    directories: HashMap<u64, Bytes>,
}

fn nameless(ino: u64) -> Bytes {
    format!("(inode {ino})").into()
}

impl<'a> Paths<'a> {
    pub fn new(view: View<'a>) -> Paths<'a> {
        Paths { view, directories: HashMap::from([(Ino::ROOT.0, Bytes::new())]) }
    }

    fn of_directory(&mut self, directory: u64) -> StoreResult<Bytes> {
        let (mut ino, mut names) = (directory, Vec::new());
        let mut passed = std::collections::HashSet::new();
        while !self.directories.contains_key(&ino) {
            let Some(inode) = self.view.inode(ino)? else { return Ok(nameless(directory)) };
            if !passed.insert(ino) {
                return Err(StoreError::Damaged(format!("directory {ino} is in a cycle")));
            }
            names.push(inode.name);
            ino = inode.parent;
        }
        names.extend(self.directories.get(&ino).filter(|path| !path.is_empty()).cloned());
        names.reverse();
        Ok(self.directories.entry(directory).or_insert(names.join(&b'/').into()).clone())
    }

    pub fn of_entry(&mut self, directory: u64, name: &[u8]) -> StoreResult<Bytes> {
        Ok(join(&self.of_directory(directory)?, name))
    }

    /// At least one.
    pub fn all_of(&mut self, inode: &Inode) -> StoreResult<Vec<Bytes>> {
        let places = self.view.places(inode)?;
        if places.is_empty() {
            return Ok(vec![nameless(inode.ino)]);
        }
        places.iter().map(|(directory, name)| self.of_entry(*directory, name)).collect()
    }

    pub fn any_of(&mut self, ino: u64) -> StoreResult<Bytes> {
        match self.view.inode(ino)? {
            Some(inode) => Ok(self.all_of(&inode)?.swap_remove(0)),
            None => Ok(nameless(ino)),
        }
    }
}

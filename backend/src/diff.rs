//! How two versions of a tree differ, path by path. It walks both, so it needs no log.

use std::collections::BTreeSet;

use bytes::Bytes;
use faasfs_proto::FileKind;
use faasfs_proto::wire::path_change::Kind;
use faasfs_proto::wire::{Inode, PathChange};

use crate::chunk::{CHUNK_BYTES, chunks_of};
use crate::describe::{change, look_different};
use crate::error::{CallError, CallResult};
use crate::store::StoreResult;
use crate::view::View;
use crate::{paths, reads};

/// A directory comes before what is in it.
pub fn walk(
    old: View,
    new: View,
    path: Bytes,
    mut found: impl FnMut(PathChange) -> CallResult<()>,
) -> CallResult<()> {
    let ends =
        [paths::find(old, &path)?, paths::find(new, &path)?].map(|inode| inode.map(|it| it.ino));
    if ends == [None, None] {
        return Err(CallError::NotFound(format!("{} is in neither version", paths::shown(&path))));
    }
    let mut waiting = vec![(path, ends)];
    while let Some((path, [was, is])) = waiting.pop() {
        let was = was.map(|ino| old.linked_inode(ino)).transpose()?;
        let is = is.map(|ino| new.linked_inode(ino)).transpose()?;
        match (&was, &is) {
            (Some(was), Some(is)) if FileKind::of_mode(was.mode) == FileKind::of_mode(is.mode) => {
                if contents_differ((old, was), (new, is))? {
                    found(change(Kind::Modified, path.clone(), is))?;
                } else if look_different(was, is) {
                    found(change(Kind::Attributes, path.clone(), is))?;
                }
            }
            _ => {
                was.iter().try_for_each(|was| found(change(Kind::Deleted, path.clone(), was)))?;
                is.iter().try_for_each(|is| found(change(Kind::Created, path.clone(), is)))?;
            }
        }
        let entries = |view: View, inode: Option<Inode>| match inode {
            Some(inode) if inode.is(FileKind::Directory) && inode.size > 0 => {
                view.entries(inode.ino)
            }
            _ => Ok(Default::default()),
        };
        let sides = [entries(old, was)?, entries(new, is)?];
        for name in
            sides.iter().flat_map(|side| side.keys()).collect::<BTreeSet<_>>().into_iter().rev()
        {
            waiting.push((
                paths::join(&path, name),
                sides.each_ref().map(|side| side.get(name).copied()),
            ));
        }
    }
    Ok(())
}

/// Of two inodes of one kind. Only chunks that point at different places are read.
fn contents_differ((old, was): (View, &Inode), (new, is): (View, &Inode)) -> StoreResult<bool> {
    if !is.is(FileKind::Regular) {
        return Ok((&was.symlink_target, was.rdev) != (&is.symlink_target, is.rdev));
    }
    if was.size != is.size {
        return Ok(true);
    }
    let (earlier, later) = if old.at < new.at { (old, new) } else { (new, old) };
    let is_untouched = was.ino == is.ino
        && later.changed_since(&crate::view::inode_key(is.ino), earlier.at)?.is_none();
    if is_untouched || is.size == 0 {
        return Ok(false);
    }
    let numbers = chunks_of(&(0..is.size));
    let (before, after) = (old.chunks(was.ino, numbers.clone())?, new.chunks(is.ino, numbers)?);
    for number in before.keys().chain(after.keys().filter(|number| !before.contains_key(number))) {
        let range = number * CHUNK_BYTES..is.size.min((number + 1) * CHUNK_BYTES);
        if before.get(number) != after.get(number)
            && reads::bytes(old, was.ino, range.clone())? != reads::bytes(new, is.ino, range)?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

//! What one commit changed, as paths.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use faasfs_proto::FileKind;
use faasfs_proto::wire::path_change::Kind;
use faasfs_proto::wire::{Inode, PathChange};

use crate::log::Change;
use crate::paths::{Paths, is_within};
use crate::store::StoreResult;
use crate::view::View;

pub fn change(kind: Kind, path: Bytes, inode: &Inode) -> PathChange {
    let is_directory = inode.is(FileKind::Directory);
    PathChange { kind: kind.into(), path, renamed_from: Bytes::new(), is_directory }
}

/// A directory's times change with every entry, which says as much already.
pub fn look_different(old: &Inode, new: &Inode) -> bool {
    (old.mode, old.uid, old.gid, &old.xattrs) != (new.mode, new.uid, new.gid, &new.xattrs)
        || old.mtime != new.mtime && !new.is(FileKind::Directory)
}

/// Whether a change is at or under `path`, or moves a directory above it.
pub fn concerns(change: &PathChange, path: &[u8]) -> bool {
    let moves = |end: &Bytes| is_within(end, path) || is_within(path, end);
    is_within(&change.path, path)
        || change.kind() == Kind::Renamed && (moves(&change.path) || moves(&change.renamed_from))
}

/// In the order of their paths.
pub fn changes(before: View, after: View, changes: &[Change]) -> StoreResult<Vec<PathChange>> {
    let (mut old_paths, mut new_paths) = (Paths::new(before), Paths::new(after));
    // For each inode, the names that it lost, and whether each now leads elsewhere.
    let mut lost = HashMap::<u64, Vec<(Bytes, bool)>>::new();
    let mut gained = Vec::new();
    for directory in changes {
        for binding in &directory.names {
            let old = if directory.created {
                None
            } else {
                before.entry(directory.ino, &binding.name)?
            };
            if let Some(old) = old {
                let path = old_paths.of_entry(directory.ino, &binding.name)?;
                lost.entry(old).or_default().push((path, binding.ino != 0));
            }
            if binding.ino != 0 {
                gained.push((
                    binding.ino,
                    new_paths.of_entry(directory.ino, &binding.name)?,
                    old.is_some(),
                ));
            }
        }
    }
    let mut described = Vec::new();
    for (ino, path, replaces) in gained {
        let renamed_from = lost.get_mut(&ino).and_then(Vec::pop).map(|(path, _)| path);
        let kind = match renamed_from {
            Some(_) => Kind::Renamed,
            None if replaces => Kind::Modified,
            None => Kind::Created,
        };
        let renamed_from = renamed_from.unwrap_or_default();
        described
            .push(PathChange { renamed_from, ..change(kind, path, &after.linked_inode(ino)?) });
    }
    for (ino, names) in lost {
        for (path, _) in names.into_iter().filter(|(_, is_replaced)| !is_replaced) {
            described.push(change(Kind::Deleted, path, &before.linked_inode(ino)?));
        }
    }
    let mut seen = HashSet::new();
    for kept in changes.iter().filter(|it| !it.created && !it.deleted && seen.insert(it.ino)) {
        let inode = after.linked_inode(kept.ino)?;
        let kind = if !kept.is_directory && (kept.resized || !kept.ranges.is_empty()) {
            Kind::Modified
        } else if look_different(&before.linked_inode(kept.ino)?, &inode) {
            Kind::Attributes
        } else {
            continue;
        };
        described
            .extend(new_paths.all_of(&inode)?.into_iter().map(|path| change(kind, path, &inode)));
    }
    // Where a name both went and came, it went first.
    described.sort_by_cached_key(|change| (change.path.clone(), change.kind() != Kind::Deleted));
    Ok(described)
}

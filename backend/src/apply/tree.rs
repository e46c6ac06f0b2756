//! The namespace of a draft. Binds come in any order, so link counts, places and deletions are
//! derived from their net effect, and the tree is checked only then.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use faasfs_proto::limits::MAX_LINKS;
use faasfs_proto::wire::Binding;
use faasfs_proto::{FileKind, Ino};

use super::{Draft, Rejection};
use crate::commit::quoted;
use crate::error::refuse;
use crate::store::encode_numbers;
use crate::view::link_key;

/// For each inode, the names that it has gained less those that it has lost.
type NameGains = BTreeMap<u64, i64>;

impl Draft<'_> {
    pub(super) fn bind(
        &mut self,
        directory: u64,
        name: &Bytes,
        target: Option<u64>,
    ) -> Result<(), Rejection> {
        if !self.node(directory)?.inode.is(FileKind::Directory) {
            refuse!("inode {directory} is not a directory, so it cannot hold {}", quoted(name));
        }
        match target {
            Some(target) if target == Ino::ROOT.0 => {
                refuse!("the root cannot be given the name {}", quoted(name))
            }
            Some(target) => self.node(target)?.was_bound = true,
            None => {}
        }
        self.bindings.insert((directory, name.clone()), target);
        Ok(())
    }

    pub(super) fn settle_tree(&mut self) -> Result<(), Rejection> {
        let created = self.nodes.iter().filter(|(_, node)| node.before.is_none());
        let mut gains: NameGains = created.map(|(&ino, _)| (ino, 0)).collect();
        let mut added = Vec::new();
        for ((directory, name), target) in std::mem::take(&mut self.bindings) {
            if self.rebind(directory, name.clone(), target, &mut gains)? {
                added.extend(target.map(|target| (target, directory, name)));
            }
        }
        // After the removals, so that a file that was renamed has its new name in its inode.
        for (ino, directory, name) in added {
            self.note_link(ino, directory, name, true)?;
        }
        let mut placed = Vec::new();
        for (ino, gain) in gains {
            self.count_names(ino, gain)?;
            let node = self.node(ino)?;
            if node.inode.is(FileKind::Directory) && !node.is_deleted {
                placed.push(ino);
            }
        }
        self.check_reachable(placed)
    }

    /// Whether the name's meaning changes.
    fn rebind(
        &mut self,
        directory: u64,
        name: Bytes,
        new: Option<u64>,
        gains: &mut NameGains,
    ) -> Result<bool, Rejection> {
        let was_empty = self.node(directory)?.before.as_ref().is_none_or(|inode| inode.size == 0);
        let old = if was_empty { None } else { self.head.entry(directory, &name)? };
        if old == new {
            return Ok(false);
        }
        if let Some(old) = old {
            self.note_link(old, directory, name.clone(), false)?;
        }
        for (target, gain) in [(old, -1), (new, 1)] {
            let Some(target) = target else { continue };
            *gains.entry(target).or_default() += i64::from(gain);
            let child = &mut self.node(target)?.inode;
            let is_subdirectory = child.is(FileKind::Directory);
            if is_subdirectory && gain > 0 {
                (child.parent, child.name) = (directory, name.clone());
            }
            let parent = &mut self.node(directory)?.inode;
            parent.size = parent.size.saturating_add_signed(gain.into());
            if is_subdirectory {
                parent.nlink = parent.nlink.saturating_add_signed(gain);
            }
        }
        self.node(directory)?.names.push(Binding { name, ino: new.unwrap_or(0) });
        Ok(true)
    }

    /// Keeps the way back from a file to its names, which the history needs to show paths.
    fn note_link(
        &mut self,
        ino: u64,
        directory: u64,
        name: Bytes,
        is_added: bool,
    ) -> Result<(), Rejection> {
        let inode = &mut self.node(ino)?.inode;
        if inode.is(FileKind::Directory) {
            return Ok(());
        }
        if is_added && inode.first_parent == 0 {
            (inode.first_parent, inode.first_name) = (directory, name);
        } else if !is_added && (inode.first_parent, &inode.first_name) == (directory, &name) {
            (inode.first_parent, inode.first_name) = (0, Bytes::new());
        } else {
            let value = is_added.then(|| encode_numbers([directory]).into());
            self.links.insert(link_key(ino, directory, &name), value);
        }
        Ok(())
    }

    fn count_names(&mut self, ino: u64, gain: i64) -> Result<(), Rejection> {
        let node = self.node(ino)?;
        if node.before.is_none() && !node.was_bound {
            refuse!("inode {ino} is created but never given a name");
        }
        if node.inode.is(FileKind::Directory) {
            let names = i64::from(node.before.is_some()) + gain;
            if names > 1 {
                refuse!("directory {ino} would have {names} names");
            }
            node.is_deleted = names < 1;
            if node.is_deleted && node.inode.size > 0 {
                refuse!("directory {ino} would be deleted while it is not empty");
            }
        } else {
            let names = i64::from(node.inode.nlink) + gain;
            if names > MAX_LINKS.into() {
                refuse!("inode {ino} would have {names} names, over the limit of {MAX_LINKS}");
            }
            node.is_deleted = names < 1;
            node.inode.nlink = names.max(0) as u32;
        }
        Ok(())
    }

    /// Only a directory with a new place can have closed a cycle. Each ancestor is visited once.
    fn check_reachable(&mut self, placed: Vec<u64>) -> Result<(), Rejection> {
        let mut reachable = HashSet::from([Ino::ROOT.0]);
        for mut ino in placed {
            let mut path = HashSet::new();
            while !reachable.contains(&ino) {
                if !path.insert(ino) {
                    refuse!("directory {ino} would be in a cycle, out of reach of the root");
                }
                ino = self.node(ino)?.inode.parent;
            }
            reachable.extend(path);
        }
        Ok(())
    }
}

//! Applies a commit's edits to a private draft of the head, and turns the draft's net difference
//! into rows and a log record. A draft that is rejected is just dropped.

mod content;
mod tree;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bytes::Bytes;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Binding, Conflict, Inode, SetAttributes};
use faasfs_proto::{FileKind, PERMISSION_BITS, Version};
use prost::Message;

use crate::chunk::CHUNK_BYTES;
use crate::clock;
use crate::commit::{Commit, Edit};
use crate::error::{CallError, refuse};
use crate::log::{self, Change, Summary};
use crate::store::{RowKey, Rows, StoreError, StoredCommit, encode_numbers};
use crate::validate::conflict;
use crate::view::{MAX_EXPECTED_ROWS, Slot, View, chunk_key, entry_key, inode_key};
use crate::window::Recent;
use content::{Blobs, COUNTER_WORDS, Content};

#[derive(Debug)]
pub enum Rejection {
    Conflict(Conflict),
    Error(CallError),
}

impl From<CallError> for Rejection {
    fn from(error: CallError) -> Rejection {
        Rejection::Error(error)
    }
}

/// For a job that reads nothing, and so cannot conflict.
impl From<Rejection> for CallError {
    fn from(rejection: Rejection) -> CallError {
        match rejection {
            Rejection::Error(error) => error,
            Rejection::Conflict(conflict) => CallError::Interrupted(conflict.explain(b"a file")),
        }
    }
}

impl From<StoreError> for Rejection {
    fn from(error: StoreError) -> Rejection {
        Rejection::Error(error.into())
    }
}

/// What a commit would add.
pub struct Applied {
    pub stored: StoredCommit,
    pub recent: Recent,
    pub added_bytes: i64,
    pub added_inodes: i64,
}

struct Draft<'a> {
    head: View<'a>,
    snapshot: Version,
    nodes: BTreeMap<u64, Box<Node>>,
    /// Where each name that was bound or removed now leads.
    bindings: BTreeMap<(u64, Bytes), Option<u64>>,
    links: Rows,
}

/// An inode that the commit has touched.
#[derive(Default)]
struct Node {
    /// As it is at the head. Absent: the commit creates it.
    before: Option<Box<Inode>>,
    inode: Inode,
    content: Content,
    /// A directory's names whose meaning has changed.
    names: Vec<Binding>,
    was_bound: bool,
    is_deleted: bool,
}

/// What `commit` would add as `version`, which follows `head`.
pub fn apply(head: View, version: Version, commit: &mut Commit) -> Result<Applied, Rejection> {
    let mut draft = Draft {
        head,
        snapshot: commit.snapshot,
        nodes: BTreeMap::new(),
        bindings: BTreeMap::new(),
        links: Rows::new(),
    };
    let mut blobs = Blobs { head, packer: &mut commit.packer };
    for edits in commit.edits.chunks(MAX_EXPECTED_ROWS / 2) {
        head.expect(edits.iter().flat_map(|(ino, edit)| rows_needed(*ino, edit)));
        edits.iter().try_for_each(|(ino, edit)| draft.edit(*ino, edit, &mut blobs))?;
    }
    draft.settle_tree()?;
    for node in draft.nodes.values_mut() {
        if node.is_deleted && node.inode.is(FileKind::Regular) {
            node.content.truncate(&mut node.inode, 0, head)?;
        }
        node.content.defragment(&mut blobs)?;
    }
    blobs.seal()?;

    let mut stored = StoredCommit {
        version,
        id: commit.id,
        rows: draft.links,
        log_pages: Vec::new(),
        small_blobs: Vec::new(),
        packs: blobs.packer.sealed_ids(),
    };
    let (mut changes, mut inodes) = (Vec::new(), Vec::new());
    let (mut added_bytes, mut added_inodes) = (0, 0);
    for node in draft.nodes.into_values() {
        let bytes_before = node.before.as_ref().map_or(0, |inode| inode.quota_bytes());
        if let Some((change, inode)) = node.finish(&blobs, &mut stored) {
            added_bytes +=
                inode.as_ref().map_or(0, Inode::quota_bytes) as i64 - bytes_before as i64;
            added_inodes += i64::from(change.created) - i64::from(change.deleted);
            changes.push(change);
            inodes.extend(inode);
        }
    }
    let summary = Summary {
        time: Some(clock::time_of(clock::stamp_ms())),
        id: commit.id.0.into(),
        label: commit.label.clone(),
    };
    stored.log_pages = log::encode(summary, &changes);
    Ok(Applied { stored, recent: Recent::new(version, changes, inodes), added_bytes, added_inodes })
}

fn rows_needed(ino: u64, edit: &Edit) -> impl Iterator<Item = RowKey> {
    let other = match edit {
        Edit::Bind { name, .. } => Some(entry_key(ino, name.clone())),
        Edit::Write { offset: Some(offset), .. } => Some(chunk_key(ino, offset / CHUNK_BYTES)),
        _ => None,
    };
    [inode_key(ino)].into_iter().chain(other)
}

impl Draft<'_> {
    fn edit(&mut self, ino: u64, edit: &Edit, blobs: &mut Blobs) -> Result<(), Rejection> {
        let head = self.head;
        match edit {
            Edit::Create(inode) => self.create(inode)?,
            Edit::SetAttributes(set) => set_attributes(&mut self.node(ino)?.inode, set),
            Edit::Bind { name, target } => self.bind(ino, name, *target)?,
            Edit::Write { offset, data } => {
                let Node { inode, content, .. } = self.file(ino)?;
                content.write(inode, offset.unwrap_or(inode.size), *data, blobs)?;
            }
            Edit::Truncate(size) => {
                let Node { inode, content, .. } = self.file(ino)?;
                content.truncate(inode, *size, head)?;
            }
            Edit::AddToCounter(amount) => {
                let Node { inode, content, .. } = self.file(ino)?;
                if inode.size < COUNTER_WORDS[1].end {
                    return Err(Rejection::Conflict(conflict(Kind::Size, ino, Version(0))));
                }
                content.add_to_counter(inode, *amount, blobs)?;
            }
            Edit::Copy { from, at } => {
                let Node { inode, content, .. } = self.file(ino)?;
                content.copy(inode, View { at: *at, pending: &[], ..head }, *from, head)?;
            }
            Edit::Punch(range) => {
                let Node { inode, content, .. } = self.file(ino)?;
                content.punch(inode, range.clone(), head)?;
            }
        }
        Ok(())
    }

    fn create(&mut self, inode: &Inode) -> Result<(), Rejection> {
        match (self.nodes.entry(inode.ino), self.head.slot(inode.ino)?) {
            (Entry::Vacant(entry), Slot::Unused) => {
                entry.insert(Box::new(Node { inode: inode.clone(), ..Node::default() }));
                Ok(())
            }
            (Entry::Occupied(_), Slot::Unused) => refuse!("inode {} is created twice", inode.ino),
            _ => Err(Rejection::Conflict(conflict(Kind::InodeTaken, inode.ino, Version(0)))),
        }
    }

    fn node(&mut self, ino: u64) -> Result<&mut Node, Rejection> {
        let entry = match self.nodes.entry(ino) {
            Entry::Occupied(entry) => return Ok(entry.into_mut()),
            Entry::Vacant(entry) => entry,
        };
        match self.head.slot(ino)? {
            Slot::Live(inode) => {
                let node = Node { inode: (*inode).clone(), before: Some(inode), ..Node::default() };
                Ok(entry.insert(Box::new(node)))
            }
            Slot::Deleted(version) if version > self.snapshot => {
                Err(Rejection::Conflict(conflict(Kind::Attributes, ino, version)))
            }
            Slot::Deleted(_) | Slot::Unused => refuse!("inode {ino} does not exist"),
        }
    }

    fn file(&mut self, ino: u64) -> Result<&mut Node, Rejection> {
        let node = self.node(ino)?;
        if !node.inode.is(FileKind::Regular) {
            refuse!("inode {ino} is not a regular file, so its data cannot be changed");
        }
        Ok(node)
    }
}

fn set_attributes(inode: &mut Inode, set: &SetAttributes) {
    if let Some(permissions) = set.mode {
        inode.mode = inode.mode & !PERMISSION_BITS | permissions;
    }
    if let Some(owner) = set.ownership {
        (inode.uid, inode.gid) = (owner.uid, owner.gid);
    }
    inode.atime = set.atime.or(inode.atime);
    inode.mtime = set.mtime.or(inode.mtime);
    inode.ctime = set.ctime.or(inode.ctime);
    if let Some(set) = &set.xattrs {
        inode.xattrs.clone_from(&set.xattrs);
    }
}

impl Node {
    /// Adds the node's rows to `stored`, and returns its change and what is left of it, unless
    /// the commit has had no effect on it.
    fn finish(self, blobs: &Blobs, stored: &mut StoredCommit) -> Option<(Change, Option<Inode>)> {
        let Node { before, mut inode, content, names, is_deleted, .. } = self;
        let before = before.as_deref();
        if before.is_none() && is_deleted {
            return None;
        }
        let rewound = content.is_rewound;
        let ranges = content.finish(&mut inode, blobs, stored);
        if before == Some(&inode) && !is_deleted && ranges.is_empty() && names.is_empty() {
            return None;
        }
        let ino = inode.ino;
        for Binding { name, ino: target } in &names {
            let value = (*target != 0).then(|| encode_numbers([*target]).into());
            stored.rows.insert(entry_key(ino, name.clone()), value);
        }
        let resized_from = before.map(|before| before.size).filter(|&size| size != inode.size);
        let change = Change {
            ino,
            created: before.is_none(),
            deleted: is_deleted,
            attributes: before.is_some_and(|before| attributes_differ(before, &inode)),
            resized: resized_from.is_some(),
            size_before: resized_from.unwrap_or(0),
            is_directory: inode.is(FileKind::Directory),
            ranges,
            names,
            rewound,
        };
        let inode = (!is_deleted).then_some(inode);
        stored
            .rows
            .insert(inode_key(ino), inode.as_ref().map(|inode| inode.encode_to_vec().into()));
        Some((change, inode))
    }
}

pub fn attributes_differ(old: &Inode, new: &Inode) -> bool {
    (old.mode, old.uid, old.gid, &old.xattrs) != (new.mode, new.uid, new.gid, &new.xattrs)
        || (old.parent, &old.name) != (new.parent, &new.name)
        || (old.nlink != new.nlink && !new.is(FileKind::Directory))
}

#[cfg(test)]
mod tests;

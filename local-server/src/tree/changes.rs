//! The write set: the net effect of the transaction on one inode.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::rc::Rc;

use faasfs_proto::wire::{Inode, Ownership, SetAttributes, Time, Xattr, XattrSet};
use faasfs_proto::{FileKind, Ino, PERMISSION_BITS};

use super::{Content, Name};

#[derive(Clone, Copy)]
struct Rebinding {
    stored: Option<Ino>,
    now: Option<Ino>,
}

/// Which attributes were set. Only those are sent, so that the rest can change concurrently.
#[derive(Default)]
struct Edited {
    mode: bool,
    ownership: bool,
    atime: bool,
    mtime: bool,
    ctime: bool,
    xattrs: bool,
}

pub struct Changed {
    /// As the transaction now sees it.
    pub(super) inode: Rc<Inode>,
    pub(super) is_new: bool,
    /// An unlinked file that was kept from an earlier transaction because it is open.
    pub(super) is_carried: bool,
    edited: Edited,
    stored_quota_bytes: u64,
    /// A name that is back as it was has no entry, so scratch files leave no trace.
    names: BTreeMap<Name, Rebinding>,
    pub(super) content: Option<Box<Content>>,
}

impl Changed {
    pub(super) fn of(inode: Rc<Inode>) -> Changed {
        Changed {
            stored_quota_bytes: inode.quota_bytes(),
            inode,
            is_new: false,
            is_carried: false,
            edited: Edited::default(),
            names: BTreeMap::new(),
            content: None,
        }
    }

    pub(super) fn created(inode: Inode) -> Changed {
        let content = inode.is(FileKind::Regular).then(|| Box::new(Content::empty()));
        Changed { is_new: true, content, ..Changed::of(Rc::new(inode)) }
    }

    pub fn is_deleted(&self) -> bool {
        self.inode.nlink == 0
    }

    /// What it adds to the volume's usage.
    pub(super) fn growth(&self) -> i64 {
        let now = if self.is_deleted() { 0 } else { self.inode.quota_bytes() };
        now as i64 - if self.is_new { 0 } else { self.stored_quota_bytes as i64 }
    }

    pub(super) fn inode_mut(&mut self) -> &mut Inode {
        Rc::make_mut(&mut self.inode)
    }

    pub fn set_permissions(&mut self, permissions: u32) {
        let mode = self.inode.mode & !PERMISSION_BITS | permissions & PERMISSION_BITS;
        self.edited.mode |= mode != self.inode.mode;
        self.inode_mut().mode = mode;
    }

    pub fn set_ownership(&mut self, uid: Option<u32>, gid: Option<u32>) {
        self.edited.ownership |= (uid, gid) != (self.inode.uid, self.inode.gid);
        let inode = self.inode_mut();
        (inode.uid, inode.gid) = (uid, gid);
    }

    pub fn set_atime(&mut self, time: Time) {
        self.edited.atime = true;
        self.inode_mut().atime = Some(time);
    }

    pub fn set_mtime(&mut self, time: Time) {
        self.edited.mtime = true;
        self.inode_mut().mtime = Some(time);
    }

    pub fn xattrs_mut(&mut self) -> &mut Vec<Xattr> {
        self.edited.xattrs = true;
        &mut self.inode_mut().xattrs
    }

    /// Sets the ctime.
    pub fn touch_status(&mut self, now: Time) {
        self.edited.ctime = true;
        self.inode_mut().ctime = Some(now);
    }

    /// Sets the mtime and the ctime.
    pub fn touch_content(&mut self, now: Time) {
        self.set_mtime(now);
        self.touch_status(now);
    }

    /// Dates a write that was made some time ago, perhaps before the last change of status.
    pub fn date_earlier_write(&mut self, written: Time) {
        let ctime = self.inode.ctime.filter(|_| self.edited.ctime).unwrap_or_default();
        self.set_mtime(written);
        self.touch_status(later(ctime, written));
    }

    /// Dates stores through a mapping, made at some time since `since`.
    pub fn date_unseen_write(&mut self, since: Time) {
        let ctime = self.inode.ctime.filter(|_| self.edited.mtime).unwrap_or_default();
        self.date_earlier_write(later(since, ctime));
    }

    /// `None`: ask the snapshot.
    pub(super) fn lookup(&self, name: &[u8]) -> Option<Option<Ino>> {
        self.names.get(name).map(|rebinding| rebinding.now).or(self.is_new.then_some(None))
    }

    /// The first changed name after `after`, and what it leads to now.
    pub(super) fn next_binding(&self, after: &[u8]) -> Option<(Name, Option<Ino>)> {
        let (name, rebinding) = self.names.range::<[u8], _>((Excluded(after), Unbounded)).next()?;
        Some((name.clone(), rebinding.now))
    }

    pub(super) fn rebind(&mut self, name: &[u8], before: Option<Ino>, now: Option<Ino>) {
        let stored = self.names.remove(name).map_or(before, |rebinding| rebinding.stored);
        if stored != now {
            self.names.insert(name.into(), Rebinding { stored, now });
        }
    }

    pub(super) fn forget_names(&mut self) {
        self.names.clear();
    }

    pub(super) fn bindings(&self) -> impl Iterator<Item = (&Name, Option<Ino>)> {
        self.names.iter().map(|(name, rebinding)| (name, rebinding.now))
    }

    /// The attributes to set on a stored inode, if any.
    pub(super) fn attribute_changes(&self) -> Option<SetAttributes> {
        let (inode, edited) = (&self.inode, &self.edited);
        let changes = SetAttributes {
            mode: edited.mode.then_some(inode.mode & PERMISSION_BITS),
            ownership: edited.ownership.then_some(Ownership { uid: inode.uid, gid: inode.gid }),
            atime: inode.atime.filter(|_| edited.atime),
            mtime: inode.mtime.filter(|_| edited.mtime),
            ctime: inode.ctime.filter(|_| edited.ctime),
            xattrs: edited.xattrs.then(|| XattrSet { xattrs: inode.xattrs.clone() }),
        };
        (changes != SetAttributes::default()).then_some(changes)
    }
}

fn later(first: Time, second: Time) -> Time {
    std::cmp::max_by_key(first, second, |time| (time.seconds, time.nanos))
}

//! Who is calling, and what they may do.
//!
//! These checks make programs behave as on a disk. They are no security boundary: the ids come
//! from the program's own memory.

use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{Process, ProcessTables, Token};
use faasfs_proto::wire::Inode;
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;

use super::Fs;
use crate::error::{CallResult, require};
use crate::tree::{Tree, control};

pub const READ: u32 = 4;
pub const WRITE: u32 = 2;
pub const EXECUTE: u32 = 1;

/// Linux's numbers.
#[derive(Clone, Copy)]
pub enum Capability {
    Chown = 0,
    DacOverride = 1,
    DacReadSearch = 2,
    Fowner = 3,
    Fsetid = 4,
    SysAdmin = 21,
    Mknod = 27,
}

/// Whoever launched the instance. Their ids are stored as "the volume's owner", with no number.
#[derive(Clone, Copy)]
pub struct Owner {
    uid: u32,
    gid: u32,
}

impl Owner {
    pub fn launcher() -> Owner {
        Owner { uid: nix::unistd::geteuid().as_raw(), gid: nix::unistd::getegid().as_raw() }
    }

    pub fn uid_of(self, inode: &Inode) -> u32 {
        inode.uid.unwrap_or(self.uid)
    }

    pub fn gid_of(self, inode: &Inode) -> u32 {
        inode.gid.unwrap_or(self.gid)
    }

    pub fn stored_uid(self, uid: u32) -> Option<u32> {
        (uid != self.uid).then_some(uid)
    }

    pub fn stored_gid(self, gid: u32) -> Option<u32> {
        (gid != self.gid).then_some(gid)
    }
}

#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub token: Token,
    pub index: usize,
    pub process: &'a Process,
    pub tables: &'a ProcessTables,
    pub uid: u32,
    pub gid: u32,
    capabilities: u32,
    owner: Owner,
}

impl<'a> Fs<'a> {
    pub(super) fn caller(&self, token: Token) -> CallResult<Caller<'a>> {
        let index = token.index();
        let record = self
            .shared
            .session
            .process(index)
            .filter(|(process, _)| process.token() == Some(token));
        let (process, tables) = record.ok_or(Errno::ENOTCONN)?;
        let ids = &tables.credentials;
        let [uid, gid, capabilities] =
            [&ids.uid, &ids.gid, &ids.capabilities].map(|id| id.load(Relaxed));
        let capabilities =
            if self.behaviour.overrides_permissions { u32::MAX } else { capabilities };
        Ok(Caller { token, index, process, tables, uid, gid, capabilities, owner: self.owner })
    }
}

impl Caller<'_> {
    /// As `access` sees the caller.
    pub fn with_real_ids(&self) -> Self {
        let ids = &self.tables.credentials;
        let (uid, gid) = (ids.real_uid.load(Relaxed), ids.real_gid.load(Relaxed));
        let capabilities = match (uid, self.uid) {
            (0, 0) => self.capabilities,
            (0, _) => u32::MAX,
            _ => 0,
        };
        Caller { uid, gid, capabilities, ..*self }
    }

    pub fn has(&self, capability: Capability) -> bool {
        self.capabilities >> capability as u32 & 1 != 0
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        let ids = &self.tables.credentials;
        let mut groups = ids.groups.iter().take(ids.group_count.load(Relaxed) as usize);
        gid == self.gid || groups.any(|group| group.load(Relaxed) == gid)
    }

    pub fn acts_as_owner_of(&self, inode: &Inode) -> bool {
        self.uid == self.owner.uid_of(inode) || self.has(Capability::Fowner)
    }

    /// Whether a file of this group may keep its set-group-id bit through the caller's change.
    pub fn may_keep_setgid(&self, gid: u32) -> bool {
        self.is_in_group(gid) || self.has(Capability::Fsetid)
    }

    /// The mode of `inode` without the set-id bits that a write or a `chown` takes away.
    pub fn mode_without_privileges(&self, inode: &Inode) -> u32 {
        let keeps_setgid =
            inode.mode & libc::S_IXGRP == 0 && self.may_keep_setgid(self.owner.gid_of(inode));
        inode.mode & !libc::S_ISUID & if keeps_setgid { u32::MAX } else { !libc::S_ISGID }
    }

    /// `wanted` is made of [`READ`], [`WRITE`] and [`EXECUTE`].
    pub fn check(&self, inode: &Inode, wanted: u32) -> CallResult<()> {
        let ino = Ino(inode.ino);
        require(
            wanted & WRITE == 0 || !Tree::is_synthetic(ino) || ino == control::TXN,
            Errno::EROFS,
        )?;
        let shift = match () {
            () if self.uid == self.owner.uid_of(inode) => 6,
            () if self.is_in_group(self.owner.gid_of(inode)) => 3,
            () => 0,
        };
        let is_directory = inode.is(FileKind::Directory);
        let only_reads = wanted == READ || is_directory && wanted & WRITE == 0;
        let can_be_overridden = is_directory || wanted & EXECUTE == 0 || inode.mode & 0o111 != 0;
        let allowed = inode.mode >> shift & wanted == wanted
            || only_reads && self.has(Capability::DacReadSearch)
            || can_be_overridden && self.has(Capability::DacOverride);
        require(allowed, Errno::EACCES)
    }

    /// Whether the caller may take `victim`'s name out of `directory`.
    pub fn check_removal(&self, directory: &Inode, victim: &Inode) -> CallResult<()> {
        self.check(directory, WRITE | EXECUTE)?;
        require(!Tree::is_synthetic(Ino(victim.ino)), Errno::EPERM)?;
        let is_sticky = directory.mode & libc::S_ISVTX != 0;
        require(
            !is_sticky || self.acts_as_owner_of(victim) || self.acts_as_owner_of(directory),
            Errno::EPERM,
        )
    }
}

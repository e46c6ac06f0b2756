//! Making, linking, moving and removing names.

use std::rc::Rc;

use bytes::Bytes;
use faasfs_ipc::Target;
use faasfs_proto::limits::{MAX_LINKS, MAX_SYMLINK_BYTES};
use faasfs_proto::wire::{Inode, Time};
use faasfs_proto::{FileKind, Ino};
use libc::{RENAME_EXCHANGE, RENAME_NOREPLACE, S_ISGID, S_IXGRP};
use nix::errno::Errno;

use super::Fs;
use super::caller::{Caller, Capability, EXECUTE, WRITE};
use super::walk::{Intent, Last, Place, Route};
use crate::error::{CallResult, Fault, require};

impl Fs<'_> {
    pub(super) fn new_inode(&self, caller: &Caller, directory: &Inode, mut mode: u32) -> Inode {
        let is_directory = FileKind::of_mode(mode) == Some(FileKind::Directory);
        let mut gid = self.owner.stored_gid(caller.gid);
        if directory.mode & S_ISGID != 0 {
            gid = directory.gid;
            if is_directory {
                mode |= S_ISGID;
            } else if mode & S_IXGRP != 0 && !caller.may_keep_setgid(self.owner.gid_of(directory)) {
                mode &= !S_ISGID;
            }
        }
        let now = Some(Time::now());
        Inode {
            mode,
            uid: self.owner.stored_uid(caller.uid),
            gid,
            nlink: if is_directory { 2 } else { 0 },
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            ..Inode::default()
        }
    }

    /// Checks that a name can be added at `place`, and returns it and its directory.
    fn check_new_name<'p>(
        &mut self,
        caller: &Caller,
        place: &'p Place,
    ) -> CallResult<(&'p [u8], Rc<Inode>)> {
        let name = place.name(Errno::EEXIST)?;
        let directory = self.tree.inode(place.directory)?;
        caller.check(&directory, WRITE | EXECUTE)?;
        Ok((name, directory))
    }

    pub(super) fn create(
        &mut self,
        caller: &Caller,
        place: &Place,
        mode: u32,
        finish: impl FnOnce(&mut Inode),
    ) -> CallResult<Ino> {
        let (name, directory) = self.check_new_name(caller, place)?;
        let is_device =
            matches!(FileKind::of_mode(mode), Some(FileKind::CharDevice | FileKind::BlockDevice));
        require(!is_device || caller.has(Capability::Mknod), Errno::EPERM)?;
        let mut inode = self.new_inode(caller, &directory, mode);
        finish(&mut inode);
        let now = inode.ctime.unwrap_or_default();
        let ino = self.tree.create(inode)?;
        self.tree.bind(place.directory, name, Some(ino), now)?;
        Ok(ino)
    }

    pub(super) fn make(
        &mut self,
        caller: &Caller,
        target: &Target,
        mode: u32,
        rdev: u64,
        link: &[u8],
    ) -> CallResult<()> {
        let kind = FileKind::of_mode(mode).ok_or(Errno::EINVAL)?;
        require(link.is_empty() != (kind == FileKind::Symlink), Errno::ENOENT)?;
        require(link.len() <= MAX_SYMLINK_BYTES && !link.contains(&0), Errno::ENAMETOOLONG)?;
        let place = self.walk(caller, target, Route::to(Intent::Entry, 0))?;
        require(place.ino.is_none(), Errno::EEXIST)?;
        require(!place.has_trailing_slash || kind == FileKind::Directory, Errno::ENOENT)?;
        self.create(caller, &place, mode, |inode| {
            inode.rdev =
                if matches!(kind, FileKind::CharDevice | FileKind::BlockDevice) { rdev } else { 0 };
            inode.symlink_target = Bytes::copy_from_slice(link);
            inode.size = link.len() as u64;
        })?;
        Ok(())
    }

    pub(super) fn link(&mut self, caller: &Caller, from: &Target, to: &Target) -> CallResult<()> {
        let (ino, inode) = self.find(caller, from)?;
        let place = self.walk(caller, to, Route::to(Intent::Entry, 1))?;
        require(place.ino.is_none(), Errno::EEXIST)?;
        require(!place.has_trailing_slash, Errno::ENOENT)?;
        let (name, _) = self.check_new_name(caller, &place)?;
        require(!inode.is(FileKind::Directory), Errno::EPERM)?;
        require(inode.nlink < MAX_LINKS, Errno::EMLINK)?;
        if inode.nlink == 0 {
            let opened = self.handles.opened.get(&ino);
            require(opened.is_some_and(|opened| opened.is_linkable), Errno::ENOENT)?;
        }
        self.tree.bind(place.directory, name, Some(ino), Time::now())
    }

    pub(super) fn remove(
        &mut self,
        caller: &Caller,
        target: &Target,
        directory: bool,
    ) -> CallResult<()> {
        let place = self.walk(caller, target, Route::to(Intent::Entry, 0))?;
        let name = place.name(match place.last {
            _ if !directory => Errno::EISDIR,
            Last::Dot => Errno::EINVAL,
            Last::DotDot => Errno::ENOTEMPTY,
            _ => Errno::EBUSY,
        })?;
        let ino = place.ino.ok_or(Errno::ENOENT)?;
        let victim = self.tree.inode(ino)?;
        if place.has_trailing_slash && !directory {
            return Err(if victim.is(FileKind::Directory) {
                Errno::EISDIR
            } else {
                Errno::ENOTDIR
            }
            .into());
        }
        self.check_victim(caller, &place, &victim, directory)?;
        self.check_empty(ino, &victim)?;
        self.tree.bind(place.directory, name, None, Time::now())?;
        Ok(self.note_unlinked(ino)?)
    }

    fn check_victim(
        &mut self,
        caller: &Caller,
        place: &Place,
        victim: &Inode,
        directory: bool,
    ) -> CallResult<()> {
        require(victim.ino != Ino::ROOT.0, Errno::EBUSY)?;
        caller.check_removal(&*self.tree.inode(place.directory)?, victim)?;
        require(
            victim.is(FileKind::Directory) == directory,
            if directory { Errno::ENOTDIR } else { Errno::EISDIR },
        )
    }

    fn check_empty(&mut self, ino: Ino, victim: &Inode) -> CallResult<()> {
        if !victim.is(FileKind::Directory) {
            return Ok(());
        }
        self.tree.observe_listing(ino);
        require(victim.size == 0, Errno::ENOTEMPTY)
    }

    pub(super) fn rename(
        &mut self,
        caller: &Caller,
        from: &Target,
        to: &Target,
        flags: u32,
    ) -> CallResult<()> {
        require(matches!(flags, 0 | RENAME_NOREPLACE | RENAME_EXCHANGE), Errno::EINVAL)?;
        let exchange = flags == RENAME_EXCHANGE;
        let from = self.walk(caller, from, Route::to(Intent::Entry, 0))?;
        let to = self.walk(caller, to, Route::to(Intent::Entry, 1))?;
        // The top's own name is in a host directory.
        require((from.last == Last::Base) == (to.last == Last::Base), Errno::EXDEV)?;
        let from_name = from.name(Errno::EBUSY)?;
        let to_name =
            to.name(if flags == RENAME_NOREPLACE { Errno::EEXIST } else { Errno::EBUSY })?;
        let ino = from.ino.ok_or(Errno::ENOENT)?;
        require(flags != RENAME_NOREPLACE || to.ino.is_none(), Errno::EEXIST)?;
        require(!exchange || to.ino.is_some(), Errno::ENOENT)?;
        if !self.check_rename(caller, &from, &to, ino, exchange)? {
            return Ok(());
        }

        let now = Time::now();
        if exchange {
            self.tree.exchange((from.directory, from_name), (to.directory, to_name), now)?;
        } else {
            self.tree.bind(to.directory, to_name, Some(ino), now)?;
            self.tree.bind(from.directory, from_name, None, now)?;
        }
        self.note_move(ino, (from.directory, from_name), (to.directory, to_name));
        match to.ino {
            Some(other) if exchange => {
                self.note_move(other, (to.directory, to_name), (from.directory, from_name))
            }
            Some(replaced) => self.note_unlinked(replaced)?,
            None => (),
        }
        Ok(())
    }

    /// False if both names already lead to the same file, which leaves nothing to do.
    fn check_rename(
        &mut self,
        caller: &Caller,
        from: &Place,
        to: &Place,
        ino: Ino,
        exchange: bool,
    ) -> CallResult<bool> {
        let moved = self.tree.inode(ino)?;
        let other = to.ino.map(|other| self.tree.inode(other)).transpose()?;
        let is_directory = |inode: &Inode| inode.is(FileKind::Directory);
        let named_by_to = other.as_ref().filter(|_| exchange).unwrap_or(&moved);
        require(!from.has_trailing_slash || is_directory(&moved), Errno::ENOTDIR)?;
        require(!to.has_trailing_slash || is_directory(named_by_to), Errno::ENOTDIR)?;

        let changes_directory = from.directory != to.directory;
        if changes_directory && is_directory(&moved) {
            require(!self.is_within(to.directory, ino)?, Errno::EINVAL)?;
        }
        if let Some(other) = other.as_ref().filter(|other| changes_directory && is_directory(other))
        {
            let errno = if exchange { Errno::EINVAL } else { Errno::ENOTEMPTY };
            require(!self.is_within(from.directory, Ino(other.ino))?, errno)?;
        }
        if to.ino == Some(ino) {
            return Ok(false);
        }

        self.check_victim(caller, from, &moved, is_directory(&moved))?;
        match &other {
            Some(other) => self.check_victim(caller, to, other, is_directory(named_by_to))?,
            None => drop(self.check_new_name(caller, to)?),
        }
        // A directory that changes parents has its ".." rewritten.
        for inode in [&moved, named_by_to]
            .into_iter()
            .filter(|inode| changes_directory && is_directory(inode))
        {
            caller.check(inode, WRITE)?;
        }
        if let Some(other) = other.filter(|_| !exchange) {
            self.check_empty(Ino(other.ino), &other)?;
        }
        Ok(true)
    }

    /// Reads each ancestor's place, so that two renames that would make a cycle conflict.
    fn is_within(&mut self, mut directory: Ino, ancestor: Ino) -> Result<bool, Fault> {
        while directory != ancestor {
            let Some((parent, _)) = self.tree.place_of(directory)? else { return Ok(false) };
            directory = parent;
        }
        Ok(true)
    }

    fn note_move(&mut self, ino: Ino, from: (Ino, &[u8]), to: (Ino, &[u8])) {
        let place = self.handles.opened.get_mut(&ino).and_then(|opened| opened.place.as_mut());
        if let Some(place) = place.filter(|place| (place.0, &*place.1) == from) {
            *place = (to.0, to.1.into());
        }
    }
}

//! Opening and closing, and the other ways in which a process comes to hold a description.

use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::MAX_DESCRIPTORS;
use faasfs_ipc::{DescriptionId, Target};
use faasfs_proto::wire::Inode;
use faasfs_proto::{FileKind, Ino, PERMISSION_BITS};
use libc::{
    O_ACCMODE, O_CLOEXEC, O_CREAT, O_DIRECTORY, O_EXCL, O_NOATIME, O_NOCTTY, O_NOFOLLOW, O_PATH,
    O_RDONLY, O_TRUNC, O_WRONLY,
};
use nix::errno::Errno;

use super::Fs;
use super::caller::{Caller, EXECUTE, READ, WRITE};
use super::handles::description_of;
use super::walk::{Intent, Last, Place, Route};
use crate::error::{CallResult, Fault, require};
use crate::tree::control;

/// `O_TMPFILE` without the `O_DIRECTORY` that is part of it.
const TMPFILE: i32 = libc::O_TMPFILE & !O_DIRECTORY;
/// The kernel's `O_LARGEFILE`, which it sets on every open. libc's constant is zero.
const LARGEFILE: i32 = 0o100000;
const KNOWN_FLAGS: i32 = 0o37777703;

impl Fs<'_> {
    pub(super) fn open(
        &mut self,
        caller: &Caller,
        target: &Target,
        fd: u32,
        flags: i32,
        mode: u32,
        resolve: u64,
    ) -> CallResult<()> {
        let flags = match flags & O_PATH {
            0 => flags & KNOWN_FLAGS | LARGEFILE,
            _ => flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW),
        };
        let has = |flag: i32| flags & flag != 0;
        require(!(has(O_CREAT) && has(O_DIRECTORY)), Errno::EINVAL)?;
        require(!has(TMPFILE) || has(O_DIRECTORY) && flags & O_ACCMODE != O_RDONLY, Errno::EINVAL)?;
        require((fd as usize) < MAX_DESCRIPTORS, Errno::EMFILE)?;
        self.reserve_handle()?;

        let intent = if has(O_CREAT) { Intent::FileOrNew } else { Intent::File };
        let place = self.walk(caller, target, Route { intent, target: 0, resolve })?;
        let mode = FileKind::Regular as u32 | mode & PERMISSION_BITS;
        let ino = if has(TMPFILE) {
            let (_, directory) = self.existing(&place)?;
            require(directory.is(FileKind::Directory), Errno::ENOTDIR)?;
            caller.check(&directory, WRITE | EXECUTE)?;
            let inode = self.new_inode(caller, &directory, mode);
            self.tree.create(inode)?
        } else if has(O_CREAT) && place.ino.is_none() {
            self.create(caller, &place, mode, |_| ())?
        } else {
            self.open_existing(caller, &place, flags)?
        };

        let id =
            self.add_handle(ino, flags & !(O_CREAT | O_EXCL | O_NOCTTY | O_TRUNC | O_CLOEXEC))?;
        let opened = self.handles.opened.entry(ino).or_default();
        match place.last {
            _ if has(TMPFILE) => {
                opened.is_linkable = !has(O_EXCL);
                opened.place =
                    place.ino.map(|directory| (directory, format!("#{}", ino.0).as_bytes().into()));
            }
            Last::Name(name) => opened.place = Some((place.directory, name)),
            _ => (),
        }
        install(caller, fd, id)
    }

    fn open_existing(&mut self, caller: &Caller, place: &Place, flags: i32) -> CallResult<Ino> {
        let has = |flag: i32| flags & flag != 0;
        let (ino, inode) = self.existing(place)?;
        let is_directory = inode.is(FileKind::Directory);
        require(!(has(O_CREAT) && has(O_EXCL)), Errno::EEXIST)?;
        require(!(has(O_CREAT) && is_directory), Errno::EISDIR)?;
        require(!has(O_DIRECTORY) || is_directory, Errno::ENOTDIR)?;
        if has(O_PATH) {
            return Ok(ino);
        }
        check_open(caller, &inode, flags)?;
        if flags & O_ACCMODE != O_RDONLY || has(O_TRUNC) {
            self.check_not_running(&inode)?;
            if inode.is(FileKind::Regular) && !control::contains(ino) {
                self.tree.check_writable()?;
            }
        }
        match FileKind::of_mode(inode.mode) {
            Some(FileKind::Fifo) => return Err(Fault::StandIn(self.stand_ins.fifo(ino)?)),
            Some(FileKind::Socket) => return Err(Errno::ENXIO.into()),
            Some(FileKind::Regular) if has(O_TRUNC) && !control::contains(ino) => {
                self.with_file(ino, |fs| fs.resize(caller, ino, 0))?
            }
            _ => (),
        }
        Ok(ino)
    }

    pub(super) fn close(&mut self, caller: &Caller, fd: u32) -> CallResult<()> {
        let id =
            caller.process.set_descriptor(caller.tables, fd, None).flatten().ok_or(Errno::EBADF)?;
        let handle = self.handles.by_id.get(&id).ok_or(Errno::EBADF)?;
        let (ino, is_path_only) = (handle.ino, handle.flags & O_PATH != 0);
        if !is_path_only {
            self.release_process_locks(caller.index, Some(ino));
        }
        // Otherwise the description's locks can wait until somebody runs into them.
        let is_wanted = !self.locks.waiting.is_empty() || self.lease.id() != 0;
        if is_wanted && self.shared.session.description(id).holds_locks.load(Relaxed) {
            self.collect_handles()?;
        }
        Ok(())
    }

    pub(super) fn change_directory(&mut self, caller: &Caller, target: &Target) -> CallResult<()> {
        self.reserve_handle()?;
        let (ino, inode) = self.find(caller, target)?;
        require(inode.is(FileKind::Directory), Errno::ENOTDIR)?;
        caller.check(&inode, EXECUTE)?;
        caller.process.set_working_directory(Some(self.add_handle(ino, O_PATH)?));
        Ok(())
    }

    pub(super) fn send(&mut self, target: &Target) -> CallResult<u64> {
        self.handle(target)?;
        self.shared.session.description(description_of(target)?).share();
        self.handles.last_ticket += 1;
        self.handles.in_flight.insert(self.handles.last_ticket, description_of(target)?);
        Ok(self.handles.last_ticket)
    }

    /// With an `fd` that cannot be one, this takes back a ticket that was never sent.
    pub(super) fn receive(
        &mut self,
        caller: &Caller,
        ticket: u64,
        fd: u32,
        peek: bool,
    ) -> CallResult<()> {
        let in_flight = &mut self.handles.in_flight;
        let id = if peek { in_flight.get(&ticket).copied() } else { in_flight.remove(&ticket) };
        install(caller, fd, id.ok_or(Errno::EBADF)?)
    }

    /// Returns 1 if the file no longer has that path.
    pub(super) fn path_of_handle(
        &mut self,
        target: &Target,
        reply: &mut Vec<u8>,
    ) -> CallResult<u64> {
        let ino = self.handle(target)?.ino;
        let inode = self.tree.inode(ino)?;
        if inode.is(FileKind::Directory) {
            *reply = self.tree.path_of(ino)?;
            require(reply.len() < faasfs_ipc::limits::PATH_BYTES, Errno::ENAMETOOLONG)?;
            return Ok((inode.nlink == 0).into());
        }
        let place = self.handles.opened.get(&ino).and_then(|opened| opened.place.clone());
        let (directory, name) = place.ok_or(Errno::ENOENT)?;
        *reply = [&self.tree.path_of(directory)?[..], b"/", &name].concat();
        require(reply.len() < faasfs_ipc::limits::PATH_BYTES, Errno::ENAMETOOLONG)?;
        Ok((self.tree.lookup(directory, &name)? != Some(ino)).into())
    }

    pub(super) fn socket_path(
        &mut self,
        caller: &Caller,
        target: &Target,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        caller.check(&inode, WRITE)?;
        require(inode.is(FileKind::Socket), Errno::ECONNREFUSED)?;
        *reply = self.stand_ins.socket(ino)?;
        Ok(())
    }
}

fn check_open(caller: &Caller, inode: &Inode, flags: i32) -> CallResult<()> {
    let mut wanted = match flags & O_ACCMODE {
        O_RDONLY => READ,
        O_WRONLY => WRITE,
        _ => READ | WRITE,
    };
    if flags & O_TRUNC != 0 {
        wanted |= WRITE;
    }
    match FileKind::of_mode(inode.mode) {
        Some(FileKind::Symlink) => return Err(Errno::ELOOP.into()),
        Some(FileKind::Directory) => require(wanted & WRITE == 0, Errno::EISDIR)?,
        // As on any file system mounted nodev.
        Some(FileKind::CharDevice | FileKind::BlockDevice) => return Err(Errno::EACCES.into()),
        _ => (),
    }
    caller.check(inode, wanted)?;
    require(flags & O_NOATIME == 0 || caller.acts_as_owner_of(inode), Errno::EPERM)
}

fn install(caller: &Caller, fd: u32, id: DescriptionId) -> CallResult<()> {
    require(caller.process.set_descriptor(caller.tables, fd, Some(id)).is_some(), Errno::EMFILE)
}

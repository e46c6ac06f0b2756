//! Reading and changing modes, owners and times.

use faasfs_ipc::{NO_CHANGE, Status, Target, Timestamp};
use faasfs_proto::FileKind;
use faasfs_proto::wire::{Inode, Time};
use nix::errno::Errno;

use super::Fs;
use super::caller::{Caller, Capability, WRITE};
use crate::error::{CallResult, require};

/// A directory's size is shown as on a disk: whole blocks, at about this much for each entry.
const DIRECTORY_ENTRY_BYTES: u64 = 32;
const UTIME_NOW: u32 = libc::UTIME_NOW as u32;
const UTIME_OMIT: u32 = libc::UTIME_OMIT as u32;

impl Fs<'_> {
    pub(super) fn status(&self, inode: &Inode) -> Status {
        let time = |time: Option<Time>| {
            time.map_or_else(Timestamp::default, |Time { seconds, nanos }| Timestamp {
                seconds,
                nanos,
            })
        };
        let (size, data_bytes) = match inode.is(FileKind::Directory) {
            true => [(inode.size * DIRECTORY_ENTRY_BYTES).max(1).next_multiple_of(4096); 2].into(),
            false => (inode.size, inode.data_bytes),
        };
        Status {
            ino: inode.ino,
            mode: inode.mode,
            nlink: inode.nlink,
            uid: self.owner.uid_of(inode),
            gid: self.owner.gid_of(inode),
            rdev: inode.rdev,
            size,
            data_bytes,
            atime: time(inode.atime),
            mtime: time(inode.mtime),
            ctime: time(inode.ctime),
            btime: time(inode.btime),
        }
    }

    pub(super) fn stat(
        &mut self,
        caller: &Caller,
        target: &Target,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let (ino, _) = self.find(caller, target)?;
        self.date_stores(ino)?;
        let inode = self.tree.peek(ino)?;
        let mut status = self.status(&inode);
        if inode.is(FileKind::Regular) {
            self.tree.observe_size(ino)?;
        }
        if self.behaviour.validate_times {
            self.tree.observe_times(ino);
        }
        if let Some(file) = self.handles.file_of(ino) {
            self.shared.session.file(file).add_buffered_writes(&mut status);
        }
        if self.mappings.is_writable(ino) {
            // Stores through a mapping may have filled any hole.
            status.data_bytes = status.size;
        }
        reply.extend(status.to_words().map(u64::to_ne_bytes).as_flattened());
        Ok(())
    }

    pub(super) fn access(
        &mut self,
        caller: &Caller,
        target: &Target,
        mode: u32,
        real_ids: bool,
    ) -> CallResult<()> {
        let caller = &if real_ids { caller.with_real_ids() } else { *caller };
        let (_, inode) = self.find(caller, target)?;
        if mode & WRITE != 0 {
            self.tree.check_writable()?;
        }
        caller.check(&inode, mode & 0o7)
    }

    pub(super) fn read_link(
        &mut self,
        caller: &Caller,
        target: &Target,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let (_, inode) = self.find(caller, target)?;
        require(inode.is(FileKind::Symlink), Errno::EINVAL)?;
        reply.extend_from_slice(&inode.symlink_target);
        Ok(())
    }

    pub(super) fn chmod(
        &mut self,
        caller: &Caller,
        target: &Target,
        mut mode: u32,
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        require(!inode.is(FileKind::Symlink), Errno::EOPNOTSUPP)?;
        require(caller.acts_as_owner_of(&inode), Errno::EPERM)?;
        if !caller.may_keep_setgid(self.owner.gid_of(&inode)) {
            mode &= !libc::S_ISGID;
        }
        let changed = self.tree.edit(ino)?;
        changed.set_permissions(mode);
        changed.touch_status(Time::now());
        Ok(())
    }

    pub(super) fn chown(
        &mut self,
        caller: &Caller,
        target: &Target,
        uid: u32,
        gid: u32,
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        let owner = self.owner;
        let is_owner = caller.uid == owner.uid_of(&inode);
        let may_set_uid = uid == NO_CHANGE || is_owner && uid == caller.uid;
        let may_set_gid = gid == NO_CHANGE
            || is_owner && (gid == owner.gid_of(&inode) || caller.is_in_group(gid));
        require(may_set_uid && may_set_gid || caller.has(Capability::Chown), Errno::EPERM)?;
        let mode = if inode.is(FileKind::Directory) {
            inode.mode
        } else {
            caller.mode_without_privileges(&inode)
        };
        require(mode == inode.mode || caller.acts_as_owner_of(&inode), Errno::EPERM)?;
        let changed = self.tree.edit(ino)?;
        changed.set_ownership(
            if uid == NO_CHANGE { inode.uid } else { owner.stored_uid(uid) },
            if gid == NO_CHANGE { inode.gid } else { owner.stored_gid(gid) },
        );
        changed.set_permissions(mode);
        changed.touch_status(Time::now());
        Ok(())
    }

    /// `times` are the seconds and nanoseconds of the atime and then the mtime.
    pub(super) fn set_times(
        &mut self,
        caller: &Caller,
        target: &Target,
        times: [(i64, u32); 2],
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        let is_valid = |nanos| matches!(nanos, 0..1_000_000_000 | UTIME_NOW | UTIME_OMIT);
        require(times.iter().all(|(_, nanos)| is_valid(*nanos)), Errno::EINVAL)?;
        if !caller.acts_as_owner_of(&inode) {
            require(times.iter().all(|(_, nanos)| *nanos == UTIME_NOW), Errno::EPERM)?;
            caller.check(&inode, WRITE)?;
        }
        // Earlier writes, buffered or through a mapping, must not be dated after this.
        self.with_file(ino, |fs| {
            fs.flush_mapping(ino)?;
            let now = Time::now();
            let [atime, mtime] = times.map(|(seconds, nanos)| match nanos {
                UTIME_OMIT => None,
                UTIME_NOW => Some(now),
                _ => Some(Time { seconds, nanos }),
            });
            let changed = fs.tree.edit(ino)?;
            atime.into_iter().for_each(|time| changed.set_atime(time));
            mtime.into_iter().for_each(|time| changed.set_mtime(time));
            changed.touch_status(now);
            Ok(())
        })
    }
}

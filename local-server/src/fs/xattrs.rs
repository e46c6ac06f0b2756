//! Extended attributes. There are no ACLs, so the `system` namespace is not supported.

use bytes::Bytes;
use faasfs_ipc::Target;
use faasfs_proto::FileKind;
use faasfs_proto::limits::{MAX_XATTR_NAME_BYTES, MAX_XATTR_TOTAL_BYTES};
use faasfs_proto::wire::{Inode, Time, Xattr};
use nix::errno::Errno;

use super::Fs;
use super::caller::{Caller, Capability, READ, WRITE};
use crate::error::{CallResult, require};

/// The most that `listxattr` can return.
const MAX_LIST_BYTES: usize = 64 << 10;

impl Fs<'_> {
    pub(super) fn get_xattr(
        &mut self,
        caller: &Caller,
        target: &Target,
        name: &[u8],
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let (_, inode) = self.find(caller, target)?;
        check(caller, &inode, name, READ)?;
        reply.extend_from_slice(
            &inode.xattrs[position(&inode, name).or(Err(Errno::ENODATA))?].value,
        );
        Ok(())
    }

    pub(super) fn list_xattrs(
        &mut self,
        caller: &Caller,
        target: &Target,
        reply: &mut Vec<u8>,
    ) -> CallResult<()> {
        let (_, inode) = self.find(caller, target)?;
        for Xattr { name, .. } in &inode.xattrs {
            if !name.starts_with(b"trusted.") || caller.has(Capability::SysAdmin) {
                reply.extend(name.iter().chain(&[0]));
            }
        }
        Ok(())
    }

    pub(super) fn set_xattr(
        &mut self,
        caller: &Caller,
        target: &Target,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        check(caller, &inode, name, WRITE)?;
        let found = position(&inode, name);
        require(flags & libc::XATTR_CREATE == 0 || found.is_err(), Errno::EEXIST)?;
        require(flags & libc::XATTR_REPLACE == 0 || found.is_ok(), Errno::ENODATA)?;
        let others = inode.xattrs.iter().filter(|other| other.name != name);
        let (names, values) = others
            .fold((name.len() + 1, value.len()), |(names, values), other| {
                (names + other.name.len() + 1, values + other.value.len())
            });
        require(names <= MAX_LIST_BYTES && names + values <= MAX_XATTR_TOTAL_BYTES, Errno::ENOSPC)?;
        drop(inode);
        let xattr =
            Xattr { name: Bytes::copy_from_slice(name), value: Bytes::copy_from_slice(value) };
        let changed = self.tree.edit(ino)?;
        match found {
            Ok(index) => changed.xattrs_mut()[index] = xattr,
            Err(index) => changed.xattrs_mut().insert(index, xattr),
        }
        changed.touch_status(Time::now());
        Ok(())
    }

    pub(super) fn remove_xattr(
        &mut self,
        caller: &Caller,
        target: &Target,
        name: &[u8],
    ) -> CallResult<()> {
        let (ino, inode) = self.find(caller, target)?;
        check(caller, &inode, name, WRITE)?;
        let index = position(&inode, name).or(Err(Errno::ENODATA))?;
        let changed = self.tree.edit(ino)?;
        changed.xattrs_mut().remove(index);
        changed.touch_status(Time::now());
        Ok(())
    }
}

fn position(inode: &Inode, name: &[u8]) -> Result<usize, usize> {
    inode.xattrs.binary_search_by(|xattr| xattr.name[..].cmp(name))
}

fn check(caller: &Caller, inode: &Inode, name: &[u8], wanted: u32) -> CallResult<()> {
    require((1..=MAX_XATTR_NAME_BYTES).contains(&name.len()) && !name.contains(&0), Errno::ERANGE)?;
    // A reader is not told that there is something to be denied.
    let denied = if wanted == WRITE { Errno::EPERM } else { Errno::ENODATA };
    let dot = name.iter().position(|byte| *byte == b'.').unwrap_or(0);
    match &name[..dot] {
        b"user" => {
            let is_directory = inode.is(FileKind::Directory);
            require(is_directory || inode.is(FileKind::Regular), denied)?;
            let is_guarded = wanted == WRITE && is_directory && inode.mode & libc::S_ISVTX != 0;
            require(!is_guarded || caller.acts_as_owner_of(inode), Errno::EPERM)?;
            caller.check(inode, wanted)?;
        }
        b"trusted" => require(caller.has(Capability::SysAdmin), denied)?,
        b"security" => require(wanted == READ || caller.has(Capability::SysAdmin), denied)?,
        b"system" => return Err(Errno::EOPNOTSUPP.into()),
        _ => return caller.check(inode, wanted).and(Err(Errno::EOPNOTSUPP.into())),
    }
    require(dot + 1 < name.len(), Errno::EINVAL)
}

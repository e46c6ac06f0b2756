//! Checks the attributes that a client sends, and keeps only those that it may choose.

use faasfs_proto::limits::{
    INO_LIMIT, MAX_SYMLINK_BYTES, MAX_XATTR_NAME_BYTES, MAX_XATTR_TOTAL_BYTES,
};
use faasfs_proto::wire::{Inode, SetAttributes, Time, Xattr};
use faasfs_proto::{FileKind, Ino, PERMISSION_BITS};

use super::{detach, quoted};
use crate::error::{CallError, refuse};

/// An empty inode that no name leads to yet.
pub fn new_inode(ino: u64, sent: Inode) -> Result<Inode, CallError> {
    if !(Ino::FIRST_STORED.0..INO_LIMIT).contains(&ino) {
        refuse!("inode number {ino} is outside {}..{INO_LIMIT}", Ino::FIRST_STORED.0);
    }
    let Some(kind) = FileKind::of_mode(sent.mode) else {
        refuse!("mode {:#o} of inode {ino} has no known file type", sent.mode)
    };
    let target = &sent.symlink_target;
    if kind != FileKind::Symlink {
        if !target.is_empty() {
            refuse!("inode {ino} has a target but is not a symlink");
        }
    } else if !is_c_string(target, MAX_SYMLINK_BYTES) {
        refuse!("the target of symlink {ino} must be 1 to {MAX_SYMLINK_BYTES} bytes, none zero");
    }
    check_times(ino, &[sent.atime, sent.mtime, sent.ctime, sent.btime])?;
    Ok(Inode {
        ino,
        nlink: if kind == FileKind::Directory { 2 } else { 0 },
        size: target.len() as u64,
        data_bytes: 0,
        symlink_target: detach(target),
        parent: 0,
        name: Default::default(),
        first_parent: 0,
        first_name: Default::default(),
        xattrs: checked_xattrs(ino, &sent.xattrs)?,
        ..sent
    })
}

pub fn checked(ino: u64, mut set: SetAttributes) -> Result<SetAttributes, CallError> {
    if let Some(mode) = set.mode.filter(|mode| mode & !PERMISSION_BITS != 0) {
        refuse!("mode {mode:#o} for inode {ino} has more than permission bits");
    }
    check_times(ino, &[set.atime, set.mtime, set.ctime])?;
    if let Some(set) = &mut set.xattrs {
        set.xattrs = checked_xattrs(ino, &set.xattrs)?;
    }
    Ok(set)
}

fn check_times(ino: u64, times: &[Option<Time>]) -> Result<(), CallError> {
    if let Some(time) = times.iter().flatten().find(|time| time.nanos >= 1_000_000_000) {
        refuse!("a time of inode {ino} has {} nanoseconds", time.nanos);
    }
    Ok(())
}

fn checked_xattrs(ino: u64, sent: &[Xattr]) -> Result<Vec<Xattr>, CallError> {
    if let Some(bad) = sent.iter().find(|xattr| !is_c_string(&xattr.name, MAX_XATTR_NAME_BYTES)) {
        refuse!("{} is not a valid xattr name, on inode {ino}", quoted(&bad.name));
    }
    let total: usize = sent.iter().map(|xattr| xattr.name.len() + xattr.value.len()).sum();
    if total > MAX_XATTR_TOTAL_BYTES {
        refuse!("the xattrs of inode {ino} take {total} bytes, over {MAX_XATTR_TOTAL_BYTES}");
    }
    let copy = |xattr: &Xattr| Xattr { name: detach(&xattr.name), value: detach(&xattr.value) };
    let mut xattrs: Vec<Xattr> = sent.iter().map(copy).collect();
    xattrs.sort_by(|left, right| left.name.cmp(&right.name));
    if let Some(pair) = xattrs.windows(2).find(|pair| pair[0].name == pair[1].name) {
        refuse!("inode {ino} has the xattr {} twice", quoted(&pair[0].name));
    }
    Ok(xattrs)
}

fn is_c_string(bytes: &[u8], max_bytes: usize) -> bool {
    (1..=max_bytes).contains(&bytes.len()) && !bytes.contains(&0)
}

//! Short ways to write mutations and observations.

use bytes::Bytes;
use faasfs_proto::FileKind;
use faasfs_proto::wire::mutation::Change;
use faasfs_proto::wire::{
    Binding, Extent, Inode, Mutation, Observed, SetAttributes, Time, Xattr, XattrSet,
};

pub const ROOT: u64 = 1;
pub const A: u64 = 100_001;
pub const B: u64 = 100_002;
pub const C: u64 = 100_003;

fn mutation(ino: u64, change: Change) -> Mutation {
    Mutation { ino, change: Some(change) }
}

pub fn create(ino: u64, kind: FileKind) -> Mutation {
    mutation(ino, Change::Create(Inode { mode: kind as u32 | 0o644, ..Inode::default() }))
}

pub fn bind(directory: u64, name: &str, ino: u64) -> Mutation {
    mutation(directory, Change::Bind(Binding { name: name.to_owned().into(), ino }))
}

pub fn file(directory: u64, name: &str, ino: u64) -> Vec<Mutation> {
    vec![create(ino, FileKind::Regular), bind(directory, name, ino)]
}

pub fn folder(directory: u64, name: &str, ino: u64) -> Vec<Mutation> {
    vec![create(ino, FileKind::Directory), bind(directory, name, ino)]
}

pub fn write(ino: u64, offset: u64, data: &[u8]) -> Mutation {
    mutation(ino, Change::Write(Extent { offset, data: Bytes::copy_from_slice(data) }))
}

pub fn append(ino: u64, data: &[u8]) -> Mutation {
    mutation(ino, Change::Append(Bytes::copy_from_slice(data)))
}

pub fn truncate(ino: u64, size: u64) -> Mutation {
    mutation(ino, Change::Truncate(size))
}

pub fn punch(ino: u64, range: std::ops::Range<u64>) -> Mutation {
    mutation(ino, Change::Punch(range.into()))
}

pub fn chmod(ino: u64, mode: u32) -> Mutation {
    mutation(ino, Change::SetAttributes(SetAttributes { mode: Some(mode), ..Default::default() }))
}

pub fn touch(ino: u64, seconds: i64) -> Mutation {
    let mtime = Some(Time { seconds, nanos: 0 });
    mutation(ino, Change::SetAttributes(SetAttributes { mtime, ..Default::default() }))
}

pub fn set_xattr(ino: u64, value: Vec<u8>) -> Mutation {
    let xattrs =
        Some(XattrSet { xattrs: vec![Xattr { name: "user.x".into(), value: value.into() }] });
    mutation(ino, Change::SetAttributes(SetAttributes { xattrs, ..Default::default() }))
}

pub fn observed(ino: u64) -> Observed {
    Observed { ino, ..Observed::default() }
}

pub fn read_bytes(ino: u64, range: std::ops::Range<u64>) -> Observed {
    Observed { ranges: vec![range.into()], ..observed(ino) }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

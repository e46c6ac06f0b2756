//! The inodes of `.faasfs`, which is in the root but never listed.

use faasfs_proto::{FileKind, Ino};

pub const NAME: &[u8] = b".faasfs";
pub const DIRECTORY: Ino = Ino(2);
pub const TXN: Ino = Ino(3);
const REASON: Ino = Ino(4);

/// In the order of their names.
pub(super) const ENTRIES: [(&[u8], Ino); 2] = [(b"reason", REASON), (b"txn", TXN)];

pub(super) fn mode(ino: Ino) -> Option<u32> {
    match ino {
        DIRECTORY => Some(FileKind::Directory as u32 | 0o555),
        TXN => Some(FileKind::Regular as u32 | 0o666),
        REASON => Some(FileKind::Regular as u32 | 0o444),
        _ => None,
    }
}

pub fn contains(ino: Ino) -> bool {
    mode(ino).is_some()
}

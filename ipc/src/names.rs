//! Names and inodes that the server has published, so that programs can walk known paths alone.
//!
//! Each has one possible slot. As with cached pages, a program marks what it uses and then checks
//! that the slot did not change, and the server collects a slot's mark whenever it changes it.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::file::FileId;
use crate::marks::Marks;
use crate::process::Token;
use crate::seqlock::{SeqLock, Stamp};
use crate::status::Status;

const ENTRIES: usize = 1 << 15;
const NODES: usize = 1 << 14;
const NAME_WORDS: usize = 5;

/// A directory and a name in it that is short enough to publish.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct EntryKey([u64; 1 + NAME_WORDS]);

impl EntryKey {
    #[inline]
    pub fn new(directory: u64, name: &[u8]) -> Option<EntryKey> {
        let mut words = [directory, 0, 0, 0, 0, 0];
        for (index, bytes) in name.chunks(8).enumerate() {
            *words.get_mut(1 + index)? =
                bytes.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
        }
        Some(EntryKey(words))
    }

    #[inline]
    pub fn slot(&self) -> usize {
        let mix = |hash: u64, word: &u64| {
            (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        (self.0.iter().fold(0, mix) >> 40) as usize % ENTRIES
    }
}

#[repr(C, align(64))]
struct Entry {
    lock: SeqLock,
    key: [AtomicU64; 1 + NAME_WORDS],
    /// Zero: the name does not exist.
    ino: AtomicU64,
}

#[repr(C, align(64))]
pub struct Node {
    lock: SeqLock,
    /// If not zero, the file is open, and has a newer size and times there.
    file: AtomicU64,
    status: [AtomicU64; Status::WORDS],
}

/// A node as it was at one moment.
pub struct NodeView<'a> {
    node: &'a Node,
    stamp: Stamp,
    pub mode: u32,
    pub nlink: u32,
    pub uid: u32,
    pub file: Option<FileId>,
}

impl NodeView<'_> {
    /// Whether the view, and whatever was read or marked since, counts.
    #[inline]
    pub fn is_still_valid(&self) -> bool {
        self.node.lock.unchanged_since(self.stamp)
    }

    #[inline]
    pub fn status(&self) -> Status {
        Status::from_words(self.node.status.each_ref().map(|word| word.load(Relaxed)))
    }
}

#[repr(C)]
pub struct Names {
    /// The inode at which absolute paths start.
    pub top: AtomicU64,
    entry_marks: [AtomicU64; ENTRIES / 64],
    size_marks: [AtomicU64; NODES / 64],
    entries: [Entry; ENTRIES],
    nodes: [Node; NODES],
}

impl Names {
    #[inline]
    pub fn node_slot(ino: u64) -> usize {
        ino as usize % NODES
    }

    /// A mark stands for a read of the name, and of the attributes of its directory and its inode.
    #[inline]
    pub fn entry_marks(&self) -> Marks<'_> {
        Marks(&self.entry_marks)
    }

    /// A mark stands for a `stat` of the node.
    #[inline]
    pub fn size_marks(&self) -> Marks<'_> {
        Marks(&self.size_marks)
    }

    /// The inode that a name leads to, or zero for none. `None`: it is not published.
    #[inline]
    pub fn lookup(&self, key: &EntryKey) -> Option<u64> {
        let entry = &self.entries[key.slot()];
        let stamp = entry.lock.begin_read()?;
        entry.key.iter().zip(key.0).all(|(held, word)| held.load(Relaxed) == word).then_some(())?;
        let ino = entry.ino.load(Relaxed);
        self.entry_marks().set(key.slot());
        entry.lock.unchanged_since(stamp).then_some(ino)
    }

    #[inline]
    pub fn node(&self, ino: u64) -> Option<NodeView<'_>> {
        let node = &self.nodes[Names::node_slot(ino)];
        let stamp = node.lock.begin_read()?;
        let mut words = [0; Status::WORDS];
        words
            .iter_mut()
            .zip(&node.status)
            .take(3)
            .for_each(|(word, held)| *word = held.load(Relaxed));
        let Status { ino: held, mode, nlink, uid, .. } = Status::from_words(words);
        let view = NodeView {
            node,
            stamp,
            mode,
            nlink,
            uid,
            file: FileId::new(node.file.load(Relaxed) as u16),
        };
        (held == ino && view.is_still_valid()).then_some(view)
    }

    /// Replaces or empties an entry, and says whether the old one was marked.
    pub fn set_entry(&self, slot: usize, new: Option<(EntryKey, u64)>) -> bool {
        let (entry, (key, ino)) =
            (&self.entries[slot % ENTRIES], new.unwrap_or((EntryKey([0; 1 + NAME_WORDS]), 0)));
        rewrite(&entry.lock, || {
            entry.key.iter().zip(key.0).for_each(|(held, word)| held.store(word, Relaxed));
            entry.ino.store(ino, Relaxed);
            self.entry_marks().take(slot)
        })
    }

    /// Replaces a node, or empties it with the default status. Says whether the old one was marked.
    pub fn set_node(&self, slot: usize, status: &Status, file: Option<FileId>) -> bool {
        let node = &self.nodes[slot % NODES];
        rewrite(&node.lock, || {
            node.status
                .iter()
                .zip(status.to_words())
                .for_each(|(held, word)| held.store(word, Relaxed));
            node.file.store(file.map_or(0, FileId::get).into(), Relaxed);
            self.size_marks().take(slot)
        })
    }
}

/// For a lock that only the server takes. If a program has scribbled on it, unlocking repairs it.
pub(crate) fn rewrite<T>(lock: &SeqLock, change: impl FnOnce() -> T) -> T {
    let _ = lock.try_lock(Token::SERVER);
    let result = change();
    lock.unlock();
    result
}

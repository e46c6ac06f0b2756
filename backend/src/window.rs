//! The newest part of a volume's log, in memory, which is all that most begins and commits need.

use std::collections::VecDeque;
use std::sync::Arc;

use faasfs_proto::Version;
use faasfs_proto::wire::Inode;
use prost::Message;

use crate::limits::{MAX_WINDOW_BYTES, MAX_WINDOW_COMMITS, RECORD_OVERHEAD_BYTES};
use crate::log::Change;

pub struct Recent {
    pub version: Version,
    /// In order of their inodes.
    pub changes: Vec<Change>,
    /// The changed inodes that were not deleted, in the same order.
    inodes: Vec<Inode>,
    /// Whether a cache can be brought to exactly this version from the window's inodes.
    pub has_its_tree: bool,
    bytes: usize,
}

impl Recent {
    pub fn new(version: Version, changes: Vec<Change>, inodes: Vec<Inode>) -> Recent {
        let of_change = |change: &Change| {
            size_of::<Change>() + change.encoded_len() + change.records() * RECORD_OVERHEAD_BYTES
        };
        let of_inode = |inode: &Inode| {
            size_of::<Inode>() + inode.encoded_len() + inode.xattrs.len() * RECORD_OVERHEAD_BYTES
        };
        let bytes = changes.iter().map(of_change).chain(inodes.iter().map(of_inode)).sum();
        Recent { version, changes, inodes, has_its_tree: true, bytes }
    }

    /// An inode as this commit left it, if it changed it and did not delete it.
    pub fn inode(&self, ino: u64) -> Option<&Inode> {
        let index = self.inodes.binary_search_by_key(&ino, |inode| inode.ino).ok()?;
        self.inodes.get(index)
    }
}

/// Consecutive commits that end at the head.
#[derive(Default)]
pub struct Window {
    commits: VecDeque<Arc<Recent>>,
    bytes: usize,
}

impl Window {
    pub fn push(&mut self, commit: Arc<Recent>) {
        self.bytes += commit.bytes;
        self.commits.push_back(commit);
        while (self.bytes > MAX_WINDOW_BYTES || self.commits.len() > MAX_WINDOW_COMMITS)
            && let Some(oldest) = self.commits.pop_front()
        {
            self.bytes -= oldest.bytes;
        }
    }

    /// Those of the commits after `version` that are still here.
    pub fn since(&self, version: Version) -> Vec<Arc<Recent>> {
        let first = self.commits.partition_point(|commit| commit.version <= version);
        self.commits.range(first..).cloned().collect()
    }
}

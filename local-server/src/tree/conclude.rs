//! Emptying the read and write sets at the end of a transaction.

use std::ops::Range;

use faasfs_proto::{FileKind, Ino};

use super::{Changed, Content, Tree};

/// What a transaction had done to an inode.
pub struct Concluded {
    pub ino: Ino,
    pub is_new: bool,
    pub is_deleted: bool,
    pub size: u64,
    /// The bytes that it changed.
    pub ranges: Vec<Range<u64>>,
    /// Where it believed its appends to start, if they were free to move.
    pub appended_from: Option<u64>,
}

impl Tree {
    /// A file that was unlinked here and is still open stays, as the instance's own: no later
    /// commit sends it and no abort undoes it. `expect_catch_up`: the snapshot is about to move to
    /// the version that the transaction made.
    pub fn conclude(
        &mut self,
        is_committed: bool,
        expect_catch_up: bool,
        is_open: impl Fn(Ino) -> bool,
    ) -> Vec<Concluded> {
        self.reads.clear();
        self.edited.clear();
        self.growth_bound = 0;
        let (mut concluded, mut spent) = (Vec::new(), Vec::new());
        for (ino, mut changed) in std::mem::take(&mut self.changes) {
            let is_orphan = if is_committed { changed.is_deleted() } else { changed.is_carried };
            if is_orphan && is_open(ino) {
                self.carry(ino, changed);
                continue;
            }
            if expect_catch_up
                && changed.is_new
                && !changed.is_deleted()
                && changed.inode.is(FileKind::Directory)
            {
                self.snapshot.learn_directory(ino, changed.bindings());
            }
            if !is_committed {
                self.rebound.extend(changed.bindings().map(|(name, _)| (ino, name.clone())));
            }
            concluded.push(describe(ino, &changed));
            self.snapshot.unpin(ino);
            spent.extend(changed.content.take());
        }
        if self.changes.is_empty() {
            self.spill.clear();
        } else {
            spent.iter_mut().for_each(|content| content.release(0..u64::MAX, &mut self.spill));
        }
        concluded
    }

    /// Between transactions, the data of the unlinked files that are being kept.
    pub fn carried_bytes(&self) -> u64 {
        self.changes.values().map(|changed| changed.inode.data_bytes).sum()
    }

    fn carry(&mut self, ino: Ino, mut changed: Changed) {
        if changed.inode.is(FileKind::Regular) && !changed.is_new {
            self.snapshot.pin(ino);
            changed.content =
                changed.content.or_else(|| Some(Box::new(Content::over(&changed.inode))));
        }
        changed.forget_names();
        (changed.is_new, changed.is_carried) = (true, true);
        changed.inode_mut().nlink = 0;
        self.changes.insert(ino, changed);
    }
}

fn describe(ino: Ino, changed: &Changed) -> Concluded {
    let content = changed.content.as_deref();
    Concluded {
        ino,
        is_new: changed.is_new,
        is_deleted: changed.is_deleted(),
        size: changed.inode.size,
        ranges: content
            .iter()
            .flat_map(|content| content.layers.iter())
            .map(|(range, _)| range.clone())
            .collect(),
        appended_from: content
            .filter(|content| content.appended)
            .map(|content| content.stored_size),
    }
}

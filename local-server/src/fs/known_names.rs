//! Publishing names and inodes for programs to walk by themselves, and keeping them true.

use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{EntryKey, Names, Status};
use faasfs_proto::{FileKind, Ino};
use rustc_hash::FxHashMap;

use super::Fs;
use crate::error::CallResult;
use crate::tree::{Name, control};

/// A short command would only pay for touching the tables.
const WALKS_BEFORE_PUBLISHING: u32 = 16;

/// What each slot holds. The copy in shared memory cannot be trusted to say.
#[derive(Default)]
pub struct KnownNames {
    entries: FxHashMap<usize, (Ino, Name, Option<Ino>)>,
    /// With the stored size, if what was published depends on it.
    nodes: FxHashMap<usize, (Ino, Option<u64>)>,
    walks: u32,
}

impl KnownNames {
    /// Counts a walk, and says whether to publish its steps.
    pub fn note_walk(&mut self) -> bool {
        self.walks = self.walks.saturating_add(1);
        self.walks > WALKS_BEFORE_PUBLISHING
    }

    fn has_node(&self, ino: Ino) -> bool {
        self.nodes.get(&Names::node_slot(ino.0)).is_some_and(|(held, _)| *held == ino)
    }
}

impl Fs<'_> {
    pub(super) fn publish_step(
        &mut self,
        directory: Ino,
        name: &[u8],
        found: Option<Ino>,
    ) -> CallResult<()> {
        let Some(key) =
            EntryKey::new(directory.0, name).filter(|_| !found.is_some_and(control::contains))
        else {
            return Ok(());
        };
        self.shared.session.names.top.store(self.tree.top().0, Relaxed);
        for ino in [Some(directory), found].into_iter().flatten() {
            if !self.known.has_node(ino) {
                self.publish_node(ino)?;
            }
        }
        if self
            .known
            .entries
            .get(&key.slot())
            .is_none_or(|held| (held.0, &*held.1, held.2) != (directory, name, found))
        {
            self.replace_entry(key.slot(), Some((key, found.map_or(0, |ino| ino.0))));
            self.known.entries.insert(key.slot(), (directory, name.into(), found));
        }
        Ok(())
    }

    pub(super) fn withdraw_name(&mut self, directory: Ino, name: &[u8]) {
        let slot = EntryKey::new(directory.0, name).map(|key| key.slot());
        if let Some(slot) = slot.filter(|slot| {
            self.known.entries.get(slot).is_some_and(|held| (held.0, &*held.1) == (directory, name))
        }) {
            self.replace_entry(slot, None);
        }
    }

    fn replace_entry(&mut self, slot: usize, new: Option<(EntryKey, u64)>) {
        if self.shared.session.names.set_entry(slot, new) {
            self.note_entry_read(slot);
        }
        self.known.entries.remove(&slot);
    }

    fn publish_node(&mut self, ino: Ino) -> CallResult<()> {
        let inode = self.tree.peek(ino)?;
        let stored_size =
            if inode.is(FileKind::Regular) { self.tree.size_depends_on(ino)? } else { None };
        let slot = Names::node_slot(ino.0);
        if self.shared.session.names.set_node(slot, &self.status(&inode), self.handles.file_of(ino))
        {
            self.note_node_read(slot);
        }
        self.known.nodes.insert(slot, (ino, stored_size));
        Ok(())
    }

    /// After any change to an inode, or to whether it is open.
    pub(super) fn republish_node(&mut self, ino: Ino) {
        if self.known.has_node(ino)
            && (!self.tree.is_at_hand(ino) || self.publish_node(ino).is_err())
        {
            self.withdraw_node(Names::node_slot(ino.0));
        }
    }

    fn withdraw_node(&mut self, slot: usize) {
        if self.shared.session.names.set_node(slot, &Status::default(), None) {
            self.note_node_read(slot);
        }
        self.known.nodes.remove(&slot);
    }

    pub(super) fn withdraw_all_names(&mut self) {
        self.known
            .entries
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|slot| self.replace_entry(slot, None));
        self.known
            .nodes
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|slot| self.withdraw_node(slot));
    }

    /// Moves the marks that programs have left into the read set.
    pub(super) fn note_name_reads(&mut self) {
        let names = &self.shared.session.names;
        if self.known.walks > WALKS_BEFORE_PUBLISHING {
            names.entry_marks().drain().for_each(|slot| self.note_entry_read(slot));
            names.size_marks().drain().for_each(|slot| self.note_node_read(slot));
        }
    }

    fn note_entry_read(&mut self, slot: usize) {
        if let Some((directory, name, found)) = self.known.entries.get(&slot) {
            self.tree.observe_step(*directory, name, *found);
        }
    }

    fn note_node_read(&mut self, slot: usize) {
        let Some((ino, stored_size)) = self.known.nodes.get(&slot).copied() else { return };
        stored_size.into_iter().for_each(|size| self.tree.observe_stored_size(ino, size));
        if self.behaviour.validate_times {
            self.tree.observe_times(ino);
        }
    }
}

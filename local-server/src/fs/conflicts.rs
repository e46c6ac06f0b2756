//! Saying why a transaction lost, and seeing that it does not lose for ever.

use std::collections::BTreeSet;
use std::time::Duration;

use faasfs_proto::Ino;
use faasfs_proto::limits::{MAX_PRIORITY_INODES, MAX_PRIORITY_MS};
pub use faasfs_proto::quoted;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Conflict, Priority};

use super::Fs;
use super::transaction::Scope;
use crate::error::{Error, random};

/// After this many losses in a row, the next transaction asks for a priority.
const LOSSES_BEFORE_PRIORITY: u32 = 2;
/// Added to the time that the transaction has been taking.
const PRIORITY_MARGIN: Duration = Duration::from_millis(100);

/// Single calls are counted apart, or one between two tries would make a loser start over.
#[derive(Default)]
pub struct Contentions {
    shared: Contention,
    alone: Contention,
    /// Nor may the start-up of a runtime that is restarted between two tries.
    start_up: Contention,
    pub is_starting_up: bool,
}

impl Contentions {
    pub fn of(&mut self, scope: Scope) -> &mut Contention {
        match scope {
            Scope::Explicit if self.is_starting_up => &mut self.start_up,
            Scope::Explicit | Scope::Session => &mut self.shared,
            _ => &mut self.alone,
        }
    }
}

/// The losses since a transaction last ended without one.
#[derive(Default)]
pub struct Contention {
    losses: u32,
    longest: Duration,
    inodes: BTreeSet<u64>,
    /// Whether the last was to a duplicate.
    pub is_key_taken: bool,
}

impl Contention {
    pub fn has_lost(&self) -> bool {
        self.losses > 0
    }

    pub fn has_priority(&self) -> bool {
        self.losses >= LOSSES_BEFORE_PRIORITY
    }

    pub fn note_loss(
        &mut self,
        conflict: &Conflict,
        files_read: impl Iterator<Item = Ino>,
        took: Duration,
    ) {
        // Losing with a priority means that others want more of its files than it has asked for.
        let others = files_read.map(|ino| ino.0).take(if self.has_priority() {
            MAX_PRIORITY_INODES / 2
        } else {
            0
        });
        if self.inodes.len() >= MAX_PRIORITY_INODES / 2 {
            self.inodes.clear();
        }
        self.inodes.extend(others.chain([conflict.ino]).filter(|ino| *ino != 0));
        self.losses = self.losses.saturating_add(1);
        self.longest = self.longest.max(took);
        self.is_key_taken = conflict.kind() == Kind::KeyTaken;
    }

    pub fn note_end(&mut self) {
        *self = Contention::default();
    }

    pub fn priority(&self) -> Result<Option<Priority>, Error> {
        if !self.has_priority() {
            return Ok(None);
        }
        let duration = (self.longest + PRIORITY_MARGIN).saturating_mul(self.losses);
        Ok(Some(Priority {
            id: random()?.max(1),
            inodes: self.inodes.iter().copied().collect(),
            duration_ms: duration.as_millis().min(MAX_PRIORITY_MS.into()) as u32,
        }))
    }
}

impl Fs<'_> {
    /// A path by which the instance reached `ino`. Slow: for messages only.
    pub(super) fn path_for_people(&mut self, ino: Ino) -> Vec<u8> {
        let place = self.handles.opened.get(&ino).and_then(|opened| opened.place.clone());
        let path = match place.or_else(|| self.tree.find_name(ino)) {
            Some((directory, name)) => {
                self.tree.path_of(directory).map(|path| [&path[..], b"/", &name].concat()).ok()
            }
            None if ino == Ino::ROOT => Some(self.tree.mount.path.clone()),
            None => self
                .tree
                .peek(ino)
                .ok()
                .filter(|inode| inode.parent != 0)
                .and_then(|_| self.tree.path_of(ino).ok()),
        };
        path.unwrap_or_else(|| format!("inode {}", ino.0).into_bytes())
    }

    pub(super) fn explain(&mut self, conflict: &Conflict) -> String {
        let has_path = conflict.ino != 0;
        let path = if has_path { self.path_for_people(Ino(conflict.ino)) } else { Vec::new() };
        conflict.explain(&path)
    }
}

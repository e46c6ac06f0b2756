//! Bringing the cache and the open files to a new snapshot.
//!
//! Pages are dealt with at once. Open files can need the backend, which can fail, so what they
//! are owed is kept until it has been done; no transaction begins before that.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::DescriptionId;
use faasfs_proto::Ino;
use faasfs_proto::limits::BLOCK_BYTES;
use faasfs_proto::wire::{BeginReply, Push};
use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::Fs;
use crate::error::{CallResult, Error, Fault};
use crate::settings::CachePolicy;
use crate::tree::FileUpdate;

/// How many files the adaptive policy follows, and the most blocks it has pushed for each.
const HOT_FILES: usize = 128;
const HOT_FILE_BLOCKS: u32 = 64;

/// What has happened to an open file since it was last published.
#[derive(Clone, Default)]
pub struct Outdated {
    pub ranges: Vec<Range<u64>>,
    pub is_gone: bool,
    /// Writes that programs have seen succeed were aborted.
    pub was_undone: bool,
    by_others: bool,
    /// Its schema cookie may have gone back, and so may come to mean another schema.
    is_rewound: bool,
}

/// For each file, a bit for each recent transaction that read it.
#[derive(Default)]
pub struct Heat(FxHashMap<Ino, u16>);

impl Heat {
    pub fn note_transaction(&mut self, files_read: impl Iterator<Item = Ino>) {
        self.0.retain(|_, history| {
            *history <<= 1;
            *history != 0
        });
        for ino in files_read {
            if self.0.len() < HOT_FILES || self.0.contains_key(&ino) {
                *self.0.entry(ino).or_default() |= 1;
            }
        }
    }
}

impl Fs<'_> {
    pub(super) fn push(&self) -> Push {
        match self.behaviour.cache_policy {
            CachePolicy::Eager => {
                Push { all_files: true, files: Vec::new(), max_blocks_per_file: u32::MAX }
            }
            CachePolicy::Adaptive | CachePolicy::Stale => {
                let hot = self.heat.0.iter().filter(|(_, history)| history.count_ones() > 1);
                Push {
                    all_files: false,
                    files: hot.map(|(ino, _)| ino.0).collect(),
                    max_blocks_per_file: HOT_FILE_BLOCKS,
                }
            }
            CachePolicy::Lazy => Push::default(),
        }
    }

    /// `is_own`: the new version is the one that this instance has just made.
    pub(super) fn move_to(&mut self, reply: BeginReply, is_own: bool) -> Result<(), Error> {
        let is_rewound = self.tree.snapshot.is_rewound_by(&reply);
        match self.tree.snapshot.advance(reply, is_own)? {
            Some(updates) => updates.into_iter().for_each(|update| self.take_update(update)),
            None => {
                self.outdate_everything();
                self.outdated.values_mut().for_each(|file| file.is_rewound |= is_rewound);
            }
        }
        Ok(())
    }

    /// For when it is not known how the cache differs from any version.
    pub(super) fn forget_snapshot(&mut self) {
        self.tree.snapshot.forget();
        self.outdate_everything();
    }

    fn outdate_everything(&mut self) {
        self.withdraw_all_names();
        self.evict_everything();
        for ino in self.handles.opened.keys().copied().collect::<Vec<_>>() {
            self.take_update(FileUpdate::whole(ino, false));
        }
    }

    fn take_update(&mut self, update: FileUpdate) {
        let ino = update.ino;
        update.names.iter().for_each(|name| self.withdraw_name(ino, name));
        self.republish_node(ino);
        // An unlinked file that is kept open here no longer follows the volume.
        if self.tree.changed(ino).is_some() {
            return;
        }
        for range in &update.ranges {
            if self.behaviour.cache_policy == CachePolicy::Lazy && !update.is_gone {
                self.defer(ino, range.clone());
            }
            self.evict(ino, range.clone());
        }
        for extent in
            update.pushed.iter().filter(|extent| extent.offset.is_multiple_of(BLOCK_BYTES))
        {
            self.install(ino, extent.offset / BLOCK_BYTES, &extent.data);
        }
        if let Some(outdated) = self.outdated_entry(ino) {
            outdated.ranges.extend(update.ranges);
            outdated.is_gone |= update.is_gone;
            outdated.by_others |= update.by_others;
            outdated.is_rewound |= update.is_rewound;
        }
    }

    /// `None` unless the file is open.
    pub(super) fn outdated_entry(&mut self, ino: Ino) -> Option<&mut Outdated> {
        self.handles.opened.get(&ino).filter(|opened| !opened.is_gone)?;
        Some(self.outdated.entry(ino).or_default())
    }

    pub(super) fn refresh(&mut self) -> CallResult<()> {
        for ino in self.outdated.keys().copied().collect::<Vec<_>>() {
            // A file that has been closed is not worth a round trip.
            if !self.tree.is_at_hand(ino) {
                self.free_parked(ino)?;
            }
            let Some(outdated) = self.outdated.get(&ino).cloned() else { continue };
            match self.refresh_file(ino, &outdated) {
                Err(Fault::Errno(Errno::ESTALE)) => {
                    self.retire_lock_holders(ino, outdated.was_undone);
                    self.retire_file(ino)
                }
                other => other?,
            }
            self.outdated.remove(&ino);
        }
        self.tree.edited.clear();
        Ok(())
    }

    fn refresh_file(&mut self, ino: Ino, outdated: &Outdated) -> CallResult<()> {
        if outdated.is_gone {
            return Err(Errno::ESTALE.into());
        }
        let Some(id) = self.handles.file_of(ino) else { return Ok(()) };
        self.publish_content(ino, id)?;
        if outdated.by_others || outdated.was_undone {
            self.sqlite.renew(ino);
            self.retire_lock_holders(ino, outdated.was_undone);
        }
        if outdated.is_rewound {
            self.retire_connections(ino);
        }
        self.refresh_window(ino, &outdated.ranges)
    }

    fn retire_file(&mut self, ino: Ino) {
        if let Some(opened) = self.handles.opened.get_mut(&ino) {
            opened.is_gone = true;
        }
        self.republish_node(ino);
        self.handles.descriptions_of(ino).into_iter().for_each(|id| self.retire(id));
        self.release_file_locks(ino);
    }

    /// Makes a description stale.
    pub(super) fn retire(&mut self, id: DescriptionId) {
        if let Some(handle) = self.handles.by_id.get_mut(&id) {
            handle.is_stale = true;
            self.shared.session.description(id).is_stale.store(true, Relaxed);
        }
    }
}

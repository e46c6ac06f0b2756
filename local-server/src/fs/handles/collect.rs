//! Freeing the descriptions that have been closed.
//!
//! Programs close and copy descriptors without telling the server. Now and then it scans their
//! tables, and frees the descriptions that it does not find there.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::{Custody, DescriptionId};
use faasfs_proto::{FileKind, Ino};
use rustc_hash::FxHashSet;

use crate::error::{Error, Fault};
use crate::fs::Fs;

const SCAN_TRIES: usize = 4;
/// How many closed descriptions are kept for the next `open` of their files.
const PARKED_DESCRIPTIONS: usize = 4096;

impl Fs<'_> {
    pub(in crate::fs) fn collect_handles(&mut self) -> Result<(), Error> {
        self.sweep_processes();
        self.handles.new_weight = 0;
        // Before the scan, so that one that is shared meanwhile is found by either.
        let mut closed = self.descriptions_out_of_custody();
        let Some(referenced) = self.referenced_descriptions() else { return Ok(()) };
        closed.retain(|id| !referenced.contains(id));
        closed.into_iter().try_for_each(|id| self.free_handle(id))?;
        self.publish_edits()?;
        self.handles.surviving_weight =
            self.handles.by_id.values().map(|handle| 1 + handle.cursor.weight()).sum();
        Ok(())
    }

    fn free_handle(&mut self, id: DescriptionId) -> Result<(), Error> {
        let Some(ino) = self.handles.by_id.get(&id).map(|handle| handle.ino) else { return Ok(()) };
        self.release_description_locks(ino, id);
        if self.release_inode(ino)? {
            self.shared.session.description(id).set_file(None);
            self.handles.of_sqlite.remove(&id);
            if let Some(opened) = self.handles.opened.get_mut(&ino) {
                opened.descriptions.retain(|other| *other != id);
            }
            let unaware = self
                .handles
                .by_id
                .remove(&id)
                .filter(|handle| handle.is_blind && !handle.was_told_stale);
            self.handles.closed_blind = self.handles.closed_blind.or(unaware.map(|_| ino));
            self.handles.description_numbers.free.push_back(id.get());
        }
        Ok(())
    }

    /// After a name of `ino` has gone. A scratch file's bytes then need never leave the buffer.
    pub(in crate::fs) fn note_unlinked(&mut self, ino: Ino) -> Result<(), Error> {
        if self.is_deleted(ino) {
            self.free_parked(ino)?;
        }
        self.forget_if_orphaned(ino);
        Ok(())
    }

    pub(in crate::fs) fn free_parked(&mut self, ino: Ino) -> Result<(), Error> {
        let session = self.shared.session;
        let Some(file) = self.handles.file_of(ino) else { return Ok(()) };
        for id in (0..libc::O_ACCMODE as u32).filter_map(|access| session.file(file).spare(access))
        {
            if self.handles.by_id.get(&id).is_some_and(|handle| handle.ino == ino)
                && session.description(id).revoke()
            {
                self.free_handle(id)?;
            }
        }
        Ok(())
    }

    /// All but those that a living process has to itself, and those parked that are worth keeping.
    fn descriptions_out_of_custody(&self) -> Vec<DescriptionId> {
        let session = self.shared.session;
        let (mut out, mut parked) = (Vec::new(), Vec::new());
        for (id, handle) in &self.handles.by_id {
            let description = session.description(*id);
            match description.custody() {
                Custody::Sole(token)
                    if session
                        .process(token.index())
                        .is_some_and(|(process, _)| process.token() == Some(token)) => {}
                Custody::Parked => {
                    let is_spare = description.file().is_some_and(|file| {
                        session.file(file).spare(handle.flags as u32) == Some(*id)
                    });
                    let is_useless = !is_spare || handle.is_stale || self.is_deleted(handle.ino);
                    parked.push((is_useless, !description.is_reopened.load(Relaxed), *id));
                }
                _ => out.push(*id),
            }
        }
        parked.sort_unstable();
        let kept = parked.partition_point(|(is_useless, ..)| !is_useless).min(PARKED_DESCRIPTIONS);
        out.extend(
            parked[kept..]
                .iter()
                .map(|(.., id)| *id)
                .filter(|id| session.description(*id).revoke()),
        );
        out
    }

    /// `None` if descriptors were copied during every scan, so that one may have been missed.
    fn referenced_descriptions(&self) -> Option<FxHashSet<DescriptionId>> {
        let copies = &self.shared.session.header.copies;
        (0..SCAN_TRIES).find_map(|_| {
            let before = copies.load(SeqCst);
            let mut referenced: FxHashSet<_> = self.handles.in_flight.values().copied().collect();
            for (_, process, tables) in self.processes() {
                referenced.extend(process.working_directory());
                referenced.extend(process.descriptors(tables).map(|(_, id)| id));
            }
            (copies.load(SeqCst) == before).then_some(referenced)
        })
    }

    /// False, with nothing done, if a program is still in the middle of a write to it.
    pub(in crate::fs) fn release_inode(&mut self, ino: Ino) -> Result<bool, Error> {
        let Some(opened) = self.handles.opened.get_mut(&ino) else { return Ok(true) };
        if opened.users > 1 {
            opened.users -= 1;
            return Ok(true);
        }
        if let Some(file) = opened.file {
            match self.stop_sharing(ino, file) {
                Err(Fault::Busy) => return Ok(false),
                other => other?,
            }
            self.handles.files.remove(&file);
            self.handles.file_numbers.free.push_back(file.get());
        }
        self.handles.opened.remove(&ino);
        self.outdated.remove(&ino);
        self.republish_node(ino);
        self.forget_if_orphaned(ino);
        Ok(true)
    }

    pub(in crate::fs) fn is_deleted(&self, ino: Ino) -> bool {
        self.tree.changed(ino).is_some_and(|changed| changed.is_deleted())
    }

    fn forget_if_orphaned(&mut self, ino: Ino) {
        if !self.is_deleted(ino) {
            return;
        }
        match self.handles.opened.get_mut(&ino) {
            // Once it has had a name, it can never be given another.
            Some(opened) => opened.is_linkable = false,
            // A removed directory stays, as the parent of another that may still be open.
            None if self.tree.peek(ino).is_ok_and(|inode| inode.is(FileKind::Regular)) => {
                self.evict(ino, 0..u64::MAX);
                self.tree.drop_orphan(ino);
            }
            None => (),
        }
    }
}

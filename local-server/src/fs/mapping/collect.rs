//! Freeing the windows that no process has mapped any more.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

use faasfs_ipc::{Life, MapsLine};
use faasfs_proto::Ino;
use faasfs_proto::limits::MAX_FILE_BYTES;
use rustc_hash::FxHashSet;

use super::Mappings;
use crate::error::{CallResult, Error, Fault};
use crate::fs::Fs;

/// Collection waits for this many newly mapped bytes at least.
const COLLECTION_STEP_BYTES: u64 = 32 << 20;

impl Mappings {
    pub fn are_due_for_collection(&self) -> bool {
        self.new_weight >= self.surviving_weight.max(COLLECTION_STEP_BYTES)
    }
}

impl Fs<'_> {
    /// Collects only if something may have been unmapped.
    pub(in crate::fs) fn collect_unmapped(&mut self) -> Result<(), Error> {
        if self.mappings.is_empty() {
            return Ok(());
        }
        self.sweep_processes();
        if self.shared.session.header.has_unmapped.load(SeqCst) {
            self.collect_mappings()
        } else {
            Ok(())
        }
    }

    pub(in crate::fs) fn collect_mappings(&mut self) -> Result<(), Error> {
        self.mappings.new_weight = 0;
        self.sweep_processes();
        let has_unmapped = &self.shared.session.header.has_unmapped;
        has_unmapped.store(false, SeqCst);
        let in_use = self.windows_in_use();
        let is_unused = |start| in_use.as_ref().is_some_and(|in_use| !in_use.contains(start));
        let unused: Vec<_> = self
            .mappings
            .by_ino
            .iter()
            .filter(|(_, mapped)| is_unused(&mapped.start))
            .map(|(ino, _)| *ino)
            .collect();
        let mut is_complete = in_use.is_some();
        for ino in unused {
            match self.close_window(ino) {
                Err(Fault::Busy) => is_complete = false,
                // If the file is busy it stays open, which costs a little memory and nothing else.
                closed => {
                    closed.map_err(Error::from).and_then(|()| self.release_inode(ino)).map(drop)?
                }
            }
        }
        has_unmapped.fetch_or(!is_complete, SeqCst);
        self.mappings.surviving_weight =
            self.mappings.by_ino.values().map(|mapped| mapped.weight).sum();
        Ok(())
    }

    fn close_window(&mut self, ino: Ino) -> CallResult<()> {
        let close = |fs: &mut Self| {
            fs.zero_mapped(ino, 0..MAX_FILE_BYTES)?;
            fs.mappings.by_ino.remove(&ino);
            Ok(())
        };
        if self.handles.is_gone(ino) {
            return close(self);
        }
        // Outside a shared transaction, stores have to wait for a call that commits them.
        let must_wait = !self.transaction.scope.is_shared()
            && (self.has_stores(ino)? || !self.mappings.old_shadows.is_empty());
        if must_wait || self.outdated.contains_key(&ino) {
            return Err(Fault::Busy);
        }
        self.with_file(ino, |fs| {
            if fs.transaction.scope.is_shared() { fs.flush_mapping(ino) } else { Ok(()) }
                .and_then(|()| close(fs))
        })
    }

    /// Asks the kernel, which knows of every way to move and drop a mapping. `None`: it cannot tell.
    fn windows_in_use(&self) -> Option<FxHashSet<u64>> {
        let copies = &self.shared.session.header.copies;
        let (before, session_ino) =
            (copies.load(SeqCst), self.memory.file().metadata().ok()?.ino());
        let mut windows = FxHashSet::default();
        for (index, process, _) in
            self.processes().filter(|(_, process, _)| process.has_mappings.load(SeqCst))
        {
            let pid = self.pid_of(index).filter(|_| process.life() == Life::Running)?;
            let maps = std::fs::read(format!("/proc/{pid}/maps")).ok()?;
            let lines = maps.split(|byte| *byte == b'\n').filter_map(MapsLine::parse);
            let positions: Vec<u64> =
                lines.filter(|line| line.ino == session_ino).map(|line| line.offset).collect();
            // Every member has the session itself mapped, so without that we read the wrong list.
            positions.contains(&0).then_some(())?;
            windows.extend(positions.iter().map(|position| position - position % MAX_FILE_BYTES));
        }
        (copies.load(SeqCst) == before).then_some(windows)
    }
}

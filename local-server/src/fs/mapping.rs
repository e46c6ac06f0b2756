//! Keeping mapped files coherent with reads, writes and transactions.
//!
//! The mapped parts of a file are copied into its window, so all processes share the same pages.
//! While a file is mapped its reads and writes come to the server, which applies them to the
//! window too. Stores are found at the end of a transaction, by comparing window and shadow.

mod collect;

use std::fs::File;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::{Session, Target};
use faasfs_proto::Ino;
use faasfs_proto::limits::{BLOCK_BYTES, MAX_FILE_BYTES};
use faasfs_proto::wire::Time;
use nix::errno::Errno;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::Fs;
use super::conflicts::quoted;
use super::windows::{self, Plane, different_pages, overlaps, pieces};
use crate::error::{CallResult, Error, require};

/// A file weighs at least this much when deciding to collect.
const FILE_WEIGHT_BYTES: u64 = 64 << 10;

struct Mapped {
    /// Where the window and the shadow start.
    start: u64,
    /// What the window holds.
    resident: RangeSet<u64>,
    /// What programs can store to.
    writable: RangeSet<u64>,
    /// The date given to stores, whose real time nobody sees.
    stored_at: Time,
    /// The session's `mapping_syncs` when stores were last looked for.
    syncs: u32,
    weight: u64,
}

#[derive(Default)]
pub struct Mappings {
    by_ino: FxHashMap<Ino, Mapped>,
    shadows: Option<Rc<File>>,
    /// What the shadows held before a call's own transaction took in stores. If it loses, the
    /// stores must be found again, since the program will not repeat them.
    old_shadows: Vec<(u64, Vec<u8>)>,
    new_weight: u64,
    surviving_weight: u64,
}

impl Mappings {
    pub fn is_empty(&self) -> bool {
        self.by_ino.is_empty()
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.by_ino.contains_key(&ino)
    }

    pub fn is_writable(&self, ino: Ino) -> bool {
        self.by_ino.get(&ino).is_some_and(|mapped| !mapped.writable.is_empty())
    }

    /// `are_stores_spent`: they were committed, or are to be undone.
    pub fn note_end(&mut self, are_stores_spent: bool) {
        for (position, bytes) in self.old_shadows.drain(..).rev().filter(|_| !are_stores_spent) {
            // These pages exist, so writing to them cannot fail.
            let _ = self
                .shadows
                .as_deref()
                .map(|file| Plane { file, start: 0 }.write(position, &bytes));
        }
    }
}

/// A mapped file's memory.
struct Planes<'a> {
    window: Plane<'a>,
    shadows: Rc<File>,
}

impl Planes<'_> {
    fn shadow(&self) -> Plane<'_> {
        Plane { file: &self.shadows, start: self.window.start }
    }

    /// Pieces of `range` outside which both are zeros.
    fn touched(
        &self,
        range: Range<u64>,
    ) -> Result<impl Iterator<Item = Range<u64>> + use<>, Error> {
        let mut touched = self.window.touched(range.clone())?;
        touched.extend(self.shadow().touched(range.clone())?);
        Ok(pieces(&touched, range))
    }
}

impl<'a> Fs<'a> {
    fn planes(&self, ino: Ino) -> Option<(&Mapped, Planes<'a>)> {
        let mapped = self.mappings.by_ino.get(&ino)?;
        let window = Plane { file: self.memory.file(), start: mapped.start };
        Some((mapped, Planes { window, shadows: self.mappings.shadows.clone()? }))
    }

    /// The caller has already mapped the window, and will not touch it until this returns.
    pub(super) fn map(
        &mut self,
        target: &Target,
        offset: u64,
        len: u64,
        writable: bool,
    ) -> CallResult<()> {
        require(!writable || self.handle(target)?.is_writable(), Errno::EACCES)?;
        let (ino, id) = self.file_behind(target)?;
        self.extend_window(ino, Session::window_of(id), offset, len, writable)
    }

    pub(super) fn remap(&mut self, position: u64, len: u64) -> CallResult<()> {
        let (start, offset) = (position - position % MAX_FILE_BYTES, position % MAX_FILE_BYTES);
        let (ino, mapped) = self
            .mappings
            .by_ino
            .iter()
            .find(|(_, mapped)| mapped.start == start)
            .ok_or(Errno::EFAULT)?;
        self.extend_window(*ino, start, offset, len, mapped.writable.contains(&offset))
    }

    fn extend_window(
        &mut self,
        ino: Ino,
        start: u64,
        offset: u64,
        len: u64,
        writable: bool,
    ) -> CallResult<()> {
        require(len > 0 && offset.is_multiple_of(BLOCK_BYTES), Errno::EINVAL)?;
        let end =
            offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES).ok_or(Errno::EOVERFLOW)?;
        let range = offset..end.next_multiple_of(BLOCK_BYTES);
        if self.mappings.shadows.is_none() {
            self.mappings.shadows = Some(Rc::new(windows::prepare(self.memory.file())?));
        }
        self.with_file(ino, |fs| {
            fs.mappings.by_ino.entry(ino).or_insert_with(|| {
                fs.handles.retain(ino);
                fs.mappings.new_weight += FILE_WEIGHT_BYTES;
                let (resident, writable) = (RangeSet::new(), RangeSet::new());
                Mapped {
                    start,
                    resident,
                    writable,
                    stored_at: Time::now(),
                    syncs: 0,
                    weight: FILE_WEIGHT_BYTES,
                }
            });
            let weight = fs.fill_window(ino, range.clone(), writable)?;
            fs.observe_mapped(ino, range.clone())?;
            fs.mappings.new_weight += weight;
            let mapped = fs.mappings.by_ino.get_mut(&ino).ok_or(Error::DamagedMemory)?;
            mapped.weight += weight;
            mapped.resident.insert(range.clone());
            if writable {
                mapped.writable.insert(range);
                mapped.stored_at = Time::now();
            }
            Ok(())
        })
    }

    /// Copies in what is missing, and returns how many bytes that took. Holes take none.
    fn fill_window(&mut self, ino: Ino, range: Range<u64>, writable: bool) -> CallResult<u64> {
        let size = self.tree.peek(ino)?.size;
        let (mapped, planes) = self.planes(ino).ok_or(Error::DamagedMemory)?;
        let missing: Vec<_> =
            mapped.resident.gaps(&range).map(|gap| gap.start..gap.end.min(size)).collect();
        let unshadowed: Vec<_> = mapped.writable.gaps(&range).filter(|_| writable).collect();
        let mut copied = 0;
        for gap in missing.into_iter().filter(|gap| !gap.is_empty()) {
            for piece in pieces(&self.data_in(ino, gap.clone())?, gap) {
                copied += piece.end - piece.start;
                planes.window.write(piece.start, &self.viewed(ino, piece.clone())?)?;
            }
        }
        for gap in unshadowed {
            for piece in pieces(&planes.window.touched(gap.clone())?, gap.start..gap.end.min(size))
            {
                copied += piece.end - piece.start;
                planes.shadow().write(piece.start, &planes.window.bytes(piece.clone())?)?;
            }
        }
        Ok(copied)
    }

    fn viewed(&mut self, ino: Ino, range: Range<u64>) -> CallResult<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.view(ino, range.start, &mut bytes).map(|()| bytes)
    }

    /// Nobody sees which pages are touched, so all of them count as read.
    fn observe_mapped(&mut self, ino: Ino, range: Range<u64>) -> CallResult<()> {
        self.tree.observe_bytes(ino, range.clone());
        self.tree.observe_extent(ino, range.end, None)
    }

    /// At the start of a transaction.
    pub(super) fn observe_mappings(&mut self) -> CallResult<()> {
        for ino in self.live_mappings() {
            let Some(mapped) = self.mappings.by_ino.get_mut(&ino) else { continue };
            mapped.stored_at = Time::now();
            mapped
                .resident
                .clone()
                .into_iter()
                .try_for_each(|range| self.observe_mapped(ino, range))?;
        }
        Ok(())
    }

    pub(super) fn live_mappings(&self) -> Vec<Ino> {
        self.mappings.by_ino.keys().filter(|ino| !self.handles.is_gone(**ino)).copied().collect()
    }

    /// Lays whatever programs may have stored over `bytes`, which start at `offset`.
    pub(super) fn read_mapped(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> CallResult<()> {
        let Some((mapped, planes)) = self.planes(ino) else { return Ok(()) };
        for part in overlaps(&mapped.writable, offset..offset + bytes.len() as u64) {
            planes.window.read(
                part.start,
                &mut bytes[(part.start - offset) as usize..(part.end - offset) as usize],
            )?;
        }
        Ok(())
    }

    pub(super) fn write_mapped(&self, ino: Ino, offset: u64, bytes: &[u8]) -> CallResult<()> {
        let Some((mapped, planes)) = self.planes(ino) else { return Ok(()) };
        for (plane, held) in
            [(planes.window, &mapped.resident), (planes.shadow(), &mapped.writable)]
        {
            for part in overlaps(held, offset..offset + bytes.len() as u64) {
                plane.write(
                    part.start,
                    &bytes[(part.start - offset) as usize..(part.end - offset) as usize],
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn zero_mapped(&self, ino: Ino, range: Range<u64>) -> CallResult<()> {
        let Some((_, planes)) = self.planes(ino) else { return Ok(()) };
        Ok(planes.window.zero(range.clone()).and_then(|()| planes.shadow().zero(range))?)
    }

    /// Calls `found` with the offset, the old bytes and the new bytes of each run of pages that has
    /// been stored to, for as long as it returns true.
    fn each_store(
        &mut self,
        ino: Ino,
        mut found: impl FnMut(&mut Self, &Planes, u64, &[u8], &[u8]) -> CallResult<bool>,
    ) -> CallResult<()> {
        if !self.mappings.is_writable(ino) || self.handles.is_gone(ino) {
            return Ok(());
        }
        let published = self.handles.file_of(ino).map(|id| &self.shared.session.file(id).size);
        let size = match published
            .filter(|_| self.outdated.contains_key(&ino) || !self.tree.is_at_hand(ino))
        {
            // The tree cannot be asked, and the window is still as it was published.
            Some(size) => size.load(Relaxed).min(MAX_FILE_BYTES),
            None => self.tree.peek(ino)?.size,
        };
        let (mapped, planes) = self.planes(ino).ok_or(Error::DamagedMemory)?;
        for range in overlaps(&mapped.writable, 0..size) {
            for piece in planes.touched(range)? {
                let (old, new) =
                    (planes.shadow().bytes(piece.clone())?, planes.window.bytes(piece.clone())?);
                for run in different_pages(&old, &new) {
                    if !found(
                        self,
                        &planes,
                        piece.start + run.start as u64,
                        &old[run.clone()],
                        &new[run],
                    )? {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    /// Before a `stat`, which must show stores that have been synced.
    pub(super) fn date_stores(&mut self, ino: Ino) -> CallResult<()> {
        let syncs = self.shared.session.header.mapping_syncs.load(SeqCst);
        if self
            .mappings
            .by_ino
            .get(&ino)
            .is_some_and(|mapped| mapped.syncs != syncs && !mapped.writable.is_empty())
        {
            self.with_file(ino, |fs| fs.flush_mapping(ino))?;
            self.mappings.by_ino.entry(ino).and_modify(|mapped| mapped.syncs = syncs);
        }
        Ok(())
    }

    /// A window has no end, so a store that a disk would answer with SIGBUS succeeds. It must not
    /// then vanish unnoticed.
    pub(super) fn check_past_end(&mut self, ino: Ino, size: u64) -> CallResult<()> {
        let Some((mapped, planes)) = self.planes(ino) else { return Ok(()) };
        for range in
            overlaps(&mapped.writable, size.next_multiple_of(BLOCK_BYTES)..MAX_FILE_BYTES + 1)
        {
            for piece in pieces(&planes.window.touched(range.clone())?, range.clone()) {
                if planes.window.bytes(piece)?.iter().any(|byte| *byte != 0) {
                    planes.window.zero(range)?;
                    return Err(Error::StorePastEnd(quoted(&self.path_for_people(ino))).into());
                }
            }
        }
        Ok(())
    }

    /// Moves programs' stores into the write set. The buffer must be empty.
    pub(super) fn flush_mapping(&mut self, ino: Ino) -> CallResult<()> {
        let Some(mapped) = self.mappings.by_ino.get_mut(&ino) else { return Ok(()) };
        let stored_at = std::mem::replace(&mut mapped.stored_at, Time::now());
        let size = self.tree.peek(ino)?.size;
        self.check_past_end(ino, size)?;
        self.each_store(ino, |fs, planes, offset, old, new| {
            let end = offset + new.len() as u64;
            if !fs.transaction.scope.is_shared() {
                fs.mappings.old_shadows.push((planes.window.start + offset, old.to_vec()));
            }
            // Whole pages are written, so nobody else may have changed any part of them.
            fs.observe_mapped(ino, offset..end)?;
            fs.store(ino, offset, new)?;
            planes.shadow().write(offset, new)?;
            fs.tree.note_placement(ino, false, end)?;
            fs.tree.edit(ino)?.date_unseen_write(stored_at);
            Ok(true)
        })
    }

    fn has_stores(&mut self, ino: Ino) -> CallResult<bool> {
        let mut has_any = false;
        self.each_store(ino, |_, _, _, _, _| Ok(std::mem::replace(&mut has_any, true)))?;
        Ok(has_any)
    }

    pub(super) fn has_unseen_stores(&mut self) -> CallResult<bool> {
        self.live_mappings()
            .into_iter()
            .try_fold(false, |has_any, ino| Ok(has_any || self.has_stores(ino)?))
    }

    pub(super) fn undo_unseen_stores(&mut self) -> CallResult<()> {
        self.live_mappings().into_iter().try_for_each(|ino| {
            self.each_store(ino, |_, planes, offset, old, _| {
                Ok(planes.window.write(offset, old).map(|()| true)?)
            })
        })
    }

    /// Shows programs what has changed in these ranges of the file.
    pub(super) fn refresh_window(&mut self, ino: Ino, changed: &[Range<u64>]) -> CallResult<()> {
        let Some((mapped, planes)) = self.planes(ino) else { return Ok(()) };
        let changed: RangeSet<u64> =
            changed.iter().filter(|range| !range.is_empty()).cloned().collect();
        let mut parts = Vec::new();
        for range in changed.into_iter().flat_map(|range| overlaps(&mapped.resident, range)) {
            parts.extend(
                overlaps(&mapped.writable, range.clone()).into_iter().map(|part| (part, true)),
            );
            parts.extend(mapped.writable.gaps(&range).map(|part| (part, false)));
        }
        let size = self.tree.peek(ino)?.size;
        for (part, is_writable) in parts {
            self.zero_mapped(ino, part.start.max(size)..part.end)?;
            let part = part.start..part.end.min(size);
            if part.is_empty() {
                continue;
            }
            let mut suspect = self.data_in(ino, part.clone())?;
            suspect.extend(planes.touched(part.clone())?);
            for piece in pieces(&suspect, part) {
                let new = self.viewed(ino, piece.clone())?;
                if is_writable {
                    windows::merge(
                        planes.window,
                        piece.start,
                        &planes.shadow().bytes(piece.clone())?,
                        &new,
                    )?;
                }
                if is_writable { planes.shadow() } else { planes.window }
                    .write(piece.start, &new)?;
            }
        }
        Ok(())
    }
}

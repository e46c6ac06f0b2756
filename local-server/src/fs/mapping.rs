//! Mapped files.
//!
//! Each open file has a window, a sparse stretch of the session's memfd, which is what programs
//! really map. The mapped parts are copied in, so all processes share the same pages. While a
//! file is mapped its reads and writes come to the server, which applies them to the window too.
//! Stores through a mapping are found at the commit, by comparing the window with the file.

use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::Ordering::SeqCst;

use faasfs_ipc::limits::{MAX_DESCRIPTIONS, PAGE_BYTES};
use faasfs_ipc::{Life, Session, Target};
use faasfs_proto::Ino;
use faasfs_proto::limits::{BLOCK_BYTES, MAX_FILE_BYTES};
use faasfs_proto::wire::Time;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};
use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Fs;
use crate::error::{CallResult, Error, Fault, HostResult, require};

const COPY_BYTES: u64 = 1 << 20;
/// Collection waits for this many newly mapped bytes at least. A file counts as at least
/// `FILE_WEIGHT_BYTES`.
const COLLECTION_STEP_BYTES: u64 = 32 << 20;
const FILE_WEIGHT_BYTES: u64 = 64 << 10;
const USE_WINDOW: &str = "keep a mapped file in memory";

struct Mapped {
    /// Where the file's first byte is in the session's memfd.
    window: u64,
    /// What the window holds.
    resident: RangeSet<u64>,
    /// What programs can store to.
    writable: RangeSet<u64>,
    /// The date given to stores, whose real time nobody sees.
    stored_at: Time,
    weight: u64,
}

#[derive(Default)]
pub struct Mappings {
    by_ino: FxHashMap<Ino, Mapped>,
    has_windows: bool,
    new_weight: u64,
    surviving_weight: u64,
}

impl Mappings {
    pub fn contains(&self, ino: Ino) -> bool {
        self.by_ino.contains_key(&ino)
    }

    pub fn is_writable(&self, ino: Ino) -> bool {
        self.by_ino.get(&ino).is_some_and(|mapped| !mapped.writable.is_empty())
    }

    pub fn are_due_for_collection(&self) -> bool {
        self.new_weight >= self.surviving_weight.max(COLLECTION_STEP_BYTES)
    }
}

fn overlaps<'a>(
    set: &'a RangeSet<u64>,
    range: Range<u64>,
) -> impl Iterator<Item = Range<u64>> + 'a {
    let clip = {
        let range = range.clone();
        move |part: &Range<u64>| part.start.max(range.start)..part.end.min(range.end)
    };
    set.overlapping(range).map(clip).filter(|part| !part.is_empty())
}

fn copy_pieces(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    range
        .clone()
        .step_by(COPY_BYTES as usize)
        .map(move |at| (at, (range.end - at).min(COPY_BYTES) as usize))
}

impl Fs<'_> {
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
        self.fill_window(ino, Session::window_of(id), offset, len, writable)
    }

    pub(super) fn remap(&mut self, position: u64, len: u64) -> CallResult<()> {
        let (window, offset) = (position - position % MAX_FILE_BYTES, position % MAX_FILE_BYTES);
        let found = self.mappings.by_ino.iter().find(|(_, mapped)| mapped.window == window);
        let (ino, mapped) = found.ok_or(Errno::EFAULT)?;
        self.fill_window(*ino, window, offset, len, mapped.writable.contains(&offset))
    }

    fn fill_window(
        &mut self,
        ino: Ino,
        window: u64,
        offset: u64,
        len: u64,
        writable: bool,
    ) -> CallResult<()> {
        require(len > 0 && offset.is_multiple_of(BLOCK_BYTES), Errno::EINVAL)?;
        let end =
            offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES).ok_or(Errno::EOVERFLOW)?;
        let range = offset..end.next_multiple_of(BLOCK_BYTES);
        if !self.mappings.has_windows {
            let all_windows = (MAX_DESCRIPTIONS as u64 + 1) * MAX_FILE_BYTES;
            crate::memory::set_len(self.memory.file(), all_windows).when_trying_to(USE_WINDOW)?;
            self.mappings.has_windows = true;
        }
        self.with_file(ino, |fs| {
            let size = fs.tree.peek(ino)?.size;
            let missing: Vec<_> = match fs.mappings.by_ino.get(&ino) {
                Some(mapped) => mapped.resident.gaps(&range).collect(),
                None => vec![range.clone()],
            };
            let mut weight = 0;
            for part in missing {
                weight += fs.copy_in(ino, window, part.start..part.end.min(size))?;
            }
            // Nobody sees which pages are touched, so all of them count as read.
            fs.tree.observe_bytes(ino, range.clone());
            fs.tree.observe_extent(ino, range.end, None)?;
            let mapped = fs.mappings.by_ino.entry(ino).or_insert_with(|| {
                fs.handles.retain(ino);
                weight += FILE_WEIGHT_BYTES;
                Mapped {
                    window,
                    resident: RangeSet::new(),
                    writable: RangeSet::new(),
                    stored_at: Time::now(),
                    weight: 0,
                }
            });
            mapped.weight += weight;
            fs.mappings.new_weight += weight;
            mapped.resident.insert(range.clone());
            if writable {
                mapped.writable.insert(range);
                mapped.stored_at = Time::now();
            }
            Ok(())
        })
    }

    /// Returns how many bytes that took. Holes take none.
    fn copy_in(&mut self, ino: Ino, window: u64, range: Range<u64>) -> CallResult<u64> {
        if range.is_empty() {
            return Ok(0);
        }
        let (mut bytes, mut copied) = (Vec::new(), 0);
        for (at, len) in overlaps(&self.data_in(ino, range.clone())?, range).flat_map(copy_pieces) {
            bytes.resize(len, 0);
            self.view(ino, at, &mut bytes)?;
            self.memory.file().write_all_at(&bytes, window + at).when_trying_to(USE_WINDOW)?;
            copied += len as u64;
        }
        Ok(copied)
    }

    /// Lays whatever programs may have stored over `bytes`, which start at `offset`.
    pub(super) fn read_mapped(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> CallResult<()> {
        let Some(mapped) = self.mappings.by_ino.get(&ino) else { return Ok(()) };
        for part in overlaps(&mapped.writable, offset..offset + bytes.len() as u64) {
            let into = &mut bytes[(part.start - offset) as usize..(part.end - offset) as usize];
            self.memory
                .file()
                .read_exact_at(into, mapped.window + part.start)
                .when_trying_to(USE_WINDOW)?;
        }
        Ok(())
    }

    pub(super) fn write_mapped(&self, ino: Ino, offset: u64, bytes: &[u8]) -> CallResult<()> {
        let Some(mapped) = self.mappings.by_ino.get(&ino) else { return Ok(()) };
        for part in overlaps(&mapped.resident, offset..offset + bytes.len() as u64) {
            let from = &bytes[(part.start - offset) as usize..(part.end - offset) as usize];
            self.memory
                .file()
                .write_all_at(from, mapped.window + part.start)
                .when_trying_to(USE_WINDOW)?;
        }
        Ok(())
    }

    pub(super) fn zero_mapped(&self, ino: Ino, range: Range<u64>) -> CallResult<()> {
        let Some(mapped) = self.mappings.by_ino.get(&ino).filter(|_| !range.is_empty()) else {
            return Ok(());
        };
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let (start, len) = (mapped.window + range.start, range.end - range.start);
        Ok(fallocate(self.memory.file(), punch, start as i64, len as i64)
            .when_trying_to(USE_WINDOW)?)
    }

    /// Moves the pages that programs have changed into the write set. The buffer must be empty.
    pub(super) fn flush_mapping(&mut self, ino: Ino) -> CallResult<()> {
        let size = self.tree.peek(ino)?.size;
        let Some(mapped) = self.mappings.by_ino.get_mut(&ino) else { return Ok(()) };
        let (window, stored_at) =
            (mapped.window, std::mem::replace(&mut mapped.stored_at, Time::now()));
        let mut changed_end = 0;
        for range in overlaps(&mapped.writable, 0..size).collect::<Vec<_>>() {
            let mut suspect = self.data_in(ino, range.clone())?;
            suspect.extend(self.pages_in_window(window, range.clone())?);
            for (at, len) in overlaps(&suspect, range).flat_map(copy_pieces) {
                changed_end = changed_end.max(self.store_differences(ino, window, at, len)?);
            }
        }
        if changed_end != 0 {
            self.tree.note_placement(ino, false, changed_end)?;
            self.tree.edit(ino)?.date_unseen_write(stored_at);
        }
        Ok(())
    }

    /// Returns where the last difference ends, or zero.
    fn store_differences(&mut self, ino: Ino, window: u64, at: u64, len: usize) -> CallResult<u64> {
        let (mut before, mut now) = (vec![0; len], vec![0; len]);
        self.view(ino, at, &mut before)?;
        self.memory.file().read_exact_at(&mut now, window + at).when_trying_to(USE_WINDOW)?;
        let pages = (0..len).step_by(PAGE_BYTES).map(|start| start..len.min(start + PAGE_BYTES));
        let changed: RangeSet<usize> =
            pages.filter(|page| before[page.clone()] != now[page.clone()]).collect();
        for run in changed.iter() {
            self.store(ino, at + run.start as u64, &now[run.clone()])?;
        }
        Ok(changed.last().map_or(0, |run| at + run.end as u64))
    }

    /// The parts of `range` that have ever been touched.
    fn pages_in_window(&self, window: u64, range: Range<u64>) -> Result<Vec<Range<u64>>, Error> {
        let seek = |from: u64, whence| {
            lseek(self.memory.file(), (window + from) as i64, whence).map(|at| at as u64 - window)
        };
        let (mut parts, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let start = match seek(at, Whence::SeekData) {
                Ok(start) if start < range.end => start,
                Ok(_) | Err(Errno::ENXIO) => break,
                Err(errno) => return Err(errno).when_trying_to(USE_WINDOW),
            };
            at = seek(start, Whence::SeekHole).when_trying_to(USE_WINDOW)?.max(start + BLOCK_BYTES);
            parts.push(start..at);
        }
        Ok(parts)
    }

    /// Frees the windows that no process has mapped any more.
    pub(super) fn collect_mappings(&mut self) -> Result<(), Error> {
        self.mappings.new_weight = 0;
        self.sweep_processes();
        if let Some(in_use) = self.windows_in_use() {
            let unused =
                self.mappings.by_ino.iter().filter(|(_, mapped)| !in_use.contains(&mapped.window));
            for ino in unused.map(|(ino, _)| *ino).collect::<Vec<_>>() {
                match self.with_file(ino, |fs| fs.close_window(ino)) {
                    Err(Fault::Busy) => continue,
                    closed => closed?,
                }
                // If the file is busy it stays open, which costs a little memory and nothing else.
                self.release_inode(ino)?;
            }
        }
        self.mappings.surviving_weight =
            self.mappings.by_ino.values().map(|mapped| mapped.weight).sum();
        Ok(())
    }

    fn close_window(&mut self, ino: Ino) -> CallResult<()> {
        self.flush_mapping(ino)?;
        self.zero_mapped(ino, 0..MAX_FILE_BYTES)?;
        self.mappings.by_ino.remove(&ino);
        Ok(())
    }

    /// Asks the kernel, which spares programs a hook on every `munmap`. `None`: it cannot tell.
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
            let lines = maps.split(|byte| *byte == b'\n').filter_map(faasfs_ipc::MapsLine::parse);
            let positions: Vec<u64> =
                lines.filter(|line| line.ino == session_ino).map(|line| line.offset).collect();
            // Every member has the session itself mapped, so without that we read the wrong list.
            positions.contains(&0).then_some(())?;
            windows.extend(positions.iter().map(|position| position - position % MAX_FILE_BYTES));
        }
        (copies.load(SeqCst) == before).then_some(windows)
    }
}

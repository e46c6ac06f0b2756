//! Verifying a volume: the tree at its newest version, and every checksum of every version.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::wire::{CheckProgress, Inode};
use faasfs_proto::{FileKind, Ino, Version, is_valid_name};

use crate::chunk::{CHUNK_BYTES, Chunk, Piece};
use crate::collect::is_needed;
use crate::error::{CallError, CallResult};
use crate::log;
use crate::paths::{self, Paths};
use crate::store::{Row, RowKey, StoreError, StoreResult, Table, decode};
use crate::view::View;
use crate::volume::{Volume, count_usage};

const STEPS_PER_REPORT: u64 = 1024;
const PROBLEMS_PER_REPORT: usize = 64;

/// Returns false when nobody is listening any more.
type Report<'a> = &'a mut dyn FnMut(CheckProgress) -> bool;

struct Check<'a> {
    volume: &'a Volume,
    view: View<'a>,
    progress: CheckProgress,
    report: Report<'a>,
    steps: u64,
    is_abandoned: bool,
}

/// Blocks.
pub fn check(volume: &Volume, report: Report) -> CallResult<()> {
    let tip = volume.tip();
    let (version, _hold) = (tip.head.version, volume.hold(tip.head.version));
    volume.store.forget_cached();
    let progress = CheckProgress { version: version.0, ..CheckProgress::default() };
    let mut check = Check {
        volume,
        view: volume.view(version),
        progress,
        report,
        steps: 0,
        is_abandoned: false,
    };
    type Stage<'a> = (&'a str, &'a dyn Fn(&mut Check) -> StoreResult<()>);
    let stages: [Stage; 5] = [
        ("the tree", &|check| check.tree()),
        ("the count of inodes", &|check| {
            let (stored, reached) =
                (count_usage(&*volume.store, volume.id, version)?, check.progress.inodes);
            let recorded = tip.state.usage;
            if (stored.inodes, stored.inodes, stored.bytes)
                != (reached, recorded.inodes, recorded.bytes)
            {
                check.problem(format!(
                    "{} inodes of {} bytes are stored, {reached} can be reached, and {} of {} bytes are recorded",
                    stored.inodes, stored.bytes, recorded.inodes, recorded.bytes
                ));
            }
            Ok(())
        }),
        ("the rows", &|check| check.rows()),
        ("the log", &|check| check.log()),
        ("the keys, snapshots and workflows", &|_| {
            volume.store.scan_facts(Some(volume.id), b"", &mut |_, _| Ok(ControlFlow::Continue(())))
        }),
    ];
    for (what, stage) in stages {
        let result = stage(&mut check);
        check.note(|| what.into(), result)?;
        volume.check_has(version)?;
        if check.is_abandoned {
            return Err(CallError::Stopping);
        }
    }
    check.progress.finished = true;
    check.send();
    Ok(())
}

impl Check<'_> {
    fn send(&mut self) {
        let problems = std::mem::take(&mut self.progress.problems);
        self.is_abandoned |= !(self.report)(CheckProgress { problems, ..self.progress.clone() });
    }

    fn step(&mut self) -> ControlFlow<()> {
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_REPORT)
            || self.progress.problems.len() >= PROBLEMS_PER_REPORT
        {
            self.send();
        }
        if self.is_abandoned { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn problem(&mut self, problem: String) {
        tracing::error!("volume {:?}: {problem}", self.volume.name());
        self.progress.problems.push(problem);
    }

    /// Damage is a finding. Any other error ends the check.
    fn note<T>(
        &mut self,
        what: impl FnOnce() -> String,
        result: StoreResult<T>,
    ) -> StoreResult<Option<T>> {
        match result {
            Err(StoreError::Damaged(cause)) => self.problem(format!("{}: {cause}", what())),
            result => return result.map(Some),
        }
        Ok(None)
    }

    fn tree(&mut self) -> StoreResult<()> {
        // Files that may have several names: how many they should, and how many were found.
        let mut linked = HashMap::<u64, (u32, u32)>::new();
        let mut waiting = vec![(Bytes::new(), Ino::ROOT.0, Ino::ROOT.0, Bytes::new())];
        while let Some((path, ino, directory, name)) =
            waiting.pop().filter(|_| self.step().is_continue())
        {
            let mut visit = || {
                let inode = self.view.linked_inode(ino)?;
                let is_here = |place: (u64, &Bytes)| place == (directory, &name);
                require(inode.ino == ino, "its inode has another's number")?;
                require(ino == Ino::ROOT.0 || is_valid_name(&name), "its name is not a valid one")?;
                if inode.is(FileKind::Directory) {
                    require(
                        is_here((inode.parent, &inode.name)),
                        "its inode gives it another place",
                    )?;
                    let entries = self.view.entries(ino)?;
                    waiting.extend(entries.iter().rev().map(|(name, child)| {
                        (paths::join(&path, name), *child, ino, name.clone())
                    }));
                    self.progress.inodes += 1;
                    return check_directory(self.view, &inode, entries.into_values());
                }
                if inode.nlink != 1 || !is_here((inode.first_parent, &inode.first_name)) {
                    let (_, found) = linked.entry(ino).or_insert((inode.nlink, 0));
                    *found += 1;
                    if *found > 1 {
                        return Ok(());
                    }
                }
                self.progress.inodes += 1;
                check_file(self.view, &inode)
            };
            let result = visit();
            self.note(|| paths::shown(&path), result)?;
        }
        for (ino, (recorded, found)) in
            linked.into_iter().filter(|(_, (recorded, found))| recorded != found)
        {
            self.problem(format!("inode {ino} has {found} names, but a link count of {recorded}"));
        }
        Ok(())
    }

    fn rows(&mut self) -> StoreResult<()> {
        let (volume, mut paths) = (self.volume, Paths::new(self.view));
        // The row before, and for a chunk the pieces that have been read already.
        let mut newer: Option<(RowKey, Version)> = None;
        let mut read = HashSet::new();
        volume.store.scan_versions(volume.id, &mut |key, row| {
            let superseded =
                newer.take().filter(|(other, _)| *other == key).map(|(_, version)| version);
            if superseded.is_none() {
                read.clear();
            }
            let result = self.row(&key, &row, &mut read);
            // Its data may have been collected since the scan came to it.
            if result.is_err()
                && volume
                    .refresh()
                    .map(|()| is_needed(&volume.tip().head, row.version, superseded))?
            {
                let path = paths.any_of(key.ino).unwrap_or_default();
                let age = if superseded.is_some() { " (superseded)" } else { "" };
                self.note(
                    || format!("{} in version {}{age}", paths::shown(&path), row.version.0),
                    result,
                )?;
            }
            self.progress.rows += 1;
            newer = Some((key, row.version));
            Ok(self.step())
        })
    }

    fn row(
        &mut self,
        key: &RowKey,
        row: &Row,
        read: &mut HashSet<(crate::store::BlobId, u32, u32)>,
    ) -> StoreResult<()> {
        match (&row.value, key.table) {
            (Some(value), Table::Inodes) => decode::<Inode>("inode", value).map(drop),
            (Some(value), Table::Chunks) => {
                let before = std::mem::take(read);
                for Piece { span, .. } in Chunk::decode(value)?.pieces {
                    read.insert((span.blob, span.offset, span.len));
                    if !before.contains(&(span.blob, span.offset, span.len)) {
                        self.progress.data_bytes += self.view.read(span)?.len() as u64;
                    }
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn log(&mut self) -> StoreResult<()> {
        let (volume, last) = (self.volume, self.view.at);
        loop {
            let start = volume.tip().state.log_start;
            let result =
                log::scan(&*volume.store, volume.id, Version(start), last, |version, _| {
                    self.progress.commits = version.0 - start;
                    self.step()
                });
            volume.refresh()?;
            if result.is_ok() || volume.tip().state.log_start == start {
                return result.map(drop);
            }
        }
    }
}

fn require(condition: bool, problem: &str) -> StoreResult<()> {
    if condition { Ok(()) } else { Err(StoreError::Damaged(problem.into())) }
}

fn check_directory(
    view: View,
    inode: &Inode,
    entries: impl ExactSizeIterator<Item = u64>,
) -> StoreResult<()> {
    require(inode.size == entries.len() as u64, "its size is not its number of entries")?;
    // An entry that cannot be read is reported when its turn comes.
    let Ok(children) = entries
        .map(|ino| Ok(view.linked_inode(ino)?.is(FileKind::Directory)))
        .collect::<StoreResult<Vec<_>>>()
    else {
        return Ok(());
    };
    let subdirectories = children.into_iter().filter(|is_directory| *is_directory).count();
    require(
        inode.nlink as usize == 2 + subdirectories,
        "its link count does not match its subdirectories",
    )
}

fn check_file(view: View, inode: &Inode) -> StoreResult<()> {
    require(FileKind::of_mode(inode.mode).is_some(), "it is of no known type")?;
    let (mut data_bytes, mut end) = (0, 0);
    if inode.is(FileKind::Regular) {
        view.scan_chunks(inode.ino, 0..u64::MAX, |number, chunk| {
            data_bytes += chunk.data_bytes();
            end = number
                .saturating_mul(CHUNK_BYTES)
                .saturating_add(chunk.pieces.last().map_or(0, Piece::end).into());
            Ok(ControlFlow::Continue(()))
        })?;
    }
    require(data_bytes == inode.data_bytes, "its data is not as much as its inode says")?;
    require(end <= inode.size, "it has data past its end")
}

#[cfg(test)]
mod tests;

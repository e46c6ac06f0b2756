//! Bringing a file's blocks into the cache.

use std::ops::Range;

use faasfs_ipc::limits::PAGE_BYTES;
use faasfs_proto::Ino;
use faasfs_proto::limits::{BLOCK_BYTES, MAX_READ_BYTES};
use nix::errno::Errno;

use super::Fs;
use crate::error::{CallResult, Error};

const FIRST_READAHEAD_BLOCKS: u64 = 16;
const RUNS_IN_FLIGHT: usize = 3;
const MAX_READ_BLOCKS: u64 = MAX_READ_BYTES / BLOCK_BYTES;

/// Fetches more each time that a miss comes right after the last fetch, or right before it.
#[derive(Default)]
pub struct Readahead {
    first_block: u64,
    next_block: u64,
    blocks: u64,
}

impl Fs<'_> {
    /// Copies out the transaction's bytes, leaving aside the buffer and mappings. Records no read.
    pub(super) fn view(
        &mut self,
        ino: Ino,
        mut offset: u64,
        mut into: &mut [u8],
    ) -> CallResult<()> {
        while !into.is_empty() {
            let (block, within) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
            let copied =
                match self.cached_frame(ino, block).and_then(|frame| self.shared.cache.page(frame))
                {
                    Some(page) => {
                        let len = into.len().min(PAGE_BYTES - within);
                        page.read(within, &mut into[..len]).ok_or(Error::DamagedMemory)?;
                        len
                    }
                    None if self.residents.deferred.contains_key(&ino) => {
                        self.tree.snapshot.tally.blocks_missed += 1;
                        self.load_deferred(ino)?;
                        0
                    }
                    None => {
                        let needed = (within + into.len()).div_ceil(PAGE_BYTES) as u64;
                        if self.load_backwards(ino, block, needed)? {
                            continue;
                        }
                        let loaded = self.load(ino, block, needed)?;
                        let len = into.len().min(loaded.len() - within);
                        into[..len].copy_from_slice(&loaded[within..within + len]);
                        len
                    }
                };
            offset += copied as u64;
            into = &mut into[copied..];
        }
        Ok(())
    }

    /// More than a part of the cache would push itself out before it is read.
    fn longest_run(&self) -> u64 {
        MAX_READ_BLOCKS.min(self.shared.cache.frame_count() as u64 / 4)
    }

    /// Whether the file is being read from its end, so that a run before `block` was cached.
    fn load_backwards(&mut self, ino: Ino, block: u64, needed: u64) -> CallResult<bool> {
        let last = &self.handles.opened.get(&ino).ok_or(Errno::EBADF)?.readahead;
        let end = last.first_block;
        if block >= end || block + needed.max(FIRST_READAHEAD_BLOCKS) < end {
            return Ok(false);
        }
        let lowest = end.saturating_sub((last.blocks * 4).min(self.longest_run()));
        let uncached = (lowest..block).rev().take_while(|it| self.cached_frame(ino, *it).is_none());
        let Some(first) = uncached.last() else { return Ok(false) };
        self.load(ino, first, end - first).map(|_| true)
    }

    /// Caches and returns a run of uncached blocks that starts at `first`.
    fn load(&mut self, ino: Ino, first: u64, needed: u64) -> CallResult<Vec<u8>> {
        let file_blocks = self.tree.peek(ino)?.size.div_ceil(BLOCK_BYTES);
        let readahead = &self.handles.opened.get(&ino).ok_or(Errno::EBADF)?.readahead;
        let ahead = if readahead.next_block == first { readahead.blocks * 4 } else { 0 };
        let most = self.longest_run();
        let blocks = ahead.max(FIRST_READAHEAD_BLOCKS).max(needed).min(most);
        let limit = (first + blocks).min(file_blocks).max(first + 1);
        let end = (first + 1..limit)
            .find(|block| self.cached_frame(ino, *block).is_some())
            .unwrap_or(limit);
        self.handles.opened.entry(ino).or_default().readahead =
            Readahead { first_block: first, next_block: end, blocks };

        let start = first * BLOCK_BYTES;
        let mut bytes = vec![0; (end - first) as usize * PAGE_BYTES];
        let stored_end = self.tree.stored_size(ino)?.min(end * BLOCK_BYTES);
        let stored = self.tree.stored_parts(ino, start..stored_end.max(start));
        if ahead >= most && end - first == most && self.tree.content(ino).is_none() {
            self.expect_more(ino, start, most * BLOCK_BYTES)?;
        }
        if let Some((lowest, highest)) = stored.first().zip(stored.last()) {
            self.tree.snapshot.tally.blocks_missed += needed.min(end - first);
            if first == 0 && self.tree.changed(ino).is_none() {
                self.tree.snapshot.expect_neighbours(ino)?;
            }
            self.tree.snapshot.read_into(ino, lowest.start..highest.end, start, &mut bytes)?;
        }
        self.tree.overlay(ino, start, &mut bytes)?;
        self.install(ino, first, &bytes);
        Ok(bytes)
    }

    /// A file that is being streamed is asked for a few runs ahead, starting with the one at `start`.
    fn expect_more(&mut self, ino: Ino, start: u64, run_bytes: u64) -> CallResult<()> {
        let size = self.tree.stored_size(ino)?;
        for start in (start..size).step_by(run_bytes as usize).take(RUNS_IN_FLIGHT) {
            if self.cached_frame(ino, start / BLOCK_BYTES).is_none() {
                self.tree.snapshot.expect_read(ino, start..size.min(start + run_bytes));
            }
        }
        Ok(())
    }

    /// Under the lazy policy, fetches together the file's blocks that others have changed.
    fn load_deferred(&mut self, ino: Ino) -> CallResult<()> {
        let Some(deferred) = self.residents.deferred.remove(&ino) else { return Ok(()) };
        let stored_size = self.tree.stored_size(ino)?;
        let is_wanted = |block: &u64| {
            block * BLOCK_BYTES < stored_size && self.cached_frame(ino, *block).is_none()
        };
        let blocks: Vec<u64> = deferred.into_iter().flatten().filter(is_wanted).collect();
        for blocks in blocks.chunks(MAX_READ_BLOCKS as usize) {
            let ranges: Vec<Range<u64>> =
                blocks.iter().map(|block| block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES).collect();
            let mut pages = vec![[0; PAGE_BYTES]; blocks.len()];
            self.tree.snapshot.read(ino, &ranges, |index, offset, data| {
                pages[index][(offset % BLOCK_BYTES) as usize..][..data.len()].copy_from_slice(data);
            })?;
            for (block, page) in blocks.iter().zip(&mut pages) {
                self.tree.overlay(ino, block * BLOCK_BYTES, page)?;
                self.install(ino, *block, page);
            }
        }
        Ok(())
    }
}

//! Fetching the stored bytes of files.

use std::ops::Range;

use faasfs_proto::Ino;
use faasfs_proto::wire::{self, MapDataRequest, ReadRequest};

use rangemap::RangeSet;

use super::{INLINE_FILE_BYTES, Snapshot};
use crate::client::Interrupt;
use crate::error::Error;

/// The one that is being waited for, and those after it.
const MAX_READS_AHEAD: usize = 3;

/// All the data of a file within `known`.
pub struct DataMap {
    ino: Ino,
    known: Range<u64>,
    data: RangeSet<u64>,
}

impl Snapshot {
    fn version_of(&self, ino: Ino) -> Option<wire::Snapshot> {
        Some(self.pinned.get(&ino).unwrap_or(&self.id).clone())
    }

    /// Fetches `ranges`, which are in order and together at most one read long. Calls `found`
    /// with the index of the range, the offset and the bytes of each part that is not a hole.
    pub fn read(
        &mut self,
        ino: Ino,
        ranges: &[Range<u64>],
        mut found: impl FnMut(usize, u64, &[u8]),
    ) -> Result<(), Error> {
        let Some((first, more)) = ranges.split_first() else { return Ok(()) };
        if first.start == 0 && first.end <= INLINE_FILE_BYTES.into() {
            self.small_files_fetched = self.small_files_fetched.saturating_add(1);
        }
        let request = ReadRequest {
            snapshot: self.version_of(ino),
            ino: ino.0,
            range: Some(first.clone().into()),
            more: more.iter().cloned().map(Into::into).collect(),
        };
        let ahead = self
            .ahead
            .iter()
            .position(|ahead| ahead.request == request)
            .and_then(|at| self.ahead.remove(at));
        let reply = match ahead.and_then(|ahead| self.client.receive(ahead)) {
            Some(reply) => reply,
            None => {
                self.client.read(Interrupt::Reads, async |stub| stub.read(request.clone()).await)?
            }
        };
        for extent in reply.extents {
            let index = ranges.partition_point(|range| range.end <= extent.offset);
            match ranges.get(index).filter(|range| range.start <= extent.offset) {
                Some(range) if extent.data.len() as u64 <= range.end - extent.offset => {
                    found(index, extent.offset, &extent.data)
                }
                _ => return Err(self.client.refusal("it sent bytes that were not asked for")),
            }
        }
        Ok(())
    }

    /// Says that a read of exactly `range` is likely to follow the next.
    pub fn expect_read(&mut self, ino: Ino, range: Range<u64>) {
        let request = ReadRequest {
            snapshot: self.version_of(ino),
            ino: ino.0,
            range: Some(range.into()),
            more: Vec::new(),
        };
        if self.ahead.iter().all(|ahead| ahead.request != request) {
            if self.ahead.len() == MAX_READS_AHEAD {
                self.ahead.pop_front();
            }
            self.ahead.extend(self.client.send_ahead(request));
        }
    }

    /// Fetches `range` into `bytes`, which are zeros, start at `start` and reach past its end.
    pub fn read_into(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        start: u64,
        bytes: &mut [u8],
    ) -> Result<(), Error> {
        if let Some((_, content)) = self.arrived.iter().find(|(file, _)| *file == ino)
            && range == (0..content.len() as u64)
        {
            bytes[..content.len()].copy_from_slice(content);
            return Ok(());
        }
        self.read(ino, &[range], |_, offset, data| {
            bytes[(offset - start) as usize..][..data.len()].copy_from_slice(data)
        })
    }

    /// The parts of `range` that are stored as data.
    pub fn map_data(&mut self, ino: Ino, mut range: Range<u64>) -> Result<Vec<Range<u64>>, Error> {
        if !self.pinned.contains_key(&ino)
            && self.inode(ino)?.is_some_and(|inode| inode.data_bytes == inode.size)
        {
            return Ok(vec![range]);
        }
        let mut parts = Vec::new();
        while !range.is_empty() {
            let map = match self
                .data_map
                .take()
                .filter(|map| map.ino == ino && map.known.contains(&range.start))
            {
                Some(map) => map,
                None => self.fetch_data_map(ino, range.start)?,
            };
            parts.extend(
                map.data
                    .overlapping(&range)
                    .map(|part| part.start.max(range.start)..part.end.min(range.end)),
            );
            range.start = self.data_map.insert(map).known.end;
        }
        Ok(parts)
    }

    fn fetch_data_map(&mut self, ino: Ino, from: u64) -> Result<DataMap, Error> {
        let request = MapDataRequest { snapshot: self.version_of(ino), ino: ino.0, from };
        let reply = self
            .client
            .read(Interrupt::Reads, async |stub| stub.map_data(request.clone()).await)?;
        if reply.known_until <= from {
            return Err(self.client.refusal("its map of a file made no progress"));
        }
        let data =
            reply.data.into_iter().map(Range::from).filter(|part| !part.is_empty()).collect();
        Ok(DataMap { ino, known: from..reply.known_until, data })
    }
}

//! The calls that read a snapshot. Each bounds its own work and the size of its reply.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use faasfs_proto::limits::{MAX_FILE_BYTES, MAX_READ_BYTES, MAX_READ_RANGES};
use faasfs_proto::wire::{
    self, Entry, Extent, GetInodeReply, GetInodeRequest, ListReply, ListRequest, LookupReply,
    LookupRequest, MapDataReply, MapDataRequest, ReadReply, ReadRequest,
};
use faasfs_proto::{FileKind, is_valid_name};

use crate::chunk::{CHUNK_BYTES, chunks_of, clip};
use crate::error::{CallError, refuse};
use crate::limits::{MAX_LIST_ENTRIES, MAX_MAP_CHUNKS, MAX_MAP_RANGES, MAX_REPLY_BYTES};
use crate::store::{StoreError, StoreResult};
use crate::view::{View, chunk_key, inode_key};

pub fn get_inode(view: View, request: GetInodeRequest) -> Result<GetInodeReply, CallError> {
    Ok(GetInodeReply { inode: view.inode(request.ino)? })
}

pub fn lookup(view: View, request: LookupRequest) -> Result<LookupReply, CallError> {
    let LookupRequest { directory, name, inline_file_bytes, .. } = request;
    let ino = if is_valid_name(&name) { view.entry(directory, &name)? } else { None };
    let entry = ino.map(|ino| entry(view, name, ino, inline_file_bytes)).transpose()?;
    Ok(LookupReply { entry })
}

pub fn list(view: View, request: ListRequest) -> Result<ListReply, CallError> {
    let mut reply = ListReply { entries: Vec::new(), reached_end: true };
    let total = view.inode(request.directory)?.map_or(0, |directory| directory.size);
    if total == 0 {
        return Ok(reply);
    }
    let max_entries = match request.max_entries as usize {
        0 => MAX_LIST_ENTRIES,
        asked => asked.min(MAX_LIST_ENTRIES),
    };
    let mut names = Vec::new();
    view.scan_entries(request.directory, &request.after, |name, ino| {
        reply.reached_end = names.len() < max_entries;
        if reply.reached_end {
            names.push((Bytes::copy_from_slice(name), ino));
        }
        // With every entry in hand, only removed names can follow.
        let is_done = !reply.reached_end || names.len() as u64 == total;
        Ok(if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    expect_entries(view, &names, request.inline_file_bytes)?;
    let mut reply_bytes = 0;
    for (name, ino) in names {
        let entry = entry(view, name, ino, request.inline_file_bytes)?;
        reply_bytes += prost::encoding::message::encoded_len(1, &entry);
        if reply_bytes > MAX_REPLY_BYTES {
            reply.reached_end = false;
            break;
        }
        reply.entries.push(entry);
    }
    Ok(reply)
}

/// Spares a store that is far away a request for each entry.
fn expect_entries(view: View, names: &[(Bytes, u64)], inline_file_bytes: u32) -> StoreResult<()> {
    view.expect(names.iter().map(|(_, ino)| inode_key(*ino)));
    if !view.store.is_shared() || inline_file_bytes == 0 {
        return Ok(());
    }
    let (mut small, mut room_bytes) = (Vec::new(), MAX_REPLY_BYTES as u64);
    for (_, ino) in names {
        let size = view.linked_inode(*ino)?.data_bytes;
        if (1..=room_bytes.min(inline_file_bytes.into())).contains(&size) {
            room_bytes -= size;
            small.push(*ino);
        }
    }
    view.expect(small.iter().map(|ino| chunk_key(*ino, 0)));
    // One that is damaged is left for its own read to report.
    let pieces = small.iter().flat_map(|ino| view.chunk(*ino, 0)).flat_map(|chunk| chunk.pieces);
    view.store.expect_blobs(view.volume, &pieces.map(|piece| piece.span).collect::<Vec<_>>());
    Ok(())
}

fn entry(view: View, name: Bytes, ino: u64, inline_file_bytes: u32) -> StoreResult<Entry> {
    let inode = view.linked_inode(ino)?;
    let mut content = None;
    if inode.is(FileKind::Regular) && inode.size <= MAX_READ_BYTES.min(inline_file_bytes.into()) {
        match bytes(view, ino, 0..inode.size) {
            Ok(bytes) => content = Some(bytes),
            // One damaged file must not hide its directory. Reading it reports the damage.
            Err(error @ StoreError::Damaged(_)) => tracing::error!("inode {ino}: {error}"),
            Err(error) => return Err(error),
        }
    }
    Ok(Entry { name, inode: Some(inode), content })
}

/// A range of a file, with zeros for holes.
pub fn bytes(view: View, ino: u64, range: Range<u64>) -> StoreResult<Bytes> {
    let len = (range.end - range.start) as usize;
    let mut content = Vec::with_capacity(len);
    for extent in extents(view, ino, range.clone())? {
        content.resize((extent.offset - range.start) as usize, 0);
        content.extend_from_slice(&extent.data);
    }
    content.resize(len, 0);
    Ok(content.into())
}

pub fn read(view: View, request: ReadRequest) -> Result<ReadReply, CallError> {
    let Some(first) = request.range else { refuse!("the read has no range") };
    if request.more.len() >= MAX_READ_RANGES {
        refuse!("a read has at most {MAX_READ_RANGES} ranges");
    }
    let mut reply = ReadReply::default();
    let (mut previous_end, mut room_bytes) = (0, MAX_READ_BYTES);
    for wire::Range { start, end } in std::iter::once(first).chain(request.more) {
        if start > end || end - start > room_bytes {
            refuse!("cannot read bytes {start}..{end}: a read is 0 to {MAX_READ_BYTES} bytes long");
        }
        if start < previous_end {
            refuse!("cannot read bytes {start}..{end}: a read's ranges are in order and disjoint");
        }
        (previous_end, room_bytes) = (end, room_bytes - (end - start));
        reply.extents.extend(extents(view, request.ino, start..end.min(MAX_FILE_BYTES))?);
    }
    Ok(reply)
}

fn extents(view: View, ino: u64, range: Range<u64>) -> StoreResult<Vec<Extent>> {
    let (mut offsets, mut spans) = (Vec::new(), Vec::new());
    if !range.is_empty() {
        view.scan_chunks(ino, chunks_of(&range), |number, chunk| {
            for piece in chunk.pieces.iter().filter_map(|piece| piece.within(clip(&range, number)))
            {
                offsets.push(number * CHUNK_BYTES + u64::from(piece.at));
                spans.push(piece.span);
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    if spans.len() > 1 {
        view.store.expect_blobs(view.volume, &spans);
    }
    let extent = |(offset, span)| Ok(Extent { offset, data: view.read(span)? });
    offsets.into_iter().zip(spans).map(extent).collect()
}

pub fn map_data(view: View, request: MapDataRequest) -> Result<MapDataReply, CallError> {
    let mut reply = MapDataReply { data: Vec::new(), known_until: u64::MAX };
    let range = request.from..view.inode(request.ino)?.map_or(0, |inode| inode.size);
    if range.is_empty() {
        return Ok(reply);
    }
    let mut chunks = 0;
    view.scan_chunks(request.ino, chunks_of(&range), |number, chunk| {
        let base = number * CHUNK_BYTES;
        if chunks == MAX_MAP_CHUNKS || reply.data.len() >= MAX_MAP_RANGES {
            reply.known_until = base;
            return Ok(ControlFlow::Break(()));
        }
        chunks += 1;
        for piece in chunk.pieces.iter().filter_map(|piece| piece.within(clip(&range, number))) {
            let (start, end) = (base + u64::from(piece.at), base + u64::from(piece.end()));
            match reply.data.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => reply.data.push(wire::Range { start, end }),
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(reply)
}

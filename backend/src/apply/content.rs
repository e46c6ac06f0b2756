//! The data of a file in a draft: the chunks that the commit has touched, and the bytes changed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use faasfs_proto::limits::MAX_FILE_BYTES;
use faasfs_proto::wire::{self, Inode};
use rangemap::RangeSet;

use crate::chunk::{CHUNK_BYTES, Chunk, Piece, chunks_of, clip};
use crate::error::{CallError, refuse};
use crate::packer::{Packer, SealedPack};
use crate::reads;
use crate::store::{BlobId, Span, StoreResult, StoredCommit};
use crate::view::{View, chunk_key};

/// Keeps each write cheap when one commit makes very many to a chunk.
const MAX_DRAFT_PIECES: usize = 512;
/// Where SQLite keeps its change counter, and the copy that vouches for the header.
pub const COUNTER_WORDS: [Range<u64>; 2] = [24..28, 92..96];

const SCHEMA_COOKIE: Range<u64> = 40..44;

/// The bytes that a draft's pieces can point at.
pub struct Blobs<'a> {
    pub head: View<'a>,
    pub packer: &'a mut Packer,
}

impl Blobs<'_> {
    fn join(&mut self, run: &[Piece]) -> StoreResult<Piece> {
        let at = run.first().map_or(0, |piece| piece.at);
        self.add(at, &self.read(at, run)?)
    }

    /// The bytes from `at` to the end of the last piece.
    fn read(&self, at: u32, pieces: &[Piece]) -> StoreResult<Vec<u8>> {
        let mut data = Vec::new();
        for piece in pieces {
            data.resize((piece.at - at) as usize, 0);
            match self.packer.unwritten(piece.span) {
                Some(bytes) => data.extend_from_slice(bytes),
                None => data.extend_from_slice(&self.head.read(piece.span)?),
            }
        }
        Ok(data)
    }

    fn add(&mut self, at: u32, data: &[u8]) -> StoreResult<Piece> {
        let span = self.packer.push(data);
        self.packer.seal_if_full()?.map_or(Ok(()), SealedPack::write)?;
        Ok(Piece { at, span })
    }

    pub fn seal(&mut self) -> StoreResult<()> {
        self.packer.seal_unless_small()?.map_or(Ok(()), SealedPack::write)
    }
}

#[derive(Default)]
pub struct Content {
    chunks: BTreeMap<u64, DraftChunk>,
    changed: RangeSet<u64>,
    pub is_rewound: bool,
}

struct DraftChunk {
    data_bytes_before: u64,
    chunk: Chunk,
}

impl From<Chunk> for DraftChunk {
    fn from(chunk: Chunk) -> DraftChunk {
        DraftChunk { data_bytes_before: chunk.data_bytes(), chunk }
    }
}

// Until `finish`, an inode's `data_bytes` is the head's: zero means that no chunk is stored.
impl Content {
    pub fn write(
        &mut self,
        inode: &mut Inode,
        offset: u64,
        data: Span,
        blobs: &mut Blobs,
    ) -> Result<(), CallError> {
        if data.len == 0 {
            return Ok(());
        }
        let range = offset..offset.saturating_add(data.len.into());
        check_size(inode, range.end)?;
        for number in chunks_of(&range) {
            let chunk = self.chunk(inode, number, blobs.head)?;
            let Range { start: at, end } = clip(&range, number);
            let skip = (number * CHUNK_BYTES + u64::from(at) - offset) as u32;
            chunk.write(Piece { at, span: data.part(skip, end - at) });
            if chunk.pieces.len() > MAX_DRAFT_PIECES {
                chunk.defragment(|run| blobs.join(run))?;
            }
        }
        inode.size = inode.size.max(range.end);
        self.changed.insert(range);
        Ok(())
    }

    fn chunk(&mut self, inode: &Inode, number: u64, head: View) -> StoreResult<&mut Chunk> {
        let draft = match self.chunks.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) if inode.data_bytes == 0 => entry.insert(Chunk::default().into()),
            Entry::Vacant(entry) => entry.insert(head.chunk(inode.ino, number)?.into()),
        };
        Ok(&mut draft.chunk)
    }

    /// Both words and what lies between are stored as one piece, but only the words have changed.
    pub fn add_to_counter(
        &mut self,
        inode: &Inode,
        amount: u32,
        blobs: &mut Blobs,
    ) -> StoreResult<()> {
        let both = clip(&(COUNTER_WORDS[0].start..COUNTER_WORDS[1].end), 0);
        let chunk = self.chunk(inode, 0, blobs.head)?;
        let pieces: Vec<_> = chunk.pieces.iter().filter_map(|it| it.within(both.clone())).collect();
        let mut bytes = blobs.read(both.start, &pieces)?;
        bytes.resize(both.len(), 0);
        if let ([first, .., last], _) = bytes.as_chunks_mut() {
            for word in [first, last] {
                *word = u32::from_be_bytes(*word).wrapping_add(amount).to_be_bytes();
            }
        }
        chunk.write(blobs.add(both.start, &bytes)?);
        self.changed.extend(COUNTER_WORDS);
        Ok(())
    }

    pub fn truncate(&mut self, inode: &mut Inode, size: u64, head: View) -> Result<(), CallError> {
        check_size(inode, size)?;
        self.punch(inode, size..u64::MAX, head)?;
        inode.size = size;
        Ok(())
    }

    pub fn punch(&mut self, inode: &Inode, range: Range<u64>, head: View) -> StoreResult<()> {
        let range = range.start..range.end.min(inode.size);
        if range.is_empty() {
            return Ok(());
        }
        if inode.data_bytes > 0 {
            for (number, chunk) in head.chunks(inode.ino, chunks_of(&range))? {
                self.chunks.entry(number).or_insert_with(|| chunk.into());
            }
        }
        for (&number, draft) in self.chunks.range_mut(chunks_of(&range)) {
            draft.chunk.punch(clip(&range, number));
        }
        self.changed.insert(range);
        Ok(())
    }

    /// Makes the file, which the commit has not changed yet, what `from` is in `past`. Only
    /// pointers are copied, and only chunks that differ count as changed.
    pub fn copy(
        &mut self,
        inode: &mut Inode,
        past: View,
        from: u64,
        head: View,
    ) -> StoreResult<()> {
        let size = past.linked_inode(from)?.size;
        let end = size.max(inode.size);
        if end == 0 {
            return Ok(());
        }
        let mut wanted = past.chunks(from, chunks_of(&(0..end)))?;
        let mut present = if inode.data_bytes > 0 {
            head.chunks(inode.ino, chunks_of(&(0..end)))?
        } else {
            BTreeMap::new()
        };
        let numbers: BTreeSet<u64> = wanted.keys().chain(present.keys()).copied().collect();
        for number in numbers {
            let [chunk, old] = [&mut wanted, &mut present]
                .map(|chunks| chunks.remove(&number).unwrap_or_default());
            if chunk != old {
                self.chunks
                    .insert(number, DraftChunk { data_bytes_before: old.data_bytes(), chunk });
                self.changed.insert(number * CHUNK_BYTES..end.min((number + 1) * CHUNK_BYTES));
            }
        }
        if size < inode.size {
            self.changed.insert(size..inode.size);
        }
        if inode.data_bytes > 0 && self.chunks.contains_key(&0) {
            // If either is damaged, the restore may be what mends it.
            let cookie = |view, ino| reads::bytes(view, ino, SCHEMA_COOKIE).ok();
            self.is_rewound =
                cookie(head, inode.ino).is_none_or(|now| Some(now) != cookie(past, from));
        }
        inode.size = size;
        Ok(())
    }

    pub fn defragment(&mut self, blobs: &mut Blobs) -> StoreResult<()> {
        self.chunks.values_mut().try_for_each(|draft| draft.chunk.defragment(|run| blobs.join(run)))
    }

    /// Adds the chunks to `stored`, and returns the ranges that changed. Each piece that is in no
    /// written pack becomes a blob of its own, which can be collected alone.
    pub fn finish(
        self,
        inode: &mut Inode,
        blobs: &Blobs,
        stored: &mut StoredCommit,
    ) -> Vec<wire::Range> {
        for (number, DraftChunk { data_bytes_before, mut chunk }) in self.chunks {
            for piece in &mut chunk.pieces {
                if let Some(bytes) = blobs.packer.unwritten(piece.span) {
                    let index = stored.small_blobs.len() as u32;
                    stored.small_blobs.push(Bytes::copy_from_slice(bytes));
                    let blob = BlobId::Small { version: stored.version, index };
                    piece.span = Span { blob, offset: 0, len: piece.span.len };
                }
            }
            let data_bytes = chunk.data_bytes();
            inode.data_bytes = (inode.data_bytes + data_bytes).saturating_sub(data_bytes_before);
            if data_bytes > 0 || data_bytes_before > 0 {
                let value = (data_bytes > 0).then(|| chunk.encode());
                stored.rows.insert(chunk_key(inode.ino, number), value);
            }
        }
        self.changed.into_iter().map(Into::into).collect()
    }
}

fn check_size(inode: &Inode, size: u64) -> Result<(), CallError> {
    if size > MAX_FILE_BYTES {
        refuse!("inode {} would be larger than the limit of {MAX_FILE_BYTES} bytes", inode.ino);
    }
    Ok(())
}

//! A file's data is cut into fixed chunks. A chunk is a short list of pieces, each of which points
//! into an immutable blob, so a write replaces pointers and copies no old data.

use std::ops::Range;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::limits::BLOCK_BYTES;
use prost::Message;

use crate::store::{BlobId, PackId, Span, StoreError, StoreResult, decode};

/// Part of the store's format.
pub const CHUNK_BYTES: u64 = 256 << 10;
/// A piece shorter than a block is a fragment. With more than this many, neighbours are joined.
const MAX_FRAGMENTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// From the start of the chunk.
    pub at: u32,
    pub span: Span,
}

impl Piece {
    pub fn end(&self) -> u32 {
        self.at + self.span.len
    }

    /// The part that lies inside `range`.
    pub fn within(&self, range: Range<u32>) -> Option<Piece> {
        let (at, end) = (self.at.max(range.start), self.end().min(range.end));
        (at < end).then(|| Piece { at, span: self.span.part(at - self.at, end - at) })
    }

    fn is_fragment(&self) -> bool {
        u64::from(self.span.len) < BLOCK_BYTES
    }
}

/// Pieces are in order, disjoint and not empty. What they leave out is a hole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chunk {
    pub pieces: Vec<Piece>,
}

/// The numbers of the chunks that a non-empty range of a file touches.
pub fn chunks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES)
}

/// The part of a range of a file that lies in chunk `number`, from that chunk's start.
pub fn clip(bytes: &Range<u64>, number: u64) -> Range<u32> {
    let inside = |offset: u64| offset.saturating_sub(number * CHUNK_BYTES).min(CHUNK_BYTES) as u32;
    inside(bytes.start)..inside(bytes.end)
}

impl Chunk {
    pub fn data_bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.span.len)).sum()
    }

    /// Makes a non-empty range a hole, and returns the index at which a piece there would go.
    pub fn punch(&mut self, range: Range<u32>) -> usize {
        let first = self.pieces.partition_point(|piece| piece.end() <= range.start);
        let last = self.pieces.partition_point(|piece| piece.at < range.end);
        let hit = &self.pieces[first..last];
        let before = hit.first().and_then(|piece| piece.within(0..range.start));
        let after = hit.last().and_then(|piece| piece.within(range.end..u32::MAX));
        self.pieces.splice(first..last, before.into_iter().chain(after));
        first + usize::from(before.is_some())
    }

    pub fn write(&mut self, piece: Piece) {
        let index = self.punch(piece.at..piece.end());
        match self.pieces[..index].last_mut() {
            Some(previous)
                if previous.end() == piece.at
                    && previous.span.blob == piece.span.blob
                    && previous.span.range().end == piece.span.range().start =>
            {
                previous.span.len += piece.span.len;
            }
            _ => self.pieces.insert(index, piece),
        }
    }

    /// If there are too many fragments, replaces each run of them with the one piece that `join`
    /// makes of it. A run crosses holes shorter than a block, which become zeros.
    pub fn defragment(
        &mut self,
        mut join: impl FnMut(&[Piece]) -> StoreResult<Piece>,
    ) -> StoreResult<()> {
        if self.pieces.iter().filter(|piece| piece.is_fragment()).count() > MAX_FRAGMENTS {
            let runs = self.pieces.chunk_by(|left, right| {
                let gap = u64::from(right.at - left.end());
                left.is_fragment() && right.is_fragment() && gap < BLOCK_BYTES
            });
            let joined = runs.map(|run| if let [only] = run { Ok(*only) } else { join(run) });
            self.pieces = joined.collect::<StoreResult<_>>()?;
        }
        Ok(())
    }

    pub fn encode(&self) -> Bytes {
        let pieces = self.pieces.iter().map(|&Piece { at, span }| {
            let piece =
                StoredPiece { at, len: span.len, offset: span.offset, ..Default::default() };
            match span.blob {
                BlobId::Small { version, index } => {
                    StoredPiece { version: version.0, index, ..piece }
                }
                BlobId::Pack(id) => StoredPiece { pack: id.0.to_be_bytes().into(), ..piece },
            }
        });
        StoredChunk { pieces: pieces.collect() }.encode_to_vec().into()
    }

    pub fn decode(bytes: &[u8]) -> StoreResult<Chunk> {
        let mut pieces: Vec<Piece> = Vec::new();
        for stored in decode::<StoredChunk>("chunk", bytes)?.pieces {
            let StoredPiece { at, len, offset, version, index, pack } = stored;
            if len == 0
                || at < pieces.last().map_or(0, Piece::end)
                || u64::from(at) + u64::from(len) > CHUNK_BYTES
                || offset.checked_add(len).is_none()
            {
                return Err(StoreError::Damaged("a chunk's pieces do not fit it".into()));
            }
            let blob = match pack.try_into() {
                Ok(id) => BlobId::Pack(PackId(u128::from_be_bytes(id))),
                Err(_) => BlobId::Small { version: Version(version), index },
            };
            pieces.push(Piece { at, span: Span { blob, offset, len } });
        }
        Ok(Chunk { pieces })
    }
}

#[derive(Message)]
struct StoredChunk {
    #[prost(message, repeated, tag = "1")]
    pieces: Vec<StoredPiece>,
}

#[derive(Message)]
struct StoredPiece {
    #[prost(uint32, tag = "1")]
    at: u32,
    #[prost(uint32, tag = "2")]
    len: u32,
    #[prost(uint32, tag = "3")]
    offset: u32,
    #[prost(uint64, tag = "4")]
    version: u64,
    #[prost(uint32, tag = "5")]
    index: u32,
    #[prost(bytes = "vec", tag = "6")]
    pack: Vec<u8>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn piece(at: u32, len: u32) -> Piece {
        let blob = BlobId::Small { version: Version(at.into()), index: 0 };
        Piece { at, span: Span { blob, offset: 0, len } }
    }

    /// The most pieces that the chunk ever has, and how many bytes joining rewrites.
    fn cost_of(writes: impl Iterator<Item = Piece>) -> (usize, u64) {
        let (mut chunk, mut most, mut rewritten) = (Chunk::default(), 0, 0);
        for write in writes {
            chunk.write(write);
            let join = |run: &[Piece]| {
                let len = run[run.len() - 1].end() - run[0].at;
                rewritten += u64::from(len);
                Ok(piece(run[0].at, len))
            };
            chunk.defragment(join).unwrap();
            most = most.max(chunk.pieces.len());
        }
        assert_eq!(Chunk::decode(&chunk.encode()).unwrap(), chunk);
        (most, rewritten)
    }

    #[test]
    fn tiny_appends_stay_bounded() {
        let (most, rewritten) = cost_of((0..26_000).map(|n| piece(n * 10, 10)));
        assert!(most <= 64 + MAX_FRAGMENTS, "{most} pieces");
        assert!(rewritten < 26_000 * 200, "{rewritten} bytes");
    }

    #[test]
    fn scattered_bytes_stay_bounded() {
        let mut random = fastrand::Rng::with_seed(1);
        let (most, _) = cost_of((0..20_000).map(|_| piece(random.u32(..CHUNK_BYTES as u32), 1)));
        assert!(most <= 129, "{most} pieces");
    }

    #[test]
    fn whole_blocks_are_never_rewritten() {
        let mut random = fastrand::Rng::with_seed(1);
        let blocks = (0..1000).map(|_| piece(random.u32(..64) * 4096, 4096));
        assert_eq!(cost_of([piece(0, CHUNK_BYTES as u32)].into_iter().chain(blocks)), (64, 0));
    }
}

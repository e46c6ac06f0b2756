//! Reads of file data, and the cache of it. A pack is checked, fetched and cached in frames.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::RandomState;
use std::ops::Range;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{BlobId, PackId, Span, StoreError, StoreResult, VolumeId};
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use crate::packs::{FRAME_BYTES, decode_id, encode_id};
use crate::seal::{CHECKSUM_BYTES, Place};
use crate::sql::{bigint, get, version};
use crate::store::PostgresStore;
use crate::{cache, volumes};

const CACHE_BYTES: u64 = 256 << 20;
const ENTRY_OVERHEAD_BYTES: u64 = 160;
/// More would push each other out of the cache before they are asked for.
const MAX_EXPECTED_BYTES: usize = 32 << 20;
/// A request to the bucket costs far more than its bytes, so it reads this many aligned frames.
const FRAMES_PER_REQUEST: u32 = 16;
const SEALED_FRAME_BYTES: usize = FRAME_BYTES + CHECKSUM_BYTES;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Small(Version, u32),
    Frame(PackId, u32),
}

/// A part that the store lacks is left out.
type Parts = HashMap<Part, StoreResult<Bytes>>;

pub struct BlobCache(Cache<(VolumeId, Part), Bytes, Weight, RandomState>);

#[derive(Clone)]
struct Weight;

impl Weighter<(VolumeId, Part), Bytes> for Weight {
    fn weight(&self, _: &(VolumeId, Part), bytes: &Bytes) -> u64 {
        ENTRY_OVERHEAD_BYTES + bytes.len() as u64
    }
}

impl BlobCache {
    pub fn new() -> BlobCache {
        let (options, hasher) = (cache::options(CACHE_BYTES, 8 << 10), RandomState::new());
        BlobCache(Cache::with_options(options, Weight, hasher, DefaultLifecycle::default()))
    }

    pub fn remember(&self, volume: VolumeId, version: Version, small_blobs: Vec<Bytes>) {
        for (index, blob) in (0..).zip(small_blobs) {
            self.0.insert((volume, Part::Small(version, index)), blob);
        }
    }

    pub fn clear(&self) {
        self.0.clear();
    }
}

/// The parts that `span` lies in, each with the span's bytes of it.
fn parts_of(span: Span) -> Vec<(Part, Range<usize>)> {
    let Range { start, end } = span.range();
    match span.blob {
        BlobId::Small { version, index } => vec![(Part::Small(version, index), start..end)],
        BlobId::Pack(id) => (start / FRAME_BYTES..end.div_ceil(FRAME_BYTES))
            .map(|number| {
                let inside = |at: usize| at.saturating_sub(number * FRAME_BYTES).min(FRAME_BYTES);
                (Part::Frame(id, number as u32), inside(start)..inside(end))
            })
            .collect(),
    }
}

pub fn read(store: &PostgresStore, volume: VolumeId, span: Span) -> StoreResult<Bytes> {
    let wanted = parts_of(span);
    let found = gather(store, volume, wanted.iter().map(|(part, _)| *part))?;
    let mut pieces = Vec::new();
    for (part, range) in wanted {
        match found.get(&part).cloned().transpose()? {
            Some(bytes) if range.end <= bytes.len() => pieces.push(bytes.slice(range)),
            _ => return span.cut_from(None),
        }
    }
    Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
}

pub fn expect(store: &PostgresStore, volume: VolumeId, spans: &[Span]) {
    let (mut seen, mut bytes) = (HashSet::new(), 0);
    let parts = spans.iter().flat_map(|span| parts_of(*span)).filter(|(it, _)| seen.insert(*it));
    let parts = parts.map_while(|(part, range)| {
        bytes += if let Part::Frame(..) = part { FRAME_BYTES } else { range.end };
        (bytes <= MAX_EXPECTED_BYTES).then_some(part)
    });
    // The reads themselves will report any failure.
    drop(gather(store, volume, parts));
}

fn gather(
    store: &PostgresStore,
    volume: VolumeId,
    parts: impl Iterator<Item = Part>,
) -> StoreResult<Parts> {
    let mut cached = Parts::new();
    let (mut small, mut frames) = ((Vec::new(), Vec::new()), (Vec::new(), Vec::new()));
    for part in parts {
        match (store.blobs.0.get(&(volume, part)), part) {
            (Some(bytes), _) => drop(cached.insert(part, Ok(bytes))),
            (None, Part::Small(at, index)) => small.extend([(bigint(at), index.cast_signed())]),
            (None, Part::Frame(id, number)) => frames.extend([(encode_id(id), number as i32)]),
        }
    }
    let mut fetched = Parts::new();
    if !small.0.is_empty() {
        for row in store.call("find_blobs", volume, &[&small.0, &small.1])? {
            let (at, index) = (version(get(&row, 0)?), get::<i32>(&row, 1)?.cast_unsigned());
            let blob = Place::Blob(volume.number, at, index).unseal_bytes(get(&row, 2)?);
            fetched.insert(Part::Small(at, index), blob);
        }
    }
    if !frames.0.is_empty() {
        let mut requests = BTreeMap::<_, BTreeSet<_>>::new();
        for row in store.call("find_frames", volume, &[&frames.0, &frames.1])? {
            let (id, number) = (decode_id(get(&row, 0)?)?, get::<i32>(&row, 1)?.cast_unsigned());
            if let Some(sealed) = get(&row, 2)? {
                fetched.extend([unseal_frame(id, number, sealed)]);
            } else if let Some(bytes) = get::<Option<i32>>(&row, 3)? {
                let first = number - number % FRAMES_PER_REQUEST;
                requests.entry((id, bytes as usize)).or_default().insert(first);
            }
        }
        fetch_from_bucket(store, volume, requests, &mut fetched)?;
    }
    for (part, bytes) in &fetched {
        if let Ok(bytes) = bytes {
            store.blobs.0.insert((volume, *part), bytes.clone());
        }
    }
    cached.extend(fetched);
    Ok(cached)
}

/// `requests` has, for a pack and its size, the first frame of each request.
fn fetch_from_bucket(
    store: &PostgresStore,
    volume: VolumeId,
    requests: BTreeMap<(PackId, usize), BTreeSet<u32>>,
    fetched: &mut Parts,
) -> StoreResult<()> {
    let ranges = requests.into_iter().flat_map(|((id, bytes), firsts)| {
        let object_bytes = bytes + bytes.div_ceil(FRAME_BYTES) * CHECKSUM_BYTES;
        let offset = move |frame: u32| (frame as usize * SEALED_FRAME_BYTES).min(object_bytes);
        firsts.into_iter().map(move |it| (id, offset(it)..offset(it + FRAMES_PER_REQUEST)))
    });
    let ranges: Vec<_> = ranges.filter(|(_, range)| !range.is_empty()).collect();
    if ranges.is_empty() {
        return Ok(());
    }
    for ((id, range), reply) in ranges.iter().zip(store.required_bucket()?.read(&ranges)) {
        let first = (range.start / SEALED_FRAME_BYTES) as u32;
        match reply {
            Ok(sealed) => {
                let frames = (first..).zip(sealed.chunks(SEALED_FRAME_BYTES));
                fetched.extend(frames.map(|(number, frame)| unseal_frame(*id, number, frame)));
            }
            Err(error) => {
                if let StoreError::Damaged(_) = error {
                    // It is no damage if the volume has just been deleted.
                    volumes::head(store, volume)?;
                }
                let frames = first..first + FRAMES_PER_REQUEST;
                fetched.extend(frames.map(|number| (Part::Frame(*id, number), Err(error.clone()))));
            }
        }
    }
    Ok(())
}

fn unseal_frame(id: PackId, number: u32, sealed: &[u8]) -> (Part, StoreResult<Bytes>) {
    (Part::Frame(id, number), Place::Frame(id, number).unseal_bytes(sealed))
}

//! Small blobs and packs.

use bytes::Bytes;
use faasfs_proto::Version;

use super::Open;
use super::fixture::{Volume, commit, noise, small};
use crate::{
    BlobId, LiveBlobs, MAX_PACK_BYTES, PackId, Span, StoreError, StoreResult, StoredCommit,
};

#[track_caller]
fn assert_missing(result: StoreResult<Bytes>) {
    assert!(matches!(result, Err(StoreError::Damaged(_))), "{:?}", result.map(|it| it.len()));
}

pub fn spans_give_exactly_their_bytes(open: Open) {
    let volume = Volume::open(open(), "v");
    let contents =
        [1, 256 << 10, 1, 65_536, 1_100_001, MAX_PACK_BYTES].map(|len| noise(len as u64, len));
    let packs: Vec<_> = contents[2..].iter().map(|data| volume.stage(data)).collect();
    assert_eq!(volume.read(BlobId::Pack(packs[0]), 0, 1).unwrap(), contents[2], "while staged");
    let small_blobs = contents[..2].to_vec();
    volume.commit(StoredCommit { small_blobs, packs: packs.clone(), ..commit([]) });
    packs.iter().for_each(|pack| volume.store.release_pack(*pack).unwrap());

    let blobs = [small(1, 0), small(1, 1)].into_iter().chain(packs.into_iter().map(BlobId::Pack));
    let mut random = fastrand::Rng::with_seed(1);
    for (blob, content) in blobs.zip(&contents) {
        for round in 0..8 {
            let offset = random.usize(..content.len());
            let len = random.usize(1..=(content.len() - offset).min(200_000));
            let span = Span { blob, offset: offset as u32, len: len as u32 };
            if round % 2 == 1 {
                volume.store.forget_cached();
            }
            if round % 4 == 1 {
                volume.store.expect_blobs(volume.id, &[span, Span { blob: small(9, 9), ..span }]);
            }
            assert!(volume.read(blob, offset, len).unwrap() == content[span.range()], "{span:?}");
        }
        assert!(volume.read(blob, 0, content.len()).unwrap() == content, "{blob:?}");
        assert_missing(volume.read(blob, content.len() - 1, 2));
        assert_missing(volume.read(blob, content.len() + 100_000, 1));
    }
    assert_missing(volume.read(small(1, 2), 0, 1));
    assert_missing(volume.read(BlobId::Pack(PackId(1)), 0, 1));
    assert_missing(Volume::open(volume.store.clone(), "other").read(small(1, 0), 0, 1));
    volume.store.stage_pack(PackId(2), &vec![0; MAX_PACK_BYTES + 1]).unwrap_err();
}

pub fn a_released_pack_stays_only_if_a_commit_named_it(open: Open) {
    let volume = Volume::open(open(), "v");
    let [named, unnamed, waiting] = ["a", "b", "c"].map(|data| volume.stage(data.as_bytes()));
    volume.commit(StoredCommit { packs: vec![named], ..commit([]) });
    // A pack whose staging never began is released too.
    for pack in [named, unnamed, PackId(1)] {
        volume.store.release_pack(pack).unwrap();
    }
    volume.store.tidy().unwrap();
    volume.commit(StoredCommit { packs: vec![waiting], ..commit([]) });
    volume.store.forget_cached();
    assert_eq!(volume.read(BlobId::Pack(named), 0, 1).unwrap(), "a");
    assert_missing(volume.read(BlobId::Pack(unnamed), 0, 1));
    assert_eq!(volume.read(BlobId::Pack(waiting), 0, 1).unwrap(), "c");
}

pub fn only_dead_data_is_removed(open: Open) {
    let store = open();
    let [volume, other] = ["v", "other"].map(|name| Volume::open(store.clone(), name));
    let data = noise(1, 600_000);
    let add = |volume: &Volume| {
        let packs = [volume.stage(&data), volume.stage(&data)];
        let small_blobs = vec!["zero".into(), "one".into()];
        volume.commit(StoredCommit { small_blobs, packs: packs.into(), ..commit([]) });
        packs.iter().for_each(|pack| store.release_pack(*pack).unwrap());
        packs
    };
    let ([dead, partly_live], [newer, _], [foreign, _]) = (add(&volume), add(&volume), add(&other));
    let staged = volume.stage(&data);

    let mut live = LiveBlobs::default();
    live.small.insert((Version(1), 1));
    let ranges = [65_535..65_537, 300_000..400_000, 599_999..600_000];
    live.packs.insert(partly_live, ranges.iter().cloned().collect());
    volume.set_horizon(1, &[]);
    store.remove_blobs(volume.id, Version(1), &live).unwrap();
    store.tidy().unwrap();
    store.forget_cached();

    assert_missing(volume.read(small(1, 0), 0, 4));
    assert_missing(volume.read(BlobId::Pack(dead), 0, 1));
    assert_eq!(volume.read(small(1, 1), 0, 3).unwrap(), "one");
    assert_eq!(volume.read(small(2, 0), 0, 4).unwrap(), "zero");
    assert_eq!(other.read(small(1, 0), 0, 4).unwrap(), "zero");
    for range in ranges.map(|range| range.start as usize..range.end as usize) {
        let bytes = volume.read(BlobId::Pack(partly_live), range.start, range.len()).unwrap();
        assert!(bytes == data[range]);
    }
    for (volume, pack) in [(&volume, newer), (&volume, staged), (&other, foreign)] {
        assert!(volume.read(BlobId::Pack(pack), 0, data.len()).unwrap() == data);
    }

    // What was live in one collection can be dead in the next.
    store.remove_blobs(volume.id, Version(1), &LiveBlobs::default()).unwrap();
    store.tidy().unwrap();
    store.forget_cached();
    assert_missing(volume.read(small(1, 1), 0, 3));
    assert_missing(volume.read(BlobId::Pack(partly_live), 300_000, 1));
}

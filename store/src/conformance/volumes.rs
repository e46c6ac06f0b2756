//! Volumes, heads, the log, fates and facts.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use faasfs_proto::Version;

use super::Open;
use super::fixture::{Volume, commit, group, inode, new_id, noise, put, small};
use crate::{
    Appended, BlobId, Facts, Fate, Group, Head, Row, Rows, Store, StoreError, StoredCommit,
    VolumeId,
};

fn names(store: &dyn Store) -> Vec<String> {
    store.volumes().unwrap().into_iter().map(|volume| volume.name).collect()
}

fn one_fact(key: &str, value: &'static str) -> Facts {
    Facts::from([(key.into(), Some(value.into()))])
}

pub fn volumes_are_found_by_name_and_listed_in_order(open: Open) {
    let store = open();
    assert!(store.find_volume("b").unwrap().is_none() && names(&*store).is_empty());
    let (version, state) = (Version(5), Bytes::from("state"));
    let head = Head { version, appends: 3, horizon: version, kept: Vec::new(), state };
    let rows = Rows::from([(inode(1), Some("root".into()))]);
    let made = store.create_volume("b", u64::MAX, &head, rows).unwrap();
    assert!(made.id.number != 0 && made.ancestors.is_empty());
    assert_eq!((made.id.history, made.name.as_str()), (u64::MAX, "b"));

    let again = store.create_volume("b", 2, &Head::default(), Rows::new()).unwrap();
    assert_eq!([again.id, store.find_volume("b").unwrap().unwrap().id], [made.id; 2]);
    assert_eq!(store.head(made.id).unwrap(), head);
    let root = store.row(made.id, version, &inode(1)).unwrap();
    assert_eq!(root, Some(Row { version, value: Some("root".into()) }));

    for name in ["é'; --%", "B", "a b", "a"] {
        let other = Volume::open(store.clone(), name);
        assert_ne!(other.id.number, made.id.number);
        assert_eq!(other.versions().unwrap(), []);
    }
    assert_eq!(names(&*store), ["B", "a", "a b", "b", "é'; --%"]);
}

pub fn a_deleted_volume_frees_its_name_and_nothing_else(open: Open) {
    let store = open();
    let [kept, doomed] = ["kept", "doomed"].map(|name| Volume::open(store.clone(), name));
    let [kept_pack, _] = [&kept, &doomed].map(|volume| {
        let (packs, small_blobs) = (vec![volume.stage(b"pack")], vec!["blob".into()]);
        let commit = StoredCommit { packs: packs.clone(), small_blobs, ..put(&inode(1), "row") };
        volume.append(Group { facts: one_fact("key", "fact"), ..group(commit) });
        store.release_pack(packs[0]).unwrap();
        packs[0]
    });
    let head = doomed.head();
    store.delete_volume(&store.find_volume("doomed").unwrap().unwrap()).unwrap();
    assert!(matches!(doomed.try_append(&head, Group::default(), 0), Err(StoreError::Superseded)));
    assert!(store.find_volume("doomed").unwrap().is_none());
    assert_eq!(names(&*store), ["kept"]);

    store.tidy().unwrap();
    store.forget_cached();
    let successor = Volume::open(store.clone(), "doomed");
    assert_ne!(successor.id.number, doomed.id.number);
    assert_eq!((successor.head(), successor.versions().unwrap()), (Head::default(), Vec::new()));
    assert_eq!(store.fact(Some(successor.id), b"key").unwrap(), None);
    assert!(matches!(doomed.try_append(&head, Group::default(), 0), Err(StoreError::Superseded)));

    assert_eq!(kept.value(1, &inode(1)).unwrap(), "row");
    assert_eq!(kept.read(small(1, 0), 0, 4).unwrap(), "blob");
    assert_eq!(kept.read(BlobId::Pack(kept_pack), 0, 4).unwrap(), "pack");
    assert_eq!(store.fact(Some(kept.id), b"key").unwrap().unwrap(), "fact");
    assert_eq!(kept.log(0, 1).unwrap().len(), 1);
}

pub fn an_append_sets_the_head_or_changes_nothing(open: Open) {
    let volume = Volume::open(open(), "v");
    volume.commit(put(&inode(1), "first"));
    let (kept, state) = (vec![Version(0)], noise(1, 20_000));
    let next = Head { version: Version(1), appends: 2, horizon: Version(1), kept, state };
    let appended = volume.store.append(volume.id, &next, Group::default(), 0).unwrap();
    assert_eq!((appended, volume.head()), (Appended::Durable, next.clone()));

    for appends in [0, 1, 3] {
        let (late, barred) = (put(&inode(1), "late"), new_id());
        let ids = [late.id, barred];
        let group = Group { commits: vec![late], barred: vec![barred], facts: one_fact("k", "v") };
        let stale = Head { appends, ..next.clone() };
        assert_eq!(volume.try_append(&stale, group, 0).unwrap(), Appended::HeadMoved);
        assert_eq!(ids.map(|id| volume.store.fate(volume.id, id).unwrap()), [None; 2]);
    }
    assert_eq!(volume.head(), next);
    assert_eq!(volume.store.fact(Some(volume.id), b"k").unwrap(), None);
    volume.commit(commit([]));
    assert_eq!(volume.value(2, &inode(1)).unwrap(), "first");
    assert_eq!(volume.versions().unwrap().len(), 1);
}

pub fn one_of_several_racing_appends_wins(open: Open) {
    let volume = Volume::open(open(), "v");
    for version in 1..=10 {
        let head = volume.head();
        let winners: Vec<_> = std::thread::scope(|scope| {
            let (volume, head) = (&volume, &head);
            let racers = ["a", "b", "c", "d"].map(|name| {
                scope.spawn(move || (name, volume.try_append(head, group(put(&inode(1), name)), 0)))
            });
            let outcomes = racers.into_iter().map(|racer| racer.join().unwrap());
            outcomes.filter(|(_, it)| *it.as_ref().unwrap() == Appended::Durable).collect()
        });
        assert_eq!(winners.len(), 1);
        assert_eq!(volume.value(version, &inode(1)).unwrap(), winners[0].0);
    }
}

pub fn the_log_and_the_fates_last_until_they_are_removed(open: Open) {
    let volume = Volume::open(open(), "v");
    let fate = |id| volume.store.fate(volume.id, id).unwrap();
    let (mut pages, mut commits) = (Vec::new(), Vec::new());
    for (version, count, bytes) in [(1, 1, 9), (2, 700, 20), (3, 12, 70_000), (4, 1, 9)] {
        let log_pages: Vec<_> =
            (0..count).map(|page| noise(version * 1000 + page, bytes)).collect();
        pages.extend(log_pages.iter().map(|page| (version, page.clone())));
        commits.push(StoredCommit { log_pages, ..commit([]) });
    }
    let (ids, barred): (Vec<_>, _) = (commits.iter().map(|commit| commit.id).collect(), new_id());
    volume.append(Group { commits, barred: vec![barred], ..Group::default() });
    assert!(volume.log(0, 4).unwrap() == pages);
    assert!(volume.log(1, 3).unwrap() == pages[1..713]);
    assert_eq!(volume.log(2, 2).unwrap(), []);
    let mut visits = 0;
    let mut stop = |_, _: &[u8]| {
        visits += 1;
        Ok(Break(()))
    };
    volume.store.scan_log(volume.id, Version(0), Version(4), &mut stop).unwrap();
    assert_eq!(visits, 1);
    assert_eq!(fate(ids[1]), Some(Fate::Committed(Version(2))));
    assert_eq!([fate(barred), fate(new_id())], [Some(Fate::Barred), None]);
    let other = Volume::open(volume.store.clone(), "other");
    assert_eq!(other.store.fate(other.id, ids[1]).unwrap(), None);

    volume.set_horizon(2, &[]);
    volume.store.remove_log(volume.id, Version(2)).unwrap();
    assert!(volume.log(0, 4).unwrap() == pages[701..]);
    assert_eq!([fate(ids[0]), fate(ids[1]), fate(barred)], [None, None, Some(Fate::Barred)]);
    assert_eq!(fate(ids[2]), Some(Fate::Committed(Version(3))));
}

fn scan_facts(store: &dyn Store, volume: Option<VolumeId>, prefix: &[u8]) -> Vec<(Vec<u8>, Bytes)> {
    let mut facts = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        facts.push((key.to_vec(), Bytes::copy_from_slice(value)));
        Ok(Continue(()))
    };
    store.scan_facts(volume, prefix, &mut visit).unwrap();
    facts
}

pub fn facts_are_set_scanned_and_removed(open: Open) {
    let store = open();
    let [first, second] = ["a", "b"].map(|name| Volume::open(store.clone(), name));
    for (seed, volume) in [(1, None), (2, Some(&first)), (3, Some(&second))] {
        let id = volume.map(|volume| volume.id);
        let set = |facts: Facts| match volume {
            Some(volume) => drop(volume.append(Group { facts, ..Group::default() })),
            None => store.set_facts(facts).unwrap(),
        };
        assert_eq!(scan_facts(&*store, id, b""), []);
        let keys: [&[u8]; 6] = [b"a", b"a\0", b"a\xff", b"a\xff\xff", b"b", &[0xff; 512]];
        let mut facts: Facts = (keys.iter().zip([9, 0, 2 << 20, 9, 9, 9]))
            .map(|(key, len)| (key.to_vec(), Some(noise(seed, len))))
            .chain((0..700).map(|n| (format!("n{n}").into(), Some(noise(seed + n, 8)))))
            .collect();
        set(facts.clone());
        let changes: [(&[u8], _); 3] = [(b"a", Some("new".into())), (b"b", None), (b"c", None)];
        let changes: Facts = changes.into_iter().map(|(key, value)| (key.into(), value)).collect();
        set(changes.clone());
        facts.extend(changes);

        for key in keys {
            assert!(store.fact(id, key).unwrap() == facts[key], "{key:?}");
        }
        assert_eq!(store.fact(id, b"n").unwrap(), None);
        for prefix in [&b""[..], b"a", b"a\xff", b"b", b"n1", b"\xff"] {
            let expected: Vec<_> = (facts.iter().filter(|(key, _)| key.starts_with(prefix)))
                .filter_map(|(key, value)| Some((key.clone(), value.clone()?)))
                .collect();
            assert!(scan_facts(&*store, id, prefix) == expected, "{prefix:?}");
        }
    }
}

pub fn everything_survives_reopening(open: Open) {
    let volume = Volume::open(open(), "v");
    let (pack, barred) = (volume.stage(b"pack"), new_id());
    let small_blobs = vec!["blob".into()];
    let commit = StoredCommit { packs: vec![pack], small_blobs, ..put(&inode(1), "row") };
    let id = commit.id;
    volume.append(Group {
        commits: vec![commit],
        barred: vec![barred],
        facts: one_fact("k", "own"),
    });
    volume.set_horizon(1, &[0]);
    volume.store.set_facts(one_fact("k", "common")).unwrap();
    let before = (volume.id, volume.head());
    drop(volume);

    let volume = Volume::open(open(), "v");
    volume.store.tidy().unwrap();
    assert_eq!((volume.id, volume.head()), before);
    assert_eq!(volume.value(1, &inode(1)).unwrap(), "row");
    assert_eq!(volume.log(0, 1).unwrap(), [(1, Bytes::copy_from_slice(&id.0))]);
    assert_eq!(volume.read(small(1, 0), 0, 4).unwrap(), "blob");
    assert_eq!(volume.read(BlobId::Pack(pack), 0, 4).unwrap(), "pack");
    assert_eq!(volume.store.fate(volume.id, id).unwrap(), Some(Fate::Committed(Version(1))));
    assert_eq!(volume.store.fate(volume.id, barred).unwrap(), Some(Fate::Barred));
    assert_eq!(volume.store.fact(Some(volume.id), b"k").unwrap().unwrap(), "own");
    assert_eq!(volume.store.fact(None, b"k").unwrap().unwrap(), "common");
}

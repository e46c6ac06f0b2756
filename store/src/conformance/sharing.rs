//! Several backends on one store.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use faasfs_proto::Version;

use super::Open;
use super::fixture::{Model, Volume, commit, entry, group, inode, new_id, put, small};
use crate::{Appended, Fate, Group, StoreError, StoredCommit, VolumeId};

fn backends<const COUNT: usize>(open: Open) -> [Volume; COUNT] {
    let volumes = [(); COUNT].map(|()| Volume::open(open(), "v"));
    assert!(volumes.iter().all(|volume| volume.store.is_shared() && volume.id == volumes[0].id));
    volumes
}

pub fn backends_that_take_turns_match_a_model(open: Open) {
    let (backends, mut model) = (backends::<3>(open), Model::new(3));
    let mut seen = [0; 3];
    for _ in 0..400 {
        let turn = model.random.usize(..3);
        match model.random.u8(..3) {
            0 => model.write(&backends[turn]),
            1 => assert_eq!(backends[turn].head().version.0, model.version),
            _ => {
                model.check(&backends[turn], seen[turn]);
                continue;
            }
        }
        let old = std::mem::replace(&mut seen[turn], model.version);
        model.check(&backends[turn], old);
        model.check(&backends[turn], model.version);
    }
    model.check_versions(&backends[0]);
}

pub fn a_backend_far_behind_reads_nothing_stale(open: Open) {
    let [writer, reader] = backends(open);
    let (last, absent) = (entry(9, "last"), entry(9, "other"));
    writer.commit(put(&last, "start"));
    let many_rows = |_| {
        let mut commit = put(&last, "rows");
        commit.rows.extend((0..5000).map(|ino| (inode(ino), Some("x".into()))));
        vec![commit]
    };
    let many_commits = |_| (0..3000).map(|_| commit([])).chain([put(&last, "commits")]).collect();
    let mut before = "start";
    for (value, commits) in [("rows", many_rows(())), ("commits", many_commits(()))] {
        assert_eq!(reader.value(reader.head().version.0, &last).unwrap(), before);
        writer.append(Group { commits, ..Group::default() });
        assert_eq!(reader.value(reader.head().version.0, &last).unwrap(), value);
        before = value;
    }

    // A removal that is collected unseen leaves no row to learn of it from.
    let written = writer.commit(put(&absent, "brief"));
    assert_eq!(reader.value(reader.head().version.0, &absent).unwrap(), "brief");
    let removed = writer.commit(commit([(absent.clone(), None)]));
    writer.set_horizon(removed.0, &[]);
    let dead = [written, removed].map(|version| (absent.clone(), version));
    writer.store.remove_rows(writer.id, &dead).unwrap();
    assert_eq!(reader.value(reader.head().version.0, &absent), None);
}

pub fn an_id_has_one_fate(open: Open) {
    let [first, second] = backends(open);
    let (made, barred) = (commit([]), new_id());
    let made_id = made.id;
    first.append(Group { commits: vec![made], barred: vec![barred], ..Group::default() });
    let head = second.head();
    for id in [made_id, barred] {
        let commits = vec![put(&inode(1), "innocent"), StoredCommit { id, ..commit([]) }];
        let barring = Group { barred: vec![id], ..Group::default() };
        for group in [Group { commits, ..Group::default() }, barring] {
            assert_eq!(second.try_append(&head, group, 0).unwrap(), Appended::IdTaken);
        }
    }
    assert_eq!((first.head(), first.versions().unwrap()), (head, Vec::new()));
    let fates = [made_id, barred].map(|id| second.store.fate(second.id, id).unwrap());
    assert_eq!(fates, [Some(Fate::Committed(Version(1))), Some(Fate::Barred)]);
}

pub fn another_history_is_superseded(open: Open) {
    let [first, second] = backends(open);
    first.commit(StoredCommit { small_blobs: vec!["blob".into()], ..put(&inode(1), "row") });
    let head = second.head();
    let check = |volume: &Volume| {
        let Volume { store, id } = volume;
        let errors = [
            store.head(*id).err(),
            volume.row(1, &inode(1)).err(),
            volume.scan(1, &entry(1, "a"), None).err(),
            volume.versions().err(),
            volume.log(0, 1).err(),
            volume.read(small(1, 0), 0, 1).err(),
            store.fate(*id, new_id()).err(),
            store.fact(Some(*id), b"key").err(),
            volume.try_append(&head, Group::default(), 0).err(),
            store.remove_rows(*id, &[(inode(1), Version(1))]).err(),
            store.remove_log(*id, Version(1)).err(),
            store.remove_blobs(*id, Version(1), &Default::default()).err(),
        ];
        assert!(errors.iter().all(|it| matches!(it, Some(StoreError::Superseded))), "{errors:?}");
    };
    check(&Volume { id: VolumeId { history: 8, ..second.id }, ..second.clone() });
    assert_eq!(first.versions().unwrap().len(), 1);
    first.store.delete_volume(&first.store.find_volume("v").unwrap().unwrap()).unwrap();
    check(&second);
}

pub fn a_collected_version_is_refused(open: Open) {
    let [collector, reader] = backends(open);
    let key = entry(1, "name");
    let [_, _, written] = [None, None, Some("brief")]
        .map(|value| collector.commit(value.map_or_else(|| commit([]), |value| put(&key, value))));
    let removed = collector.commit(commit([(key.clone(), None)]));
    assert_eq!(reader.head().version, removed);
    collector.set_horizon(removed.0, &[1]);
    let dead = [written, removed].map(|version| (key.clone(), version));
    collector.store.remove_rows(collector.id, &dead).unwrap();

    // The reader has not seen the horizon move.
    for volume in [&reader, &collector] {
        assert_eq!([removed.0, 1].map(|at| volume.value(at, &key)), [None, None]);
        for error in [volume.row(written.0, &key).err(), volume.scan(written.0, &key, None).err()] {
            assert!(matches!(error, Some(StoreError::Collected(at)) if at == written), "{error:?}");
        }
    }
}

/// Adds one to a counter, taking `time` to decide. Returns how often it lost.
fn increment(volume: &Volume, time: Duration, max_losses: u32) -> u32 {
    let wins = |losses: &u32| {
        let head = volume.head();
        let count = volume.value(head.version.0, &inode(1));
        let count = count.map_or(0, |count| str::from_utf8(&count).unwrap().parse().unwrap());
        assert_eq!(count, head.version.0);
        std::thread::sleep(time);
        let group = group(put(&inode(1), &(count + 1).to_string()));
        volume.try_append(&head, group, *losses).unwrap() == Appended::Durable
    };
    (0..max_losses).find(wins).unwrap_or(max_losses)
}

pub fn racing_backends_lose_no_update(open: Open) {
    let backends = backends::<3>(open);
    std::thread::scope(|scope| {
        for volume in backends.iter().chain(&backends) {
            scope.spawn(|| (0..30).map(|_| increment(volume, Duration::ZERO, 10_000)).max());
        }
    });
    assert_eq!(backends[0].value(backends[0].head().version.0, &inode(1)).unwrap(), "180");
}

pub fn a_slow_backend_gets_its_turn(open: Open) {
    let ([fast, slow], is_done) = (backends(open), AtomicBool::new(false));
    let losses = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                increment(&fast, Duration::ZERO, 10_000);
            }
        });
        let losses =
            scope.spawn(|| [(); 3].map(|()| increment(&slow, Duration::from_millis(40), 20)));
        let losses = losses.join();
        is_done.store(true, Ordering::Relaxed);
        losses.unwrap()
    });
    assert!(losses.iter().all(|&losses| losses < 20), "{losses:?}");

    // A backend that has lost often and then dies holds the others up only for a while.
    let stale = slow.head();
    increment(&fast, Duration::ZERO, 10_000);
    for losses in 0..5 {
        assert_eq!(slow.try_append(&stale, Group::default(), losses).unwrap(), Appended::HeadMoved);
    }
    assert!(increment(&fast, Duration::ZERO, 200) < 200);
}

//! Versioned rows.

use std::ops::ControlFlow::{Break, Continue};

use faasfs_proto::Version;

use super::Open;
use super::fixture::{Model, Volume, commit, entry, inode, noise, put};
use crate::{Group, StoreError};

pub fn rows_match_a_model_at_every_version(open: Open) {
    let store = open();
    let mut both = [(1, "a"), (2, "b")]
        .map(|(seed, name)| (Model::new(seed), Volume::open(store.clone(), name)));
    for round in 0..120 {
        let (model, volume) = &mut both[round % 2];
        model.write(volume);
        if round % 50 == 49 {
            store.forget_cached();
        }
        for at in [model.random.u64(..=model.version), model.version - 1, model.version] {
            model.check(volume, at);
        }
    }
    both.iter().for_each(|(model, volume)| model.check_versions(volume));
}

pub fn long_scans_are_whole_and_can_stop_or_fail(open: Open) {
    let volume = Volume::open(open(), "v");
    let value = |n: u64| Some(noise(n, if n < 40 { 130_000 } else { 8 }));
    let name = |n: u64| format!("{n:05}");
    volume.commit(commit((0..5000).map(|n| (entry(1, name(n)), value(n)))));
    let commits = (0..700).map(|n| put(&entry(1, name(60)), &name(n))).collect();
    let last = volume.append(Group { commits, ..Group::default() });

    let rows = volume.scan(1, &entry(1, "0"), None).unwrap();
    let found = rows.into_iter().map(|(item, row)| (item, row.value));
    assert!(found.eq((0..5000).map(|n| (name(n).into(), value(n)))));
    let stored = volume.versions().unwrap();
    assert_eq!(stored.len(), 5700);
    assert!(stored.is_sorted_by(|(a, left), (b, right)| (a, right.version) < (b, left.version)));

    let (store, id, from) = (&volume.store, volume.id, entry(1, name(50)));
    let mut visits = 0;
    let result = store.scan(id, last, &from, None, &mut |item, row| {
        assert_eq!(store.row(id, last, &entry(1, item))?, Some(row));
        visits += 1;
        Ok(if visits == 100 { Break(()) } else { Continue(()) })
    });
    assert!(result.is_ok() && visits == 100);
    let failed = store.scan(id, last, &from, None, &mut |_, _| Err(StoreError::Io("mine".into())));
    assert!(matches!(failed, Err(StoreError::Io(cause)) if cause == "mine"));

    // Collection removes rows from inside its scan.
    volume.set_horizon(last.0, &[]);
    let mut previous = None;
    let result = store.scan_versions(id, &mut |key, row| {
        if previous.replace(key.clone()).as_ref() == Some(&key) && row.version.0 % 10 == 0 {
            store.remove_rows(id, &[(key, row.version)])?;
        }
        Ok(Continue(()))
    });
    assert!(result.is_ok());
    assert_eq!(volume.versions().unwrap().len(), 5700 - 70);
}

pub fn removed_rows_go_and_kept_versions_stay(open: Open) {
    let volume = Volume::open(open(), "v");
    let (file, name) = (inode(1), entry(1, "name"));
    for value in ["kept", "old", "new"] {
        let name_value = (value == "old").then(|| value.into());
        let mut commit = put(&file, value);
        commit.rows.extend((value != "kept").then(|| (name.clone(), name_value)));
        volume.commit(commit);
    }
    assert_eq!(volume.value(2, &name).unwrap(), "old");
    volume.set_horizon(3, &[1]);
    let dead = [(&file, 2), (&name, 3), (&name, 2)].map(|(key, at)| (key.clone(), Version(at)));
    volume.store.remove_rows(volume.id, &dead).unwrap();
    volume.store.tidy().unwrap();

    for _ in 0..2 {
        assert_eq!([1, 3].map(|at| volume.value(at, &file).unwrap()), ["kept", "new"]);
        assert_eq!([1, 3].map(|at| volume.value(at, &name)), [None, None]);
        volume.store.forget_cached();
    }
    let left = volume.versions().unwrap().into_iter().map(|(key, row)| (key, row.version.0));
    assert_eq!(left.collect::<Vec<_>>(), [(file.clone(), 3), (file, 1)]);
}

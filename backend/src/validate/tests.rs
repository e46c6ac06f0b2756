use faasfs_proto::wire::Binding;

use super::*;

const INO: u64 = 7;

fn observed() -> Observed {
    Observed { ino: INO, ..Observed::default() }
}

fn change() -> Change {
    Change { ino: INO, ..Change::default() }
}

/// The changes are versions 1, 2 and so on.
fn validate(reads: &[Observed], changes: &[Change], size: u64) -> Option<Conflict> {
    let mut set = ReadSet::default();
    reads.iter().for_each(|observed| set.add(observed).unwrap());
    let mut validator = Validator::new(&set);
    let mut versions = (1..).map(Version).zip(changes.chunks(1));
    let logged =
        versions.try_for_each(|(version, change)| validator.check_changes(version, change));
    logged.break_value().or_else(|| validator.check_sizes(|_| Ok::<_, ()>(Some(size))).unwrap())
}

#[test]
fn each_observation_conflicts_with_its_own_changes() {
    let named = |name: &'static str| vec![Binding { name: name.into(), ino: 0 }];
    let changes = [
        change(),
        Change { attributes: true, ..change() },
        Change { names: named("x"), ..change() },
        Change { names: named("y"), ..change() },
        Change { ranges: vec![(0..9).into()], resized: true, ..change() },
        Change { deleted: true, ..change() },
        Change { ino: INO + 1, deleted: true, ..change() },
    ];
    for (read, conflicting) in [
        (observed(), vec![5]),
        (Observed { attributes: true, ..observed() }, vec![1, 5]),
        (Observed { times: true, ..observed() }, vec![0, 1, 2, 3, 4, 5]),
        (Observed { listing: true, ..observed() }, vec![2, 3, 5]),
        (Observed { names: vec!["x".into()], ..observed() }, vec![2, 5]),
        (Observed { ranges: vec![(8..20).into()], ..observed() }, vec![4, 5]),
        (Observed { ranges: vec![(9..20).into(), (4..4).into()], ..observed() }, vec![5]),
    ] {
        let reads = [read];
        let conflicts = |&index: &usize| validate(&reads, &changes[index..=index], 0).is_some();
        assert_eq!(Vec::from_iter((0..changes.len()).filter(conflicts)), conflicting, "{reads:?}");
    }
}

#[test]
fn a_conflict_names_the_overlap_and_the_winner() {
    let read = Observed { ranges: vec![(0..10).into(), (20..30).into()], ..observed() };
    let wrote = |range: std::ops::Range<u64>| Change { ranges: vec![range.into()], ..change() };
    let expected =
        Conflict { range: Some((25..30).into()), ..conflict(Kind::Bytes, INO, Version(2)) };
    assert_eq!(validate(&[read], &[wrote(10..20), wrote(25..99)], 0), Some(expected));
}

#[test]
fn all_records_of_an_inode_must_hold() {
    let reads = [
        Observed { min_size: 10, max_size: Some(30), ..observed() },
        Observed { min_size: 5, max_size: Some(20), ..observed() },
        observed(),
    ];
    let changes = [Change { resized: true, ..change() }, change()];
    let lost = Some(conflict(Kind::Size, INO, Version(1)));
    let verdicts = [9, 10, 20, 21].map(|size| validate(&reads, &changes, size));
    assert_eq!(verdicts, [lost.clone(), None, None, lost]);
}

#[test]
fn a_backward_range_is_refused() {
    let ranges = vec![faasfs_proto::wire::Range { start: 2, end: 1 }];
    assert!(ReadSet::default().add(&Observed { ranges, ..observed() }).is_err());
}

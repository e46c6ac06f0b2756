use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{LookupRequest, Observed};

use super::*;
use crate::fixture::mutations::*;
use crate::fixture::{Fixture, load};

fn describe(verdicts: Vec<Verdict>) -> Vec<String> {
    let describe = |verdict| match verdict {
        Ok(Decision::Made(version, _) | Decision::Known(Fate::Committed(version))) => {
            version.0.to_string()
        }
        Ok(Decision::Known(Fate::Barred)) => "barred".into(),
        Ok(other) => format!("{other:?}"),
        Err(Rejection::Conflict(lost)) => format!("{:?} at {}", lost.kind(), lost.version),
        Err(Rejection::Error(error)) => error.to_string(),
    };
    verdicts.into_iter().map(describe).collect()
}

fn content(volume: &Volume, name: &'static str) -> Vec<u8> {
    let request =
        LookupRequest { snapshot: None, directory: ROOT, name: name.into(), inline_file_bytes: 99 };
    let reply = crate::reads::lookup(volume.view(volume.newest()), request).unwrap();
    reply.entry.unwrap().content.unwrap().into()
}

#[test]
fn a_group_is_one_append_and_each_commit_sees_those_before_it() {
    let fixture = Fixture::new();
    fixture.commit(file(ROOT, "a", A)).unwrap();
    let mut jobs = [
        (vec![], vec![append(A, b"first")]),
        (vec![read_bytes(A, 0..1)], vec![append(A, b"stale")]),
        (vec![Observed { max_size: Some(0), ..observed(A) }], vec![]),
        (vec![], vec![append(A, b"refused"), bind(ROOT, "b", B)]),
        (vec![], [file(ROOT, "b", B), vec![truncate(A, 4), append(A, b"t!")]].concat()),
        (vec![], file(ROOT, "c", B)),
        (vec![], vec![bind(ROOT, "b", 0)]),
    ]
    .map(|(reads, mutations)| Job::Commit(fixture.prepare(reads, mutations).unwrap()));
    let verdicts = describe(commit_group(&fixture.volume, &mut jobs).unwrap());
    let refused = format!("inode {B} does not exist");
    assert_eq!(verdicts, ["2", "Bytes at 2", "Size at 2", &refused, "3", "InodeTaken at 0", "4"]);
    assert_eq!((fixture.volume.newest(), fixture.volume.tip().head.appends), (Version(4), 2));
    assert_eq!((content(&fixture.volume, "a"), fixture.inode(B)), (b"first!".into(), None));
}

#[test]
fn fragments_are_joined_across_a_group() {
    let fixture = Fixture::new();
    fixture.commit(file(ROOT, "a", A)).unwrap();
    let job = |byte| Job::Commit(fixture.prepare(vec![], vec![append(A, &[byte])]).unwrap());
    commit_group(&fixture.volume, &mut Vec::from_iter((0..50).map(job))).unwrap();
    assert_eq!(content(&fixture.volume, "a"), Vec::from_iter(0..50));
    assert_eq!(fixture.volume.view(Version(51)).chunk(A, 0).unwrap().pieces.len(), 2);
}

#[test]
fn ids_are_checked_within_a_group() {
    let fixture = Fixture::new();
    let [first, mut repeat, late] = [(); 3].map(|()| fixture.prepare(vec![], vec![]).unwrap());
    repeat.id = first.id;
    let (committed, barred) = (Job::Resolve(first.id), Job::Resolve(late.id));
    let mut jobs = [Job::Commit(first), Job::Commit(repeat), committed, barred, Job::Commit(late)];
    let verdicts = describe(commit_group(&fixture.volume, &mut jobs).unwrap());
    assert_eq!(verdicts, ["1", "1", "1", "barred", "barred"]);
}

#[test]
fn a_group_is_decided_again_when_another_backend_got_there_first() {
    let fixture = Fixture::new();
    fixture.commit(file(ROOT, "a", A)).unwrap();
    let other = load(fixture.volume.store.clone());
    let mut jobs = [vec![read_bytes(A, 0..1)], vec![]]
        .map(|reads| Job::Commit(fixture.prepare(reads, vec![append(A, b"2")]).unwrap()));
    fixture.commit(vec![append(A, b"1")]).unwrap();
    assert_eq!(describe(commit_group(&other, &mut jobs).unwrap()), ["Bytes at 2", "3"]);
    assert_eq!(content(&other, "a"), b"12");
}

#[test]
fn validation_spans_the_stored_log_and_the_window() {
    let fixture = Fixture::new();
    fixture.commit([file(ROOT, "a", A), file(ROOT, "b", B)].concat()).unwrap();
    let [on_a, on_b] = [A, B].map(|ino| fixture.prepare(vec![read_bytes(ino, 0..1)], vec![]));
    fixture.commit(vec![append(A, b"x")]).unwrap();
    let empty = |_| Job::Commit(fixture.prepare(vec![], vec![]).unwrap());
    let mut filler = Vec::from_iter((1..crate::limits::MAX_WINDOW_COMMITS).map(empty));
    commit_group(&fixture.volume, &mut filler).unwrap();
    fixture.commit(vec![append(B, b"x")]).unwrap();
    assert_eq!(fixture.volume.recent(Version(0), fixture.volume.newest())[0].version, Version(3));

    for (commit, winner) in [(on_a, Version(2)), (on_b, fixture.volume.newest())] {
        let verdicts = commit_group(&fixture.volume, &mut [Job::Commit(commit.unwrap())]).unwrap();
        assert_eq!(describe(verdicts), [format!("{:?} at {}", Kind::Bytes, winner.0)]);
    }
}

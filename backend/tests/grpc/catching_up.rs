//! Pushed blocks, what a commit's reply tells its cache, and what that costs.

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::*;
use prost::Message;

use crate::harness::*;
use crate::mutations::*;
use crate::sharing::*;

const BLOCK: u64 = 4096;

fn everything() -> Push {
    Push { all_files: true, files: vec![], max_blocks_per_file: u32::MAX }
}

fn pushing(cached: &Snapshot, push: Push) -> BeginRequest {
    BeginRequest { push: Some(push), ..begin_request(cached) }
}

fn catching_up(at: &Snapshot, mutations: Vec<Mutation>) -> CommitPart {
    part_with(at, mutations, |header| header.catch_up = Some(everything()))
}

fn of(reply: &BeginReply, ino: u64) -> &Invalidation {
    reply.changes.iter().find(|change| change.ino == ino).unwrap()
}

fn ranges(change: &Invalidation) -> Vec<(u64, u64)> {
    change.ranges.iter().map(|range| (range.start, range.end)).collect()
}

fn pushed(change: &Invalidation) -> Vec<(u64, usize)> {
    change.pushed.iter().map(|extent| (extent.offset, extent.data.len())).collect()
}

#[tokio::test]
async fn whole_blocks_are_pushed_as_asked() {
    let server = Server::start().await;
    let (mut client, _) = two_files(&server).await;
    let cached = client.change(vec![write(A, 0, &noise(1, 20_000)), truncate(B, 9000)]).await;
    let changes =
        vec![write(A, 10, b"x"), punch(A, 4000..4200), append(A, b"!"), write(B, 1, b"y")];
    let now = client.change(changes).await;

    let reply = client.begin_with(pushing(&cached, everything())).await;
    assert_eq!(pushed(of(&reply, A)), [(0, 8192), (16_384, 3617)]);
    for ino in [A, B] {
        for Extent { offset, data } in &of(&reply, ino).pushed {
            let range = *offset..offset + data.len() as u64;
            assert!(client.read(&now, ino, range).await.unwrap() == *data);
        }
    }
    let few = Push { max_blocks_per_file: 2, ..everything() };
    let named = Push { all_files: false, files: vec![B], ..everything() };
    for push in [few, named] {
        let reply = client.begin_with(pushing(&cached, push)).await;
        assert_eq!((pushed(of(&reply, A)), pushed(of(&reply, B))), (vec![], vec![(0, 4096)]));
    }
}

#[tokio::test]
async fn pushing_stops_at_the_message_limit() {
    let server = Server::start().await;
    let (mut client, cached) = two_files(&server).await;
    for ino in [A, B] {
        client.change(vec![write(ino, 0, &noise(ino, 3 << 20))]).await;
    }
    let reply = client.begin_with(pushing(&cached, everything())).await;
    assert_eq!((pushed(of(&reply, A)), pushed(of(&reply, B))), (vec![(0, 3 << 20)], vec![]));
    assert_eq!(ranges(of(&reply, B)), [(0, 3 << 20)]);
}

#[tokio::test]
async fn only_very_long_lists_of_ranges_become_the_whole_file() {
    let mut server = Server::start().await;
    let (mut client, _) = two_files(&server).await;
    let cached = client.change(vec![truncate(A, 1 << 30), truncate(B, 1 << 30)]).await;
    let scatter = |ino, count| (1..=count).map(move |n| write(ino, n * 2 * BLOCK, b"x"));
    client.change(scatter(A, 800).chain(scatter(B, 10_000)).collect()).await;
    client.change(vec![truncate(B, 1 << 20)]).await;
    for _ in 0..2 {
        let reply = client.begin_from(Some(&cached)).await;
        assert_eq!(of(&reply, A).ranges.len(), 800);
        assert_eq!(ranges(of(&reply, B)), [(0, 1 << 30)]);
        server = server.restart().await;
        client = server.client().await;
    }
}

#[tokio::test]
async fn a_commit_is_told_what_others_did_and_what_it_created() {
    let server = Server::start().await;
    let (mut client, _) = two_files(&server).await;
    let at = client.change(vec![truncate(A, 3 * BLOCK)]).await;
    client.change([file(C, "theirs", C + 1), vec![write(A, 0, b"theirs")]].concat()).await;
    let writes = vec![write(A, 9, b"mine"), write(A, BLOCK, b"mine"), append(B, b"mine")];
    let own =
        catching_up(&at, [writes, file(ROOT, "new", C + 2), vec![append(C + 2, b"x")]].concat());
    let reply = client.reply_to(own.clone()).await.caught_up.unwrap();

    let now = Snapshot { version: 4, ..at };
    assert_eq!((reply.snapshot.as_ref(), reply.changes_complete), (Some(&now), true));
    assert_eq!(reply.root, client.inode(&now, ROOT).await);
    let told = reply.changes.iter().map(|it| (it.ino, it.content_changed, ranges(it)));
    let unchanged = |ino| (ino, false, vec![]);
    assert_eq!(
        Vec::from_iter(told),
        [unchanged(ROOT), (A, true, vec![(0, 6)]), unchanged(B), unchanged(C), unchanged(C + 2)]
    );
    assert!(of(&reply, A).pushed[0].data.starts_with(b"theirs\0\0\0mine"));
    assert_eq!(of(&reply, C + 2).now, client.inode(&now, C + 2).await);
    let repeat = client.reply_to(own).await;
    assert_eq!((repeat.outcome, repeat.caught_up), (Some(Outcome::Committed(4)), None));
}

#[tokio::test]
async fn an_append_that_landed_elsewhere_is_invalidated() {
    let server = Server::start().await;
    let (mut client, _) = two_files(&server).await;
    let at = client.change(vec![append(A, b"12345")]).await;
    client.change(vec![truncate(A, 100)]).await;
    let reply = client.reply_to(catching_up(&at, vec![append(A, b"end")])).await.caught_up.unwrap();
    assert_eq!((of(&reply, A).content_changed, ranges(of(&reply, A))), (true, vec![(5, 103)]));
}

#[tokio::test]
async fn validating_makes_no_version_and_catches_up_either_way() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.change(vec![append(A, b"x")]).await;
    let expected = client.begin_with(pushing(&at, everything())).await;
    let mut part = catching_up(&at, vec![]);
    part.header.as_mut().unwrap().validate_only = true;
    for (ino, lost) in [(B, None), (A, Some(Kind::Bytes))] {
        let part = CommitPart { reads: vec![read_bytes(ino, 0..1)], ..part.clone() };
        let CommitReply { outcome, caught_up, .. } = client.reply_to(part).await;
        assert_eq!(
            (lost_by(outcome.as_ref().unwrap()), caught_up.as_ref()),
            (lost, Some(&expected))
        );
        assert!(lost.is_some() || outcome == Some(Outcome::Committed(2)));
    }
    let status = client.send(CommitPart { mutations: vec![touch(A, 1)], ..part.clone() }).await;
    assert!(status.unwrap_err().message().contains("only validates"));
    let id = part.header.unwrap().id;
    let real = only_part(&at, id, vec![touch(A, 1)]);
    assert_eq!(client.outcome_of(real).await, Outcome::Committed(3));
}

#[tokio::test]
async fn counters_merge_by_addition() {
    let server = Server::start().await;
    let (mut client, _) = two_files(&server).await;
    let add = |amount| Mutation { ino: A, change: Some(mutation::Change::AddToCounter(amount)) };
    let mut page = noise(1, 4096);
    page[24..28].fill(0xff);
    page[92..96].copy_from_slice(&[0, 0, 0, 0xff]);
    let at = client.change(vec![write(A, 0, &page), add(1)]).await;
    for amount in [2, 3] {
        let between = vec![read_bytes(A, 28..92)];
        assert_eq!(lost_by(&client.commit(&at, between, vec![add(amount)]).await), None);
    }
    page[24..28].copy_from_slice(&[0, 0, 0, 5]);
    page[92..96].copy_from_slice(&[0, 0, 1, 5]);
    let reply = client.begin_from(Some(&at)).await;
    assert_eq!(ranges(of(&reply, A)), [(24, 28), (92, 96)]);
    assert!(client.content(&reply.snapshot.unwrap(), A).await == page);

    client.change(vec![truncate(A, 95)]).await;
    let expected = Conflict { kind: Kind::Size.into(), ino: A, version: 5, ..Default::default() };
    assert_eq!(client.commit(&at, vec![], vec![add(1)]).await, Outcome::Conflict(expected));
}

#[tokio::test]
async fn one_read_takes_several_ranges() {
    let server = Server::start().await;
    let (mut client, _) = two_files(&server).await;
    let at = client.change(vec![write(A, 0, b"0123456789")]).await;
    let read = |more: &[(u64, u64)]| ReadRequest {
        snapshot: Some(at.clone()),
        ino: A,
        range: Some((1..3).into()),
        more: more.iter().map(|&(start, end)| Range { start, end }).collect(),
    };
    let extents = client.0.read(read(&[(3, 4), (8, 20), (30, 40)])).await.unwrap().into_inner();
    let expected = [(1, "12"), (3, "3"), (8, "89")];
    assert_eq!(
        extents.extents,
        expected.map(|(offset, data)| Extent { offset, data: data.into() })
    );
    for (more, cause) in [
        (vec![(2, 4)], "in order"),
        (vec![(4, 3 + (2 << 20))], "bytes long"),
        (vec![(4, 4); 4096], "at most"),
    ] {
        assert!(client.0.read(read(&more)).await.unwrap_err().message().contains(cause), "{cause}");
    }
}

#[tokio::test]
async fn one_changed_block_of_a_large_file_is_counted_as_about_one() {
    let server = Server::start().await;
    assert_eq!(server.client().await.stats().await, GetStatsReply::default());
    let (mut client, _) = two_files(&server).await;
    let cached = client.change(vec![truncate(A, 100 << 20)]).await;
    let before = client.stats().await;

    let write = only_part(&cached, new_id(), vec![write(A, 50 << 20, &noise(1, 4096))]);
    let stale = CommitPart {
        reads: vec![read_bytes(A, 0..u64::MAX)],
        ..only_part(&cached, new_id(), vec![])
    };
    let begin = pushing(&cached, everything());
    let received = write.encoded_len() + stale.encoded_len() + begin.encoded_len();
    let sent = client.reply_to(write).await.encoded_len()
        + client.reply_to(stale).await.encoded_len()
        + client.begin_with(begin).await.encoded_len();
    assert!((4096..4600).contains(&sent), "{sent}");
    let expected = GetStatsReply {
        round_trips: before.round_trips + 3,
        begins: before.begins + 1,
        commits: 3,
        conflicts: 1,
        bytes_sent: before.bytes_sent + sent as u64,
        bytes_received: before.bytes_received + received as u64,
        tally: before.tally,
        contended: vec![Contended { path: "a".into(), conflicts: 1 }],
    };
    assert_eq!(client.stats().await, expected);
}

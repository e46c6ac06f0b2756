//! Who waits for a priority, and in what order they go on.

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::*;

use crate::harness::*;
use crate::mutations::*;
use crate::sharing::*;

fn blind(at: &Snapshot, mutations: Vec<Mutation>) -> CommitPart {
    only_part(at, new_id(), mutations)
}

fn version(begun: &BeginReply) -> u64 {
    begun.snapshot.as_ref().unwrap().version
}

#[tokio::test]
async fn only_commits_that_change_its_inodes_wait() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 7, &[A, C])).await;
    let mut waiting = Vec::new();
    for mutation in [append(A, b"x"), bind(C, "b", B), chmod(C, 0o700), bind(ROOT, "a", 0)] {
        waiting.push(client.start_commit(blind(&at, vec![mutation])).await);
    }
    let unrelated = blind(&at, vec![append(B, b"x"), touch(C, 5)]);
    assert_eq!(client.outcome_of(unrelated).await, Outcome::Committed(2));
    let doomed = CommitPart { reads: vec![read_bytes(B, 0..1)], ..blind(&at, vec![touch(A, 1)]) };
    assert_eq!(lost_by(&client.outcome_of(doomed).await), Some(Kind::Bytes));

    let own = part_with(&at, vec![write(A, 0, b"mine")], |header| header.priority = 7);
    let own = CommitPart { reads: vec![read_bytes(A, 0..9)], ..own };
    assert_eq!(client.outcome_of(own).await, Outcome::Committed(3));
    for (commit, version) in waiting.into_iter().zip(4..) {
        assert_eq!(commit.await.unwrap(), Outcome::Committed(version));
    }
}

#[tokio::test]
async fn sixteen_take_turns_in_order_and_waiting_commits_go_between() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let mut line = Vec::new();
    for id in 1..=16 {
        line.push(client.start_begin(priority_request(&at, id, &[A])).await);
    }
    for (begin, id) in line.into_iter().zip(1..) {
        let now = begin.await.unwrap().snapshot.unwrap();
        assert_eq!(now.version, 2 * id - 1);
        let other = client.start_commit(blind(&at, vec![append(A, b".")])).await;
        assert_eq!(client.settled_version(&at).await, now.version);
        let own = part_with(&now, vec![append(A, b"p")], |header| header.priority = id);
        let own = CommitPart { reads: vec![read_bytes(A, 0..99)], ..own };
        assert_eq!(client.outcome_of(own).await, Outcome::Committed(2 * id));
        assert_eq!(other.await.unwrap(), Outcome::Committed(2 * id + 1));
    }
}

#[tokio::test]
async fn overlapping_priorities_cannot_starve_a_commit_that_spans_them() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 1, &[A])).await;
    client.begin_with(priority_request(&at, 2, &[B])).await;
    let next = client.start_begin(priority_request(&at, 3, &[A])).await;
    let both = client.start_commit(blind(&at, vec![append(A, b"x"), append(B, b"x")])).await;
    for id in [1, 2] {
        assert_eq!(client.settled_version(&at).await, 1);
        client.release_priority(&at, id).await;
    }
    assert_eq!(both.await.unwrap(), Outcome::Committed(2));
    assert_eq!(version(&next.await.unwrap()), 2);
}

#[tokio::test]
async fn a_priority_runs_out() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let priority = Some(Priority { id: 1, inodes: vec![A], duration_ms: 200 });
    client.begin_with(BeginRequest { priority, ..begin_request(&at) }).await;
    assert_eq!(client.outcome_of(blind(&at, vec![touch(A, 1)])).await, Outcome::Committed(2));
}

#[tokio::test]
async fn a_cancelled_begin_leaves_the_line() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 1, &[A])).await;
    let cancelled = client.start_begin(priority_request(&at, 2, &[A, B])).await;
    let behind = client.start_begin(priority_request(&at, 3, &[B])).await;
    client.settled_version(&at).await;
    assert!(!behind.is_finished());
    cancelled.abort();
    behind.await.unwrap();
}

#[tokio::test]
async fn a_waiting_commit_can_be_resolved_and_does_not_hold_up_shutdown() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 1, &[A])).await;
    let id = new_id();
    let barred = client.start_commit(only_part(&at, id.clone(), vec![append(A, b"x")])).await;
    let kept = client.start_commit(blind(&at, vec![append(A, b"y")])).await;
    let next = client.start_begin(priority_request(&at, 2, &[A])).await;
    assert_eq!(soon(client.resolve(&at, id)).await, None);
    server.stop().await;
    assert_eq!(lost_by(&barred.await.unwrap()), Some(Kind::Barred));
    assert_eq!(kept.await.unwrap(), Outcome::Committed(2));
    next.await.unwrap();
}

#[tokio::test]
async fn a_priority_keeps_new_lockers_out_and_lets_holders_finish() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.lock(&at, 1, A, &[shared(0..1)]).await;
    let begin = client.start_begin(priority_request(&at, 7, &[A, B])).await;
    let test = SetLocksRequest { test: true, ..lock_request(&at, 3, A, &[shared(0..1)]) };
    assert_eq!(client.set_locks(test).await.obstacle, Some(exclusive(0..u64::MAX)));
    assert_eq!(client.lock(&at, 2, C, &[flock(false)]).await, GRANTED);
    assert_eq!(client.lock(&at, 1, A, &[exclusive(0..1)]).await, GRANTED);

    // The holder never lets go, so the grant comes when the wait for it is over.
    assert_eq!(begin.await.unwrap().locks.len(), 2);
    let second = SetLocksRequest { is_held: true, ..lock_request(&at, 2, B, &[flock(false)]) };
    assert_eq!(client.set_locks(second).await.obstacle, Some(flock(true)));
    let by = |lease| part_with(&at, vec![append(B, b"x")], |header| header.lease = lease);
    let stranger = client.start_commit(by(2)).await;
    assert_eq!(client.outcome_of(by(1)).await, Outcome::Committed(2));
    client.release_priority(&at, 7).await;
    assert_eq!(stranger.await.unwrap(), Outcome::Committed(3));
    assert_eq!(client.lock(&at, 2, B, &[flock(false)]).await, GRANTED);
}

#[tokio::test]
async fn a_first_lock_takes_its_turn_among_priorities() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 7, &[A])).await;
    let request = lock_request(&at, 1, A, &[flock(true)]);
    let lock = client.start(|mut client| async move { client.set_locks(request).await }).await;
    let younger = client.start_begin(priority_request(&at, 8, &[A])).await;
    assert!(!lock.is_finished());
    client.release_priority(&at, 7).await;
    assert_eq!(lock.await.unwrap(), GRANTED);
    client.lock(&at, 1, A, &[]).await;
    assert!(younger.await.unwrap().locks.is_empty());
}

#[tokio::test]
async fn a_waiting_priority_does_not_block_the_holder_that_another_waits_for() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.lock(&at, 1, A, &[flock(true)]).await;
    let _both = client.start_begin(priority_request(&at, 7, &[A, B])).await;
    let _second = client.start_begin(priority_request(&at, 8, &[B])).await;
    let request = SetLocksRequest { is_held: true, ..lock_request(&at, 1, B, &[flock(true)]) };
    assert_eq!(client.set_locks(request).await, GRANTED);
}

#[tokio::test]
async fn large_commits_that_wait_for_a_priority_leave_room_for_its_own() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 7, &[A])).await;
    let in_two_parts = |priority| {
        let part = part_with(&at, vec![append(A, b"x")], |header| header.priority = priority);
        let last = CommitPart { last: true, ..CommitPart::default() };
        tokio_stream::iter([CommitPart { last: false, ..part }, last])
    };
    for _ in 0..20 {
        let parts = in_two_parts(0);
        client.start(|mut client| async move { client.stream(parts).await }).await;
    }
    assert_eq!(soon(client.stream(in_two_parts(7))).await.unwrap(), Outcome::Committed(2));
}

#[tokio::test]
async fn a_lease_outlasts_the_wait_of_its_commit() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.begin_with(priority_request(&at, 7, &[A])).await;
    client
        .set_locks(SetLocksRequest { duration_ms: 1500, ..lock_request(&at, 1, B, &[flock(true)]) })
        .await;
    let commit =
        client.start_commit(part_with(&at, vec![append(A, b"x")], |header| header.lease = 1)).await;
    tokio::time::sleep(std::time::Duration::from_millis(1600)).await;
    client.begin().await;
    client.release_priority(&at, 7).await;
    assert_eq!(commit.await.unwrap(), Outcome::Committed(2));
}

#[tokio::test]
async fn a_grant_waits_for_a_holder_to_write_and_let_go() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.lock(&at, 1, A, &[flock(true)]).await;
    let begin = client.start_begin(priority_request(&at, 7, &[A])).await;
    // The holder's own priority does not queue behind one that is waiting for it.
    client.begin_with(BeginRequest { lease: 1, ..priority_request(&at, 8, &[A]) }).await;
    let write = |header: &mut CommitHeader| (header.lease, header.priority) = (1, 8);
    client.outcome_of(part_with(&at, vec![append(A, b"x")], write)).await;
    client.lock(&at, 1, A, &[]).await;
    assert_eq!(version(&begin.await.unwrap()), 2);
}

#[tokio::test]
async fn malformed_priorities_are_refused() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    for (id, inodes, duration_ms, cause) in
        [(0, 1, 1, "no id"), (1, 1025, 1, "at most"), (1, 1, 0, "lasts"), (1, 1, 60_001, "lasts")]
    {
        let priority = Some(Priority { id, inodes: vec![A; inodes], duration_ms });
        let status = client.0.begin(BeginRequest { priority, ..begin_request(&at) }).await;
        assert!(status.unwrap_err().message().contains(cause), "{cause}");
    }
}

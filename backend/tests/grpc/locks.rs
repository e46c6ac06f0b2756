//! Real locks, their leases, and elided locks that meet them.

use faasfs_proto::limits::MAX_LOCKS_PER_FILE;
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::*;
use tonic::Code;

use crate::harness::*;
use crate::mutations::*;
use crate::sharing::*;

fn eliding(begun: &BeginReply, lease: u64, ino: u64, lock: Lock) -> CommitPart {
    let part = part_with(begun.snapshot.as_ref().unwrap(), vec![touch(ino, 1)], |header| {
        (header.lock_moment, header.lease) = (begun.lock_moment, lease)
    });
    CommitPart { elided: vec![FileLocks { ino, locks: vec![lock] }], ..part }
}

fn scattered(count: usize) -> Vec<Lock> {
    (0..count as u64).map(|n| exclusive(n * 10..n * 10 + 5)).collect()
}

#[tokio::test]
async fn locks_meet_by_range_strength_and_kind() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let held = [flock(false), shared(0..10), exclusive(10..20)];
    assert_eq!(client.lock(&at, 1, A, &held).await, GRANTED);
    for (ino, wanted, obstacle) in [
        (A, shared(0..10), None),
        (A, exclusive(9..10), Some(held[1])),
        (A, shared(19..30), Some(held[2])),
        (A, exclusive(20..u64::MAX), None),
        (A, flock(false), None),
        (A, flock(true), Some(held[0])),
        (B, exclusive(0..99), None),
    ] {
        let test = SetLocksRequest { test: true, ..lock_request(&at, 3, ino, &[wanted]) };
        assert_eq!(client.set_locks(test).await.obstacle, obstacle, "{wanted:?}");
        assert_eq!(client.lock(&at, 2, ino, &[wanted]).await.obstacle, obstacle, "{wanted:?}");
        assert_eq!(client.lock(&at, 2, ino, &[]).await, GRANTED);
    }
    let begun = client.begin_with(begin_request(&at)).await;
    assert_eq!(begun.locks, [FileLocks { ino: A, locks: held.into() }]);
    let own = client.begin_with(BeginRequest { lease: 1, ..begin_request(&at) }).await;
    assert_eq!((own.locks, own.locks_complete, own.lease_lost), (vec![], true, false));

    assert_eq!(client.lock(&at, 1, A, &[shared(0..20)]).await, GRANTED);
    assert_eq!(client.lock(&at, 2, A, &[shared(0..20), flock(true)]).await, GRANTED);
}

#[tokio::test]
async fn repeated_and_late_requests_change_nothing() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let lock = [exclusive(0..1)];
    let take = lock_request(&at, 1, A, &lock);
    let refused = lock_request(&at, 2, A, &lock);
    let release = SetLocksRequest { is_held: true, ..lock_request(&at, 1, A, &[]) };
    for (request, obstacle) in [(&take, None), (&refused, Some(lock[0])), (&release, None)] {
        for _ in 0..2 {
            let reply = client.set_locks(request.clone()).await;
            assert_eq!(reply, SetLocksReply { obstacle, lease_lost: false });
        }
    }
    assert_eq!(client.0.set_locks(take).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(client.set_locks(refused).await.obstacle, Some(lock[0]));
    assert_eq!(client.begin_with(begin_request(&at)).await.locks, []);
    assert_eq!(client.lock(&at, 1, A, &lock).await, GRANTED);
}

#[tokio::test]
async fn a_silent_holder_loses_its_lease_and_is_fenced() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let lock = [exclusive(0..1)];
    let write = || part_with(&at, vec![append(A, b"x")], |header| header.lease = 1);
    let renew = RenewLeaseRequest { snapshot: Some(at.clone()), lease: 1 };
    client.lock(&at, 1, A, &lock).await;
    let in_time = write();
    assert_eq!(client.outcome_of(in_time.clone()).await, Outcome::Committed(2));
    assert!(!client.0.renew_lease(renew.clone()).await.unwrap().into_inner().lease_lost);

    let brief = SetLocksRequest { duration_ms: 1, ..lock_request(&at, 1, B, &lock) };
    assert_eq!(client.set_locks(brief.clone()).await, GRANTED);
    soon(async { while client.lock(&at, 2, A, &lock).await != GRANTED {} }).await;

    assert_eq!(lost_by(&client.outcome_of(write()).await), Some(Kind::LeaseLost));
    assert_eq!(client.outcome_of(in_time).await, Outcome::Committed(2));
    assert!(client.0.renew_lease(renew).await.unwrap().into_inner().lease_lost);
    assert!(client.begin_with(BeginRequest { lease: 1, ..begin_request(&at) }).await.lease_lost);
    assert_eq!(client.set_locks(brief).await, LOST);
    let more = SetLocksRequest { is_held: true, ..lock_request(&at, 1, B, &lock) };
    assert_eq!(client.set_locks(more).await, LOST);
}

#[tokio::test]
async fn an_elided_lock_meets_any_real_one_since_its_moment() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let before = client.begin_from(None).await;
    client.lock(&at, 1, A, &[shared(0..5), exclusive(5..9)]).await;
    client.lock(&at, 1, B, &[flock(true)]).await;
    let during = client.begin_from(None).await;
    for is_released in [false, true] {
        if is_released {
            client.lock(&at, 1, A, &[]).await;
        }
        for begun in [&before, &during] {
            for (lease, ino, lock, conflicts) in [
                (0, A, exclusive(4..5), true),
                (0, A, shared(8..20), true),
                (0, A, shared(0..5), false),
                (0, A, flock(true), false),
                (0, B, exclusive(0..9), false),
                (1, A, exclusive(0..9), false),
            ] {
                let outcome = client.outcome_of(eliding(begun, lease, ino, lock)).await;
                assert_eq!(lost_by(&outcome), conflicts.then_some(Kind::Lock), "{lock:?}");
            }
        }
    }
    let mut check = CommitPart { mutations: vec![], ..eliding(&before, 0, A, exclusive(0..9)) };
    check.header.as_mut().unwrap().validate_only = true;
    assert_eq!(lost_by(&client.outcome_of(check).await), Some(Kind::Lock));
    let after = client.begin_from(None).await;
    assert_eq!(lost_by(&client.outcome_of(eliding(&after, 0, A, exclusive(0..9))).await), None);
}

#[tokio::test]
async fn a_restart_ends_leases_and_earlier_moments() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let before = client.begin_from(None).await;
    client.lock(&at, 1, A, &[flock(true)]).await;
    let server = server.restart().await;
    let mut client = server.client().await;
    for (lease, kind) in [(0, Kind::Lock), (1, Kind::LeaseLost)] {
        let outcome = client.outcome_of(eliding(&before, lease, B, flock(false))).await;
        assert_eq!(lost_by(&outcome), Some(kind));
    }
    assert_eq!(client.lock(&at, 2, A, &[flock(true)]).await, GRANTED);
}

#[tokio::test]
async fn forgotten_history_conflicts_only_on_its_own_inode() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let begun = client.begin_from(None).await;
    let mut outcomes = Vec::new();
    for _ in 0..4 {
        client.lock(&at, 1, A, &scattered(MAX_LOCKS_PER_FILE)).await;
        client.lock(&at, 1, A, &[]).await;
        outcomes.push(lost_by(&client.outcome_of(eliding(&begun, 0, A, exclusive(6..7))).await));
    }
    assert_eq!(outcomes, [None, None, None, Some(Kind::Lock)]);
    assert_eq!(lost_by(&client.outcome_of(eliding(&begun, 0, B, exclusive(0..9))).await), None);
}

#[tokio::test]
async fn a_full_table_refuses_new_locks_but_not_releases() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    client.lock(&at, 1, B, &[exclusive(0..99)]).await;
    for lease in 2..12 {
        let locks = scattered(MAX_LOCKS_PER_FILE - usize::from(lease == 2));
        assert_eq!(client.lock(&at, lease, lease, &locks).await, GRANTED);
    }
    let begun = client.begin_from(None).await;
    assert_eq!((begun.locks, begun.locks_complete), (vec![], false));
    let status = client.0.set_locks(lock_request(&at, 1, A, &[flock(true)])).await.unwrap_err();
    assert_eq!(status.code(), Code::ResourceExhausted, "{status}");
    assert_eq!(client.lock(&at, 1, B, &scattered(3)).await, GRANTED);
    assert_eq!(client.lock(&at, 2, 2, &[]).await, GRANTED);
    assert_eq!(client.lock(&at, 1, A, &[flock(true)]).await, GRANTED);
}

#[tokio::test]
async fn malformed_requests_are_refused() {
    let server = Server::start().await;
    let (mut client, at) = two_files(&server).await;
    let good = lock_request(&at, 1, A, &[flock(true)]);
    for (request, cause) in [
        (SetLocksRequest { lease: 0, ..good.clone() }, "no lease"),
        (SetLocksRequest { wanted: None, ..good.clone() }, "no file"),
        (SetLocksRequest { duration_ms: 0, ..good.clone() }, "lasts"),
        (SetLocksRequest { duration_ms: u32::MAX, ..good }, "lasts"),
        (lock_request(&at, 1, A, &[shared(5..5)]), "no bytes"),
        (lock_request(&at, 1, A, &scattered(MAX_LOCKS_PER_FILE + 1)), "at most"),
    ] {
        let status = client.0.set_locks(request).await.unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument);
        assert!(status.message().contains(cause), "{status}");
    }
}

//! gRPC tests that need a hand in the store: to hold a sync back, or to count reads.

use std::sync::Arc;
use std::time::Duration;

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::*;

use crate::Backend;
use crate::committer::{Job, commit_group};
use crate::fixture::harness::*;
use crate::fixture::mutations::*;
use crate::fixture::sharing::*;
use crate::fixture::{prepare, spy::Spy};
use crate::limits::{MAX_GROUP_COMMITS, MAX_SCANNED_COMMITS};
use crate::store::embedded::EmbeddedStore;

async fn spied_on() -> (Server, Arc<Spy>) {
    let dir = tempfile::tempdir().unwrap();
    let spy = Arc::new(Spy::new(EmbeddedStore::open(dir.path()).unwrap()));
    (Server::serve(Backend::on(spy.clone()).unwrap(), dir).await, spy)
}

/// Returns when the commit has been validated, and is neither durable nor visible.
async fn start_stalled(
    client: &mut Client,
    spy: &Spy,
    part: CommitPart,
) -> tokio::task::JoinHandle<Outcome> {
    spy.stall(true);
    // Not `start_commit`, whose polling would keep the backend's other workers awake.
    let mut client = client.clone();
    let commit = tokio::spawn(async move { client.outcome_of(part).await });
    eventually("the commit is being appended", || spy.is_holding_an_append()).await;
    commit
}

#[tokio::test]
async fn grants_wait_for_a_commit_that_was_validated_before_them() {
    let (server, spy) = spied_on().await;
    let (mut client, at) = two_files(&server).await;
    let lock_moment = client.begin_from(None).await.lock_moment;
    let eliding = || CommitPart {
        elided: vec![FileLocks { ino: A, locks: vec![flock(true)] }],
        ..part_with(&at, vec![append(A, b"x"), append(B, b"x")], |it| it.lock_moment = lock_moment)
    };
    let early = start_stalled(&mut client, &spy, eliding()).await;
    let request = lock_request(&at, 1, A, &[flock(true)]);
    let lock = client.start(|mut client| async move { client.set_locks(request).await }).await;
    let priority = client.start_begin(priority_request(&at, 7, &[B])).await;
    let late = client.start_commit(eliding()).await;

    let meanwhile = client.begin_from(None).await;
    assert_eq!((meanwhile.snapshot.unwrap().version, meanwhile.locks), (1, vec![]));
    assert!(!lock.is_finished() && !priority.is_finished());
    spy.stall(false);
    assert_eq!(lock.await.unwrap(), GRANTED);
    assert_eq!(priority.await.unwrap().snapshot.unwrap().version, 2);
    assert_eq!(early.await.unwrap(), Outcome::Committed(2));
    assert_eq!(lost_by(&late.await.unwrap()), Some(Kind::Lock));
}

#[tokio::test]
async fn a_lease_outlasts_a_slow_commit_of_its_holder_and_then_ends() {
    let (server, spy) = spied_on().await;
    let (mut client, at) = two_files(&server).await;
    let lock = lock_request(&at, 1, A, &[flock(true)]);
    client.set_locks(SetLocksRequest { duration_ms: 3000, ..lock }).await;
    let write = || part_with(&at, vec![append(A, b"x")], |header| header.lease = 1);
    let in_time = start_stalled(&mut client, &spy, write()).await;
    tokio::time::sleep(Duration::from_millis(3000)).await;

    let rival = || lock_request(&at, 2, A, &[flock(false)]);
    let request = rival();
    let next = client.start(|mut client| async move { client.set_locks(request).await }).await;
    let meanwhile = client.begin_from(None).await;
    assert_eq!(meanwhile.locks, [FileLocks { ino: A, locks: vec![flock(true)] }]);
    assert!(!next.is_finished());
    spy.stall(false);
    assert_eq!(next.await.unwrap().obstacle, Some(flock(true)));
    assert_eq!(in_time.await.unwrap(), Outcome::Committed(2));

    tokio::time::sleep(Duration::from_millis(3100)).await;
    assert_eq!(client.set_locks(rival()).await, GRANTED);
    assert_eq!(lost_by(&client.outcome_of(write()).await), Some(Kind::LeaseLost));
}

#[tokio::test]
async fn each_commit_of_a_group_catches_up_to_its_own_version() {
    let (server, spy) = spied_on().await;
    let (mut client, at) = two_files(&server).await;
    start_stalled(&mut client, &spy, only_part(&at, new_id(), vec![])).await;
    let mut group = Vec::new();
    for name in ["x", "y"] {
        let mutations = vec![bind(ROOT, name, A), append(A, name.as_bytes())];
        let part = part_with(&at, mutations, |header| header.catch_up = Some(Push::default()));
        group.push(client.start(|mut client| async move { client.reply_to(part).await }).await);
    }
    spy.stall(false);
    for (commit, version) in group.into_iter().zip(3..) {
        let reply = commit.await.unwrap().caught_up.unwrap();
        let now = Snapshot { version, ..at.clone() };
        assert_eq!(reply.root, client.inode(&now, ROOT).await);
        assert_eq!(reply.changes[1].now, client.inode(&now, A).await);
        assert_eq!(reply.snapshot, Some(now));
    }
}

#[test]
fn a_lone_client_is_still_answered_while_its_commit_is_stalled() {
    let serving =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let serving = serving.unwrap();
    let (server, spy) = serving.block_on(spied_on());
    let calling = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    calling.block_on(async {
        let (mut client, at) = two_files(&server).await;
        for version in (2..40).step_by(2) {
            let part = || only_part(&at, new_id(), vec![append(A, b"x")]);
            // Lets every worker go to sleep.
            tokio::time::sleep(Duration::from_millis(5)).await;
            let first = start_stalled(&mut client, &spy, part()).await;
            let second = client.start_commit(part()).await;
            assert_eq!(soon(client.begin()).await.version, version - 1);
            spy.stall(false);
            assert_eq!(first.await.unwrap(), Outcome::Committed(version));
            assert_eq!(second.await.unwrap(), Outcome::Committed(version + 1));
        }
    });
}

/// Makes more commits than are ever scanned, each a change of `B`.
fn pass_time(server: &Server) {
    let volume = server.backend.volumes.if_loaded("default").unwrap();
    for _ in 0..=MAX_SCANNED_COMMITS as usize / MAX_GROUP_COMMITS {
        let job = |_| Job::Commit(prepare(&volume, vec![], vec![write(B, 0, b"x")]).unwrap());
        commit_group(&volume, &mut Vec::from_iter((0..MAX_GROUP_COMMITS).map(job))).unwrap();
    }
}

fn validating(at: &Snapshot, observed: Observed) -> CommitPart {
    let header =
        |it: &mut CommitHeader| (it.validate_only, it.catch_up) = (true, Some(Push::default()));
    CommitPart { reads: vec![observed], ..part_with(at, vec![], header) }
}

#[tokio::test]
async fn catching_up_costs_the_same_however_long_the_sleep() {
    let (server, spy) = spied_on().await;
    let (mut client, at) = two_files(&server).await;
    let mut costs = Vec::new();
    for _ in 0..3 {
        pass_time(&server);
        spy.take_reads();
        let begun = client.begin_with(begin_request(&at)).await;
        assert_eq!((begun.changes_complete, spy.take_reads()), (false, 0));
        let reply = client.reply_to(validating(&at, read_bytes(B, 1..9))).await;
        assert_eq!((lost_by(&reply.outcome.unwrap()), reply.caught_up), (None, Some(begun)));
        costs.push(spy.take_reads());
    }
    assert!(costs.iter().all(|&cost| cost == costs[0] && cost < 10), "{costs:?}");

    let newest = client.begin().await.version;
    let oldest_scanned = Snapshot { version: newest - MAX_SCANNED_COMMITS, ..at };
    let begun = client.begin_with(begin_request(&oldest_scanned)).await;
    assert_eq!((begun.changes_complete, begun.changes.len()), (true, 1));
    assert!(spy.take_reads() <= MAX_SCANNED_COMMITS as usize + 2);
}

#[tokio::test]
async fn a_very_old_snapshot_meets_the_same_conflicts() {
    const GONE: u64 = C + 1;
    const STILL: u64 = C + 2;
    let (server, _) = spied_on().await;
    let (mut client, _) = two_files(&server).await;
    let setup = [file(C, "gone", GONE), folder(ROOT, "still", STILL), vec![truncate(A, 1 << 20)]];
    let bytes = (0..16).map(|n| write(A, n * 2, b"x"));
    let at = client.change(setup.concat().into_iter().chain(bytes).collect()).await;
    // The seventeenth fragment has the others joined, which changes no byte.
    let data = [write(A, 40, b"x"), write(A, 300_000, b"x"), truncate(A, 900_000)];
    let tree = [bind(C, "gone", 0), bind(C, "a", A), touch(STILL, 1)];
    client.change([data, tree].concat()).await;

    let name = |name: &'static str| Observed { names: vec![name.into()], ..observed(C) };
    let cases = [
        (read_bytes(A, 0..40), None),
        (read_bytes(A, 41..300_000), None),
        (read_bytes(A, 299_999..300_001), Some(Kind::Bytes)),
        (read_bytes(A, 950_000..u64::MAX), Some(Kind::Bytes)),
        (Observed { min_size: 900_000, ..observed(A) }, None),
        (Observed { min_size: 900_001, ..observed(A) }, Some(Kind::Size)),
        (Observed { attributes: true, ..observed(A) }, Some(Kind::Attributes)),
        (Observed { attributes: true, listing: true, ..observed(STILL) }, None),
        (Observed { times: true, ..observed(STILL) }, Some(Kind::Times)),
        (Observed { times: true, listing: true, ..observed(ROOT) }, None),
        (Observed { listing: true, ..observed(C) }, Some(Kind::Listing)),
        (observed(GONE), Some(Kind::Attributes)),
        (name("gone"), Some(Kind::Name)),
        (name("a"), Some(Kind::Name)),
        (name("never"), None),
    ];
    for is_old in [false, true] {
        if is_old {
            pass_time(&server);
        }
        for (observed, lost) in &cases {
            let outcome = client.outcome_of(validating(&at, observed.clone())).await;
            assert_eq!(lost_by(&outcome), *lost, "{observed:?}, old: {is_old}");
        }
    }
}

#[tokio::test]
async fn the_first_token_closes_the_store_even_if_its_maker_hangs_up() {
    let (server, spy) = spied_on().await;
    let mut stranger = server.tcp_client().await;
    let at = stranger.begin().await;
    let address = format!("http://{}", server.tcp);
    let channel = tonic::transport::Endpoint::from_shared(address).unwrap().connect_lazy();
    let admin = TokenInfo { access: token_info::Access::Admin.into(), ..TokenInfo::default() };
    spy.stall(true);
    let mut control = control_client::ControlClient::new(channel);
    let call = tokio::spawn(async move { control.create_token(admin).await });
    eventually("the token is being stored", || spy.is_holding_an_append()).await;
    call.abort();
    tokio::time::sleep(Duration::from_millis(100)).await;
    spy.stall(false);
    soon(async { while stranger.0.begin(begin_request(&at)).await.is_ok() {} }).await;
}

//! What commits together and what conflicts.

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{Mutation, Observed};

use crate::harness::*;
use crate::mutations::*;

/// What one transaction read, what another did meanwhile, and the conflict. Each starts from a
/// directory `d` that holds a 100-byte file `f`; `spare` is an unused inode number.
fn cases(d: u64, f: u64, spare: u64) -> Vec<(Observed, Vec<Mutation>, Option<Kind>)> {
    let attributes = |ino| Observed { attributes: true, ..observed(ino) };
    let times = |ino| Observed { times: true, ..observed(ino) };
    let name = |name: &'static str| Observed { names: vec![name.into()], ..observed(d) };
    let listing = || Observed { listing: true, ..observed(d) };
    let size = |min_size, max_size| Observed { min_size, max_size, ..observed(f) };
    let move_d = vec![bind(ROOT, &d.to_string(), 0), bind(ROOT, &format!("{d}-moved"), d)];
    vec![
        (attributes(f), vec![chmod(f, 0o600)], Some(Kind::Attributes)),
        (attributes(f), vec![set_xattr(f, vec![1])], Some(Kind::Attributes)),
        (attributes(f), vec![bind(d, "link", f)], Some(Kind::Attributes)),
        (attributes(d), move_d, Some(Kind::Attributes)),
        (attributes(f), vec![bind(d, "f", 0), bind(d, "g", f)], None),
        (attributes(f), vec![append(f, b"x"), touch(f, 1), chmod(f, 0o644)], None),
        (attributes(d), [folder(d, "sub", spare), vec![touch(d, 1)]].concat(), None),
        (read_bytes(f, 500..600), vec![bind(d, "f", 0)], Some(Kind::Attributes)),
        (times(f), vec![touch(f, 1)], Some(Kind::Times)),
        (times(d), file(d, "g", spare), Some(Kind::Times)),
        (listing(), file(d, "g", spare), Some(Kind::Listing)),
        (listing(), vec![bind(d, "g", f), bind(d, "g", 0), touch(d, 1)], None),
        (name("g"), file(d, "g", spare), Some(Kind::Name)),
        (name("f"), file(d, "f", spare), Some(Kind::Name)),
        (name("f"), file(d, "g", spare), None),
        (read_bytes(f, 10..20), vec![write(f, 19, b"x")], Some(Kind::Bytes)),
        (read_bytes(f, 10..20), vec![write(f, 20, b"x"), write(f, 9, b"x")], None),
        (read_bytes(f, 10..20), vec![punch(f, 0..11)], Some(Kind::Bytes)),
        (read_bytes(f, 10..20), vec![truncate(f, 19), truncate(f, 100)], Some(Kind::Bytes)),
        (read_bytes(f, 10..20), vec![truncate(f, 20)], None),
        (read_bytes(f, 0..4096), vec![append(f, b"x")], Some(Kind::Bytes)),
        (read_bytes(f, 0..4096), vec![truncate(f, 200), write(f, 4096, b"x")], None),
        (size(100, Some(100)), vec![append(f, b"x")], Some(Kind::Size)),
        (size(50, None), vec![append(f, b"x")], None),
        (size(50, None), vec![truncate(f, 49)], Some(Kind::Size)),
    ]
}

async fn check_cases(restart: bool) {
    let mut server = Server::start().await;
    let mut client = server.client().await;
    let mut raced = Vec::new();
    for index in 0..cases(0, 0, 0).len() {
        let [d, f, spare] = [A, B, C].map(|ino| ino + 10 * index as u64);
        let (read, other, kind) = cases(d, f, spare).swap_remove(index);
        let setup =
            [folder(ROOT, &d.to_string(), d), file(d, "f", f), vec![write(f, 0, &[1; 100])]];
        let at = client.change(setup.concat()).await;
        let winner = client.change(other).await.version;
        raced.push((at, read, kind, winner));
    }
    if restart {
        server = server.restart().await;
        client = server.client().await;
    }
    for (index, (at, read, kind, winner)) in raced.into_iter().enumerate() {
        let expected = kind.map(|kind| (kind, read.ino, winner));
        let found = match client.commit(&at, vec![read], vec![touch(ROOT, 5)]).await {
            Outcome::Committed(_) => None,
            Outcome::Conflict(conflict) => Some((conflict.kind(), conflict.ino, conflict.version)),
        };
        assert_eq!(found, expected, "case {index}");
    }
}

#[tokio::test]
async fn reads_are_validated_against_recent_commits() {
    check_cases(false).await;
}

#[tokio::test]
async fn reads_are_validated_against_the_stored_log() {
    check_cases(true).await;
}

#[tokio::test]
async fn a_record_of_many_pages_is_validated_to_its_end() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.begin().await;
    client
        .change((A..A + 30_000).flat_map(|ino| file(ROOT, &ino.to_string(), ino)).collect())
        .await;
    let server = server.restart().await;
    let mut client = server.client().await;
    let name = |ino: u64| vec![Observed { names: vec![ino.to_string().into()], ..observed(ROOT) }];
    let outcome = client.commit(&at, name(A + 29_999), vec![]).await;
    assert!(matches!(outcome, Outcome::Conflict(conflict) if conflict.name == "130000"));
    assert_eq!(client.commit(&at, name(A + 30_000), vec![]).await, Outcome::Committed(2));
}

#[tokio::test]
async fn blind_writes_and_appends_all_survive() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.change([file(ROOT, "a", A), vec![write(A, 0, b"....")]].concat()).await;
    client.commit(&at, vec![], vec![write(A, 0, b"a"), append(A, b"1"), touch(A, 1)]).await;
    client.commit(&at, vec![], vec![write(A, 1, b"b"), append(A, b"2"), touch(A, 2)]).await;
    let at = client.begin().await;
    assert_eq!(client.content(&at, A).await, b"ab..12");
}

#[tokio::test]
async fn a_deleted_inode_cannot_be_changed_bound_or_reused() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.change([file(ROOT, "a", A), folder(ROOT, "d", B)].concat()).await;
    client.change(vec![bind(ROOT, "a", 0), bind(ROOT, "d", 0)]).await;
    for (mutations, expected) in [
        (vec![append(A, b"x")], (Kind::Attributes, A)),
        (vec![bind(ROOT, "b", A)], (Kind::Attributes, A)),
        (file(B, "c", C), (Kind::Attributes, B)),
        (file(ROOT, "b", A), (Kind::InodeTaken, A)),
    ] {
        let outcome = client.commit(&at, vec![], mutations).await;
        let Outcome::Conflict(conflict) = outcome else { panic!("{expected:?} committed") };
        assert_eq!((conflict.kind(), conflict.ino), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_increments_and_appends_lose_nothing() {
    let server = Server::start().await;
    server.client().await.change([file(ROOT, "count", A), file(ROOT, "log", B)].concat()).await;
    let mut workers = tokio::task::JoinSet::new();
    for worker in 0..8 {
        let mut client =
            if worker % 2 == 0 { server.client().await } else { server.tcp_client().await };
        workers.spawn(async move {
            for _ in 0..25 {
                client.change(vec![append(B, &[worker])]).await;
                loop {
                    let at = client.begin().await;
                    let count = client.read(&at, A, 0..1).await.unwrap()[0];
                    let increment = vec![write(A, 0, &[count + 1])];
                    let outcome = client.commit(&at, vec![read_bytes(A, 0..1)], increment).await;
                    if let Outcome::Committed(_) = outcome {
                        break;
                    }
                }
            }
        });
    }
    workers.join_all().await;
    let mut client = server.client().await;
    let at = client.begin().await;
    assert_eq!((at.version, client.content(&at, A).await), (401, vec![200]));
    let mut log = client.content(&at, B).await;
    log.sort();
    assert_eq!(log, (0..8).flat_map(|worker| [worker; 25]).collect::<Vec<u8>>());
}

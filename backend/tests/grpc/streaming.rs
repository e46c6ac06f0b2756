//! Commits of many parts, and streams that go wrong.

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::{CommitPart, Snapshot};
use tokio_stream::{StreamExt, iter, pending};
use tonic::Code;

use crate::harness::*;
use crate::mutations::*;

const PART_BYTES: usize = 1_000_003;

/// A new file's first `count` parts, but no last one.
fn parts(at: &Snapshot, count: u64) -> impl Iterator<Item = CommitPart> + use<> {
    let data = (0..count).map(|n| CommitPart {
        mutations: vec![write(A, n * PART_BYTES as u64, &noise(n, PART_BYTES))],
        ..CommitPart::default()
    });
    std::iter::once(first_part(at, new_id(), file(ROOT, "a", A))).chain(data)
}

fn last() -> CommitPart {
    CommitPart { last: true, ..CommitPart::default() }
}

#[tokio::test]
async fn a_commit_far_over_the_message_limit_comes_back_intact() {
    let server = Server::start().await;
    let mut client = server.tcp_client().await;
    let at = client.begin().await;
    let outcome = client.stream(iter(parts(&at, 50).chain([last()]))).await;
    assert_eq!(outcome.unwrap(), Outcome::Committed(1));

    let server = server.restart().await;
    let content = server.client().await.content(&Snapshot { version: 1, ..at }, A).await;
    assert!(content == (0..50).flat_map(|n| noise(n, PART_BYTES)).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_commit_that_fails_leaves_nothing() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.begin().await;

    let status = client.stream(iter(parts(&at, 12))).await.unwrap_err();
    assert_eq!(status.code(), Code::InvalidArgument);
    assert!(status.message().contains("before its last part"), "{status}");

    let dangling = CommitPart { mutations: vec![bind(ROOT, "b", B)], ..last() };
    let status = client.stream(iter(parts(&at, 12).chain([dangling]))).await.unwrap_err();
    assert_eq!(status.code(), Code::InvalidArgument);

    let stale = CommitPart { reads: vec![read_bytes(B, 0..1)], ..last() };
    client.change([file(ROOT, "b", B), vec![append(B, b"x")]].concat()).await;
    let outcome = client.stream(iter(parts(&at, 12).chain([stale]))).await;
    assert!(matches!(outcome, Ok(Outcome::Conflict(_))));

    eventually("staged data is removed", || server.files("staged").is_empty()).await;
    assert_eq!(server.files("packs").len(), 0);
    assert_eq!(client.begin().await.version, 1);
}

#[tokio::test]
async fn a_client_that_dies_mid_stream_leaves_nothing() {
    let server = Server::start().await;
    let at = server.client().await.begin().await;
    let (address, stream) = (server.tcp, iter(parts(&at, 12)).chain(pending()));
    // Ending a runtime closes its sockets as the death of a process would.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.spawn(async move { Client::connect(address).await.stream(stream).await });
    eventually("data is staged", || server.files("staged").len() == 2).await;
    runtime.shutdown_background();
    eventually("staged data is removed", || server.files("staged").is_empty()).await;
    assert_eq!(server.client().await.begin().await, at);
}

#[tokio::test]
async fn malformed_streams_are_refused() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.change(file(ROOT, "a", A)).await;
    let first = first_part(&at, new_id(), vec![]);
    let mut labelled = only_part(&at, new_id(), vec![]);
    labelled.header.as_mut().unwrap().label = vec![b'x'; 1025].into();
    for (parts, cause) in [
        (vec![], "before its last part"),
        (vec![last()], "no header"),
        (vec![first.clone(), first], "only the commit's first part"),
        (vec![only_part(&at, "short".into(), vec![])], "16 bytes"),
        (vec![labelled], "label"),
        (vec![only_part(&at, new_id(), vec![append(A, &vec![0; 4 << 20])])], "too large"),
    ] {
        let status = client.stream(iter(parts)).await.unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument, "{status}");
        assert!(status.message().contains(cause), "{status}");
    }
    assert_eq!(client.begin().await, at);
}

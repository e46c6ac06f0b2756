//! Reads at a version, and calls that name a wrong one.

use faasfs_proto::PROTOCOL_VERSION;
use faasfs_proto::wire::{BeginRequest, Entry, GetInodeRequest, ReadRequest, Snapshot};
use tonic::Code;

use crate::harness::*;
use crate::mutations::*;

fn names(entries: &[Entry]) -> Vec<&str> {
    entries.iter().map(|entry| str::from_utf8(&entry.name).unwrap()).collect()
}

#[tokio::test]
async fn a_snapshot_stays_as_it_was_on_both_transports() {
    let server = Server::start().await;
    let (mut unix, mut tcp) = (server.client().await, server.tcp_client().await);
    let first = unix.begin_from(None).await;
    let (empty, root) = (first.snapshot.unwrap(), first.root.unwrap());
    assert_eq!((root.mode, root.uid, root.nlink, root.parent), (0o40755, None, 2, ROOT));
    assert_ne!(empty.history, 0);

    let old = unix.change([file(ROOT, "a", A), vec![write(A, 2, b"old")]].concat()).await;
    let moved = vec![bind(B, "b", A), bind(ROOT, "a", 0), write(A, 0, b"new")];
    let new = tcp.change([folder(ROOT, "d", B), moved].concat()).await;
    let gone = unix.change(vec![bind(ROOT, "d", 0), bind(B, "b", 0)]).await;

    for client in [&mut unix, &mut tcp] {
        assert_eq!(client.lookup(&empty, ROOT, "a").await, None);
        assert_eq!(client.lookup(&old, ROOT, "a").await.unwrap().content.unwrap(), "\0\0old");
        assert_eq!(names(&client.list(&old, ROOT, 9).await), ["a"]);
        assert_eq!(names(&client.list(&new, ROOT, 9).await), ["d"]);
        assert_eq!(client.content(&new, A).await, b"newld");
        assert_eq!(client.inode(&gone, A).await, None);
        assert_eq!(client.lookup(&gone, B, "b").await, None);
        assert_eq!(client.list(&gone, B, 9).await, []);
        assert_eq!(client.read(&gone, A, 0..5).await.unwrap(), [0; 5]);
    }
}

#[tokio::test]
async fn listings_are_right_at_every_version_of_a_long_history() {
    let server = Server::start().await;
    let mut client = server.client().await;
    client.change(file(ROOT, "z", A)).await;
    let mut random = fastrand::Rng::with_seed(1);
    let mut present = std::collections::BTreeSet::from(["z"]);
    let mut history = Vec::new();
    for _ in 0..120 {
        let name = random.choice(["a", "a\u{1}", "aa", "b"]).unwrap();
        let ino = if present.remove(name) { 0 } else { A };
        present.extend((ino != 0).then_some(name));
        history.push((client.change(vec![bind(ROOT, name, ino)]).await, present.clone()));
    }
    for (at, expected) in history {
        let entries = client.list(&at, ROOT, random.u32(1..6)).await;
        assert_eq!(names(&entries), Vec::from_iter(expected), "version {}", at.version);
    }
}

#[tokio::test]
async fn listings_of_large_entries_fit_in_messages() {
    let server = Server::start().await;
    let mut client = server.client().await;
    for ino in A..A + 40 {
        let contents = vec![set_xattr(ino, vec![7; 127 << 10]), truncate(ino, 500_000)];
        client.change([file(ROOT, &ino.to_string(), ino), contents].concat()).await;
    }
    let at = client.begin().await;
    let entries = client.list(&at, ROOT, 1000).await;
    assert_eq!(entries.len(), 40);
    assert!(entries.iter().all(|entry| entry.content.as_ref().unwrap().len() == 500_000));
    assert_eq!(client.lookup(&at, ROOT, &"n".repeat(100_000)).await, None);
}

#[tokio::test]
async fn volumes_are_independent() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let default = client.change(file(ROOT, "a", A)).await;
    let request = BeginRequest {
        protocol_version: 1,
        volume: "other".into(),
        cached: Some(default),
        ..Default::default()
    };
    let reply = client.0.begin(request).await.unwrap().into_inner();
    assert!(!reply.changes_complete);
    let other = reply.snapshot.unwrap();
    client.commit(&other, vec![], file(ROOT, "b", A)).await;
    assert_eq!(names(&client.list(&Snapshot { version: 1, ..other }, ROOT, 9).await), ["b"]);
}

#[tokio::test]
async fn unknown_snapshots_and_protocols_are_refused() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.begin().await;
    for wrong in [
        Snapshot { history: !at.history, ..at.clone() },
        Snapshot { version: u64::MAX, ..at.clone() },
        Snapshot { volume: "unknown".into(), ..at.clone() },
    ] {
        let read = GetInodeRequest { snapshot: Some(wrong.clone()), ino: ROOT };
        assert_eq!(client.0.get_inode(read).await.unwrap_err().code(), Code::FailedPrecondition);
        let commit = client.send(only_part(&wrong, new_id(), vec![])).await;
        assert_eq!(commit.unwrap_err().code(), Code::FailedPrecondition);
    }
    for protocol_version in [0, 77] {
        let request = BeginRequest {
            protocol_version,
            volume: "default".into(),
            cached: None,
            ..Default::default()
        };
        let status = client.0.begin(request).await.unwrap_err();
        assert_eq!(status.code(), Code::FailedPrecondition);
        assert!(status.message().contains(&format!("version {protocol_version},")));
        assert!(status.message().ends_with(&format!("up to {PROTOCOL_VERSION}")));
    }
    let unnamed = BeginRequest { protocol_version: 1, ..BeginRequest::default() };
    assert_eq!(client.0.begin(unnamed).await.unwrap_err().code(), Code::InvalidArgument);
    let long = ReadRequest {
        snapshot: Some(at),
        ino: A,
        range: Some((0..u64::MAX).into()),
        ..Default::default()
    };
    assert_eq!(client.0.read(long).await.unwrap_err().code(), Code::InvalidArgument);
}

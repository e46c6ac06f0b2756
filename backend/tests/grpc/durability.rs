//! Commit ids, restarts and shutdown.

use faasfs_proto::wire::CommitPart;
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use tokio_stream::wrappers::ReceiverStream;

use crate::harness::*;
use crate::mutations::*;

#[tokio::test]
async fn an_id_keeps_its_fate_across_restarts() {
    let mut server = Server::start().await;
    let mut client = server.client().await;
    let at = client.change(file(ROOT, "a", A)).await;
    let (committed, barred) = (new_id(), new_id());
    let part = |id: &bytes::Bytes| CommitPart {
        reads: vec![read_bytes(A, 0..9)],
        ..only_part(&at, id.clone(), vec![append(A, b"x")])
    };
    assert_eq!(client.resolve(&at, barred.clone()).await, None);
    assert_eq!(client.send(part(&committed)).await.unwrap(), Outcome::Committed(2));
    for _ in 0..2 {
        assert_eq!(client.send(part(&committed)).await.unwrap(), Outcome::Committed(2));
        let late = client.send(part(&barred)).await.unwrap();
        assert!(matches!(late, Outcome::Conflict(conflict) if conflict.kind() == Kind::Barred));
        assert_eq!(client.resolve(&at, committed.clone()).await, Some(2));
        assert_eq!(client.resolve(&at, barred.clone()).await, None);
        server = server.restart().await;
        client = server.tcp_client().await;
    }
    let now = client.begin().await;
    assert_eq!((now.history, now.version), (at.history, 2));
    assert_eq!(client.content(&now, A).await, b"x");
}

#[tokio::test]
async fn recovery_keeps_committed_packs_and_removes_the_rest() {
    let server = Server::start().await;
    let data = noise(1, 1 << 20);
    let mutations = [file(ROOT, "a", A), vec![write(A, 0, &data)]].concat();
    let at = server.client().await.change(mutations).await;
    eventually("the pack is kept", || server.files("packs").len() == 1).await;
    let pack = server.files("packs").remove(0);
    let dir = server.stop().await;

    // What a crash leaves just after one commit, and in the middle of another.
    let staged = dir.path().join("data/staged");
    std::fs::rename(&pack, staged.join(pack.file_name().unwrap())).unwrap();
    std::fs::write(staged.join("0".repeat(32)), "never committed").unwrap();

    let server = Server::open(dir).await;
    assert_eq!((server.files("staged"), server.files("packs")), (vec![], vec![pack]));
    assert!(server.client().await.content(&at, A).await == data);
}

#[tokio::test]
async fn shutdown_finishes_a_commit_in_flight() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.change(file(ROOT, "a", A)).await;
    let (parts, stream) = tokio::sync::mpsc::channel(9);
    let commit = tokio::spawn(async move { client.stream(ReceiverStream::new(stream)).await });
    let mutations = vec![append(A, &noise(1, 3 << 20))];
    parts.send(first_part(&at, new_id(), mutations.clone())).await.unwrap();
    parts.send(CommitPart { mutations, ..CommitPart::default() }).await.unwrap();
    eventually("the commit has begun", || !server.files("staged").is_empty()).await;

    let address = server.tcp;
    let stopping = tokio::spawn(server.stop());
    eventually("shutdown has begun", || std::net::TcpStream::connect(address).is_err()).await;
    parts.send(CommitPart { last: true, ..CommitPart::default() }).await.unwrap();
    assert_eq!(commit.await.unwrap().unwrap(), Outcome::Committed(2));
    stopping.await.unwrap();
}

#[tokio::test]
async fn connections_are_counted_and_a_silent_one_cannot_hold_the_store() {
    let server = Server::start().await;
    let count = server.backend.connections();
    let clients = (server.client().await, server.tcp_client().await);
    let _silent = tokio::net::TcpStream::connect(server.tcp).await.unwrap();
    eventually("three are open", || *count.borrow() == 3).await;
    drop(clients);
    eventually("one is open", || *count.borrow() == 1).await;
    server.restart().await;
    assert_eq!(*count.borrow(), 0);
}

#[tokio::test]
async fn a_late_copy_of_a_restore_that_changed_nothing_undoes_nothing() {
    use faasfs_proto::wire::control_client::ControlClient;
    use faasfs_proto::wire::revision::By;
    use faasfs_proto::wire::{RestoreRequest, Revision};

    let server = Server::start().await;
    let mut client = server.client().await;
    client.change(file(ROOT, "a", A)).await;
    let endpoint = tonic::transport::Endpoint::new(format!("http://{}", server.tcp)).unwrap();
    let mut control = ControlClient::new(endpoint.connect().await.unwrap());
    let from = Some(Revision { by: Some(By::Version(1)) });
    let request = RestoreRequest { volume: "default".into(), from, id: new_id(), path: "".into() };
    control.restore(request.clone()).await.unwrap();
    client.change(vec![append(A, b"new")]).await;
    control.restore(request).await.unwrap();
    let now = client.begin().await;
    assert_eq!(client.content(&now, A).await, b"new");
}

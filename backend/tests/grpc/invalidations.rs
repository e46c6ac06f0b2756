//! What `Begin` tells a cache.

use faasfs_proto::wire::{BeginReply, Binding, Invalidation, Snapshot};

use crate::harness::*;
use crate::mutations::*;

#[tokio::test]
async fn changes_are_merged_from_memory_and_from_the_log() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let setup = [file(ROOT, "a", A), file(ROOT, "b", B), vec![truncate(A, 100)]];
    let cached = client.change(setup.concat()).await;
    client.change([file(ROOT, "c", C), vec![write(A, 0, b"12")]].concat()).await;
    client.change(vec![write(A, 2, b"3"), truncate(A, 90), append(C, b"new")]).await;
    let now = client.change(vec![bind(ROOT, "c", 0), bind(ROOT, "b", C)]).await;

    let root = client.inode(&now, ROOT).await;
    let names = vec![Binding { name: "b".into(), ino: C }, Binding { name: "c".into(), ino: 0 }];
    let ranges = vec![(0..3).into(), (90..100).into()];
    let expected = [
        Invalidation { ino: ROOT, now: root.clone(), names, ranges: vec![], ..Default::default() },
        Invalidation {
            ino: A,
            now: client.inode(&now, A).await,
            names: vec![],
            ranges,
            content_changed: true,
            ..Default::default()
        },
        Invalidation { ino: B, ..Invalidation::default() },
    ];
    let reply = client.begin_from(Some(&cached)).await;
    assert_eq!((reply.changes_complete, &reply.changes[..]), (true, &expected[..]));
    assert_eq!(reply.root, root);

    let server = server.restart().await;
    let mut client = server.client().await;
    let again = client.begin_from(Some(&cached)).await;
    assert_eq!(BeginReply { lock_moment: reply.lock_moment, ..again }, reply);
    let current = client.begin_from(Some(&now)).await;
    assert_eq!((current.changes_complete, current.changes), (true, vec![]));
    let foreign = Snapshot { history: !now.history, ..now };
    assert!(!client.begin_from(Some(&foreign)).await.changes_complete);
}

#[tokio::test]
async fn too_much_change_drops_the_cache() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let empty = client.begin().await;
    let files = (A..A + 10_000).flat_map(|ino| file(ROOT, &ino.to_string(), ino));
    let full = client.change(files.collect()).await;
    for ino in A..A + 40 {
        client.change(vec![set_xattr(ino, vec![7; 127 << 10])]).await;
    }
    for cached in [empty, full] {
        let reply = client.begin_from(Some(&cached)).await;
        assert_eq!((reply.changes_complete, reply.changes), (false, vec![]));
    }
}

//! What calls cost in round trips, and what becomes of one whose connection is lost.

use std::time::Duration;

use faasfs_postgres::{Options, open_with};
use faasfs_proto::Version;
use faasfs_store::conformance::fixture::{Volume, commit, entry, group, inode, noise, put, small};
use faasfs_store::{Appended, BlobId, Fate, RowKey, Span, StoreError, StoredCommit, Table};
use faasfs_test_servers::Database;

use crate::relay::{Fault, Relay};
use crate::{assert_says, open, options};

#[test]
#[ignore = "needs PostgreSQL"]
fn a_begin_and_a_warm_commit_take_one_round_trip_each() {
    let database = Database::create().unwrap();
    let (relay, url) = Relay::to(&database);
    let (volume, other) = (open(&url), open(&database.url));
    let chunk = RowKey { table: Table::Chunks, ino: 1, item: vec![0; 8].into() };
    let read_all = |at: u64| {
        assert_eq!(volume.value(at, &chunk).unwrap(), at.to_string());
        assert_eq!(volume.value(at, &inode(2)), None);
        assert_eq!(volume.scan(at, &chunk, Some(&2_u64.to_be_bytes())).unwrap().len(), 1);
    };
    volume.commit(put(&chunk, "1"));
    read_all(1);

    let own = relay.requests_of(|| {
        volume.commit(StoredCommit { small_blobs: vec!["blob".into()], ..put(&chunk, "2") });
        read_all(2);
        volume.read(small(2, 0), 0, 4).unwrap();
    });
    other.commit(put(&chunk, "3"));
    let catching_up = relay.requests_of(|| {
        read_all(volume.head().version.0);
        assert_eq!(volume.log(2, 3).unwrap().len(), 1);
    });
    assert_eq!((own, catching_up), (2, 1));

    let keys: Vec<_> = (10..500).map(inode).collect();
    let rows = keys.iter().map(|key| (key.clone(), Some("row".into())));
    other.commit(StoredCommit { small_blobs: vec!["blob".into(); 100], ..commit(rows) });
    other.commit(put(&keys[0], "newer"));
    volume.head();
    volume.store.forget_cached();
    let expected = relay.requests_of(|| {
        let spans = Vec::from_iter((0..100).map(|n| Span { blob: small(4, n), offset: 0, len: 4 }));
        volume.store.expect_rows(volume.id, Version(4), &keys);
        volume.store.expect_blobs(volume.id, &spans);
        assert!(keys.iter().all(|key| volume.value(4, key).unwrap() == "row"));
        assert!(spans.iter().all(|span| volume.read(span.blob, 0, 4).unwrap() == "blob"));
    });
    assert_eq!(expected, 2);
    assert_eq!(relay.requests_of(|| volume.store.tidy().unwrap()), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_read_is_sent_again_but_an_append_in_doubt_is_not() {
    let database = Database::create().unwrap();
    let (relay, url) = Relay::to(&database);
    let volume = open(&url);
    relay.spoil(&[Fault::LoseReply; 3]);
    let (head, pack) = (volume.head(), volume.stage(b"pack"));
    assert_eq!(relay.faults_left(), 0);

    let commit = StoredCommit { packs: vec![pack], ..put(&inode(1), "in doubt") };
    let id = commit.id;
    assert_eq!(volume.value(0, &inode(1)), None);
    relay.spoil(&[Fault::LoseReply]);
    let result = volume.try_append(&head, group(commit), 0);
    assert!(matches!(result, Err(StoreError::Unreachable(_))), "{result:?}");

    volume.store.release_pack(pack).unwrap();
    volume.store.tidy().unwrap();
    assert_eq!(volume.store.fate(volume.id, id).unwrap(), Some(Fate::Committed(Version(1))));
    assert_eq!(volume.value(volume.head().version.0, &inode(1)).unwrap(), "in doubt");
    assert_eq!(volume.read(BlobId::Pack(pack), 0, 4).unwrap(), "pack");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_idle_connection_that_was_closed_puts_no_append_in_doubt() {
    let database = Database::create().unwrap();
    let volume = open(&database.url);
    let head = volume.head();
    let others =
        "from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()";
    database.psql(&format!("select pg_terminate_backend(pid) {others}")).unwrap();
    while database.psql(&format!("select count(*) {others}")).unwrap() != "0" {}
    let appended = volume.try_append(&head, group(put(&inode(1), "row")), 0);
    assert_eq!(appended.unwrap(), Appended::Durable);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn only_a_dead_backends_packs_are_orphans_and_no_commit_can_name_them() {
    let database = Database::create().unwrap();
    let [alive, frozen] = [Duration::from_secs(16), Duration::ZERO].map(|orphan_after| {
        Volume::open(
            open_with(&database.url, None, Options { orphan_after, ..options() }).unwrap(),
            "v",
        )
    });
    let [renewed, orphan] = [&alive, &frozen].map(|volume| volume.stage(b"pack"));
    database.psql("update faasfs.packs set due = now()").unwrap();
    alive.store.tidy().unwrap();

    let naming = |pack| group(StoredCommit { packs: vec![pack], ..put(&inode(1), "row") });
    assert_says(frozen.try_append(&frozen.head(), naming(orphan), 0), "has been removed or lost");
    assert_eq!(alive.append(naming(renewed)), Version(1));
    assert_eq!(database.psql("select count(*) from faasfs.frames").unwrap(), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn staging_a_pack_renews_those_before_it() {
    let database = Database::create().unwrap();
    let (stager, other) = (open(&database.url), open(&database.url));
    let first = stager.stage(b"first");
    database.psql("update faasfs.packs set due = now()").unwrap();
    let packs = vec![first, stager.stage(b"second")];
    other.store.tidy().unwrap();
    assert_eq!(stager.commit(StoredCommit { packs, ..put(&inode(1), "row") }), Version(1));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_huge_group_is_stored_or_refused_and_a_deleted_volume_leaves_nothing() {
    let rows = std::env::var("FAASFS_TEST_ROWS").map_or(20_000, |rows| rows.parse().unwrap());
    let database = Database::create().unwrap();
    let volume = open(&database.url);
    let page = noise(1, 1 << 20);
    let too_large = group(StoredCommit { log_pages: vec![page; 513], ..commit([]) });
    assert_says(volume.try_append(&volume.head(), too_large, 0), "the limit is 512 MiB");

    let many = commit((0..rows).map(|n| (entry(1, format!("{n}")), Some(noise(n, 80)))));
    let (packs, small_blobs) = (vec![volume.stage(b"pack")], vec!["blob".into()]);
    volume.commit(StoredCommit { packs, small_blobs, ..many });
    assert_eq!(volume.scan(1, &entry(1, "0"), None).unwrap().len() as u64, rows);

    volume.store.delete_volume(&volume.store.find_volume("v").unwrap().unwrap()).unwrap();
    (0..=rows / 100_000).for_each(|_| volume.store.tidy().unwrap());
    let tables = ["volumes", "rows", "log", "fates", "blobs", "packs", "frames"];
    let counts = tables.map(|table| format!("(select count(*) from faasfs.{table})"));
    assert_eq!(database.psql(&format!("select {}", counts.join(" + "))).unwrap(), "0");
}

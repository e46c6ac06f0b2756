//! A primary and its standby.

use faasfs_postgres::open_with;
use faasfs_proto::Version;
use faasfs_store::conformance::fixture::{Volume, group, inode, put, small};
use faasfs_store::{Fate, Group, StoreError, StoredCommit};
use faasfs_test_servers::{free_port, wait_until};

use crate::{assert_says, assert_superseded, impatient, open, own_server, try_open};

fn write(volume: &Volume, value: &'static str) -> Version {
    volume.commit(StoredCommit { small_blobs: vec![value.into()], ..put(&inode(1), value) })
}

fn refind(volume: &Volume) -> (Volume, Vec<(u64, Version)>) {
    let record = volume.store.find_volume("v").unwrap().unwrap();
    (Volume { store: volume.store.clone(), id: record.id }, record.ancestors)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_waits_for_the_standby_and_survives_its_promotion() {
    let mut primary = own_server();
    primary.set("synchronous_commit", "off").unwrap();
    let mut standby = primary.synchronous_standby(free_port().unwrap()).unwrap();
    assert_says(try_open(&standby.url()), "it is a standby");
    let url = primary.url_through(&[standby.port, primary.port]) + "?connect_timeout=1";
    let volume = open(&url);
    let hasty = Volume::open(open_with(&primary.url(), None, impatient()).unwrap(), "v");

    standby.freeze();
    let result = hasty.try_append(&hasty.head(), group(put(&inode(1), "waits")), 0);
    assert!(matches!(result, Err(StoreError::Unreachable(_))), "{result:?}");
    assert_eq!(volume.head().version, Version(0), "nobody sees what could still be lost");
    standby.thaw();
    wait_until("the commit is done", || volume.head().version == Version(1)).unwrap();

    let commit = put(&inode(1), "acknowledged");
    let id = commit.id;
    volume.commit(commit);
    // Worse than a crash: the primary's connections stay open, and later it comes back.
    primary.freeze();
    standby.promote().unwrap();
    assert_superseded(volume.store.head(volume.id));
    let (promoted, ancestors) = refind(&volume);
    assert_eq!(ancestors, [(volume.id.history, Version(2))]);
    assert_eq!(promoted.value(promoted.head().version.0, &inode(1)).unwrap(), "acknowledged");
    assert_eq!(promoted.store.fate(promoted.id, id).unwrap(), Some(Fate::Committed(Version(2))));
    write(&promoted, "after");

    primary.thaw();
    standby.crash();
    let (second, _) = std::thread::scope(|scope| {
        let refound = scope.spawn(|| refind(&volume));
        standby.restart().unwrap();
        refound.join().unwrap()
    });
    assert_eq!(refind(&volume).1, [(promoted.id.history, Version(3)), ancestors[0]]);
    assert_eq!(second.value(second.head().version.0, &inode(1)).unwrap(), "after");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn commits_that_a_failover_loses_are_never_mixed_with_their_replacements() {
    let (mut primary, port) = (own_server(), free_port().unwrap());
    let url = primary.url_through(&[primary.port, port]);
    let [first, second] = [(); 2].map(|()| open(&url));
    write(&first, "common");
    let mut standby = primary.standby(port).unwrap();
    standby.crash();
    write(&first, "lost");
    let lost_head = second.head();
    assert_eq!(second.value(2, &inode(1)).unwrap(), "lost");
    assert_eq!(second.read(small(2, 0), 0, 4).unwrap(), "lost");
    primary.crash();

    // The call waits for the promotion.
    std::thread::scope(|scope| {
        scope.spawn(|| assert_superseded(first.store.head(first.id)));
        standby.restart().unwrap();
        standby.promote().unwrap();
    });
    let listed = first.store.volumes().unwrap().remove(0);
    assert_eq!(listed.ancestors, [(first.id.history, Version(1))]);
    assert_eq!(write(&refind(&first).0, "made"), lost_head.version);

    // The second backend's idea of the head now matches in all but its history.
    assert_superseded(second.row(2, &inode(2)));
    assert_superseded(second.try_append(&lost_head, Group::default(), 0));
    let (second, _) = refind(&second);
    assert_eq!((second.id, second.head()), (listed.id, lost_head));
    assert_eq!(second.value(2, &inode(1)).unwrap(), "made");
    assert_eq!(second.read(small(2, 0), 0, 4).unwrap(), "made");
    assert_eq!(second.value(1, &inode(1)).unwrap(), "common");

    let hasty = open_with(&url, None, impatient()).unwrap();
    standby.crash();
    assert_says(hasty.head(second.id), "cannot reach the store: PostgreSQL: 127.0.0.1:");
}

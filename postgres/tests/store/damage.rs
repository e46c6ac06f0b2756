//! Stored values are changed behind the store's back.

use faasfs_store::conformance::fixture::{Volume, entry, group, inode, noise, put, small};
use faasfs_store::{BlobId, Facts, Group, StoreError, StoreResult, StoredCommit};
use faasfs_test_servers::Database;

use crate::open;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_changed_or_misplaced_value_is_damage_and_its_neighbours_are_not() {
    let database = Database::create().unwrap();
    let volume = open(&database.url);
    let Volume { store, id } = &volume;
    let pack = volume.stage(&noise(1, 200_000));
    let mut commit = StoredCommit {
        small_blobs: vec!["zero".into(), "one".into()],
        packs: vec![pack],
        log_pages: vec!["zero".into(), "one".into()],
        ..put(&entry(1, "a"), "first")
    };
    commit.rows.insert(entry(1, "b"), Some("other".into()));
    let commit_id = commit.id;
    volume.append(Group { facts: Facts::from([(b"k".into(), Some("v".into()))]), ..group(commit) });
    volume.commit(put(&inode(1), "second"));

    let check = |table: &str, change: &str, read: &dyn Fn() -> StoreResult<()>| {
        store.forget_cached();
        read().unwrap();
        database.psql(&format!("create table saved as table faasfs.{table}; {change}")).unwrap();
        store.forget_cached();
        let result = read();
        assert!(matches!(result, Err(StoreError::Damaged(_))), "{change}: {result:?}");
        let restore = format!("delete from faasfs.{table}; insert into faasfs.{table} table saved");
        database.psql(&format!("{restore}; drop table saved")).unwrap();
    };
    let set = |table: &str, change: &str, read: &dyn Fn() -> StoreResult<()>| {
        check(table, &format!("update faasfs.{table} set {change}"), read);
    };
    let flip = "value = set_byte(value, 0, get_byte(value, 0) # 1)";
    let row = || {
        store.expect_rows(*id, faasfs_proto::Version(2), &[entry(1, "a"), entry(1, "b")]);
        assert_eq!(volume.value(2, &entry(1, "b")).unwrap(), "other");
        volume.row(2, &entry(1, "a")).map(drop)
    };
    let of_a = "where get_byte(key, length(key) - 1) = ascii('a')";
    set("rows", &format!("{flip} {of_a}"), &row);
    set("rows", &format!("version = 2 {of_a}"), &row);
    set("rows", "value = ''", &|| volume.scan(2, &entry(1, "a"), None).map(drop));
    set("rows", "key = key || 'x'", &|| volume.versions().map(drop));
    set("log", flip, &|| volume.log(0, 2).map(drop));
    check("log", "delete from faasfs.log where page = 0", &|| volume.log(0, 1).map(drop));
    set("fates", "version = null", &|| store.fate(*id, commit_id).map(drop));
    set("facts", flip, &|| store.fact(Some(*id), b"k").map(drop));
    set("volumes", "version = 1", &|| store.head(*id).map(drop));
    set("volumes", "kept = '{1}'", &|| store.head(*id).map(drop));
    let swap = "value = (select value from saved where index = 1)";
    set("blobs", swap, &|| volume.read(small(1, 0), 0, 3).map(drop));
    let frame = || {
        assert_eq!(volume.read(BlobId::Pack(pack), 0, 9).unwrap(), noise(1, 9));
        volume.read(BlobId::Pack(pack), 65_000, 1000).map(drop)
    };
    set("frames", "value = (select value from saved where number = 2) where number = 1", &frame);
    check("frames", "delete from faasfs.frames where number = 1", &frame);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn damage_in_what_comes_with_a_head_leaves_nothing_stale_in_the_cache() {
    let database = Database::create().unwrap();
    let [writer, reader] = [(); 2].map(|()| open(&database.url));
    reader.commit(put(&inode(1), "old"));
    writer.commit(put(&inode(1), "new"));
    database.psql("update faasfs.rows set value = 'x' || value where version = 2").unwrap();
    assert_eq!(reader.head().version.0, 2);
    assert!(matches!(reader.row(2, &inode(1)), Err(StoreError::Damaged(_))));
}

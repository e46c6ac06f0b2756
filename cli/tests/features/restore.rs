//! `faasfs restore`.

use crate::site::{INVENTORY, Site, Store, squeezed};

on_both_stores!(
    the_whole_tree_comes_back_as_a_new_commit,
    one_path_comes_back_and_the_rest_stays,
    open_files_follow_and_a_real_lock_is_a_conflict,
    a_real_lock_on_what_would_be_replaced_or_removed_is_a_conflict,
);

const TREE: &str = "mkdir -p a/b/c empty; head -c 1200K /dev/urandom > a/big; echo 1 > a/b/one; ln a/b/one link
    ln -s a/big symlink; mkfifo fifo; truncate -s 1G sparse; echo end >> sparse; truncate -s 9M sparse
    echo mid >> sparse; echo 2 > a/b/c/two; echo 3 > kept; echo 4 > longer; chmod 700 a/b";

fn the_whole_tree_comes_back_as_a_new_commit(store: Store) {
    let site = Site::new(store);
    site.commits(TREE);
    let mut inventories = vec![String::new(), site.commits(INVENTORY)];
    let untouched = site.commits("stat -c '%i %z' kept");
    for script in [
        "echo x | dd of=a/big bs=1 seek=600000 conv=notrunc status=none; seq 99999 >> longer; rm link; chmod 755 a/b",
        "mv a/b/c c; mv a c/a; rmdir empty; echo file > empty; rm symlink; mkdir -p symlink/x; : > sparse",
        "rm -r c fifo; ln longer fifo",
    ] {
        site.commits(script);
        inventories.push(site.commits(INVENTORY));
    }
    for version in [1, 3, 2, 4, 1, 2, 3, 1] {
        site.does(&format!("restore {version}"));
        assert_eq!(site.commits(INVENTORY), inventories[version], "version {version}");
    }
    assert_eq!((site.version(), site.commits("stat -c '%i %z' kept")), (12, untouched));
    assert_eq!(site.json("log -n 1")[0]["command"], "faasfs restore 1 /");
    site.does("restore 12");
    assert_eq!(site.version(), 12);
    site.assert_sound();
    site.does("restore 0");
    assert_eq!(
        (site.listing(), &site.json("volume list")[0]["inodes"]),
        (String::new(), &1.into())
    );
}

fn one_path_comes_back_and_the_rest_stays(store: Store) {
    let site = Site::new(store);
    site.commits(TREE);
    site.does("snapshot create good");
    site.commits(
        "mv a/b/c/two moved; echo changed >> moved; rm -r a; echo changed > kept; touch new",
    );
    site.does("restore good a/b/c/");
    assert_eq!(
        squeezed(&site.does("diff 2")),
        ["created /a/", "created /a/b/", "created /a/b/c/", "created /a/b/c/two"]
    );
    assert_eq!(
        site.commits("cat a/b/c/two moved kept; stat -c %a a/b"),
        "2\n2\nchanged\nchanged\n700\n"
    );
    site.refuses("restore good new", 125, "did not exist in version 1");
    site.refuses("restore good symlink/x", 125, "symlink");
    site.assert_sound();
}

fn open_files_follow_and_a_real_lock_is_a_conflict(store: Store) {
    let site = Site::new(store);
    site.commits("printf old > f");
    let mut warm = site.puppet();
    warm.does("open %f f w; pwrite %f 0 newer; pread %f 0 9 => newer; flock %f exclusive");
    site.refuses("restore 1", 75, "held a lock on \"/f\"");
    warm.does("flock %f unlock; begin; pread %f 0 9; put g x");
    site.does("restore 1");
    warm.conflicts("/f").does("pread %f 0 9 => old");
}

fn a_real_lock_on_what_would_be_replaced_or_removed_is_a_conflict(store: Store) {
    let site = Site::new(store);
    site.commits("echo old > f");
    site.commits("echo new > n; mv n f; mkdir -p d/e; touch d/e/g");
    let mut warm = site.puppet();
    for path in ["f", "d/e/g"] {
        warm.does(&format!("open %f {path} w; flock %f exclusive"));
        site.refuses("restore 1", 75, &format!("held a lock on \"/{path}\""));
        warm.does("flock %f unlock; close %f");
    }
    site.does("restore 1");
    assert_eq!(site.commits("cat f"), "old\n");
}

#[test]
fn a_snapshot_with_a_signed_number_for_a_name_is_no_version() {
    let site = Site::new(Store::Embedded);
    site.commits("echo 1 > f");
    site.commits("echo 2 > f");
    site.does("snapshot create +1");
    site.does("restore +1");
    assert_eq!(site.commits("cat f"), "2\n");
}

/// The connection has a schema under cookie 2, and after the restore another gets that cookie.
#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn a_sqlite_connection_goes_stale_only_when_its_schema_goes_back() {
    let site = Site::new(Store::Embedded);
    site.commits("sqlite3 db 'create table a(v); insert into a values(1)'");
    site.commits("sqlite3 db 'update a set v = 2'");
    let mut warm = site.puppet();
    warm.does("connect %c db; begin; sql %c select v from a => 2; commit");
    site.does("restore 1");
    warm.does("begin; sql %c select v from a => 1; sql %c create table mine(v); commit");
    site.does("restore 1");
    site.commits("sqlite3 db 'create table theirs(v)'");
    assert!(warm.does("begin").ask("sql %c insert into mine values(1)").contains('!'));
    warm.does("abort; disconnect %c; connect %c db; sql %c select count(*) from theirs => 0");
}

#[test]
fn a_lost_name_is_linked_to_the_file_that_kept_another() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir d; echo old > d/a; ln d/a d/z; ln d/a outside");
    let ino = site.commits("rm d/a; echo new > d/z; stat -c '%i 3' d/z");
    site.does("restore 1 d");
    assert_eq!(site.commits("stat -c '%i %h' d/a d/z outside | uniq"), ino);
    assert_eq!(site.commits("cat d/a"), "old\n");
    site.assert_sound();
}

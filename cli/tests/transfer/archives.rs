//! An archive that is cut short or damaged commits nothing.

use std::fs;

use tar::EntryType::{self, Regular, XHeader};

use crate::sandbox::{Drive, Sandbox};
use crate::trees::{archive, records};

#[track_caller]
fn refused(sandbox: &Sandbox, bytes: &[u8], cause: &str) {
    fs::write(sandbox.work.join("bad.tar"), bytes).unwrap();
    sandbox.faasfs(&["import", "bad.tar", "new"]).fails(125, cause);
}

fn exported(sandbox: &Sandbox) -> Vec<u8> {
    let script = "cd $M; seq 200 > a; ln a b; truncate -s 1M c; echo end >> c";
    sandbox.run_with(&["--volume", "source"], script).succeeds();
    sandbox.faasfs(&["export", "--volume", "source", "good.tar"]).succeeds();
    fs::read(sandbox.work.join("good.tar")).unwrap()
}

#[test]
fn a_cut_at_any_block_is_noticed() {
    let sandbox = Sandbox::new();
    let good = exported(&sandbox);
    for length in (512..good.len()).step_by(512).chain([700, good.len() - 1]) {
        refused(&sandbox, &good[..length], "cut short");
    }
    refused(&sandbox, b"", "it is empty");
    sandbox.shell("head -c -1024 good.tar | faasfs import -").fails(125, "cut short");
    assert_eq!(sandbox.listing(), "");
}

#[test]
fn damaged_and_wiped_headers_are_noticed() {
    let sandbox = Sandbox::new();
    let good = exported(&sandbox);
    let headers =
        (512..good.len()).step_by(512).filter(|at| good[at + 257..].starts_with(b"ustar"));
    let headers: Vec<usize> = headers.collect();
    assert_eq!(headers.len(), 8);
    for at in headers {
        let mut bad = good.clone();
        bad[at + at % 499] ^= 1;
        refused(&sandbox, &bad, "is damaged");
        bad[at..at + 512].fill(0);
        refused(&sandbox, &bad, "is damaged");
    }
    refused(&sandbox, &good.repeat(2), "several archives");
    refused(&sandbox, b"some text\n", "bad.tar: it is not a tar archive");
    refused(&sandbox, &b"some text\n".repeat(200), "not a tar archive");
    assert_eq!(sandbox.listing(), "");
}

#[test]
fn nonsense_in_extended_headers_is_named() {
    let sandbox = Sandbox::new();
    let map = |map| records(&[("GNU.sparse.size", "10"), ("GNU.sparse.map", map)]);
    for (extension, cause) in [
        ("99 path=short\n".into(), "extended header"),
        ("0 a=\n".into(), "extended header"),
        (records(&[("size", "18446744073709551615")]), "cut short"),
        (records(&[("size", "-1")]), "its size is damaged"),
        (records(&[("mtime", "soon")]), "its mtime is damaged"),
        (records(&[("uid", "4294967296")]), "its uid is out of range"),
        (records(&[("path", "a\0b")]), "zero byte"),
        (records(&[("path", &"n".repeat(256))]), "too long"),
        (records(&[("SCHILY.xattr.user.big", &"x".repeat(70_000))]), "user.big of 70000 bytes"),
        (map("8,4"), "map of holes"),
        (map("4,2,0,2"), "map of holes"),
        (map("0,3"), "map of holes"),
        (map("18446744073709551615,4"), "map of holes"),
    ] {
        let entries = [(Regular, "first", ""), (XHeader, "x", &extension), (Regular, "f", "data")];
        refused(&sandbox, &archive(&entries), cause);
    }
    refused(&sandbox, &archive(&[(EntryType::new(b'M'), "f", "rest")]), "type M");
    refused(&sandbox, &archive(&[(EntryType::Symlink, "l", "")]), "l: it is a symlink to nothing");
    assert_eq!(sandbox.listing(), "");
}

#[test]
#[ignore = "needs gzip"]
fn a_compressed_archive_counts_only_if_its_checksum_is_right() {
    let sandbox = Sandbox::new();
    exported(&sandbox);
    sandbox.shell("gzip good.tar").succeeds();
    let mut bytes = fs::read(sandbox.work.join("good.tar.gz")).unwrap();
    let checksum = bytes.len() - 8;
    bytes[checksum] ^= 1;
    refused(&sandbox, &bytes, "gzip found it damaged");
    assert_eq!(sandbox.listing(), "");
    sandbox.faasfs(&["import", "good.tar.gz"]).succeeds();
    assert_eq!(sandbox.listing(), "a\nb\nc\n");
}

#[test]
fn what_the_volume_cannot_hold_gets_one_warning() {
    let sandbox = Sandbox::new();
    let acl = records(&[("SCHILY.xattr.system.posix_acl_access", "x")]);
    let entries =
        [(XHeader, "x", &*acl), (Regular, "a\x1b", ""), (XHeader, "x", &acl), (Regular, "b", "")];
    fs::write(sandbox.work.join("a.tar"), archive(&entries)).unwrap();
    sandbox.faasfs(&["import", "a.tar"]).fails(0, "a\\u{1b} and 1 more");
}

#[test]
fn an_incremental_archive_deletes_nothing_and_says_so() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir $M/d; touch $M/d/old").succeeds();
    fs::write(sandbox.work.join("a.tar"), archive(&[(EntryType::new(b'D'), "d", "")])).unwrap();
    sandbox.faasfs(&["import", "a.tar"]).fails(0, "incremental, but nothing was deleted from: d");
    assert_eq!(sandbox.run("ls $M/d").succeeds(), "old\n");
}

#[test]
fn a_folder_that_exists_keeps_its_owner() {
    let sandbox = Sandbox::unprivileged();
    let theirs = records(&[("uid", "4321")]);
    let entries = [(XHeader, "x", &*theirs), (EntryType::Directory, "./", "")];
    fs::write(sandbox.work.join("a.tar"), archive(&entries)).unwrap();
    sandbox.shell("faasfs import a.tar; faasfs import a.tar new").succeeds();
    assert_eq!(sandbox.run("test -O $M; stat -c %u $M/new").succeeds(), "4321\n");
}

//! Stores that must be refused, and unfinished ones that must not.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use faasfs_backend::{Backend, OpenError};

use crate::harness::*;
use crate::mutations::*;

fn refusal(dir: &Path) -> OpenError {
    let error = Backend::open(dir).err().unwrap_or_else(|| panic!("{dir:?} opened"));
    assert!(error.to_string().contains(dir.to_str().unwrap()), "{error}");
    error
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("FORMAT"), "faasfs store 2\n").unwrap();
    assert!(matches!(refusal(dir.path()), OpenError::NewerFormat { found: 2, .. }));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    assert_eq!(fs::read(dir.path().join("FORMAT")).unwrap(), b"faasfs store 2\n");
}

#[test]
fn a_store_has_one_backend_at_a_time() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("new/store/");
    let first = Backend::open(&path).unwrap();
    assert!(matches!(refusal(&path), OpenError::InUse { .. }));
    drop(first);
    Backend::open(&path).unwrap();
}

#[test]
fn a_path_that_cannot_hold_a_store_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(refusal(&file.path().join("store")).to_string().contains("Not a directory"));
}

#[tokio::test]
async fn an_interrupted_creation_starts_again() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir_all(dir.path().join("data/index")).unwrap();
    fs::write(dir.path().join("data/FORMAT.new"), "").unwrap();
    fs::write(dir.path().join("data/index/version"), "torn").unwrap();
    let server = Server::open(dir).await;
    assert_eq!(server.client().await.change(file(ROOT, "a", A)).await.version, 1);
}

async fn used_store() -> tempfile::TempDir {
    let server = Server::start().await;
    server.client().await.change(file(ROOT, "a", A)).await;
    server.stop().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_with_a_part_missing_never_opens() {
    for part in [
        "FORMAT",
        "data",
        "data/watermark",
        "data/packs",
        "data/index",
        "data/index/version",
        "data/index/0.jnl",
        "data/index/keyspaces",
        "data/index/keyspaces/1",
        "data/index/keyspaces/2/current",
    ] {
        let dir = used_store().await;
        fs::rename(dir.path().join(part), dir.path().join("lost")).unwrap();
        for _ in 0..2 {
            let error = refusal(dir.path());
            assert!(matches!(error, OpenError::Damaged { .. }), "{part}: {error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_journal_that_lost_commits_never_opens() {
    let dir = used_store().await;
    let path = dir.path().join("data/index/0.jnl");
    let end = fs::read(&path).unwrap().iter().rposition(|&byte| byte != 0).unwrap();
    let journal = fs::File::options().write(true).open(path).unwrap();
    journal.write_all_at(&[0; 64], end as u64 - 63).unwrap();
    assert!(refusal(dir.path()).to_string().contains("1 of the 2 writes"));
}

//! Stores that must be refused, and unfinished ones that must not.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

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

/// Every file under `dir`, with its content.
fn contents(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths = Vec::from_iter(fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    let of = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => vec![(path.clone(), fs::read(path).unwrap())],
    };
    paths.into_iter().flat_map(of).collect()
}

/// A store of three commits, its journal, and where each of the journal's four batches ends.
async fn journalled_store() -> (tempfile::TempDir, Vec<u8>, Vec<usize>) {
    let server = Server::open(used_store().await).await;
    for _ in 0..2 {
        server.client().await.change(vec![append(A, b"x")]).await;
    }
    let dir = server.stop().await;
    // Waits until the store has closed.
    drop(Backend::open(dir.path()).unwrap());
    let journal = fs::read(dir.path().join("data/index/0.jnl")).unwrap();
    let ends =
        Vec::from_iter((0..=journal.len()).filter(|&at| journal[..at].ends_with(b"FJL\x03")));
    assert_eq!(ends.len(), 4);
    (dir, journal, ends)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_journal_is_refused_untouched() {
    let (dir, journal, ends) = journalled_store().await;
    let write = |number, bytes: &[u8]| {
        fs::write(dir.path().join(format!("data/index/{number}.jnl")), bytes).unwrap()
    };
    let refused_untouched = || {
        let before = contents(dir.path());
        assert!(matches!(refusal(dir.path()), OpenError::Damaged { .. }));
        assert!(contents(dir.path()) == before);
    };
    for at in [ends[0], ends[1] - 1, ends[1] + 40, ends[3] - 1] {
        let mut damaged = journal.clone();
        damaged[at] ^= 0x55;
        write(0, &damaged);
        refused_untouched();
    }
    // The newest batch is there, so the watermark alone would notice neither of these.
    write(1, &journal[ends[2]..]);
    for end in [ends[1], ends[2] - 1] {
        write(0, &journal[..end]);
        refused_untouched();
    }
    write(0, &journal[..ends[2]]);
    assert_eq!(Server::open(dir).await.client().await.begin().await.version, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_cut_from_a_journal_is_kept() {
    let (dir, mut journal, ends) = journalled_store().await;
    let path = dir.path().join("data/index/0.jnl");
    let torn = &journal[ends[2]..ends[3] - 1];
    fs::write(&path, [&journal, torn].concat()).unwrap();
    let server = Server::open(dir).await;
    assert_eq!(server.client().await.begin().await.version, 3);
    let kept = server.files("cut").remove(0);
    assert_eq!(fs::read(&kept).unwrap(), torn);
    fs::remove_file(kept).unwrap();
    let dir = server.stop().await;
    drop(Backend::open(dir.path()).unwrap());

    // With no batch intact, only opening shows whether this was a torn write.
    journal[0] = 0;
    fs::write(&path, &journal).unwrap();
    assert!(matches!(refusal(dir.path()), OpenError::Damaged { .. }));
    assert_eq!(contents(&dir.path().join("data/cut"))[0].1, journal);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_torn_write_of_another_stores_journal_is_cut_like_any_other() {
    let (_other, foreign, _) = journalled_store().await;
    for lost_bytes in [1, 100, 600] {
        let server = Server::open(used_store().await).await;
        let [watermark, journal] =
            ["data/watermark", "data/index/0.jnl"].map(|it| server.dir.path().join(it));
        let before = fs::read(&watermark).unwrap();
        server.client().await.change(vec![append(A, &[&foreign[..], &[1; 600]].concat())]).await;
        let dir = server.stop().await;
        drop(Backend::open(dir.path()).unwrap());
        let bytes = fs::read(&journal).unwrap();
        let end = bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1;
        fs::write(&journal, &bytes[..end - lost_bytes]).unwrap();
        fs::write(&watermark, before).unwrap();
        assert_eq!(Server::open(dir).await.client().await.begin().await.version, 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clean_close_leaves_nothing_to_replay() {
    let mut server = Server::open(used_store().await).await;
    let mut expected = Vec::new();
    for round in 0..3 {
        let mut client = server.client().await;
        for seed in 0..8 {
            let data = noise(round * 8 + seed, 200_000);
            client.change(vec![append(A, &data)]).await;
            expected.extend(data);
        }
        server = server.restart().await;
        assert_eq!(fs::metadata(server.dir.path().join("data/index/0.jnl")).unwrap().len(), 0);
        // Too little to be worth saving as tables, so this is replayed on top of them.
        server.client().await.change(vec![append(A, b"x")]).await;
        expected.push(b'x');
        server = server.restart().await;
        let mut client = server.client().await;
        let now = client.begin().await;
        assert!(client.content(&now, A).await == expected);
    }
}

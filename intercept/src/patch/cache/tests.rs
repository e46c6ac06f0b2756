use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use super::*;

const KEY: u64 = 7 << 32 | 5;

struct Folder(PathBuf);

impl Folder {
    fn new(name: &str) -> Self {
        Self(format!("/tmp/faasfs-test-{name}-{}", std::process::id()).into())
    }

    fn open_as(&self, user: u32) -> Option<Cache> {
        Cache::open_at(&Path::join(&[self.0.as_os_str().as_bytes()]).unwrap(), user)
    }

    fn open(&self) -> Option<Cache> {
        self.open_as(file::effective_user())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

#[test]
fn plans_come_back_only_whole_and_under_their_key() {
    let folder = Folder::new("whole");
    let cache = folder.open().unwrap();
    let mut edits = List::<Edit>::zeroed(3);
    edits[1].address = 42;
    cache.store(KEY, &edits).unwrap();
    cache.store(KEY + 1, &[]).unwrap();
    assert_eq!(bytes_of(&cache.load(KEY).unwrap()), bytes_of(&edits));
    assert!(cache.load(KEY + 1).unwrap().is_empty());
    assert!(cache.load(KEY + FILES_MAX).is_none());

    let path = folder.0.join("plans/5");
    let whole = fs::read(&path).unwrap();
    for at in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[at] ^= 1;
        for contents in [&damaged, &whole[..at]] {
            fs::write(&path, contents).unwrap();
            assert!(cache.load(KEY).is_none(), "byte {at}");
        }
    }
}

#[test]
fn colliding_plans_share_two_files() {
    let folder = Folder::new("collide");
    let cache = folder.open().unwrap();
    let keys: Vec<u64> = (0..10).map(|index| KEY + index * FILES_MAX).collect();
    for (index, &key) in keys.iter().enumerate() {
        cache.store(key, &[]).unwrap();
        assert!(cache.load(key).is_some());
        let kept = keys.iter().filter(|&&key| cache.load(key).is_some()).count();
        assert_eq!(kept, (index + 1).min(2));
    }
    assert_eq!(fs::read_dir(folder.0.join("plans")).unwrap().count(), 2);
}

#[test]
fn what_another_user_could_have_written_is_refused() {
    let folder = Folder::new("trust");
    let cache = folder.open().unwrap();
    cache.store(KEY, &[]).unwrap();
    fs::set_permissions(folder.0.join("plans/5"), Permissions::from_mode(0o620)).unwrap();
    assert!(cache.load(KEY).is_none());
    assert!(folder.open_as(file::effective_user() + 1).is_none());

    let link = Folder::new("link");
    symlink(&folder.0, &link.0).unwrap();
    assert!(link.open().is_none());

    fs::set_permissions(&folder.0, Permissions::from_mode(0o757)).unwrap();
    assert!(folder.open().is_none());
}

//! A program that the library cannot reach sees the host's own mount path. The guard notices when
//! that path changes during a run, so that such writes never pass for part of the transaction.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::status::Failure;

/// How many entries of an existing host tree are watched, nearest to the top first.
const MAX_WATCHED_ENTRIES: usize = 2000;

pub struct Guard {
    mount: PathBuf,
    /// The mount path, or its first missing ancestor.
    root: PathBuf,
    before: BTreeMap<PathBuf, Stamp>,
}

/// Any change to an inode moves its ctime; the rest helps within one tick of a coarse clock.
#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    bytes: u64,
    changed: (i64, i64),
}

impl Guard {
    pub fn new(mount: &Path) -> Guard {
        let missing = mount.ancestors().take_while(|path| !path.exists());
        let root = missing.last().unwrap_or(mount);
        Guard { mount: mount.into(), root: root.into(), before: survey(root) }
    }

    pub fn check(&self, aftermath: &str) -> Result<(), Failure> {
        let after = survey(&self.root);
        let differs = |path: &&PathBuf| self.before.get(*path) != after.get(*path);
        // The last is the most telling, since a file sorts after the folders that hold it.
        let Some(path) = after.keys().chain(self.before.keys()).filter(differs).max() else {
            return Ok(());
        };
        Err(Failure::new(format_args!(
            "{} {} on the host during the run; {aftermath}; a program that faasfs cannot \
             reach (static, Go or set-id) may have written there instead of to the mount {}",
            path.display(),
            if self.before.contains_key(path) { "changed" } else { "appeared" },
            self.mount.display()
        )))
    }
}

fn survey(root: &Path) -> BTreeMap<PathBuf, Stamp> {
    let mut stamps = BTreeMap::new();
    let mut waiting: VecDeque<(PathBuf, Metadata)> = VecDeque::new();
    waiting.extend(fs::metadata(root).map(|metadata| (root.into(), metadata)));
    while let Some((path, metadata)) = waiting.pop_front() {
        let room = MAX_WATCHED_ENTRIES - (stamps.len() + waiting.len() + 1);
        if metadata.is_dir() && room > 0 {
            let entries = fs::read_dir(&path).into_iter().flatten().flatten().take(room);
            waiting
                .extend(entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))));
        }
        let changed = (metadata.ctime(), metadata.ctime_nsec());
        stamps.insert(path, Stamp { inode: metadata.ino(), bytes: metadata.len(), changed });
    }
    stamps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_missing_ancestor_must_not_appear() {
        let folder = tempfile::tempdir().unwrap();
        let guard = Guard::new(&folder.path().join("a/b/mount"));
        fs::create_dir(folder.path().join("sibling")).unwrap();
        guard.check("").unwrap();
        fs::create_dir(folder.path().join("a")).unwrap();
        assert!(guard.check("").unwrap_err().to_string().contains("/a appeared"));
    }

    #[test]
    fn an_existing_tree_may_be_read_but_not_changed() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("a/b/file");
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, "old").unwrap();
        let guard = Guard::new(folder.path());
        fs::read(&file).unwrap();
        guard.check("").unwrap();
        fs::write(&file, "newer").unwrap();
        assert!(guard.check("").unwrap_err().to_string().contains("a/b/file changed"));
        fs::remove_file(&file).unwrap();
        assert!(guard.check("").unwrap_err().to_string().contains("a/b/file changed"));
    }

    #[test]
    fn a_large_tree_is_watched_in_part() {
        let folder = tempfile::tempdir().unwrap();
        for number in 0..MAX_WATCHED_ENTRIES + 10 {
            fs::write(folder.path().join(number.to_string()), "").unwrap();
        }
        let guard = Guard::new(folder.path());
        assert_eq!(guard.before.len(), MAX_WATCHED_ENTRIES);
        guard.check("").unwrap();
    }
}

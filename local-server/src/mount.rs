//! Where the tree appears among the host's paths.
//!
//! The mount's parents need not exist. Those that do not are served too, as read-only
//! directories that hold only the next one, so that `mkdir -p` and `realpath` can walk down.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use faasfs_ipc::limits::PATH_BYTES;
use faasfs_proto::is_valid_name;

use crate::error::Error;

#[derive(Clone, Debug)]
pub struct Mount {
    pub path: Vec<u8>,
    /// The length of the path of the top: the first ancestor that the host lacks, or the mount.
    pub top_len: usize,
    pub hides_host_files: bool,
}

impl Mount {
    pub fn survey(mount: &Path) -> Result<Mount, Error> {
        let mut path = Vec::new();
        for component in mount.components().skip(1) {
            match component {
                Component::Normal(name) if is_valid_name(name.as_bytes()) => {
                    path.push(b'/');
                    path.extend_from_slice(name.as_bytes());
                }
                _ => return Err(Error::Config(format!("the mount {mount:?} has a bad component"))),
            }
        }
        if !mount.is_absolute() || !(1..PATH_BYTES / 2).contains(&path.len()) {
            let limit = PATH_BYTES / 2;
            return Err(Error::Config(format!(
                "the mount {mount:?} must be an absolute path of under {limit} bytes, other than /"
            )));
        }
        let mount = Path::new(std::ffi::OsStr::from_bytes(&path));
        let missing =
            mount.ancestors().take_while(|ancestor| ancestor.symlink_metadata().is_err()).last();
        let top_len = missing.unwrap_or(mount).as_os_str().len();
        let hides_host_files = missing.is_none();
        Ok(Mount { path, top_len, hides_host_files })
    }

    pub fn top(&self) -> &[u8] {
        &self.path[..self.top_len]
    }

    /// The host directory that holds the top, ending in a slash.
    pub fn above_top(&self) -> &[u8] {
        let slash = self.top().iter().rposition(|byte| *byte == b'/').unwrap_or(0);
        &self.path[..=slash]
    }

    /// The names that lead from the top down to the mount.
    pub fn names_below_top(&self) -> impl Iterator<Item = &[u8]> {
        self.path[self.top_len..].split(|byte| *byte == b'/').skip(1)
    }

    /// What is left of an absolute path that plainly starts at the top.
    pub fn strip_top<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        path.strip_prefix(self.top()).filter(|rest| matches!(rest.first(), None | Some(b'/')))
    }
}

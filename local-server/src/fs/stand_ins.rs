//! Host FIFOs and sockets that do the work of those on the mount.
//!
//! As on any network file system, only the name is shared: the bytes stay within the instance.

use std::fs::Permissions;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use faasfs_proto::Ino;
use nix::errno::Errno;
use nix::sys::stat::Mode;
use tempfile::TempDir;

use crate::error::{CallResult, HostResult};

#[derive(Default)]
pub struct StandIns {
    /// The inner folder is open to processes that have dropped their privileges; the outer one
    /// keeps its random name from everybody else.
    folders: Option<(TempDir, PathBuf)>,
}

impl StandIns {
    fn path(&mut self, ino: Ino) -> CallResult<PathBuf> {
        let create = || -> std::io::Result<(TempDir, PathBuf)> {
            let outer = tempfile::Builder::new().prefix("faasfs-").tempdir()?;
            std::fs::set_permissions(&outer, Permissions::from_mode(0o711))?;
            let inner =
                tempfile::Builder::new().prefix("").rand_bytes(16).tempdir_in(&outer)?.keep();
            std::fs::set_permissions(&inner, Permissions::from_mode(0o1733))?;
            Ok((outer, inner))
        };
        let (_, inner) = match &self.folders {
            Some(folders) => folders,
            None => {
                self.folders.insert(create().when_trying_to("use the temporary folder (TMPDIR)")?)
            }
        };
        Ok(inner.join(format!("{:x}", ino.0)))
    }

    pub fn fifo(&mut self, ino: Ino) -> CallResult<Vec<u8>> {
        let path = self.path(ino)?;
        let made = match nix::unistd::mkfifo(&path, Mode::empty()) {
            Ok(()) => std::fs::set_permissions(&path, Permissions::from_mode(0o666)),
            Err(Errno::EEXIST) => Ok(()),
            Err(errno) => Err(errno.into()),
        };
        made.when_trying_to("make a FIFO in the temporary folder (TMPDIR)")?;
        Ok(path.into_os_string().into_vec())
    }

    /// The program makes the socket itself, by binding to this path.
    pub fn socket(&mut self, ino: Ino) -> CallResult<Vec<u8>> {
        Ok(self.path(ino)?.into_os_string().into_vec())
    }
}

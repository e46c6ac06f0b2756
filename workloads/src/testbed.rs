//! Where a workload runs: a folder on the local disk, and a fresh store on the same disk.
//! Deleting them at the end also ends the store's backend.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::{env, fs};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use tempfile::TempDir;

use crate::Result;

#[derive(Clone)]
pub struct Testbed {
    pub binary: PathBuf,
    pub store: PathBuf,
    pub disk: PathBuf,
    pub mount: PathBuf,
    /// How many share a PostgreSQL. Absent: there is one, on the embedded store.
    pub backends: Option<u32>,
    _scratch: Rc<TempDir>,
}

impl Testbed {
    pub fn new(faasfs: Option<&Path>, parent: &Path) -> Result<Testbed> {
        let scratch = tempfile::Builder::new()
            .prefix("faasfs-bench-")
            .tempdir_in(parent)
            .map_err(|error| format!("cannot write in {parent:?} (see --dir): {error}"))?;
        let root = scratch.path().canonicalize()?;
        if statfs(&root)?.filesystem_type() == TMPFS_MAGIC {
            crate::report::warn(&format!("{parent:?} is in memory, not on a disk"));
        }
        let disk = root.join("disk");
        fs::create_dir(&disk)?;
        let beside =
            Some(env::current_exe()?.with_file_name("faasfs")).filter(|path| path.exists());
        Ok(Testbed {
            binary: faasfs.map(Path::to_path_buf).or(beside).unwrap_or("faasfs".into()),
            store: root.join("store"),
            disk,
            mount: root.join("mount"),
            backends: None,
            _scratch: Rc::new(scratch),
        })
    }

    pub fn with_backends(self, backends: Option<u32>) -> Testbed {
        Testbed { backends, ..self }
    }

    /// A subcommand on the embedded store.
    pub fn faasfs(&self, subcommand: &str) -> Command {
        let mut command = with_default_settings(&self.binary);
        command.arg(subcommand).arg("--store").arg(&self.store);
        command
    }

    /// `program` as one transaction.
    pub fn transaction(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.faasfs("run");
        command.arg("--mount").arg(&self.mount).arg("--").arg(program);
        command
    }
}

/// The faasfs binary, whatever the caller's variables say.
pub fn with_default_settings(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"FAASFS_") {
            command.env_remove(name);
        }
    }
    command
}

/// Runs a command that must succeed, and returns its standard output.
pub fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.stderr(Stdio::inherit()).output();
    let program = command.get_program();
    match output {
        Ok(output) if output.status.success() => Ok(output.stdout),
        Ok(output) => Err(format!("{program:?} failed ({})", output.status).into()),
        Err(error) => Err(format!("cannot start {program:?}: {error}").into()),
    }
}

//! Explicit transactions, through the control files of the instance that this process is in.

use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use nix::errno::Errno;

use crate::Result;

pub fn mount() -> Result<PathBuf> {
    Ok(env::var_os("FAASFS_MOUNT").ok_or("a worker must run under faasfs")?.into())
}

pub fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(0))
}

/// Why the last call or command failed.
pub fn reason() -> Result<String> {
    Ok(fs::read_to_string(mount()?.join(".faasfs/reason"))?.trim_end().into())
}

pub struct Control(File);

impl Control {
    pub fn open() -> Result<Control> {
        Ok(Control(File::options().write(true).open(mount()?.join(".faasfs/txn"))?))
    }

    /// `begin`, `commit` or `abort`.
    pub fn send(&self, command: &str) -> io::Result<()> {
        (&self.0).write_all(command.as_bytes())
    }

    /// For a backend that is never out of reach. False is a conflict.
    pub fn expect(&self, command: &str) -> Result<bool> {
        match self.send(command) {
            Ok(()) => Ok(true),
            Err(error) if errno(&error) == Errno::ECANCELED => Ok(false),
            Err(error) => Err(format!("{command}: {error}: {}", reason()?).into()),
        }
    }
}

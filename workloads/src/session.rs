//! A worker's iterations. Under faasfs each is one transaction, tried until it commits; anywhere
//! else it simply runs.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::unistd::syncfs;

use crate::control::Control;
use crate::{Result, sqlite};

const FIRST_PAUSE_US: u64 = 200;
const MOST_DOUBLINGS: u32 = 7;

pub struct Session {
    control: Option<Control>,
    /// Attempts that lost to another instance, or found a SQLite database locked.
    pub conflicts: u64,
}

impl Session {
    pub fn open() -> Result<Session> {
        let control = env::var_os("FAASFS_MOUNT").map(|_| Control::open()).transpose()?;
        Ok(Session { control, conflicts: 0 })
    }

    pub fn is_transactional(&self) -> bool {
        self.control.is_some()
    }

    /// For a worker that is alone, to which a conflict is a failure.
    pub fn send(&self, command: &str) -> Result<()> {
        match &self.control {
            Some(control) if !control.expect(command)? => Err("a lone instance conflicted".into()),
            _ => Ok(()),
        }
    }

    pub fn transact<T>(&mut self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let mut losses = 0;
        loop {
            self.send("begin")?;
            let result = work();
            let has_lost = match (&self.control, &result) {
                (Some(control), Ok(_)) => !control.expect("commit")?,
                (Some(control), Err(_)) => !control.expect("abort")?,
                (None, Ok(_)) => false,
                (None, Err(error)) => error.downcast_ref().is_some_and(sqlite::Error::is_busy),
            };
            if !has_lost {
                return result;
            }
            let longest_us = FIRST_PAUSE_US << losses.min(MOST_DOUBLINGS);
            thread::sleep(Duration::from_micros(fastrand::u64(..longest_us)));
            losses += 1;
            self.conflicts += 1;
        }
    }

    /// The nanoseconds that one iteration takes.
    pub fn time(&mut self, work: impl FnMut() -> Result<()>) -> Result<f64> {
        let started = Instant::now();
        self.transact(work)?;
        Ok(started.elapsed().as_nanos() as f64)
    }

    /// Likewise, up to when its changes are durable: by the commit, or by one final sync.
    pub fn time_durably(
        &mut self,
        folder: &Path,
        mut work: impl FnMut() -> Result<()>,
    ) -> Result<f64> {
        let folder = File::open(folder)?;
        syncfs(&folder)?;
        self.time(|| work().and_then(|()| Ok(syncfs(&folder)?)))
    }
}

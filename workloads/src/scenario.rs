//! What the model applications share: their options, their files of records, and following a child.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::process::Group;
use crate::setup::Size;
use crate::{Result, fleet};

/// Work that makes no progress for this long has hung.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const TICK: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Scenario {
    /// Fixes the work and the faults, but not their timing
    #[arg(long, default_value_t = fastrand::u32(..).into(), hide_default_value = true)]
    pub seed: u64,
    /// How much work is done
    #[arg(long, default_value = "normal")]
    size: Size,
}

impl Scenario {
    pub fn sized<T>(&self, [quick, normal, long]: [T; 3]) -> T {
        match self.size {
            Size::Quick => quick,
            Size::Normal => normal,
            Size::Long => long,
        }
    }

    /// Adds to a failure what it takes to try again.
    pub fn blame<T>(&self, row: &str, result: Result<T>) -> Result<T> {
        result.map_err(|error| format!("{row}, with --seed {}: {error}", self.seed).into())
    }
}

/// Adds a line of JSON, so that a record which is written twice is there twice.
pub fn append(path: &Path, record: &impl Serialize) -> Result<()> {
    let line = serde_json::to_string(record)? + "\n";
    Ok(File::options().append(true).create(true).open(path)?.write_all(line.as_bytes())?)
}

/// A missing file has none.
pub fn records<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>> {
    match fs::read_to_string(path) {
        Ok(text) => text.lines().map(|line| Ok(serde_json::from_str(line)?)).collect(),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error.into()),
    }
}

/// Those of every file in a folder.
pub fn all_records<T: DeserializeOwned>(folder: &Path) -> Result<Vec<T>> {
    let mut all = Vec::new();
    for entry in fs::read_dir(folder)? {
        all.extend(records(&entry?.path())?);
    }
    Ok(all)
}

/// A child that runs until it is dropped, and the lines that it prints.
pub struct Follower {
    group: Group,
    lines: Receiver<(String, Instant)>,
}

impl Follower {
    pub fn start(command: &mut Command) -> Result<Follower> {
        let (group, output) = Group::start(command)?;
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(output).lines().map_while(std::io::Result::ok);
            lines.try_for_each(|line| sender.send((line, Instant::now())))
        });
        Ok(Follower { group, lines })
    }

    /// The next line and when it came, unless that takes more than a tick.
    pub fn poll(&mut self) -> Result<Option<(String, Instant)>> {
        fleet::check_interruption()?;
        match self.lines.recv_timeout(TICK) {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(_) => Err(format!("faasfs ended early:\n{}", self.group.log()?.trim()).into()),
        }
    }

    pub fn wait(&mut self) -> Result<(String, Instant)> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            if let Some(line) = self.poll()? {
                return Ok(line);
            }
        }
        Err(format!("faasfs printed nothing for {PATIENCE:?}:\n{}", self.group.log()?).into())
    }
}

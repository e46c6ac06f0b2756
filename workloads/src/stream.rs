//! One large file, written durably and then read by a client that has nothing cached.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::contents::{self, Contents};
use crate::report::figures::{Base, Figures, JUICEFS, Limit};
use crate::session::Session;
use crate::setup::Setup;
use crate::{Result, fleet};

const WRITE: &str = "stream: write and commit";
const READ: &str = "stream: cold read";

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub folder: PathBuf,
    pub mebibytes: u32,
    pub is_write: bool,
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let (mebibytes, rounds) = setup.sized([(8, 1), (1024, 1), (1024, 3)]);
    figures.notes.push(format!("stream: {mebibytes} MiB that do not compress, 1 MiB a call."));
    for row in [WRITE, READ] {
        figures.aim(row, Limit::AtLeast(1.0), Base::System(JUICEFS));
    }
    (0..rounds).try_for_each(|_| {
        setup.in_turn(|system| {
            for (row, is_write) in [(WRITE, true), (READ, false)] {
                if !is_write {
                    system.chill(Duration::from_millis(setup.options.delay_ms))?;
                }
                let job = Job { folder: system.folder.clone(), mebibytes, is_write };
                let nanoseconds: f64 = system.ask(row, &crate::Job::Stream(job))?;
                figures.record(row, "MiB/s", system.name, f64::from(mebibytes) * 1e9 / nanoseconds);
            }
            Ok(())
        })
    })
}

impl Job {
    pub fn run(&self) -> Result<()> {
        fleet::send(&self.time(&mut Session::open()?)?)
    }

    pub fn time(&self, session: &mut Session) -> Result<f64> {
        let (path, mut buffer) = (self.folder.join("stream"), contents::prepare());
        let contents = Contents { seed: 0, length: u64::from(self.mebibytes) << 20 };
        match self.is_write {
            true => {
                session.time_durably(&self.folder, || Ok(contents.create(&path)?.sync_all()?))
            }
            false => session.time(|| contents.check(&File::open(&path)?, &path, &mut buffer)),
        }
    }
}

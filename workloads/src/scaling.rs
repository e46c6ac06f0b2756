//! Whether cost grows with the volume. A new store is built at one size and at ten times that, and
//! a new instance then updates random blocks. Each block counts its updates, which are summed.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::contents::{self, Contents};
use crate::report::figures::{Base, FAASFS, Figures, Limit, NANOSECONDS};
use crate::report::median;
use crate::session::Session;
use crate::setup::Setup;
use crate::system::System;
use crate::{Result, fleet};

const BLOCK_BYTES: usize = 4096;
const GROWTH: u32 = 10;
const TARGET_RATIO: f64 = 1.5;
const BLOCKS_WITH_HISTORY: u32 = 16;

#[derive(Clone, Serialize, Deserialize)]
pub struct Volume {
    folder: PathBuf,
    files: u32,
    blocks_per_file: u32,
    commits: u32,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Build(Volume),
    Update(Volume, u32),
    Audit(Volume),
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let (files, blocks, commits, updates) =
        setup.sized([(10, 16, 5, 10), (1000, 4096, 500, 200), (10_000, 25_600, 10_000, 1000)]);
    figures.notes.push(format!(
        "scaling: 1 × is {files} files in one folder, a file of {} KiB, or {commits} commits to \
         one file. An update is one of {updates} transactions of a new instance, each of which \
         rewrites a random block.",
        blocks * BLOCK_BYTES as u32 / 1024
    ));
    // For each dimension: its name, what it is built of, and how many of them make 1 ×.
    let dimensions =
        [("files", "file", files), ("file size", "block", blocks), ("history", "commit", commits)];
    for (index, (dimension, piece, count)) in dimensions.into_iter().enumerate() {
        let rows = |factor| {
            [format!("writing a {piece}"), "an update".into()]
                .map(|operation| format!("scaling: {factor} × the {dimension}, {operation}"))
        };
        for (large, small) in rows(GROWTH).into_iter().zip(rows(1)) {
            figures.aim(&large, Limit::AtMost(TARGET_RATIO), Base::Row(small));
        }
        for factor in [1, GROWTH].into_iter().filter(|_| setup.systems().contains(&FAASFS)) {
            let (system, count) = (System::start(setup, FAASFS)?, count * factor);
            let (files, blocks_per_file, commits) =
                [(count, 1, 0), (1, count, 0), (1, BLOCKS_WITH_HISTORY, count)][index];
            let volume = Volume { folder: system.folder.clone(), files, blocks_per_file, commits };
            let [building, updating] = rows(factor);
            let ask = |row: &str, job| system.ask::<f64>(row, &crate::Job::Scaling(job));
            let nanoseconds = ask(&building, Job::Build(volume.clone()))?;
            figures.record(&building, NANOSECONDS, FAASFS, nanoseconds / f64::from(count));
            let nanoseconds = ask(&updating, Job::Update(volume.clone(), updates))?;
            figures.record(&updating, NANOSECONDS, FAASFS, nanoseconds);
            let (found, made) = (ask("scaling: check", Job::Audit(volume))?, commits + updates);
            if found != f64::from(made) {
                return Err(format!("{updating}: {found} of {made} updates are there").into());
            }
        }
    }
    Ok(())
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        contents::prepare();
        fleet::send(&match self {
            Job::Build(volume) => {
                let creation = session.time(|| volume.create())?;
                let history = volume.update(&mut session, volume.commits)?;
                if history.is_empty() { creation } else { history.iter().sum() }
            }
            Job::Update(volume, count) => median(volume.update(&mut session, *count)?),
            Job::Audit(volume) => session.transact(|| volume.count_updates())? as f64,
        })
    }
}

/// Its first word is the count of its updates, and the rest tells it from other blocks.
fn block(file: u32, index: u32, updates: u64) -> Vec<u8> {
    let filling = Contents { seed: file, length: 0 }.at(offset(index), BLOCK_BYTES - 8);
    [&updates.to_le_bytes(), filling].concat()
}

fn offset(index: u32) -> u64 {
    u64::from(index) * BLOCK_BYTES as u64
}

fn updates_of(handle: &File, file: u32, index: u32) -> Result<u64> {
    let mut found = [0; BLOCK_BYTES];
    handle.read_exact_at(&mut found, offset(index))?;
    let updates = u64::from_le_bytes(found[..8].try_into()?);
    if found[..] != block(file, index, updates) {
        return Err(format!("block {index} of file {file} is damaged").into());
    }
    Ok(updates)
}

impl Volume {
    fn path(&self, file: u32) -> PathBuf {
        self.folder.join(format!("files/{file}"))
    }

    fn create(&self) -> Result<()> {
        fs::create_dir(self.folder.join("files"))?;
        for file in 0..self.files {
            let mut handle = File::create_new(self.path(file))?;
            (0..self.blocks_per_file)
                .try_for_each(|index| handle.write_all(&block(file, index, 0)))?;
        }
        Ok(())
    }

    /// The nanoseconds that each took.
    fn update(&self, session: &mut Session, count: u32) -> Result<Vec<f64>> {
        let mut random = fastrand::Rng::with_seed(0);
        let update = |_| {
            let (file, index) = (random.u32(..self.files), random.u32(..self.blocks_per_file));
            session.time(|| {
                let handle = File::options().read(true).write(true).open(self.path(file))?;
                let updated = block(file, index, updates_of(&handle, file, index)? + 1);
                Ok(handle.write_all_at(&updated, offset(index))?)
            })
        };
        (0..count).map(update).collect()
    }

    fn count_updates(&self) -> Result<u64> {
        let in_file = |file| -> Result<u64> {
            let handle = File::open(self.path(file))?;
            (0..self.blocks_per_file).map(|index| updates_of(&handle, file, index)).sum()
        };
        (0..self.files).map(in_file).sum()
    }
}

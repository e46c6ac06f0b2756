//! Many small files, as in a source archive: unpack, read, walk and delete them. Each step is one
//! transaction of a new instance.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::contents::{self, Contents};
use crate::report::figures::{Base, DISK, FAASFS, Figures, JUICEFS, Limit, NANOSECONDS};
use crate::session::Session;
use crate::setup::Setup;
use crate::system::System;
use crate::{Result, fleet};

const UNPACK: &str = "tree: unpack and commit";
const READ: &str = "tree: cold read";
const FAR_READ: &str = "tree: cold read, 1 ms away";
const ROUND_TRIPS: &str = "tree: cold read, 1 ms away, round trips a file";
const WALK: &str = "tree: warm walk";
const DELETE: &str = "tree: delete and commit";

const FAR: Duration = Duration::from_millis(1);
const FILES_PER_FOLDER: u32 = 20;
const FOLDERS_PER_PACKAGE: u32 = 10;
const LARGEST_FILE_BYTES: u64 = 8192;

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub folder: PathBuf,
    pub files: u32,
    pub step: Step,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Step {
    Unpack,
    Read,
    Walk,
    Delete,
    CheckGone,
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let (files, rounds) = setup.sized([(60, 1), (2000, 3), (2000, 9)]);
    figures.notes.push(format!(
        "tree: {files} files of up to {LARGEST_FILE_BYTES} bytes, {FILES_PER_FOLDER} to a folder."
    ));
    figures.aim(UNPACK, Limit::AtMost(2.0), Base::System(DISK));
    figures.aim(UNPACK, Limit::AtMost(0.05), Base::System(JUICEFS));
    figures.aim(ROUND_TRIPS, Limit::AtMost(0.1), Base::Unit);
    let near = Duration::from_millis(setup.options.delay_ms);
    setup.in_turn(|system| {
        for _ in 0..system.rounds(rounds) {
            let folder = system.folder.clone();
            let job = |step| crate::Job::Tree(Job { folder: folder.clone(), files, step });
            let measure = |figures: &mut Figures, system: &System, row, step| {
                let nanoseconds = system.ask(row, &job(step))?;
                figures.record(row, NANOSECONDS, system.name, nanoseconds);
                Result::Ok(())
            };
            measure(figures, system, UNPACK, Step::Unpack)?;
            if system.is_networked() {
                system.chill(FAR)?;
                let before = system.traffic()?;
                measure(figures, system, FAR_READ, Step::Read)?;
                if let Some((before, after)) = before.zip(system.traffic()?) {
                    let round_trips = (after.round_trips - before.round_trips) as f64;
                    figures.record(ROUND_TRIPS, "", FAASFS, round_trips / f64::from(files));
                }
            }
            system.chill(near)?;
            measure(figures, system, READ, Step::Read)?;
            measure(figures, system, WALK, Step::Walk)?;
            measure(figures, system, DELETE, Step::Delete)?;
            system.ask::<f64>("tree: check", &job(Step::CheckGone))?;
        }
        Ok(())
    })
}

impl Job {
    pub fn run(&self) -> Result<()> {
        fleet::send(&self.time(&mut Session::open()?)?)
    }

    pub fn time(&self, session: &mut Session) -> Result<f64> {
        let (root, mut buffer) = (self.folder.join("tree"), contents::prepare());
        let mut random = fastrand::Rng::with_seed(0);
        let archive = Vec::from_iter((0..self.files).map(|index| {
            let folder = index / FILES_PER_FOLDER;
            let package = folder / FOLDERS_PER_PACKAGE;
            let path = root.join(format!("package-{package}/folder-{folder}/file-{index}"));
            (path, Contents { seed: random.u32(..), length: random.u64(1..=LARGEST_FILE_BYTES) })
        }));
        let by_path = HashMap::from_iter(archive.iter().cloned());
        match self.step {
            Step::Unpack => session.time_durably(&self.folder, || unpack(&archive)),
            Step::Read => session.time(|| {
                visit_all(&root, &by_path, |path, contents| {
                    contents.check(&File::open(path)?, path, &mut buffer)
                })
            }),
            Step::Walk => {
                let walk = || {
                    visit_all(&root, &by_path, |path, contents| {
                        let is_right = fs::symlink_metadata(path)?.len() == contents.length;
                        Ok(is_right.then_some(()).ok_or_else(|| format!("{path:?}: wrong size"))?)
                    })
                };
                session.transact(walk)?;
                session.time(walk)
            }
            Step::Delete => session.time_durably(&self.folder, || Ok(fs::remove_dir_all(&root)?)),
            Step::CheckGone if fs::exists(&root)? => Err("the deleted tree is still there".into()),
            Step::CheckGone => Ok(0.0),
        }
    }
}

fn unpack(archive: &[(PathBuf, Contents)]) -> Result<()> {
    for files in archive.chunks(FILES_PER_FOLDER as usize) {
        fs::create_dir_all(files[0].0.parent().ok_or("a file has no folder")?)?;
        files.iter().try_for_each(|(path, contents)| contents.create(path).map(drop))?;
    }
    Ok(())
}

/// Finds the files by listing their folders. They must be exactly those expected.
pub fn visit_all(
    root: &Path,
    expected: &HashMap<PathBuf, Contents>,
    mut visit: impl FnMut(&Path, &Contents) -> Result<()>,
) -> Result<()> {
    let (mut folders, mut found) = (vec![root.to_path_buf()], 0);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let path = entry.path();
            if entry.file_type()?.is_dir() {
                folders.push(path);
            } else {
                visit(&path, expected.get(&path).ok_or_else(|| format!("{path:?} is a stray"))?)?;
                found += 1;
            }
        }
    }
    if found != expected.len() {
        return Err(format!("{root:?} holds {found} files, not {}", expected.len()).into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_file_and_a_stray_one_are_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let mut expected = HashMap::new();
        let check = |expected: &_| visit_all(folder.path(), expected, |_, _| Ok(())).is_ok();
        fs::write(folder.path().join("a"), "").unwrap();
        assert!(!check(&expected));
        expected.insert(folder.path().join("a"), Contents { seed: 0, length: 0 });
        assert!(check(&expected));
        expected.insert(folder.path().join("b"), Contents { seed: 0, length: 0 });
        assert!(!check(&expected));
    }
}

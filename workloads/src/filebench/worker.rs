//! A model of a personality's files, and the iterations that keep the real ones in step with it.
//! An iteration is planned against the model first, so that it can be tried again unchanged.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::personality::{Action, PERSONALITIES, Personality};
use crate::Result;
use crate::contents::{self, Contents};
use crate::race::Lane;
use crate::session::Session;
use crate::tree::visit_all;

const APPEND_BYTES: u64 = 16 << 10;
const PIECE_BYTES: u64 = 256 << 10;
const LOG_ENTRY: Contents = Contents { seed: 0, length: APPEND_BYTES };
/// Each instance starts with at least this many names in use, and one free.
const LEAST_FILES: u32 = 2;

#[derive(Serialize, Deserialize)]
pub struct Model {
    personality: usize,
    folder: PathBuf,
    /// By the number in their names.
    files: Vec<Option<Contents>>,
    log_entries: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Changes {
    files: Vec<(usize, Option<Contents>)>,
    log_entries: u64,
}

/// The names that one instance chooses from.
struct Names {
    used: Vec<usize>,
    free: Vec<usize>,
}

struct Operation {
    action: Action,
    path: PathBuf,
    /// As they are afterwards.
    contents: Contents,
    offset: u64,
}

/// Exponentially distributed.
fn new_contents(personality: &Personality, random: &mut Rng) -> Contents {
    let length = -(1.0 - random.f64()).ln() * personality.mean_bytes as f64;
    Contents { seed: random.u32(..), length: 1 + length as u64 }
}

impl Model {
    pub fn new(index: usize, folder: PathBuf, files: u32, most_instances: u32) -> Model {
        let (personality, mut random) = (&PERSONALITIES[index], Rng::with_seed(0));
        let used = (files / personality.scarcity).max(LEAST_FILES * most_instances);
        let free = (used / 4).max(most_instances);
        let files =
            (0..used + free).map(|n| (n < used).then(|| new_contents(personality, &mut random)));
        Model { personality: index, folder, files: files.collect(), log_entries: 0 }
    }

    pub fn apply(&mut self, changes: Changes) {
        self.log_entries += changes.log_entries;
        changes.files.into_iter().for_each(|(number, contents)| self.files[number] = contents);
    }

    fn personality(&self) -> &'static Personality {
        &PERSONALITIES[self.personality]
    }

    fn path(&self, number: usize) -> PathBuf {
        let folder = number / self.personality().files_per_folder as usize;
        self.folder.join(format!("files/{folder}/{number}"))
    }

    fn log(&self) -> PathBuf {
        self.folder.join("log")
    }

    pub fn populate(&self) -> Result<()> {
        for (number, contents) in self.files.iter().enumerate() {
            let path = self.path(number);
            if number % self.personality().files_per_folder as usize == 0 {
                fs::create_dir_all(path.parent().ok_or("a file has no folder")?)?;
            }
            contents.map(|contents| contents.create(&path)).transpose()?;
        }
        Ok(File::create_new(self.log()).map(drop)?)
    }

    pub fn audit(&self) -> Result<()> {
        let mut buffer = contents::prepare();
        let files = self.files.iter().enumerate();
        let expected =
            files.filter_map(|(number, contents)| Some((self.path(number), (*contents)?)));
        visit_all(&self.folder.join("files"), &expected.collect(), |path, contents| {
            contents.check(&File::open(path)?, path, &mut buffer)
        })?;
        let (mut log, entry) = (File::open(self.log())?, &mut buffer[..APPEND_BYTES as usize]);
        if log.metadata()?.len() != self.log_entries * APPEND_BYTES {
            return Err(format!("the log does not hold {} entries", self.log_entries).into());
        }
        for index in 0..self.log_entries {
            log.read_exact(entry)?;
            if entry != LOG_ENTRY.at(0, entry.len()) {
                return Err(format!("entry {index} of the log is damaged").into());
            }
        }
        Ok(())
    }

    fn names(&self, lane: &Lane) -> Names {
        let Personality { actions, replacement_interval, .. } = self.personality();
        let is_shared = replacement_interval.is_none() && !actions.contains(&Action::Delete);
        let (first, step) = if is_shared { (0, 1) } else { (lane.instance, lane.instances) };
        let own = |is_used| {
            let all = (0..self.files.len()).filter(|n| self.files[*n].is_some() == is_used);
            all.skip(first as usize).step_by(step as usize).collect()
        };
        Names { used: own(true), free: own(false) }
    }

    pub fn work(&mut self, session: &mut Session, lane: &Lane) -> Result<()> {
        let (personality, mut names) = (self.personality(), self.names(lane));
        let mut random = Rng::with_seed((lane.instances << 16 | lane.instance).into());
        let mut buffer = contents::prepare();
        // Reading everything once warms the cache.
        session.transact(|| {
            names.used.iter().try_for_each(|&number| {
                let (path, contents) = (self.path(number), self.contents(number)?);
                contents.check(&File::open(&path)?, &path, &mut buffer)
            })
        })?;
        let (mut turn, earlier_entries) = (0, self.log_entries);
        let lap = lane.run(session, |session| {
            turn += 1;
            let replaces = personality.replacement_interval.is_some_and(|every| turn % every == 0);
            let extra: &[_] = if replaces { &[Action::Delete, Action::Create] } else { &[] };
            let actions = personality.actions.iter().chain(extra);
            let plan = actions.map(|action| self.plan(*action, &mut names, &mut random));
            let plan = plan.collect::<Result<Vec<_>>>()?;
            session.transact(|| {
                plan.iter().try_for_each(|step| step.perform(personality.syncs, &mut buffer))
            })
        })?;
        let files = names.used.iter().chain(&names.free).map(|n| (*n, self.files[*n])).collect();
        lap.report(Changes { files, log_entries: self.log_entries - earlier_entries })
    }

    fn contents(&self, number: usize) -> Result<Contents> {
        Ok(self.files[number].ok_or("the model has lost a file")?)
    }

    fn plan(&mut self, action: Action, names: &mut Names, random: &mut Rng) -> Result<Operation> {
        let Names { used, free } = names;
        let mut take = |from: &mut Vec<usize>| from.swap_remove(random.usize(..from.len()));
        let number = match action {
            Action::Log => {
                self.log_entries += 1;
                return Ok(Operation { action, path: self.log(), contents: LOG_ENTRY, offset: 0 });
            }
            Action::Create => {
                let number = take(free);
                self.files[number] = Some(new_contents(self.personality(), random));
                number
            }
            _ => take(used),
        };
        let (mut contents, mut offset) = (self.contents(number)?, 0);
        match action {
            Action::Append | Action::ReadAndAppend => {
                offset = contents.length;
                contents.length += random.u64(1..=APPEND_BYTES);
            }
            Action::Watch => offset = random.u64(..contents.length) / PIECE_BYTES * PIECE_BYTES,
            _ => (),
        }
        self.files[number] = (action != Action::Delete).then_some(contents);
        if action == Action::Delete { free } else { used }.push(number);
        Ok(Operation { action, path: self.path(number), contents, offset })
    }
}

impl Operation {
    fn perform(&self, syncs: bool, buffer: &mut [u8]) -> Result<()> {
        let Operation { action, ref path, contents, offset } = *self;
        let written = match action {
            Action::Create => contents.create(path)?,
            Action::Append | Action::ReadAndAppend | Action::Log => {
                let file = File::options().read(true).append(true).open(path)?;
                if action == Action::ReadAndAppend {
                    Contents { length: offset, ..contents }.check(&file, path, buffer)?;
                }
                contents.write(&file, offset).map(|()| file)?
            }
            Action::Read => return contents.check(&File::open(path)?, path, buffer),
            Action::Delete => return Ok(fs::remove_file(path)?),
            Action::Stat => return require(fs::metadata(path)?.len() == contents.length, path),
            Action::Watch => {
                let piece = &mut buffer[..PIECE_BYTES.min(contents.length - offset) as usize];
                File::open(path)?.read_exact_at(piece, offset)?;
                return require(piece == contents.at(offset, piece.len()), path);
            }
        };
        if syncs {
            written.sync_all()?;
        }
        Ok(())
    }
}

fn require(holds: bool, path: &Path) -> Result<()> {
    if holds { Ok(()) } else { Err(format!("{path:?} is not as it was written").into()) }
}

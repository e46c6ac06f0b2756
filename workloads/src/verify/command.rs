//! Transactions that are whole `faasfs run` commands. Each attempt notes what it did in a file on
//! the host, and the exit status tells what became of the last.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::actor::{ABORT_ODDS, Actor, perform};
use super::history::{Access, Outcome, Token, Transaction};
use super::tree::Tree;
use super::{Job, step};
use crate::cluster::Launcher;
use crate::{Result, clock, control, fleet};

const RETRIES: &str = "--retries=3";
/// Enough for all the attempts of one command.
const TOKENS_PER_ATTEMPT: Token = 20;
const TOKENS_PER_COMMAND: Token = 100;
const ABORTED: i32 = 3;
const GOT_EIO: i32 = 4;

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    seed: u64,
    instances: u32,
    first_token: Token,
    notes: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Note {
    accesses: Vec<Access>,
    end_ns: u64,
}

/// Runs commands one after another, from outside any instance.
pub fn launch(actor: &Actor, launcher: &Launcher, notes: &Path) -> Result<()> {
    let mut random = Rng::with_seed(actor.share.seed);
    let launcher = launcher.with(&[RETRIES]);
    for number in (0..actor.transactions).take_while(|_| actor.share.has_time()) {
        File::create(notes)?;
        let attempt = Attempt {
            seed: random.u64(..),
            instances: actor.instances,
            first_token: actor.first_token() + Token::from(number) * TOKENS_PER_COMMAND,
            notes: notes.into(),
        };
        let mut start_ns = clock::now_ns();
        let output = launcher.command(&crate::Job::Verify(Job::Attempt(attempt)))?.output()?;
        let exit_ns = clock::now_ns();
        let log = String::from_utf8_lossy(&output.stderr);
        let last_outcome = match output.status.code() {
            Some(0) => Outcome::Committed,
            Some(ABORTED) => Outcome::Aborted,
            Some(75) => Outcome::Conflict,
            Some(74) => actor.excuse(&log).map(|()| Outcome::Unknown)?,
            Some(125) => actor.excuse(&log).map(|()| Outcome::Failed)?,
            _ => return Err(format!("a command failed ({}): {log}", output.status).into()),
        };
        let text = fs::read_to_string(notes)?;
        for (index, line) in text.lines().enumerate() {
            let Note { accesses, end_ns } = serde_json::from_str(line)?;
            let is_last = index + 1 == text.lines().count();
            fleet::send(&Transaction {
                name: format!("command {}.{number}.{index}", actor.share.instance),
                // The next attempt begins after this one's program has ended.
                start_ns: std::mem::replace(&mut start_ns, end_ns),
                end_ns: if is_last { exit_ns } else { end_ns },
                accesses,
                outcome: if is_last { last_outcome } else { Outcome::Conflict },
                may_be_stale: actor.may_be_stale,
            })?;
        }
    }
    Ok(())
}

impl Attempt {
    pub fn run(&self) -> Result<()> {
        let earlier = fs::read_to_string(&self.notes)?.lines().count() as Token;
        let mut tree =
            Tree::new(control::mount()?, self.first_token + earlier * TOKENS_PER_ATTEMPT);
        let mut random = Rng::with_seed(self.seed);
        let status =
            match perform(&mut tree, &step::transaction(&mut random, self.instances, None))? {
                false => GOT_EIO,
                true if random.u32(..ABORT_ODDS) == 0 => ABORTED,
                true => 0,
            };
        let note =
            serde_json::to_string(&Note { accesses: tree.accesses, end_ns: clock::now_ns() })?;
        File::options()
            .append(true)
            .open(&self.notes)?
            .write_all(format!("{note}\n").as_bytes())?;
        std::process::exit(status)
    }
}

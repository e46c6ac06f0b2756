//! A long-lived instance: explicit transactions and single calls, on a cache that stays warm.

use std::io;

use fastrand::Rng;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::history::{JOURNAL, Key, Outcome, Token, Transaction};
use super::step::{self, Step};
use super::tree::Tree;
use crate::control::{self, Control};
use crate::load::Share;
use crate::{Result, clock, fleet};

/// Each instance numbers its writes from a multiple of this.
const TOKENS_PER_INSTANCE: Token = 1_000_000_000;
const SINGLE_CALL_ODDS: u32 = 5;
pub const ABORT_ODDS: u32 = 8;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Actor {
    pub share: Share,
    pub instances: u32,
    pub transactions: u32,
    pub may_be_stale: bool,
    pub has_faults: bool,
}

/// Takes the steps, and appends to the journal if they wrote. False if faasfs failed with `EIO`.
pub fn perform(tree: &mut Tree, steps: &[Step]) -> Result<bool> {
    for step in steps {
        if !attempt(tree, *step)? {
            return Ok(false);
        }
    }
    Ok(!tree.has_written(None) || attempt(tree, Step::Write(JOURNAL))?)
}

fn attempt(tree: &mut Tree, step: Step) -> Result<bool> {
    match tree.take(step) {
        Ok(()) => Ok(true),
        Err(error) if control::errno(&error) == Errno::EIO => Ok(false),
        Err(error) => {
            let before: Vec<_> = tree.accesses.iter().map(ToString::to_string).collect();
            Err(format!("{step:?} went wrong: {error}; so far it {before:?}").into())
        }
    }
}

impl Actor {
    pub fn first_token(&self) -> Token {
        Token::from(self.share.instance + 1) * TOKENS_PER_INSTANCE
    }

    /// A failure is only in order if a cut connection explains it.
    pub fn excuse(&self, reason: &str) -> Result<()> {
        match self.has_faults && reason.contains("cannot reach") {
            true => Ok(()),
            false => Err(format!("faasfs failed with no fault to explain it: {reason:?}").into()),
        }
    }

    pub fn act(&self) -> Result<()> {
        let mut random = Rng::with_seed(self.share.seed);
        let mut tree = Tree::new(control::mount()?, self.first_token());
        let control = Control::open()?;
        let mut owner = Some(self.share.instance);
        for number in (0..self.transactions).take_while(|_| self.share.has_time()) {
            let is_single_call = random.u32(..SINGLE_CALL_ODDS) == 0;
            let start_ns = clock::now_ns();
            let outcome = if is_single_call {
                self.call(&mut tree, step::single_call(&mut random, self.instances, owner))?
            } else {
                let steps = step::transaction(&mut random, self.instances, owner);
                self.transact(&control, &mut tree, &steps, random.u32(..ABORT_ODDS) == 0)?
            };
            let end_ns = clock::now_ns();
            if outcome == Outcome::Unknown {
                // It may yet take effect, out of order with later writes to the slot or the badge.
                owner = None;
            }
            let kind = if is_single_call { "call" } else { "transaction" };
            fleet::send(&Transaction {
                name: format!("{kind} {}.{number}", self.share.instance),
                start_ns,
                end_ns,
                accesses: std::mem::take(&mut tree.accesses),
                outcome,
                may_be_stale: self.may_be_stale && !is_single_call,
            })?;
        }
        Ok(())
    }

    fn call(&self, tree: &mut Tree, step: Step) -> Result<Outcome> {
        if attempt(tree, step)? {
            return Ok(Outcome::Committed);
        }
        self.excuse(&control::reason()?)?;
        Ok(if tree.has_written(None) { Outcome::Unknown } else { Outcome::Failed })
    }

    fn transact(
        &self,
        control: &Control,
        tree: &mut Tree,
        steps: &[Step],
        aborts: bool,
    ) -> Result<Outcome> {
        if !self.share.is_isolated {
            // Other steps would trip over half-written files before the checker had its say.
            let update = steps.iter().find(|step| matches!(step, Step::Update(Key::Cell { .. })));
            return perform(tree, update.copied().as_slice()).map(|_| Outcome::Committed);
        }
        if let Err(error) = control.send("begin") {
            return self.outcome_of("begin", error);
        }
        if !perform(tree, steps)? {
            self.excuse(&control::reason()?)?;
            control.send("abort").map_err(|error| format!("abort after a failure: {error}"))?;
            return Ok(Outcome::Failed);
        }
        let (command, success) =
            if aborts { ("abort", Outcome::Aborted) } else { ("commit", Outcome::Committed) };
        match control
            .send(command)
            .map_or_else(|it| self.outcome_of(command, it), |()| Ok(success))?
        {
            Outcome::Conflict if !self.may_be_stale && (aborts || !tree.has_written(None)) => {
                Err(format!("a reader had a conflict: {}", control::reason()?).into())
            }
            outcome => Ok(outcome),
        }
    }

    fn outcome_of(&self, command: &str, error: io::Error) -> Result<Outcome> {
        let reason = control::reason()?;
        match (control::errno(&error), command) {
            (Errno::ECANCELED, "commit" | "abort") => Ok(Outcome::Conflict),
            (Errno::ETIMEDOUT, "commit") => self.excuse(&reason).map(|()| Outcome::Unknown),
            (Errno::EIO, _) => self.excuse(&reason).map(|()| Outcome::Failed),
            _ => Err(format!("{command}: {error}: {reason}").into()),
        }
    }
}

//! One checkout, driven through the `faasfs` command as a script would, and the fault that it meets.

use std::process::{Command, Output, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::getpid;
use serde::{Deserialize, Serialize};

use super::Job;
use super::shop::{Cart, DECLINED, Step};
use crate::cluster::Launcher;
use crate::scenario::PATIENCE;
use crate::{Result, fleet};

const CONFLICT: i32 = 75;
/// What faasfs exits with when the backend is out of reach.
const OUTAGE: [i32; 2] = [74, 125];
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
pub struct Coordinator {
    pub launcher: Launcher,
    pub cart: Cart,
    /// Absent if backends are safe too.
    pub fault: Option<Fault>,
}

/// A `moment` is a multiple of the time that the workflow's begin took, so it suits any machine.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Fault {
    Spared,
    /// The program is killed once it has written.
    StepDies(Step),
    /// The step's `faasfs run` is killed, before or after it has staged its work.
    InstanceDies {
        step: Step,
        moment: f64,
    },
    StepRepeats(Step),
    /// With all that it has started.
    CoordinatorDies {
        in_commit: bool,
        moment: f64,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Event {
    Began(String),
    StepKilled,
    Conflict,
    Declined,
    Committed,
}

impl Fault {
    pub fn in_turn(turn: u32, random: &mut fastrand::Rng) -> Fault {
        let step = [Step::Stock, Step::Payment, Step::Order][random.usize(..3)];
        match turn % 7 {
            0 => Fault::StepDies(step),
            1 => Fault::InstanceDies { step, moment: 3.0 * random.f64() },
            2 => Fault::StepRepeats(step),
            3 => Fault::CoordinatorDies { in_commit: false, moment: 5.0 * random.f64() },
            4 => Fault::CoordinatorDies { in_commit: true, moment: 1.5 * random.f64() },
            _ => Fault::Spared,
        }
    }
}

impl Coordinator {
    pub fn run(&self) -> Result<()> {
        loop {
            let started = Instant::now();
            let begun = self.insist(&[0], self.launcher.subcommand(&["workflow", "begin"]))?;
            let (workflow, pace) = (String::from_utf8(begun.stdout)?, started.elapsed());
            fleet::send(&Event::Began(workflow.trim().into()))?;
            // The scope waits for a death that is due, which then comes before the report.
            match thread::scope(|scope| self.attempt(scope, workflow.trim(), pace))? {
                Event::Conflict => fleet::send(&Event::Conflict)?,
                outcome => return fleet::send(&outcome),
            }
        }
    }

    fn attempt<'a>(
        &'a self,
        scope: &'a thread::Scope<'a, '_>,
        workflow: &'a str,
        pace: Duration,
    ) -> Result<Event> {
        let may_die = |is_commit| {
            if let Some(Fault::CoordinatorDies { in_commit, moment }) = self.fault
                && in_commit == is_commit
            {
                scope.spawn(move || {
                    thread::sleep(pace.mul_f64(moment));
                    killpg(getpid(), Signal::SIGKILL)
                });
            }
        };
        may_die(false);
        let stock = scope.spawn(move || {
            self.step(workflow, Step::Stock, pace).map_err(|error| error.to_string())
        });
        let is_paid = self.step(workflow, Step::Payment, pace)?;
        let is_in_stock = stock.join().map_err(|_| "the stock step's thread failed")??;
        let ending = |verb| self.launcher.subcommand(&["workflow", verb, workflow]);
        if !(is_paid && is_in_stock && self.step(workflow, Step::Order, pace)?) {
            return self.insist(&[0], ending("abort")).map(|_| Event::Declined);
        }
        may_die(true);
        let status = self.insist(&[0, CONFLICT], ending("commit"))?.status;
        Ok(if status.success() { Event::Committed } else { Event::Conflict })
    }

    /// False if it was declined.
    fn step(&self, workflow: &str, step: Step, pace: Duration) -> Result<bool> {
        let launcher = self.launcher.with(&["--workflow", workflow, "--key", &format!("{step:?}")]);
        let command = |dies| {
            launcher.command(&crate::Job::Checkout(Job::Step { step, cart: self.cart, dies }))
        };
        match self.fault {
            Some(Fault::StepDies(victim)) if victim == step => {
                let killed = 128 + Signal::SIGKILL as i32;
                if self.insist(&[killed, DECLINED], command(true)?)?.status.code() == Some(killed) {
                    fleet::send(&Event::StepKilled)?;
                }
            }
            Some(Fault::InstanceDies { step: victim, moment }) if victim == step => {
                let mut instance =
                    command(false)?.stdin(Stdio::null()).stdout(Stdio::null()).spawn()?;
                thread::sleep(pace.mul_f64(moment));
                instance.kill()?;
                if instance.wait()?.code().is_none() {
                    fleet::send(&Event::StepKilled)?;
                }
            }
            Some(Fault::StepRepeats(victim)) if victim == step => {
                self.insist(&[0, DECLINED], command(false)?)?;
            }
            _ => (),
        }
        Ok(self.insist(&[0, DECLINED], command(false)?)?.status.success())
    }

    /// Repeats a command while a backend's death can explain its failure.
    fn insist(&self, expected: &[i32], mut command: Command) -> Result<Output> {
        let started = Instant::now();
        loop {
            let output = command.output()?;
            let is_among =
                |codes: &[i32]| output.status.code().is_some_and(|it| codes.contains(&it));
            let log = String::from_utf8_lossy(&output.stderr);
            if is_among(expected) {
                return Ok(output);
            } else if self.fault.is_none() || !is_among(&OUTAGE) || started.elapsed() > PATIENCE {
                return Err(format!("{command:?} failed ({}):\n{log}", output.status).into());
            }
            thread::sleep(RETRY_PAUSE);
        }
    }
}

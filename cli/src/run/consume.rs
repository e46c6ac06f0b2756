//! `faasfs consume`: CMD is run on each message of an inbox, in a transaction that removes it.

mod claims;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use faasfs_local_server::{Attempt, CachePolicy, Edition, Instance, Outcome};

use super::input::Input;

use super::{Run, start};
use crate::args::{InboxOptions, RunOptions};
use crate::listing::escaped;
use crate::remote::{Remote, reconnect_pause};
use crate::status::{Context, Failure, Status, say};
use claims::Claims;

/// The pause after CMD's first failure on a message. It doubles with each, up to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub struct Delivery {
    inbox: Vec<u8>,
    pub name: Vec<u8>,
    ino: u64,
    /// As it was last read.
    edition: Option<Edition>,
    /// Whether a sender has rewritten it since its failures were last counted.
    has_changed: bool,
    /// Exists if CMD could not be started, which is not the message's fault.
    pub failure_mark: PathBuf,
}

impl Delivery {
    /// Nothing if another consumer has handled it, or a sender has replaced it.
    pub fn read(&mut self, attempt: &Attempt<'_>) -> Result<Option<File>, Failure> {
        let found = attempt.read_message(&self.inbox, &self.name)?;
        let Some((file, edition)) = found.filter(|(_, found)| found.ino == self.ino) else {
            return Ok(None);
        };
        self.has_changed |= self.edition.replace(edition).is_some_and(|last| last != edition);
        Ok(Some(file))
    }
}

struct Consumer {
    run: Run,
    instance: Instance,
    claims: Claims,
    inbox: InboxOptions,
    failure_mark: PathBuf,
}

pub fn consume(mut options: RunOptions, inbox: InboxOptions) -> Result<Status, Failure> {
    // A message is never in a snapshot from before it was sent.
    if options.instance.cache_policy == CachePolicy::Stale {
        options.instance.cache_policy = CachePolicy::Adaptive;
    }
    let (mut run, instance, backend) = start(options, Input::File(None))?;
    run.signals.set_timeout(None);
    let claims =
        Claims::new(Remote::through(backend, &run.options.instance.volume.name, None)?, &inbox)?;
    let mark = format!("unstarted-{:016x}", claims.lease());
    let failure_mark = run.library.with_file_name(mark);
    let mut consumer = Consumer { run, instance, claims, inbox, failure_mark };
    let result = consumer.until_done();
    consumer.claims.release();
    result
}

impl Consumer {
    fn until_done(&mut self) -> Result<Status, Failure> {
        let mut lost_at = None;
        loop {
            let contacts = self.claims.contacts;
            let result = self.next_message();
            lost_at = lost_at.filter(|_| self.claims.contacts == contacts);
            match result {
                Ok(Some(status)) => return Ok(status),
                Ok(None) => lost_at = None,
                // Whatever became of the message, the inbox will tell.
                Err(failure) if failure.is_passing && self.claims.contacts > 0 => {
                    if lost_at.is_none() {
                        say(format_args!("{failure}; trying again"));
                    }
                    let pause = reconnect_pause(*lost_at.get_or_insert_with(Instant::now))
                        .ok_or(failure)?;
                    if let Some(status) = self.pause(pause)? {
                        return Ok(status);
                    }
                }
                Err(failure) => return Err(failure),
            }
        }
    }

    /// Like the next two, it returns a status if the consumer is to end.
    fn pause(&mut self, pause: Duration) -> Result<Option<Status>, Failure> {
        self.run
            .signals
            .sleep(pause)
            .context("cannot wait")?
            .map(|stop| stop.conclude(None))
            .transpose()
    }

    fn next_message(&mut self) -> Result<Option<Status>, Failure> {
        // A claim that is cut off like this lapses by itself.
        let claimed =
            self.run.signals.interruptible(|| self.claims.next(), |stop| stop.conclude(None))??;
        let Some((ino, name)) = claimed else { return Ok(Some(Status::SUCCESS)) };
        let (inbox, failure_mark) = (self.inbox.path.clone(), self.failure_mark.clone());
        self.run.delivery = Some(Delivery {
            inbox,
            name: name.clone(),
            ino,
            edition: None,
            has_changed: false,
            failure_mark,
        });
        self.handle(&name)
    }

    fn handle(&mut self, name: &[u8]) -> Result<Option<Status>, Failure> {
        let mut failures = 0;
        while failures < self.inbox.attempts {
            let pause = FIRST_PAUSE
                .saturating_mul(1 << failures.saturating_sub(1).min(16))
                .min(LONGEST_PAUSE);
            if failures > 0
                && let Some(status) = self.pause(pause)?
            {
                return Ok(Some(status));
            }
            let outages = self.claims.outages();
            let result = self.run.until_settled(&mut self.instance);
            // Standard output is for what has happened. A failure's output may still explain it.
            if let Ok(status) = result
                && !self.run.output.is_empty()
            {
                let output = &mut self.run.output;
                let show = || {
                    if status == Status::SUCCESS {
                        output.show()
                    } else {
                        output.show_on(io::stderr())
                    }
                };
                let shown = self.run.signals.interruptible(show, |stop| stop.conclude(None))?;
                shown.context("cannot write the command's output")?;
            }
            match result {
                Ok(status)
                    if self.run.was_stopped || std::fs::remove_file(&self.failure_mark).is_ok() =>
                {
                    return Ok(Some(status));
                }
                Ok(Status::SUCCESS) => return Ok(None),
                Ok(_) => {}
                Err(failure) if failure.status == Status::TIMED_OUT => {
                    say(failure);
                    // CMD may only have been waiting for the backend.
                    if self.claims.outages() != outages {
                        return Ok(None);
                    }
                }
                Err(failure) if failure.status == Status::CONFLICT => return Ok(None),
                Err(failure) => return Err(failure),
            }
            let delivery = self.run.delivery.as_mut();
            let is_new = delivery.is_some_and(|it| std::mem::take(&mut it.has_changed));
            failures = if is_new { 1 } else { failures + 1 };
        }
        self.set_aside(name).map(|()| None).inspect_err(|_| {
            let [inbox, name, directory] =
                [&self.inbox.path, name, &self.inbox.dead_letter].map(escaped);
            say(format_args!("cannot move /{inbox}/{name}, which keeps failing, to /{directory}"));
        })
    }

    fn set_aside(&mut self, name: &[u8]) -> Result<(), Failure> {
        let InboxOptions { path, dead_letter, attempts, .. } = &self.inbox;
        let terms = faasfs_local_server::Terms {
            label: Some(b"faasfs consume: dead letter".into()),
            ..Default::default()
        };
        loop {
            let attempt = self.instance.attempt_on(terms.clone())?;
            let Some(delivery) = &mut self.run.delivery else { return Ok(()) };
            if delivery.read(&attempt)?.is_none() || delivery.has_changed {
                return Ok(());
            }
            let new_name = attempt.move_message(dead_letter)?;
            if attempt.commit().result? == Outcome::Committed {
                let times =
                    if *attempts == 1 { "once".into() } else { format!("{attempts} times") };
                let [inbox, name, directory, new_name] =
                    [path, name, dead_letter, &new_name].map(escaped);
                say(format_args!(
                    "the command failed {times} on /{inbox}/{name}, which is now /{directory}/{new_name}"
                ));
                return Ok(());
            }
        }
    }
}

//! The consumers, each of which is replaced when it is killed.

use std::env;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use super::handlers::Inbox;
use super::{Job, Request, Town};
use crate::Result;
use crate::cluster::Launcher;
use crate::process::Group;
use crate::scenario::records;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);

pub struct Staff {
    consumers: Vec<Consumer>,
    tally: NamedTempFile,
    checked: Instant,
}

struct Consumer {
    inbox: Inbox,
    command: Command,
    group: Group,
    has_met_outage: bool,
}

impl Consumer {
    fn restart(&mut self) -> Result<()> {
        self.group.kill();
        self.group = Group::start(&mut self.command)?.0;
        self.has_met_outage = false;
        Ok(())
    }

    /// One that has never reached a backend does not wait for one.
    fn started_into_outage(&self) -> Result<bool> {
        let log = self.group.log()?;
        Ok(self.has_met_outage && log.contains("cannot reach") && !log.contains("trying again"))
    }
}

impl Staff {
    pub fn hire(launcher: &Launcher, town: Town) -> Result<Staff> {
        let tally = NamedTempFile::new()?;
        let handler = crate::Job::Hotel(Job::Handle { tally: tally.path().into() }).arguments()?;
        let start = |inbox: Inbox| {
            let order = format!("--ordered={}", matches!(inbox, Inbox::User(_)));
            let mut command = launcher.with(&["--cache-size=16M", &order]).consumer(&inbox.path());
            command.arg(env::current_exe()?).args(&handler);
            let group = Group::start(&mut command)?.0;
            Ok(Consumer { inbox, command, group, has_met_outage: false })
        };
        let consumers = town.consumers().map(start).collect::<Result<_>>()?;
        Ok(Staff { consumers, tally, checked: Instant::now() })
    }

    /// One that is likely to be at work, since it serves one of the `recent` requests.
    pub fn kill_one(&mut self, recent: &[Request], random: &mut fastrand::Rng) -> Result<()> {
        let request = random.choice(recent).ok_or("no request has been sent")?;
        let inbox =
            if random.bool() { Inbox::User(request.user) } else { Inbox::Hotel(request.hotel) };
        let serving = self.consumers.iter_mut().filter(|consumer| consumer.inbox == inbox);
        random.choice(Vec::from_iter(serving)).ok_or("an inbox has no consumer")?.restart()
    }

    pub fn expect_outage(&mut self) {
        for consumer in &mut self.consumers {
            consumer.has_met_outage = true;
        }
    }

    /// A consumer must outlive a backend.
    pub fn check(&mut self) -> Result<()> {
        if self.checked.elapsed() < CHECK_INTERVAL {
            return Ok(());
        }
        self.checked = Instant::now();
        for consumer in &mut self.consumers {
            match consumer.group.status()? {
                None => (),
                Some(_) if consumer.started_into_outage()? => consumer.restart()?,
                Some(status) => {
                    let (inbox, log) = (consumer.inbox.path(), consumer.group.log()?);
                    return Err(format!("the consumer of {inbox} ended ({status}):\n{log}").into());
                }
            }
        }
        Ok(())
    }

    /// Returns how many times a handler ran.
    pub fn dismiss(self) -> Result<u64> {
        drop(self.consumers);
        Ok(records::<()>(self.tally.path())?.len() as u64)
    }
}

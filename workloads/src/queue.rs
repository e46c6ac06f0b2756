//! How soon a waiting consumer starts its handler, and whether a full inbox is slower to drain.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use crate::cluster::{Cluster, Launcher};
use crate::control::Control;
use crate::report::figures::{Base, FAASFS, Figures, Limit, NANOSECONDS};
use crate::scenario::Follower;
use crate::setup::Setup;
use crate::{Result, control, fleet, report};

const INBOX: &str = "inbox";
const LATENCY: &str = "queue: from a commit to its handler";
const TARGET_LATENCY_NS: f64 = 5e6;
const WARM_UP_MESSAGES: u32 = 3;
/// Long enough for the consumer to be waiting again.
const SENDER_PAUSE: Duration = Duration::from_millis(20);
const MESSAGES_PER_COMMIT: u32 = 1000;

#[derive(Serialize, Deserialize)]
pub enum Job {
    /// One at a time, reporting when each commit returned.
    Trickle(u32),
    Fill(Range<u32>),
    Count,
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let (samples, small, large, timed) = setup.sized([
        (5, 10, 1000, 10),
        (200, 1000, 100_000, 1000),
        (2000, 1000, 100_000, 100_000),
    ]);
    let drains = [(small, small), (large, timed)];
    let rows = drains.map(|(messages, timed)| match timed < messages {
        true => format!("queue: a message, of the first {timed} of {messages}"),
        false => format!("queue: a message, of all {messages}"),
    });
    figures.aim(LATENCY, Limit::AtMost(TARGET_LATENCY_NS), Base::Unit);
    figures.aim(&rows[1], Limit::AtMost(1.0), Base::Row(rows[0].clone()));
    if !setup.systems().contains(&FAASFS) {
        return Ok(());
    }
    figures.notes.push(format!(
        "queue: the latency is the median of {samples} messages, from the return of the sender's \
         commit until the handler, date, has started and read the clock. One consumer drains each \
         inbox with cat, and a message's cost includes its share of the consumer's start. No \
         delay is added to round trips."
    ));

    let _progress = report::ProgressLine;
    let start = || -> Result<_> {
        let cluster = Cluster::start(&(setup.testbed)()?)?;
        Ok((cluster.launcher("queue"), cluster))
    };
    let (launcher, cluster) = start()?;
    for latency in latencies(&launcher, samples)? {
        figures.record(LATENCY, NANOSECONDS, FAASFS, latency);
    }
    drop(cluster);

    // A small inbox just before the large one and another just after, as the machine's speed drifts.
    let turns = [0, 1, 0].map(|turn| (&rows[turn], drains[turn]));
    let mut stores = Vec::new();
    for (_, (messages, _)) in turns {
        let (launcher, cluster) = start()?;
        fill(&launcher, messages)?;
        stores.push((launcher, cluster));
    }
    for ((row, (messages, timed)), (launcher, _cluster)) in turns.into_iter().zip(stores) {
        let (start, each) = drain(&launcher, messages, timed)?;
        let share = (start.as_nanos() as f64 - each) / f64::from(messages);
        figures.record(row, NANOSECONDS, FAASFS, each + share);
        let first = format!("queue: a new consumer's first message of {messages}");
        figures.record(&first, NANOSECONDS, FAASFS, start.as_nanos() as f64);
    }
    Ok(())
}

fn latencies(launcher: &Launcher, samples: u32) -> Result<Vec<f64>> {
    launcher.ask::<()>(&crate::Job::Queue(Job::Fill(0..0)))?;
    let mut consumer =
        Follower::start(launcher.consumer(INBOX).args(["date", "+%s%N"]).env("LC_ALL", "C"))?;
    let count = WARM_UP_MESSAGES + samples;
    let sender =
        launcher.with(&["--autocommit"]).command(&crate::Job::Queue(Job::Trickle(count)))?;
    let plan =
        fleet::Plan { name: LATENCY, time_limit: 5 * count * SENDER_PAUSE, freeze_seed: None };
    let mut latencies = Vec::new();
    fleet::run(vec![sender], &plan, |sent_ns: i64| {
        latencies.push((consumer.wait()?.0.parse::<i64>()? - sent_ns) as f64);
        Ok(())
    })?;
    Ok(latencies.split_off(WARM_UP_MESSAGES as usize))
}

fn fill(launcher: &Launcher, messages: u32) -> Result<()> {
    for first in (0..messages).step_by(MESSAGES_PER_COMMIT as usize) {
        report::show(&format!("queue: {first} of {messages} sent"));
        let batch = first..messages.min(first + MESSAGES_PER_COMMIT);
        launcher.ask::<()>(&crate::Job::Queue(Job::Fill(batch)))?;
    }
    Ok(())
}

/// Returns the time until the first message was done, and the nanoseconds for each one after it.
fn drain(launcher: &Launcher, messages: u32, timed: u32) -> Result<(Duration, f64)> {
    let started = Instant::now();
    let mut consumer = Follower::start(launcher.consumer(INBOX).arg("cat"))?;
    let (mut first, mut last) = (None, started);
    for number in 0..timed {
        let line;
        (line, last) = consumer.wait()?;
        check_turn(number, &line)?;
        first.get_or_insert(last);
        if number % 100 == 0 {
            report::show(&format!("queue: {number} of {messages} handled"));
        }
    }
    drop(consumer);
    let left: u32 = launcher.ask(&crate::Job::Queue(Job::Count))?;
    if left > messages - timed {
        return Err(format!("{left} of {messages} are left after {timed} were handled").into());
    }
    let first = first.unwrap_or(started);
    Ok((first - started, (last - first).as_nanos() as f64 / f64::from(timed - 1)))
}

fn check_turn(number: u32, message: &str) -> Result<()> {
    match message.parse() == Ok(number) {
        true => Ok(()),
        false => Err(format!("message {message:?} came when {number} was due").into()),
    }
}

/// The names are not in the order of the numbers.
fn send(inbox: &Path, number: u32) -> Result<()> {
    let name = format!("{:08x}-{number}", fastrand::Rng::with_seed(number.into()).u32(..));
    Ok(fs::write(inbox.join(name), format!("{number}\n"))?)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let inbox = control::mount()?.join(INBOX);
        match self {
            Job::Fill(numbers) => {
                fs::create_dir_all(&inbox)?;
                fleet::send(&numbers.clone().try_for_each(|number| send(&inbox, number))?)
            }
            Job::Count => fleet::send(&fs::read_dir(inbox)?.count()),
            Job::Trickle(count) => {
                let control = Control::open()?;
                (0..*count).try_for_each(|number| {
                    control.expect("begin")?;
                    send(&inbox, number)?;
                    if !control.expect("commit")? {
                        return Err(format!("a sender conflicted: {}", control::reason()?).into());
                    }
                    let sent = SystemTime::UNIX_EPOCH.elapsed()?;
                    thread::sleep(SENDER_PAUSE);
                    while fs::read_dir(&inbox)?.next().is_some() {
                        thread::sleep(SENDER_PAUSE);
                    }
                    fleet::send(&(sent.as_nanos() as i64))?;
                    thread::sleep(SENDER_PAUSE);
                    Ok(())
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_is_skipped_repeated_or_empty_is_noticed() {
        assert!(check_turn(5, "5").is_ok());
        for wrong in ["6", "4", ""] {
            assert!(check_turn(5, wrong).is_err());
        }
    }
}

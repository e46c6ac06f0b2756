//! Hotel booking by messages. A request goes to its user's inbox, from there to its hotel's, and
//! back as a reply, while consumers and backends are killed. The change feed counts the answers.

mod audit;
mod handlers;
mod staff;

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::cluster::{Cluster, Launcher};
use crate::report::rates::Row;
use crate::scenario::{Follower, PATIENCE, Scenario};
use crate::{Result, report};
use audit::Books;
pub use handlers::Job;
use staff::Staff;

const NAME: &str = "hotel";
const ROOMS: u32 = 4;
/// To the user, to the hotel, and back.
const MESSAGES_PER_REQUEST: u64 = 3;
const CONSUMER_KILLS_PER_BACKEND_KILL: u64 = 4;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    scenario: Scenario,
    /// [default: 100]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=200))]
    hotels: Option<u32>,
    /// [default: 200]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=400))]
    users: Option<u32>,
    /// [default: 10000]
    #[arg(long, value_parser = clap::value_parser!(u32).range(10..=1_000_000))]
    requests: Option<u32>,
    /// Kill nothing
    #[arg(long)]
    without_faults: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Town {
    hotels: u32,
    users: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    id: u32,
    user: u32,
    hotel: u32,
    night: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Answer {
    request: Request,
    /// `None`: the hotel is full that night.
    room: Option<u32>,
}

pub fn run(cluster: &mut Cluster, options: &Options) -> Result<Vec<Row>> {
    Ok(vec![options.scenario.blame(NAME, book(cluster, options))?])
}

/// As many as there are rooms and nights, so that the popular hotels fill up and others do not.
fn requests(town: Town, count: u32, random: &mut fastrand::Rng) -> Vec<Request> {
    let nights = count.div_ceil(town.hotels * ROOMS);
    let request = |id| Request {
        id,
        user: random.u32(..town.users),
        hotel: random.u32(..town.hotels).min(random.u32(..town.hotels)),
        night: random.u32(..nights),
    };
    (0..count).map(request).collect()
}

fn book(cluster: &mut Cluster, options: &Options) -> Result<Row> {
    let Options { scenario, .. } = options;
    let town = Town {
        hotels: options.hotels.unwrap_or(scenario.sized([2, 100, 100])),
        users: options.users.unwrap_or(scenario.sized([3, 200, 200])),
    };
    let count = options.requests.unwrap_or(scenario.sized([30, 10_000, 100_000]));
    let mut random = fastrand::Rng::with_seed(scenario.seed);
    let requests = requests(town, count, &mut random);
    let backend_kills =
        if options.without_faults { 0 } else { (u64::from(count) / 400).clamp(1, 100) };
    let kills = backend_kills * CONSUMER_KILLS_PER_BACKEND_KILL;

    let launcher = cluster.launcher(NAME);
    launcher.ask::<()>(&crate::Job::Hotel(Job::Found(town)))?;
    let mut feed =
        Follower::start(&mut launcher.subcommand(&["watch", "answers", "--from=0", "--json"]))?;
    // The commit that made the folder.
    let mut version = version_after(0, &feed.wait()?.0)?;
    let mut staff = Staff::hire(&launcher, town)?;

    let (started, _progress) = (Instant::now(), report::ProgressLine);
    let (mut sent, mut answered, mut killed, mut heard) = (0, 0, 0, started);
    let batch = (town.users as usize).max(10);
    while answered < requests.len() && heard.elapsed() < PATIENCE {
        if sent < requests.len() && sent <= answered + batch {
            sent += send(&launcher, &requests[sent..requests.len().min(sent + batch)])?;
        }
        if let Some((line, _)) = feed.poll()? {
            (version, heard) = (version_after(version, &line)?, Instant::now());
            answered += 1;
            report::show(&format!("{NAME}: {answered} of {count} answered, {killed} kills"));
        }
        staff.check()?;
        // By progress, so that a machine of any speed sees every fault, all in the first 80%.
        if killed < kills && answered as u64 * kills * 5 >= (killed + 1) * u64::from(count) * 4 {
            staff.kill_one(&requests[answered.min(sent - 1)..sent], &mut random)?;
            killed += 1;
            if killed % CONSUMER_KILLS_PER_BACKEND_KILL == 0 {
                staff.expect_outage();
                cluster.crash_backend(&mut random)?;
            }
        }
    }
    let (elapsed, runs) = (started.elapsed(), staff.dismiss()?);

    let books: Books = launcher.ask(&crate::Job::Hotel(Job::Audit))?;
    let booked = books.check(&requests)?;
    if answered != requests.len() {
        return Err(format!("the change feed showed {answered} of the {count} answers").into());
    }
    Ok(Row {
        name: NAME.into(),
        seed: scenario.seed,
        instances: town.consumers().count() as u32,
        elapsed,
        completed: count.into(),
        conflicts: runs.saturating_sub(u64::from(count) * MESSAGES_PER_REQUEST),
        round_trips: cluster.round_trips(NAME)?,
        counts: vec![
            ("booked", booked),
            ("refused", u64::from(count) - booked),
            ("consumer_kills", killed),
            ("backend_kills", killed / CONSUMER_KILLS_PER_BACKEND_KILL),
        ],
    })
}

fn send(launcher: &Launcher, requests: &[Request]) -> Result<usize> {
    launcher.ask::<()>(&crate::Job::Hotel(Job::Send(requests.into())))?;
    Ok(requests.len())
}

/// The version in a line of the change feed.
fn version_after(last: u64, line: &str) -> Result<u64> {
    let version = serde_json::from_str::<serde_json::Value>(line)?["version"].as_u64();
    let disorder = || format!("after version {last}, the change feed gave {line}").into();
    version.filter(|&version| version > last).ok_or_else(disorder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_that_the_feed_repeats_is_noticed() {
        assert_eq!(version_after(4, r#"{"version":7}"#).unwrap(), 7);
        assert!(version_after(7, r#"{"version":7}"#).is_err());
    }
}

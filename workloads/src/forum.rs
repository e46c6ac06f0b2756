//! A forum: nine transactions in ten read a thread, and the tenth adds a comment to one and counts
//! it in its author's account. In the end both must hold exactly the acknowledged comments.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::control::Control;
use crate::load::MAX_INSTANCES;
use crate::race::instances_in_words;
use crate::report::rates::Row;
use crate::scenario::Scenario;
use crate::{Result, clock, control, fleet};

const THREADS: u32 = 100;
const ACCOUNTS: u32 = 200;
const COMMENT_ODDS: u32 = 10;
/// A thread is its count and then its comments, each a line of this length. An account is a count.
const LINE_BYTES: usize = 256;
/// How many of the newest comments a reader is shown.
const PAGE: u64 = 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
const START_POLL: Duration = Duration::from_millis(2);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    scenario: Scenario,
    /// A row for each of these numbers of instances [default: 1,2,4,8,16]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..=MAX_INSTANCES))]
    instances: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Found,
    /// It starts when the host file `signal` appears.
    Visit {
        seed: u64,
        duration: Duration,
        signal: PathBuf,
    },
    Audit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Comment {
    id: u64,
    thread: u32,
    author: u32,
}

/// What an instance did since its last report. The first only says that it is ready.
#[derive(Default, Serialize, Deserialize)]
struct Report {
    reads: u64,
    comments: Vec<Comment>,
    conflicts: u64,
    ended_ns: u64,
}

#[derive(Serialize, Deserialize)]
struct Books {
    comments: Vec<Comment>,
    accounts: Vec<u64>,
}

pub fn run(cluster: &mut Cluster, options: &Options) -> Result<Vec<Row>> {
    let Options { scenario, instances } = options;
    let defaults = scenario.sized([&[1, 4][..], &[1, 2, 4, 8, 16], &[1, 2, 4, 8, 16]]);
    let counts = if instances.is_empty() { defaults } else { instances };
    let row = |(index, &count)| {
        let name = instances_in_words(count);
        scenario.blame(&name, measure(cluster, scenario, &format!("forum-{index}"), count))
    };
    counts.iter().enumerate().map(row).collect()
}

fn measure(cluster: &mut Cluster, scenario: &Scenario, volume: &str, count: u32) -> Result<Row> {
    let (launcher, name) = (cluster.launcher(volume), instances_in_words(count));
    launcher.ask::<()>(&crate::Job::Forum(Job::Found))?;
    let duration = Duration::from_millis(scenario.sized([300, 5000, 30_000]));
    let (folder, mut random) = (tempfile::tempdir()?, fastrand::Rng::with_seed(scenario.seed));
    let signal = folder.path().join("start");
    let visitor = |_| {
        let job = Job::Visit { seed: random.u64(..), duration, signal: signal.clone() };
        launcher.with(&["--autocommit"]).command(&crate::Job::Forum(job))
    };
    let visitors = (0..count).map(visitor).collect::<Result<_>>()?;

    let (mut total, mut ready, mut started_ns) = (Report::default(), 0, 0);
    let plan = fleet::Plan { name: &name, time_limit: duration, freeze_seed: None };
    fleet::run(visitors, &plan, |report: Report| {
        ready += 1;
        if ready == count {
            started_ns = clock::now_ns();
            fs::write(&signal, "")?;
        }
        total.reads += report.reads;
        total.comments.extend(report.comments);
        total.conflicts += report.conflicts;
        total.ended_ns = total.ended_ns.max(report.ended_ns);
        Ok(())
    })?;
    let (round_trips, comments) = (cluster.round_trips(volume)?, total.comments.len() as u64);
    launcher.ask::<Books>(&crate::Job::Forum(Job::Audit))?.check(total.comments)?;
    Ok(Row {
        name,
        seed: scenario.seed,
        instances: count,
        elapsed: Duration::from_nanos(total.ended_ns.saturating_sub(started_ns)),
        completed: total.reads + comments,
        conflicts: total.conflicts,
        round_trips,
        counts: vec![("reads", total.reads), ("comments", comments)],
    })
}

impl Books {
    fn check(mut self, mut acknowledged: Vec<Comment>) -> Result<()> {
        self.comments.sort();
        acknowledged.sort();
        if self.comments != acknowledged {
            let (found, made) = (self.comments.len(), acknowledged.len());
            return Err(format!("the threads' {found} comments are not the {made} made").into());
        }
        for (author, &counted) in (0..).zip(&self.accounts) {
            let made = acknowledged.iter().filter(|comment| comment.author == author).count();
            if counted != made as u64 {
                return Err(format!("account {author} counts {counted} of {made} comments").into());
            }
        }
        Ok(())
    }
}

/// A file of lines of JSON, all of one length.
struct Lines(File);

impl Lines {
    fn open(mount: &Path, folder: &str, index: u32) -> Result<Lines> {
        let path = mount.join(format!("{folder}/{index}"));
        Ok(Lines(File::options().read(true).write(true).open(path)?))
    }

    fn set(&self, line: u64, value: &impl Serialize) -> Result<()> {
        let text = format!("{:1$}\n", serde_json::to_string(value)?, LINE_BYTES - 1);
        Ok(self.0.write_all_at(text.as_bytes(), line * LINE_BYTES as u64)?)
    }

    fn count(&self) -> Result<u64> {
        let mut line = [0; LINE_BYTES];
        self.0.read_exact_at(&mut line, 0)?;
        Ok(serde_json::from_slice(line.trim_ascii_end())?)
    }

    fn count_one_more(&self) -> Result<u64> {
        let count = self.count()? + 1;
        self.set(0, &count).map(|()| count)
    }

    /// It fails if the thread is not as long as it says.
    fn newest_comments(&self, most: u64) -> Result<Vec<Comment>> {
        let (count, size) = (self.count()?, self.0.metadata()?.len());
        if size != (count + 1) * LINE_BYTES as u64 {
            return Err(format!("a thread of {count} comments has {size} bytes").into());
        }
        let mut page = vec![0; count.min(most) as usize * LINE_BYTES];
        let start = size - page.len() as u64;
        self.0.read_exact_at(&mut page, start)?;
        let comment = |line: &[u8]| Ok(serde_json::from_slice(line.trim_ascii_end())?);
        page.chunks(LINE_BYTES).map(comment).collect()
    }
}

fn visit(mount: &Path, seed: u64, duration: Duration, signal: &Path) -> Result<()> {
    let (control, mut random) = (Control::open()?, fastrand::Rng::with_seed(seed));
    fleet::send(&Report::default())?;
    while !signal.exists() {
        thread::sleep(START_POLL);
    }
    let deadline_ns = clock::after(duration);
    while clock::now_ns() < deadline_ns {
        let (mut report, due_ns) = (Report::default(), clock::after(REPORT_INTERVAL));
        while report.ended_ns < due_ns.min(deadline_ns) {
            let (thread, author) = (random.u32(..THREADS), random.u32(..ACCOUNTS));
            let comment = Comment { id: random.u64(..), thread, author };
            let comment = (random.u32(..COMMENT_ODDS) == 0).then_some(comment);
            while !transact(mount, &control, thread, comment)? {
                report.conflicts += 1;
            }
            report.reads += u64::from(comment.is_none());
            report.comments.extend(comment);
            report.ended_ns = clock::now_ns();
        }
        fleet::send(&report)?;
    }
    Ok(())
}

/// False is a conflict.
fn transact(
    mount: &Path,
    control: &Control,
    thread: u32,
    comment: Option<Comment>,
) -> Result<bool> {
    control.expect("begin")?;
    let thread = Lines::open(mount, "threads", thread)?;
    if let Some(comment) = comment {
        thread.set(thread.count_one_more()?, &comment)?;
        Lines::open(mount, "accounts", comment.author)?.count_one_more()?;
    } else {
        thread.newest_comments(PAGE)?;
    }
    drop(thread);
    control.expect("commit")
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mount = control::mount()?;
        match self {
            Job::Found => {
                for (folder, count) in [("threads", THREADS), ("accounts", ACCOUNTS)] {
                    fs::create_dir(mount.join(folder))?;
                    for index in 0..count {
                        Lines(File::create(mount.join(format!("{folder}/{index}")))?).set(0, &0)?;
                    }
                }
                fleet::send(&())
            }
            Job::Visit { seed, duration, signal } => visit(&mount, *seed, *duration, signal),
            Job::Audit => {
                let mut comments = Vec::new();
                for thread in 0..THREADS {
                    let thread = Lines::open(&mount, "threads", thread)?;
                    comments.extend(thread.newest_comments(u64::MAX)?);
                }
                let count = |author| Lines::open(&mount, "accounts", author)?.count();
                let accounts = (0..ACCOUNTS).map(count).collect::<Result<_>>()?;
                fleet::send(&Books { comments, accounts })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMENT: Comment = Comment { id: 9, thread: 0, author: 1 };

    #[test]
    fn a_comment_that_is_lost_repeated_or_uncounted_is_noticed() {
        let check = |copies, accounts: [u64; 2]| {
            let books = Books { comments: vec![COMMENT; copies], accounts: accounts.into() };
            books.check(vec![COMMENT]).map_err(|error| error.to_string())
        };
        assert_eq!(check(1, [0, 1]), Ok(()));
        assert_eq!(check(0, [0, 1]).unwrap_err(), "the threads' 0 comments are not the 1 made");
        assert_eq!(check(2, [0, 1]).unwrap_err(), "the threads' 2 comments are not the 1 made");
        assert_eq!(check(1, [0, 0]).unwrap_err(), "account 1 counts 0 of 1 comments");
    }

    #[test]
    fn a_reader_notices_half_a_comment() {
        let thread = Lines(tempfile::tempfile().unwrap());
        thread.set(0, &1).unwrap();
        assert!(thread.newest_comments(PAGE).is_err());
        thread.set(1, &COMMENT).unwrap();
        assert_eq!(thread.newest_comments(PAGE).unwrap(), [COMMENT]);
    }
}

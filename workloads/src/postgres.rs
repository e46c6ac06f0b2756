//! The store on PostgreSQL: against the embedded store and JuiceFS, with many instances, and what
//! a begin and a commit cost the servers.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::race::{self, Lane, instances_in_words};
use crate::report::figures::{Base, FAASFS, Figures, JUICEFS, Limit, NANOSECONDS};
use crate::session::Session;
use crate::setup::Setup;
use crate::system::System;
use crate::{Result, fleet, updates};

const EMBEDDED: &str = "sqlite on the embedded store";
const SQLITE: &str = "sqlite on PostgreSQL";
const MANY_INSTANCES: u32 = 16;
const RECORD_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
pub enum Job {
    /// Each transaction reads the instance's own file, and if told to counts itself in it.
    Race {
        folder: PathBuf,
        lane: Lane,
        writes: bool,
    },
    Audit {
        folder: PathBuf,
        instances: u32,
    },
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let start = |name, backends| {
        let testbed = || Ok((setup.testbed)()?.with_backends(backends));
        System::start(&Setup { testbed: &testbed, ..*setup }, name)
    };
    let duration = setup.duration([100, 2000, 10_000]);
    figures.aim(SQLITE, Limit::AtLeast(0.5), Base::Row(EMBEDDED.into()));
    figures.aim(SQLITE, Limit::AtLeast(5.0), Base::System(JUICEFS));
    figures.aim(&commits(MANY_INSTANCES, 1), Limit::AtLeast(3.0), Base::Row(commits(1, 1)));

    let rounds = setup.sized([1, 3, 3]);
    let sqlite = [(EMBEDDED, FAASFS, None), (SQLITE, FAASFS, Some(1)), (SQLITE, JUICEFS, Some(1))];
    for (row, name, backends) in sqlite.into_iter().cycle().take(sqlite.len() * rounds) {
        if setup.systems().contains(&name) {
            let rate = updates::measure(&mut start(name, backends)?, duration)?;
            figures.record(row, "/s", name, rate);
        }
    }
    if !setup.systems().contains(&FAASFS) {
        return Ok(());
    }

    let mut system = start(FAASFS, Some(1))?;
    figures.notes.push(format!(
        "Each figure is the median of {rounds} runs of {duration:?}. Every PostgreSQL is a new one \
         of version {}, with its default settings and no standby; JuiceFS keeps its metadata there \
         and its data in local files. A commit rewrites {RECORD_BYTES} bytes of its instance's own \
         file, and its costs include its begin. Processor time is for each transaction.",
        system.cluster()?.postgres()?.psql("select split_part(version(), ' ', 2)")?
    ));
    for _ in 0..rounds {
        for (instances, writes) in [(1, false), (1, true), (MANY_INSTANCES, true)] {
            let row = if writes { commits(instances, 1) } else { "begins, 1 instance".into() };
            measure(&mut system, setup, figures, &row, instances, writes)?;
        }
    }
    drop(system);
    let mut system = start(FAASFS, Some(3))?;
    let row = commits(MANY_INSTANCES, 3);
    (0..rounds).try_for_each(|_| measure(&mut system, setup, figures, &row, MANY_INSTANCES, true))
}

fn commits(instances: u32, backends: u32) -> String {
    let over = if backends > 1 { format!(" over {backends} backends") } else { String::new() };
    format!("commits, {}{over}", instances_in_words(instances))
}

fn measure(
    system: &mut System,
    setup: &Setup,
    figures: &mut Figures,
    row: &str,
    instances: u32,
    writes: bool,
) -> Result<()> {
    let (folder, duration) = (system.folder.clone(), setup.duration([100, 2000, 10_000]));
    let job = |lane| crate::Job::Postgres(Job::Race { folder: folder.clone(), lane, writes });
    let before = system.cluster()?.usage()?;
    let outcome = race::run::<(u32, u64)>(system, row, instances, duration, job)?;
    let after = system.cluster()?.usage()?;
    let audit = crate::Job::Postgres(Job::Audit { folder, instances });
    let found: Vec<u64> = system.ask("postgres: check", &audit)?;
    if outcome.tallies.iter().any(|(instance, count)| found.get(*instance as usize) != Some(count))
    {
        return Err(format!("{row}: the files differ from the acknowledged commits").into());
    }

    let transactions = outcome.iterations as f64;
    figures.record(row, "/s", FAASFS, transactions / outcome.seconds);
    for (part, unit, used) in [
        ("PostgreSQL's processor time", NANOSECONDS, after.database_ns - before.database_ns),
        ("the backends' processor time", NANOSECONDS, after.backend_ns - before.backend_ns),
        ("write-ahead log", "B", after.log_bytes - before.log_bytes),
    ] {
        if writes || unit == NANOSECONDS {
            figures.record(&format!("{row}: {part}"), unit, FAASFS, used as f64 / transactions);
        }
    }
    Ok(())
}

fn count(file: &File) -> Result<u64> {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(u64::from_le_bytes(bytes))
}

fn set_count(file: &File, count: u64) -> Result<()> {
    Ok(file.write_all_at(&count.to_le_bytes().repeat(RECORD_BYTES / 8), 0)?)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        let (Job::Race { folder, .. } | Job::Audit { folder, .. }) = self;
        let path = |instance: u32| folder.join(format!("count-{instance}"));
        match self {
            Job::Audit { instances, .. } => {
                let counts = (0..*instances).map(|instance| count(&File::open(path(instance))?));
                fleet::send(&counts.collect::<Result<Vec<_>>>()?)
            }
            Job::Race { lane, writes, .. } => {
                let mut options = File::options();
                let file = options.read(true).write(true).create(true).open(path(lane.instance))?;
                set_count(&file, 0)?;
                let mut commits = 0;
                let lap = lane.run(&mut session, |session| {
                    commits += u64::from(*writes);
                    session.transact(|| match count(&file)? {
                        count if *writes => set_count(&file, count + 1),
                        _ => Ok(()),
                    })
                })?;
                lap.report((lane.instance, commits))
            }
        }
    }
}

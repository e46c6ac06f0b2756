//! The `sqlite` workload: one-row updates, each a transaction, with SQLite's default journal.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::race::{self, Lane};
use crate::report::figures::{Base, DISK, Figures, JUICEFS, Limit};
use crate::session::Session;
use crate::setup::Setup;
use crate::sqlite::Connection;
use crate::system::System;
use crate::{Result, fleet};

const ROW: &str = "sqlite: one-row updates";
const ROWS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub enum Job {
    Update(PathBuf, Lane),
    Audit(PathBuf),
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let duration = setup.duration([200, 2000, 10_000]);
    figures.notes.push(format!("sqlite: a table of {ROWS} rows, updated for {duration:?}."));
    figures.aim(ROW, Limit::AtLeast(1.0), Base::System(DISK));
    figures.aim(ROW, Limit::AtLeast(10.0), Base::System(JUICEFS));
    setup.in_turn(|system| {
        figures.record(ROW, "/s", system.name, measure(system, duration)?);
        Ok(())
    })
}

/// Updates a second.
pub fn measure(system: &mut System, duration: Duration) -> Result<f64> {
    let path = system.folder.join("updates.db");
    let job = |lane| crate::Job::Updates(Job::Update(path.clone(), lane));
    let outcome = race::run::<Vec<u64>>(system, ROW, 1, duration, job)?;
    let found: Vec<u64> = system.ask("sqlite: check", &crate::Job::Updates(Job::Audit(path)))?;
    if outcome.tallies != [found] {
        return Err("the table differs from the acknowledged updates".into());
    }
    Ok(outcome.iterations as f64 / outcome.seconds)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        let (Job::Update(path, _) | Job::Audit(path)) = self;
        let database = Connection::open(path)?;
        let Job::Update(_, lane) = self else {
            let rows = session.transact(|| {
                database.check_integrity()?;
                database.run("SELECT count FROM counters ORDER BY id")
            })?;
            let counts = rows.concat().into_iter().map(|count| Ok(count.parse()?));
            return fleet::send(&counts.collect::<Result<Vec<u64>>>()?);
        };
        let create = format!(
            "CREATE TABLE counters(id INTEGER PRIMARY KEY, count INTEGER, details BLOB);
             WITH RECURSIVE ids(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {ROWS})
             INSERT INTO counters SELECT id, 0, randomblob(100) FROM ids"
        );
        session.transact(|| database.run(&create))?;
        let (mut counts, mut random) = (vec![0u64; ROWS], fastrand::Rng::with_seed(0));
        let lap = lane.run(&mut session, |session| {
            let id = random.usize(..ROWS);
            counts[id] += 1;
            let update = format!("UPDATE counters SET count = count + 1 WHERE id = {id}");
            session.transact(|| database.run(&update).map(drop))
        })?;
        lap.report(counts)
    }
}

//! One instance's work: requests to its share of the warehouses, over long-lived connections.
//! SQLite attaches only ten files at a time, so remote ones are attached for one transaction.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use super::transactions::{Request, schema_of};
use super::{Company, Tally};
use crate::Result;
use crate::race::Lane;
use crate::session::Session;
use crate::sqlite::Connection;

/// Short, because two remote transactions can wait for each other.
const BUSY_TIMEOUT_MS: u32 = 20;

pub fn work(session: &mut Session, company: &Company, lane: &Lane, seed: u64) -> Result<()> {
    let first = lane.instance % company.warehouses;
    let homes = Vec::from_iter((first..company.warehouses).step_by(lane.instances as usize));
    let mut connections = BTreeMap::new();
    for &w in &homes {
        let file = company.file_of(w);
        let database = match connections.entry(file) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Connection::open(&company.path(file))?),
        };
        database.run(&format!("PRAGMA busy_timeout = {BUSY_TIMEOUT_MS}"))?;
        let tables = ["stock", "customer", "orders", "order_line"];
        let warm_up = tables.map(|table| format!("SELECT count(*) FROM {table} WHERE w = {w};"));
        session.transact(|| database.run(&warm_up.concat()))?;
    }
    let (mut random, mut tally) = (fastrand::Rng::with_seed(seed), Tally::default());
    let lap = lane.run(session, |session| {
        let w = homes[random.usize(..homes.len())];
        let request = Request::draw(&mut random, w, company.warehouses);
        tally +=
            session.transact(|| serve(&connections[&company.file_of(w)], company, &request))?;
        Ok(())
    })?;
    lap.report(tally)
}

pub fn serve(database: &Connection, company: &Company, request: &Request) -> Result<Tally> {
    let mut files = BTreeSet::from_iter(request.partners().into_iter().map(|w| company.file_of(w)));
    files.remove(&company.file_of(request.w));
    let mut attached = Vec::new();
    let mut attempt = || {
        for &file in &files {
            let path = company.path(file).to_string_lossy().replace('\'', "''");
            database.run(&format!("ATTACH '{path}' AS {}", schema_of(file)))?;
            attached.push(file);
        }
        database.run(if request.writes() { "BEGIN IMMEDIATE" } else { "BEGIN" })?;
        let tally = request.perform(database, company)?;
        database.run(if tally.is_some() { "COMMIT" } else { "ROLLBACK" })?;
        Ok(tally.unwrap_or_default())
    };
    let result = attempt();
    if database.is_in_transaction() {
        database.run("ROLLBACK")?;
    }
    for file in attached {
        database.run(&format!("DETACH {}", schema_of(file)))?;
    }
    result
}

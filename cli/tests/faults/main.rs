//! Seeded tests of kills, power cuts, failing disks, bad links and damage, and fuzzers.
//! `docs/faults.md` says what they show and how to run them for longer.

mod crashes;
mod damage;
mod disk;
mod failing_disks;
mod ledger;
mod links;
mod paths;
#[allow(dead_code, unused_imports, reason = "it has what every test target needs")]
#[path = "../product"]
mod product {
    pub mod sandbox;
}
mod rig;
mod scribbles;
mod writers;

use std::env;
use std::ops::Range;

use product::sandbox;

/// `FAULT_SEEDS=FIRST..END`, or else the first `quick` seeds.
fn seeds(quick: u64) -> Range<u64> {
    let Ok(range) = env::var("FAULT_SEEDS") else { return 0..quick };
    let (first, end) = range.split_once("..").expect("FAULT_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Set when this binary runs one of its own tests as the program under test.
const AS_PROGRAM: &str = "FAULT_PROGRAM";

/// The command line for that. The test finds its argument in [`AS_PROGRAM`].
fn as_program(argument: impl std::fmt::Display) -> Vec<String> {
    let test = std::thread::current().name().unwrap().to_owned();
    let binary = env::current_exe().unwrap().display().to_string();
    let variable = format!("{AS_PROGRAM}={argument}");
    ["env", &variable, &binary, "--exact", "--nocapture", &test].map(String::from).into()
}

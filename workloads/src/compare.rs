//! Every benchmark in one run, and the page of results. A benchmark that fails does not stop the
//! others, but then no page is written.

mod chart;
mod page;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use crate::report::figures::{Figures, JUICEFS};
use crate::setup::{self, Setup};
use crate::system::System;
use crate::testbed::Testbed;
use crate::{Benchmark, Result, fleet, report};

const BENCHMARKS: [(&str, Benchmark); 9] = [
    ("calls", crate::calls::run),
    ("sqlite", crate::updates::run),
    ("tpcc", crate::tpcc::run),
    ("filebench", crate::filebench::run),
    ("tree", crate::tree::run),
    ("stream", crate::stream::run),
    ("memory", crate::memory::run),
    ("scaling", crate::scaling::run),
    (ONLY_IF_NAMED, crate::postgres::run),
];
/// It needs PostgreSQL, and has a page of its own.
const ONLY_IF_NAMED: &str = "postgres";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Run only these [default: all but postgres]
    #[arg(long, value_delimiter = ',', value_parser = BENCHMARKS.map(|(name, _)| name))]
    only: Vec<String>,
    #[command(flatten)]
    setup: setup::Options,
    /// Put the results between this Markdown file's markers, and the charts beside it
    #[arg(long, value_name = "FILE")]
    page: Option<PathBuf>,
    /// The command that the page names [default: this one]
    #[arg(long, value_name = "TEXT", requires = "page")]
    command: Option<String>,
}

/// Prints tables as it goes, or JSON at the end.
pub fn run(options: &Options, testbed: &dyn Fn() -> Result<Testbed>, is_json: bool) -> Result<()> {
    options.page.as_deref().map(page::surroundings).transpose()?;
    let started = Instant::now();
    let mut setup = Setup { options: &options.setup, testbed, skips_juicefs: false };
    let mut warning = None;
    if setup.systems().contains(&JUICEFS)
        && let Err(error) = System::start(&setup, JUICEFS)
    {
        setup.skips_juicefs = true;
        report::warn(&error.to_string());
        warning =
            Some("JUICEFS WAS NOT MEASURED: it could not be mounted. It needs root and FUSE.");
    }
    warning.inspect(|text| report::warn(text));

    let (mut results, mut failed) = (Vec::new(), Vec::new());
    for (name, benchmark) in BENCHMARKS {
        let is_default = options.only.is_empty() && name != ONLY_IF_NAMED;
        if !is_default && !options.only.iter().any(|only| only == name) {
            continue;
        }
        let (mut figures, started) = (Figures::default(), Instant::now());
        if let Err(error) = benchmark(&setup, &mut figures) {
            fleet::check_interruption()?;
            writeln!(io::stderr(), "faasfs-bench: {name} FAILED: {error}")?;
            figures.notes.push(format!("{name} FAILED, so these figures are unchecked."));
            failed.push(name);
        }
        if !is_json {
            writeln!(io::stdout(), "== {name} ({:.0?})\n{}", started.elapsed(), figures.table())?;
        }
        results.push((name, figures));
    }
    if is_json {
        let all = results.iter().map(|(name, figures)| (name.to_string(), figures.json()));
        writeln!(io::stdout(), "{:#}", serde_json::Value::Object(all.collect()))?;
    }
    warning.inspect(|text| report::warn(text));
    if !failed.is_empty() {
        return Err(format!("these failed: {}", failed.join(", ")).into());
    }
    let Some(path) = &options.page else { return Ok(()) };
    let own_command = || Vec::from_iter(std::env::args()).join(" ");
    let command = options.command.clone().unwrap_or_else(own_command);
    let conditions = page::conditions(&setup, &command, started.elapsed(), warning)?;
    page::write(path, &conditions, &results)
}

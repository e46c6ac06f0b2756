//! A marketplace under real locks. An item is a file that holds its stock. A buyer locks it, reads
//! it, pays, and writes it back, each call on its own. What the buyers were sold must be exactly
//! what there was, also when holders are frozen until their leases have ended.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::load::{Load, MAX_INSTANCES, Share};
use crate::report::rates::Row;
use crate::{Result, control, fleet};

const LARGEST_ORDER: u64 = 10;
/// Between reading the stock and writing it, so that a lock that does not hold is noticed.
const PAYMENT_TIME: Duration = Duration::from_millis(2);
/// Shorter than most freezes.
const SHORT_LEASE: &str = "--lease=0.1s";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    load: Load,
    /// How many buy at once
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=MAX_INSTANCES))]
    instances: u32,
    /// How many items are on sale
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=500))]
    items: u16,
    /// The stock of each
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    units: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Stock { items: usize, units: u64 },
    Buy { items: usize, share: Share },
    Count { items: usize },
}

#[derive(Serialize, Deserialize)]
enum Visit {
    Bought {
        item: usize,
        units: u64,
    },
    SoldOut,
    /// The lock was lost before the purchase was written.
    Fenced,
}

pub fn run(cluster: &mut Cluster, options: &Options) -> Result<Vec<Row>> {
    let rows = [("market", false), ("market, frozen", true)].into_iter();
    rows.map(|(name, freezes)| options.load.blame(name, trade(cluster, options, name, freezes)))
        .collect()
}

fn trade(cluster: &mut Cluster, options: &Options, name: &str, freezes: bool) -> Result<Row> {
    let (load, items, units) = (&options.load, options.items.into(), options.units);
    let launcher = cluster.launcher(name);
    launcher.ask::<()>(&crate::Job::Market(Job::Stock { items, units }))?;

    let launcher_of_buyers = launcher.with(if freezes { &[SHORT_LEASE] } else { &[] });
    let buyers = load.shares(options.instances).map(|share| {
        launcher_of_buyers
            .with(&["--autocommit", "--cache-policy", load.policy(share.instance)])
            .command(&crate::Job::Market(Job::Buy { items, share }))
    });
    let freeze_seed = freezes.then_some(load.seed);
    let plan = fleet::Plan { name, time_limit: load.time_limit(), freeze_seed };
    let (mut sold, mut purchases, mut fenced) = (vec![0; items], 0, 0);
    let summary = fleet::run(buyers.collect::<Result<_>>()?, &plan, |visit| {
        match visit {
            Visit::Bought { item, units } => {
                sold[item] += units;
                purchases += 1;
            }
            Visit::Fenced => fenced += 1,
            Visit::SoldOut => (),
        }
        Ok(())
    })?;
    let round_trips = cluster.round_trips(name)?;

    check(units, &sold, &launcher.ask::<Vec<u64>>(&crate::Job::Market(Job::Count { items }))?)?;
    Ok(Row {
        name: name.into(),
        seed: load.seed,
        instances: options.instances,
        elapsed: summary.elapsed,
        completed: purchases,
        conflicts: fenced,
        round_trips,
        counts: vec![("units_sold", sold.iter().sum()), ("freezes", summary.freezes)],
    })
}

fn check(units: u64, sold: &[u64], left: &[u64]) -> Result<()> {
    for (item, (sold, left)) in sold.iter().zip(left).enumerate() {
        let problem = if sold + left > units {
            "was oversold"
        } else if sold + left < units {
            "lost units"
        } else if *left > 0 {
            "did not sell out in time"
        } else {
            continue;
        };
        return Err(format!("item {item} {problem}: of {units}, {sold} sold, {left} left").into());
    }
    Ok(())
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mount = control::mount()?;
        match *self {
            Job::Stock { items, units } => {
                (0..items)
                    .try_for_each(|item| fs::write(path(&mount, item), units.to_le_bytes()))?;
                fleet::send(&())
            }
            Job::Buy { items, share } => shop(&mount, items, share),
            Job::Count { items } => {
                let left = (0..items).map(|item| stock(&File::open(path(&mount, item))?));
                fleet::send(&left.collect::<io::Result<Vec<_>>>()?)
            }
        }
    }
}

fn path(mount: &Path, item: usize) -> PathBuf {
    mount.join(format!("item-{item}"))
}

fn stock(file: &File) -> io::Result<u64> {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, 0).map(|()| u64::from_le_bytes(bytes))
}

fn shop(mount: &Path, items: usize, share: Share) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(share.seed);
    let mut on_sale = Vec::new();
    for item in 0..items {
        on_sale.push((item, File::options().read(true).write(true).open(path(mount, item))?));
    }
    while share.has_time() && !on_sale.is_empty() {
        let choice = random.usize(..on_sale.len());
        let (item, file) = &on_sale[choice];
        let visit = match buy(file, random.u64(1..=LARGEST_ORDER), share.is_isolated) {
            Ok(0) => Visit::SoldOut,
            Ok(units) => Visit::Bought { item: *item, units },
            Err(error) => expect_lost_lease(error, "buying").map(|()| Visit::Fenced)?,
        };
        file.unlock().map_err(|error| format!("unlocking: {error}"))?;
        if matches!(visit, Visit::SoldOut) {
            on_sale.swap_remove(choice);
        }
        fleet::send(&visit)?;
    }
    Ok(())
}

/// Returns how many units there were to be had.
fn buy(file: &File, wanted: u64, locks: bool) -> io::Result<u64> {
    if locks {
        file.lock()?;
    }
    let stock = stock(file)?;
    let units = wanted.min(stock);
    if units > 0 {
        thread::sleep(PAYMENT_TIME);
        file.write_all_at(&(stock - units).to_le_bytes(), 0)?;
    }
    Ok(units)
}

fn expect_lost_lease(error: io::Error, action: &str) -> Result<()> {
    let reason = control::reason()?;
    if control::errno(&error) == Errno::EIO && reason.contains("lease") {
        return Ok(());
    }
    Err(format!("{action}: {error}: {reason}").into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_exact_sell_out_passes() {
        let problem = |sold, left| check(200, &[200, sold], &[0, left]).unwrap_err().to_string();
        assert!(check(200, &[200, 200], &[0, 0]).is_ok());
        assert!(problem(201, 0).starts_with("item 1 was oversold"));
        assert!(problem(199, 0).starts_with("item 1 lost units"));
        assert!(problem(199, 1).starts_with("item 1 did not sell out"));
    }
}

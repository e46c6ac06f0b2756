//! Timing of calls that take about as long as reading the clock. The clock's cost, left in both
//! sides of a ratio, would pull it towards 1.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::Result;
use crate::report::median;

pub const BATCH_CALLS: usize = 256;
const MOST_BATCHES: usize = 60;
/// A slow file system gets fewer batches.
const LONGEST_MEASURE: Duration = Duration::from_millis(100);

/// Returns what `work` returned, and the nanoseconds it took with one reading of the clock.
pub fn time<T, E>(work: impl FnOnce() -> std::result::Result<T, E>) -> Result<(T, f64)>
where
    E: Into<Box<dyn std::error::Error>>,
{
    let started = Instant::now();
    let result = work();
    let nanoseconds = started.elapsed().as_nanos() as f64;
    Ok((result.map_err(Into::into)?, nanoseconds))
}

/// What [`time`] reports for no work at all.
pub fn clock_cost_ns() -> Result<f64> {
    let samples = (0..1000).map(|_| Ok(time(|| black_box(Result::Ok(())))?.1));
    Ok(median(samples.collect::<Result<_>>()?))
}

/// Nanoseconds per call over one batch, which reads the clock only at its ends.
pub fn batch(call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    Ok(time(|| (0..BATCH_CALLS).try_for_each(call))?.1 / BATCH_CALLS as f64)
}

/// The median of what `measure` returns, after one batch that only warms up.
pub fn warm_median(mut measure: impl FnMut() -> Result<f64>) -> Result<f64> {
    measure()?;
    let (started, mut samples) = (Instant::now(), vec![measure()?]);
    while samples.len() < MOST_BATCHES && started.elapsed() < LONGEST_MEASURE {
        samples.push(measure()?);
    }
    Ok(median(samples))
}

pub fn median_of_batches(mut call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    warm_median(|| batch(&mut call))
}

pub fn check(holds: bool, call: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(format!("{call} gave a wrong result").into()) }
}

//! The machine's monotonic clock, as a number that processes can compare.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

pub fn now_ns() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Duration::from(now).as_nanos() as u64
}

pub fn after(duration: Duration) -> u64 {
    now_ns() + duration.as_nanos() as u64
}

//! Wall time for deciding what is old enough to forget.
//!
//! A clock that jumps must not make anything expire early. So the wall clock is compared with one
//! that has run steadily since this process started: stamps take the later, and checks the earlier.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use faasfs_proto::wire::Time;

static START: LazyLock<(Instant, u64)> = LazyLock::new(|| (Instant::now(), wall_ms()));

fn wall_ms() -> u64 {
    millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

fn steady_ms() -> u64 {
    START.1 + millis(START.0.elapsed())
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().min(u128::from(u64::MAX / 4)) as u64
}

/// The time to record for something that happens now.
pub fn stamp_ms() -> u64 {
    steady_ms().max(wall_ms())
}

/// A time that has certainly passed.
pub fn passed_ms() -> u64 {
    steady_ms().min(wall_ms())
}

pub fn time_of(ms: u64) -> Time {
    Time { seconds: (ms / 1000) as i64, nanos: (ms % 1000) as u32 * 1_000_000 }
}

pub fn ms_of(time: Time) -> u64 {
    (time.seconds.max(0) as u64)
        .saturating_mul(1000)
        .saturating_add((time.nanos / 1_000_000).into())
}

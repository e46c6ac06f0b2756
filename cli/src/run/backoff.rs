//! The pause before a re-run. It is random, and measured in the attempt's own running time: that
//! is how long rivals must keep apart for one of them to get through.

use std::time::Duration;

const SHORTEST_ATTEMPT: Duration = Duration::from_millis(2);
/// The window doubles with each conflict, this many times.
const MAX_DOUBLINGS: u32 = 6;
const MAX_PAUSE: Duration = Duration::from_secs(2);

pub fn pause(retries_so_far: u32, attempt_time: Duration, random: &mut fastrand::Rng) -> Duration {
    let attempts = 1 << retries_so_far.min(MAX_DOUBLINGS);
    let window = attempt_time.max(SHORTEST_ATTEMPT).saturating_mul(attempts).min(MAX_PAUSE);
    window.mul_f64(random.f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_fill_a_window_that_grows_to_a_bound() {
        let mut random = fastrand::Rng::with_seed(1);
        for (retries, attempt_ms, window_ms) in
            [(0, 0, 2), (0, 10, 10), (3, 10, 80), (u32::MAX, 10, 640), (9, 60_000, 2000)]
        {
            let window = Duration::from_millis(window_ms);
            let attempt_time = Duration::from_millis(attempt_ms);
            let mut pauses = [(); 200].map(|()| pause(retries, attempt_time, &mut random));
            pauses.sort();
            assert!(pauses[0] < window / 10, "{retries} {attempt_ms}");
            assert!((window * 9 / 10..=window).contains(&pauses[199]), "{retries} {attempt_ms}");
        }
    }
}

//! How long to spin before sleeping.
//!
//! Waking an idle core costs hundreds of times more than a spinning hand-over, but spinning is
//! pure loss when the other side has no core to run on. So the budget follows recent luck.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// Longer than it takes to wake an idle core, or two sleepers would never start spinning again.
const MOST_POLLS: u32 = 8192;
const FEWEST_POLLS: u32 = 16;
/// After this many failures in a row, one spin gets the full budget again.
const PROBE_INTERVAL: u32 = 64;

#[derive(Clone, Copy)]
pub enum Side {
    Caller = 0,
    Server = 1,
}

/// The core on which each side last ran.
#[repr(C)]
pub struct Cores([AtomicU32; 2]);

impl Cores {
    /// Notes `core` for `side`. If the other is there too, spinning would only keep it from running.
    #[inline]
    pub fn are_apart(&self, side: Side, core: u32) -> bool {
        let (own, other) = (&self.0[side as usize], &self.0[1 - side as usize]);
        if own.load(Relaxed) != core {
            own.store(core, Relaxed);
        }
        other.load(Relaxed) != core
    }
}

/// Threads may share one: a lost update only costs a worse guess.
pub struct Spinner {
    polls: AtomicU32,
    failures: AtomicU32,
}

impl Spinner {
    pub const fn new() -> Spinner {
        Spinner { polls: AtomicU32::new(MOST_POLLS), failures: AtomicU32::new(0) }
    }

    /// Polls `ready` for a while, and says whether it came true.
    #[inline]
    pub fn spin(&self, mut ready: impl FnMut() -> bool) -> bool {
        let failures = self.failures.load(Relaxed);
        let usual = self.polls.load(Relaxed);
        let polls = if failures == PROBE_INTERVAL { MOST_POLLS } else { usual };
        for _ in 0..polls {
            if ready() {
                self.polls.store((polls * 2).min(MOST_POLLS), Relaxed);
                self.failures.store(0, Relaxed);
                return true;
            }
            core::hint::spin_loop();
        }
        self.polls.store((usual / 2).max(FEWEST_POLLS), Relaxed);
        self.failures.store((failures + 1) % (PROBE_INTERVAL + 1), Relaxed);
        false
    }
}

impl Default for Spinner {
    fn default() -> Spinner {
        Spinner::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn polls_until_giving_up(spinner: &Spinner) -> u32 {
        let mut polls = 0;
        assert!(!spinner.spin(|| {
            polls += 1;
            false
        }));
        polls
    }

    #[test]
    fn failures_shrink_the_budget_until_a_probe() {
        let spinner = Spinner::new();
        let budgets: Vec<u32> =
            (0..PROBE_INTERVAL + 2).map(|_| polls_until_giving_up(&spinner)).collect();
        assert_eq!(budgets[..2], [MOST_POLLS, MOST_POLLS / 2]);
        assert_eq!(budgets[budgets.len() - 3..], [FEWEST_POLLS, MOST_POLLS, FEWEST_POLLS]);
    }

    #[test]
    fn a_successful_probe_restores_the_budget() {
        let spinner = Spinner::new();
        for _ in 0..PROBE_INTERVAL {
            polls_until_giving_up(&spinner);
        }
        assert!(spinner.spin(|| true));
        assert_eq!(polls_until_giving_up(&spinner), MOST_POLLS);
    }
}

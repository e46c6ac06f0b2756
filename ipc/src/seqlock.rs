//! A lock for writers that readers never take: they read, then check that nobody held it.
//!
//! The holder's name is in the lock word, so the server can take over from a dead one.

use core::num::NonZeroU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::process::Token;
use crate::sync::{AtomicU64, fence};

const HOLDER: u64 = u32::MAX as u64;

/// The number of releases so far, above the holder's token.
#[repr(transparent)]
#[derive(Default)]
pub struct SeqLock(AtomicU64);

/// The state of a free lock at the start of a read.
#[derive(Clone, Copy)]
pub struct Stamp(u64);

impl SeqLock {
    /// `None` while a writer is at work.
    #[inline]
    pub fn begin_read(&self) -> Option<Stamp> {
        let word = self.0.load(Acquire);
        (word & HOLDER == 0).then_some(Stamp(word))
    }

    /// Whether everything read since `stamp` belongs together.
    #[inline]
    pub fn unchanged_since(&self, stamp: Stamp) -> bool {
        fence(Acquire);
        self.0.load(SeqCst) == stamp.0
    }

    pub fn holder(&self) -> Option<Token> {
        NonZeroU32::new(self.0.load(SeqCst) as u32).map(Token)
    }

    #[inline]
    pub fn try_lock(&self, owner: Token) -> bool {
        self.pass(0, owner)
    }

    /// Takes the lock from a holder that has died.
    pub fn take_over(&self, dead: Token, owner: Token) -> bool {
        self.pass(dead.0.get(), owner)
    }

    #[inline]
    fn pass(&self, from: u32, to: Token) -> bool {
        let count = self.0.load(Relaxed) & !HOLDER;
        let (old, new) = (count | u64::from(from), count | u64::from(to.0.get()));
        let passed = self.0.compare_exchange(old, new, SeqCst, Relaxed).is_ok();
        fence(Release);
        passed
    }

    #[inline]
    pub fn unlock(&self) {
        self.0.store((self.0.load(Relaxed) | HOLDER).wrapping_add(1), Release);
    }
}

#[cfg(test)]
mod tests {
    use loom::sync::Arc;
    use loom::thread;

    use super::*;

    #[derive(Default)]
    struct Pair {
        lock: SeqLock,
        halves: [AtomicU64; 2],
    }

    fn try_increment(pair: &Pair, owner: u32) -> bool {
        let locked = pair.lock.try_lock(Token(NonZeroU32::new(owner).unwrap()));
        if locked {
            for half in &pair.halves {
                half.store(half.load(Relaxed) + 1, Relaxed);
            }
            pair.lock.unlock();
        }
        locked
    }

    #[test]
    fn a_validated_read_is_never_torn() {
        loom::model(|| {
            let pair = Arc::new(Pair::default());
            let theirs = pair.clone();
            let writer = thread::spawn(move || try_increment(&theirs, 1));
            if let Some(stamp) = pair.lock.begin_read() {
                let seen = [pair.halves[0].load(Relaxed), pair.halves[1].load(Relaxed)];
                assert!(!pair.lock.unchanged_since(stamp) || seen[0] == seen[1]);
            }
            assert!(writer.join().unwrap());
        });
    }

    #[test]
    fn writers_exclude_each_other() {
        loom::model(|| {
            let pair = Arc::new(Pair::default());
            let theirs = pair.clone();
            let other = thread::spawn(move || try_increment(&theirs, 1));
            let done = u64::from(try_increment(&pair, 2)) + u64::from(other.join().unwrap());
            assert!(done > 0);
            assert_eq!(pair.halves[1].load(Relaxed), done);
        });
    }
}

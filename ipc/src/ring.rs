//! The ring of slots through which programs call the server.
//!
//! A caller claims a slot, fills the message beside it, and sets the slot's bit in `pending`.
//! The server goes round the bits in turn. There is no head or tail for a killed caller to leave
//! half advanced: all it can leave is a slot bearing its name, which the server takes back.

use core::num::NonZeroU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crate::process::Token;
use crate::sync::{AtomicU32, AtomicU64, fence};

const ASKED: u32 = 1;
const ASKED_AND_ASLEEP: u32 = 2;
const ANSWERED: u32 = 3;

/// How one side waits for the other.
pub trait Waiter {
    /// Polls `ready` briefly, and says whether it came true.
    fn spin(&self, ready: impl FnMut() -> bool) -> bool;
    /// Sleeps if `word` still holds `expected`. May return early.
    fn sleep(&self, word: &AtomicU32, expected: u32);
    fn wake(&self, word: &AtomicU32);
}

#[repr(C, align(64))]
#[derive(Default)]
struct Slot {
    owner: AtomicU32,
    phase: AtomicU32,
}

#[repr(C)]
pub struct Ring<const SLOTS: usize> {
    pending: AtomicU64,
    /// Set when the server should look around without there being a call.
    attention: AtomicU32,
    /// Only the server changes this, so a caller killed while waking it hides nothing.
    server_asleep: AtomicU32,
    bell: AtomicU32,
    slots: [Slot; SLOTS],
}

/// The caller's side.
impl<const SLOTS: usize> Ring<SLOTS> {
    /// Takes the lowest free slot, which is the likeliest to be in the processor's cache.
    pub fn claim(&self, owner: Token) -> Option<usize> {
        self.slots.iter().position(|slot| {
            slot.owner.load(Relaxed) == 0
                && slot.owner.compare_exchange(0, owner.0.get(), Acquire, Relaxed).is_ok()
        })
    }

    /// Hands the slot to the server and waits. Gives up, returning false, once `server_is_there`
    /// says no; it is asked whenever a sleep ends without an answer.
    pub fn call(
        &self,
        index: usize,
        waiter: &impl Waiter,
        mut server_is_there: impl FnMut() -> bool,
    ) -> bool {
        let Some(slot) = self.slots.get(index) else { return false };
        let answered = || slot.phase.load(Acquire) == ANSWERED;
        slot.phase.store(ASKED, Relaxed);
        self.pending.fetch_or(1 << index, Release);
        self.ring_bell(waiter);
        if waiter.spin(answered)
            || slot.phase.compare_exchange(ASKED, ASKED_AND_ASLEEP, Acquire, Acquire).is_err()
        {
            return answered();
        }
        loop {
            waiter.sleep(&slot.phase, ASKED_AND_ASLEEP);
            if answered() || !server_is_there() {
                return answered();
            }
        }
    }

    pub fn release(&self, index: usize) {
        if let Some(slot) = self.slots.get(index) {
            slot.owner.store(0, Release);
        }
    }

    /// Makes the server's [`Ring::wait_for_work`] return.
    pub fn ask_for_attention(&self, waiter: &impl Waiter) {
        self.attention.swap(1, Release);
        self.ring_bell(waiter);
    }

    /// The same, even if a program has spoiled the note that the server is asleep.
    pub fn insist_on_attention(&self, waiter: &impl Waiter) {
        self.attention.swap(1, Release);
        self.bell.fetch_add(1, Release);
        waiter.wake(&self.bell);
    }

    fn ring_bell(&self, waiter: &impl Waiter) {
        // Pairs with the fence in `wait_for_work`: it sees our work, or we see it asleep.
        fence(SeqCst);
        if self.server_asleep.load(Relaxed) != 0 {
            self.bell.fetch_add(1, Release);
            waiter.wake(&self.bell);
        }
    }
}

/// The server's side.
impl<const SLOTS: usize> Ring<SLOTS> {
    const ALL: u64 = u64::MAX >> (64 - SLOTS);

    pub fn has_work(&self) -> bool {
        self.pending.load(Relaxed) & Self::ALL != 0 || self.attention.load(Relaxed) != 0
    }

    pub fn wait_for_work(&self, waiter: &impl Waiter) {
        if waiter.spin(|| self.has_work()) {
            return;
        }
        let rung = self.bell.load(Acquire);
        self.server_asleep.store(1, Relaxed);
        fence(SeqCst);
        if !self.has_work() {
            waiter.sleep(&self.bell, rung);
        }
        self.server_asleep.store(0, Relaxed);
    }

    pub fn take_attention(&self) -> bool {
        self.attention.load(Relaxed) != 0 && self.attention.swap(0, Acquire) != 0
    }

    /// The first waiting call after slot `last`, going round so that none starves.
    pub fn take_call(&self, last: usize) -> Option<usize> {
        let pending = self.pending.load(Relaxed) & Self::ALL;
        if pending == 0 {
            return None;
        }
        let start = (last as u32 + 1) % 64;
        let index = (start + pending.rotate_right(start).trailing_zeros()) % 64;
        self.pending.fetch_and(!(1 << index), AcqRel);
        Some(index as usize)
    }

    pub fn owner(&self, index: usize) -> Option<Token> {
        NonZeroU32::new(self.slots.get(index)?.owner.load(Relaxed)).map(Token)
    }

    pub fn answer(&self, index: usize, waiter: &impl Waiter) {
        if let Some(slot) = self.slots.get(index)
            && slot.phase.swap(ANSWERED, AcqRel) == ASKED_AND_ASLEEP
        {
            waiter.wake(&slot.phase);
        }
    }

    /// Frees the slots of the dead. Not to be called between `take_call` and `answer`.
    pub fn reclaim(&self, mut is_dead: impl FnMut(Token) -> bool) {
        for (index, slot) in self.slots.iter().enumerate() {
            // Read again: the owner may have left, and another come, before it died.
            if let Some(owner) = self.owner(index)
                && is_dead(owner)
                && self.owner(index) == Some(owner)
            {
                self.pending.fetch_and(!(1 << index), AcqRel);
                slot.owner.store(0, Release);
            }
        }
    }
}

#[cfg(test)]
mod tests;

//! Calling the local server.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

use faasfs_ipc::{
    Answer, Call, DescriptionId, Message, Region, Session, Side, Spinner, Status, Target, Waiter,
};
use linux_raw_sys::general::{F_GETLK, F_UNLCK, F_WRLCK};

use crate::errno::{E2BIG, EIO, ENOTCONN, Errno, Result, require};
use crate::member::Member;
use crate::sys::{self, Quiet};
use crate::{report, user, vdso};

/// How often a waiting caller checks that the server still exists.
const LIVENESS_INTERVAL_NS: u64 = 100_000_000;

static SPINNER: Spinner = Spinner::new();
static HAS_REPORTED_DEATH: AtomicBool = AtomicBool::new(false);

/// An address and a length, in the program's memory or ours.
pub type Span = (usize, usize);

pub fn span_of(bytes: &[u8]) -> Span {
    (bytes.as_ptr() as usize, bytes.len())
}

struct Futex {
    may_spin: bool,
}

impl Waiter for Futex {
    fn spin(&self, ready: impl FnMut() -> bool) -> bool {
        self.may_spin && SPINNER.spin(ready)
    }

    fn sleep(&self, word: &AtomicU32, expected: u32) {
        sys::futex_wait(word, expected, LIVENESS_INTERVAL_NS);
    }

    fn wake(&self, word: &AtomicU32) {
        sys::futex_wake(word);
    }
}

pub fn ask_for_sweep(session: &Session) {
    session.ring.ask_for_attention(&Futex { may_spin: false });
}

/// A claimed slot. Signals are held back until it is dropped.
pub struct Reply {
    session: &'static Session,
    slot: usize,
    message: &'static Message,
    pub answer: Answer,
    _quiet: Quiet,
}

impl Drop for Reply {
    fn drop(&mut self) {
        // Without an answer the server may yet look at the slot, so it stays ours.
        if self.answer != Answer::Failed(ENOTCONN.0) {
            self.session.ring.release(self.slot);
        }
    }
}

impl Reply {
    pub fn value(&self) -> Result<u64> {
        match self.answer {
            Answer::Done(value) => Ok(value),
            Answer::Failed(errno) if errno != 0 => Err(Errno(errno)),
            _ => Err(EIO),
        }
    }

    pub fn bytes(&self) -> Result<Span> {
        self.message.reply().ok_or(EIO)
    }

    /// Copies as much as fits in `into`, and returns how much that was.
    pub fn copy_to(&self, into: Span) -> Result<usize> {
        let (address, len) = self.bytes()?;
        user::copy(into.0, address, len.min(into.1)).map(|()| len.min(into.1))
    }

    pub fn words<const N: usize>(&self) -> Result<[u64; N]> {
        self.message.reply_words().ok_or(EIO)
    }

    pub fn status(&self) -> Result<Status> {
        self.message.reply_status().ok_or(EIO)
    }
}

impl Member {
    /// Makes a call about a description.
    pub fn ask(&self, call: Call, description: DescriptionId, payload: &[Span]) -> Result<Reply> {
        let reply = self.exchange(call, &[Target::of(description), Target::NONE], payload)?;
        reply.value().map(|_| reply)
    }

    /// The same, for a call with no payload either way.
    pub fn tell(&self, call: Call, description: DescriptionId) -> Result<usize> {
        self.ask(call, description, &[])?.value().map(|value| value as usize)
    }

    /// Returns any answer but [`Answer::Busy`].
    pub fn exchange(&self, call: Call, targets: &[Target; 2], payload: &[Span]) -> Result<Reply> {
        let mut tries = 0;
        loop {
            if let Some(reply) = self
                .try_exchange(call, targets, payload)?
                .filter(|reply| reply.answer != Answer::Busy)
            {
                return Ok(reply);
            }
            self.check_server()?;
            sys::back_off(tries);
            tries = tries.saturating_add(1);
        }
    }

    /// `None`: every slot is taken.
    fn try_exchange(
        &self,
        call: Call,
        targets: &[Target; 2],
        payload: &[Span],
    ) -> Result<Option<Reply>> {
        self.check_session()?;
        let (session, quiet) = (self.shared.session, Quiet::new());
        let claimed = session
            .ring
            .claim(self.token)
            .and_then(|slot| Some((slot, session.messages.get(slot)?)));
        let Some((slot, message)) = claimed else {
            ask_for_sweep(session);
            return Ok(None);
        };
        let mut reply = Reply { session, slot, message, answer: Answer::Busy, _quiet: quiet };
        let payload_len = payload.iter().map(|(_, len)| len).sum();
        let mut address = message.put_request(call, targets, payload_len).ok_or(E2BIG)?;
        for (from, len) in payload {
            user::copy(address, *from, *len)?;
            address += len;
        }
        // These wait for the backend, which has more use for the core.
        let is_slow = matches!(call, Call::Control | Call::Enter | Call::Leave { .. });
        let header = &session.header;
        let futex = Futex {
            may_spin: header.may_spin.load(Relaxed)
                && header.cores.are_apart(Side::Caller, vdso::core())
                && !is_slow,
        };
        reply.answer = match session.ring.call(slot, &futex, || self.check_server().is_ok()) {
            true => message.answer().unwrap_or(Answer::Failed(EIO.0)),
            false => Answer::Failed(ENOTCONN.0),
        };
        Ok(Some(reply))
    }

    /// Fails if the attempt is over or the server has died.
    pub fn check_server(&self) -> Result<()> {
        let is_dead = sys::byte_lock(self.context.internal(Region::Session), F_GETLK, F_WRLCK, 0)
            == Ok(F_UNLCK);
        // A server that ends in good order closes the session first.
        self.check_session()?;
        if is_dead {
            if !HAS_REPORTED_DEATH.swap(true, Relaxed) {
                report::warn(&[b"the local server has died, so this transaction will not commit"]);
            }
            // On its behalf, so that the fast path stops too.
            self.shared.session.header.close();
        }
        require(!is_dead, ENOTCONN)
    }
}

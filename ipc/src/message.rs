//! A call and its answer, as they lie in a ring slot.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::call::{ARGUMENT_WORDS, Call};
use crate::description::DescriptionId;
use crate::limits::{PATH_BYTES, PAYLOAD_BYTES};
use crate::shared_bytes::SharedBytes;
use crate::status::Status;

const BODY_BYTES: usize = 2 * PATH_BYTES + PAYLOAD_BYTES;
const FOLLOW: u32 = 1 << 16;

/// Where a path starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    /// The top of what faasfs serves: the mount, or its first ancestor that the host lacks.
    Top,
    Description(DescriptionId),
}

/// A file that a call is about. An empty path means the base itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target<'a> {
    pub base: Base,
    pub path: &'a [u8],
    /// Whether to follow a symlink in the last component.
    pub follow: bool,
}

impl Target<'_> {
    pub const NONE: Target<'static> = Target { base: Base::Top, path: &[], follow: false };

    pub fn of(description: DescriptionId) -> Target<'static> {
        Target { base: Base::Description(description), ..Target::NONE }
    }
}

/// A private copy of a call, which the caller can no longer change.
#[derive(Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub call: Call,
    pub targets: [Target<'a>; 2],
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Done(u64),
    Failed(u16),
    /// Another process holds the file's lock, and nothing was done: ask again.
    Busy,
    /// This target led off the mount. The reply is the absolute path to go on with.
    Redirect(usize),
    /// The file is a FIFO. The reply is the path of the host's FIFO that stands in for it.
    StandIn,
}

#[repr(C, align(64))]
pub struct Message {
    code: AtomicU32,
    bases: [AtomicU32; 2],
    /// Of the two paths and the payload, which follow one another in the body.
    lengths: [AtomicU32; 3],
    arguments: [AtomicU64; ARGUMENT_WORDS],
    body: SharedBytes<BODY_BYTES>,
}

/// The caller's side.
impl Message {
    /// Returns the address at which to put `payload_len` bytes, or `None` if something is too long.
    #[inline]
    pub fn put_request(
        &self,
        call: Call,
        targets: &[Target; 2],
        payload_len: usize,
    ) -> Option<usize> {
        let (code, arguments) = call.encode();
        self.code.store(code, Relaxed);
        self.arguments.iter().zip(arguments).for_each(|(shared, word)| shared.store(word, Relaxed));
        let mut used = 0;
        for ((target, base), length) in targets.iter().zip(&self.bases).zip(&self.lengths) {
            let number = match target.base {
                Base::Top => 0,
                Base::Description(id) => u32::from(id.get()),
            };
            base.store(number | if target.follow { FOLLOW } else { 0 }, Relaxed);
            length.store(target.path.len() as u32, Relaxed);
            self.body.write(used, target.path)?;
            used += target.path.len();
        }
        self.lengths[2].store(payload_len as u32, Relaxed);
        self.body.address(used, payload_len)
    }

    #[inline]
    pub fn answer(&self) -> Option<Answer> {
        let value = self.arguments[0].load(Relaxed);
        Some(match self.code.load(Relaxed) {
            0 => Answer::Done(value),
            1 => Answer::Failed(value as u16),
            2 => Answer::Busy,
            3 => Answer::Redirect(usize::from(value != 0)),
            4 => Answer::StandIn,
            _ => return None,
        })
    }

    /// The address and length of the bytes that came with the answer.
    #[inline]
    pub fn reply(&self) -> Option<(usize, usize)> {
        let len = self.lengths[0].load(Relaxed) as usize;
        Some((self.body.address(0, len)?, len))
    }

    #[inline]
    pub fn reply_words<const N: usize>(&self) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.body.read(0, words.as_flattened_mut())?;
        Some(words.map(u64::from_ne_bytes))
    }

    pub fn reply_status(&self) -> Option<Status> {
        self.reply_words().map(Status::from_words)
    }
}

/// The server's side.
impl Message {
    pub const BODY_BYTES: usize = BODY_BYTES;

    /// Copies the call into `scratch`. `None`: it makes no sense.
    pub fn request<'a>(&self, scratch: &'a mut [u8]) -> Option<Request<'a>> {
        let arguments = self.arguments.each_ref().map(|word| word.load(Relaxed));
        let call = Call::decode(self.code.load(Relaxed), arguments)?;
        let [first, second, payload] =
            self.lengths.each_ref().map(|len| len.load(Relaxed) as usize);
        let body = scratch.get_mut(..first + second + payload)?;
        self.body.read(0, body)?;
        let (first, rest) = body.split_at_checked(first)?;
        let (second, payload) = rest.split_at_checked(second)?;
        let target = |base: &AtomicU32, path: &'a [u8]| {
            let word = base.load(Relaxed);
            let base = DescriptionId::new(word as u16).map_or(Base::Top, Base::Description);
            (!path.contains(&0)).then_some(Target { base, path, follow: word & FOLLOW != 0 })
        };
        let targets = [target(&self.bases[0], first)?, target(&self.bases[1], second)?];
        Some(Request { call, targets, payload })
    }

    pub fn put_answer(&self, answer: Answer, reply: &[u8]) {
        let (code, value) = match answer {
            Answer::Done(value) => (0, value),
            Answer::Failed(errno) => (1, u64::from(errno)),
            Answer::Busy => (2, 0),
            Answer::Redirect(target) => (3, target as u64),
            Answer::StandIn => (4, 0),
        };
        // A reply that does not fit leaves a code that the caller takes for an I/O error.
        self.code.store(self.body.write(0, reply).map_or(u32::MAX, |()| code), Relaxed);
        self.arguments[0].store(value, Relaxed);
        self.lengths[0].store(reply.len() as u32, Relaxed);
    }
}

//! Reading and writing an open file in shared memory, with no system call on the way to the data.
//!
//! What cannot be done here goes to the server piece by piece. With no transaction open, the same
//! code runs inside one that the server opens for this call.

mod read;
mod write;

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::PAGE_BYTES;
use faasfs_ipc::{Call, Description, DescriptionId, FileId, OpenFile, Status};

pub use self::write::check_size;
use crate::errno::{ECANCELED, Result};
use crate::member::Member;
use crate::server::Span;
use crate::sys::{self, Quiet};

const PAGE: u64 = PAGE_BYTES as u64;
/// A write holds the lock for well under this many polls, unless it is long or descheduled.
const LOCK_POLLS: u32 = 200;

/// A short sleep, on the scale of [`sys::back_off`].
const CONFLICT_BACK_OFF: u32 = 12;

/// Where a read or write goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Position {
    /// At the description's offset, which then moves.
    Current,
    At(u64),
}

/// A regular file that the process has open for I/O.
pub struct Stream<'a> {
    pub member: &'a Member,
    pub id: DescriptionId,
    pub description: &'a Description,
    pub file: &'a OpenFile,
    pub file_id: FileId,
}

/// Calls `transfer` on each span, until one falls short. An error only counts if nothing moved.
#[inline]
fn each_span(
    spans: impl Iterator<Item = Span>,
    mut transfer: impl FnMut(u64, Span) -> Result<usize>,
) -> Result<usize> {
    let mut done = 0;
    for (mut address, mut len) in spans {
        while len > 0 {
            match transfer(done as u64, (address, len)) {
                Ok(0) => return Ok(done),
                Ok(moved) => {
                    (address, len, done) = (address.wrapping_add(moved), len - moved, done + moved)
                }
                Err(errno) if done == 0 => return Err(errno),
                Err(_) => return Ok(done),
            }
        }
    }
    Ok(done)
}

impl Stream<'_> {
    /// Runs `attempt` as a transaction of its own. `None`: try again.
    #[cold]
    fn alone(&self, attempt: &dyn Fn() -> Result<Option<usize>>) -> Result<Option<usize>> {
        let _quiet = Quiet::new();
        if self.member.tell(Call::Enter, self.id)? == 0 {
            return Ok(None);
        }
        let result = attempt();
        match self.member.tell(Call::Leave { commit: result.is_ok() }, self.id) {
            Err(ECANCELED) => {
                sys::back_off(CONFLICT_BACK_OFF);
                Ok(None)
            }
            left => left.and(result),
        }
    }

    /// The size, which this makes part of the read set.
    pub fn size(&self) -> Result<u64> {
        self.member.status(self.id).map(|status| status.size)
    }
}

impl Member {
    #[inline]
    pub fn check_fresh(&self, id: DescriptionId) -> Result<()> {
        // The server gives the error, since it must know that the program has been told.
        if self.shared.session.description(id).is_stale.load(Relaxed) {
            self.tell(Call::Stat, id).map(drop)
        } else {
            Ok(())
        }
    }

    /// `fstat`.
    #[inline]
    pub fn status(&self, id: DescriptionId) -> Result<Status> {
        let (session, phase) = (self.shared.session, self.phase()?);
        self.check_fresh(id)?;
        match session
            .description(id)
            .file()
            .filter(|_| phase.is_in_transaction())
            .and_then(|file| session.published_status(file))
        {
            Some(status) if self.phase()? == phase => Ok(status),
            _ => self.ask(Call::Stat, id, &[])?.status(),
        }
    }
}

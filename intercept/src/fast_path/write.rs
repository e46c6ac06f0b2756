//! A write takes the file's lock, with signals held back, and fills frames of the write buffer.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, Release};

use faasfs_ipc::limits::{MAX_FILE_BYTES, PAGE_BYTES, PAYLOAD_BYTES};
use faasfs_ipc::{Call, Tag};
use linux_raw_sys::general::{__NR_gettid, __NR_tkill, SIGXFSZ};

use super::{LOCK_POLLS, PAGE, Position, Stream, each_span};
use crate::errno::{EFBIG, EIO, Errno, Result, require};
use crate::member::Member;
use crate::server::Span;
use crate::sys::{self, Quiet};
use crate::{user, vdso};

/// A program that only ever writes to the buffer still finds out that its server has died.
const WRITES_PER_LIVENESS_CHECK: u32 = 256;

static WRITES: AtomicU32 = AtomicU32::new(0);

impl Stream<'_> {
    #[inline]
    pub fn write(
        &self,
        spans: impl Iterator<Item = Span> + Clone,
        position: Position,
        append: bool,
    ) -> Result<usize> {
        let writes = WRITES.load(Relaxed).wrapping_add(1);
        WRITES.store(writes, Relaxed);
        if writes.is_multiple_of(WRITES_PER_LIVENESS_CHECK) {
            self.member.check_server()?;
        }
        loop {
            let done = match self.try_write(spans.clone(), position, append, false)? {
                None => self.alone(&|| self.try_write(spans.clone(), position, append, true))?,
                done => done,
            };
            if let Some(done) = done {
                return Ok(done);
            }
        }
    }

    /// `None`: there is no transaction to write in.
    #[inline]
    fn try_write(
        &self,
        spans: impl Iterator<Item = Span>,
        position: Position,
        append: bool,
        is_alone: bool,
    ) -> Result<Option<usize>> {
        let _quiet = self.lock()?;
        // A transaction ends by changing the phase and then waiting for the locks of the files in use. So
        // a write that marks its file within one phase is in that transaction.
        let result = self.member.phase().and_then(|phase| {
            self.member.shared.session.note_use(self.file_id);
            let is_inside =
                self.member.phase()? == phase && (is_alone || phase.is_in_transaction());
            is_inside.then(|| self.write_locked(spans, position, append)).transpose()
        });
        self.file.lock.unlock();
        result
    }

    #[inline]
    fn lock(&self) -> Result<Quiet> {
        let mut tries = 0;
        loop {
            let quiet = Quiet::new();
            for _ in 0..LOCK_POLLS {
                if self.file.lock.try_lock(self.member.token) {
                    return Ok(quiet);
                }
                core::hint::spin_loop();
            }
            drop(quiet);
            sys::back_off(tries);
            tries = tries.saturating_add(1);
            if tries > 1 {
                self.member.tell(Call::Recover, self.id)?;
            }
        }
    }

    #[inline]
    fn write_locked(
        &self,
        spans: impl Iterator<Item = Span>,
        position: Position,
        append: bool,
    ) -> Result<usize> {
        self.member.check_fresh(self.id)?;
        let start = match position {
            _ if append => self.file.size.load(Relaxed),
            Position::Current => self.description.offset.load(Relaxed),
            Position::At(offset) => offset,
        };
        let limit = self.member.context.size_limit.load(Relaxed).min(MAX_FILE_BYTES);
        if start >= limit {
            return Err(too_large(self.member, start.saturating_add(1)));
        }
        let now_ns = vdso::now_ns();
        let done = each_span(spans, |done, (address, len)| {
            let offset = start + done;
            let len = len.min((limit - offset) as usize);
            if len == 0 {
                return Ok(0);
            }
            if append {
                self.file.appended.store(true, Relaxed);
            }
            let written = match self.write_in_block(offset, (address, len), now_ns)? {
                Some(written) => written,
                None => self.write_to_server(offset, (address, len), done != 0, append)?,
            };
            if !append && self.file.placed_end.load(Relaxed) < offset + written as u64 {
                self.file.placed_end.store(offset + written as u64, Relaxed);
            }
            Ok(written)
        })?;
        if done > 0 {
            // Last, so that a writer killed on the way has appended nothing.
            self.extend_to(start + done as u64);
            if position == Position::Current {
                self.description.offset.store(start + done as u64, Relaxed);
            }
        }
        Ok(done)
    }

    #[inline]
    fn extend_to(&self, end: u64) {
        if self.file.size.load(Relaxed) < end {
            self.file.size.store(end, Release);
        }
    }

    /// `None`: the buffer cannot take it.
    #[inline]
    fn write_in_block(
        &self,
        offset: u64,
        (address, len): Span,
        now_ns: u64,
    ) -> Result<Option<usize>> {
        let (file, buffer) = (self.file, &self.member.shared.buffer);
        if file.server_only.load(Relaxed)
            || offset < PAGE && self.description.is_sqlite.load(Relaxed)
        {
            return Ok(None);
        }
        let start = (offset % PAGE) as usize;
        let len = len.min(PAGE_BYTES - start);
        file.modified_ns.store(now_ns, Release);
        let Some(frame) = buffer.find_or_claim(file, Tag::new(file.key(), offset / PAGE)) else {
            return Ok(None);
        };
        user::copy(
            buffer.page(frame).and_then(|page| page.address(start, len)).ok_or(EIO)?,
            address,
            len,
        )?;
        buffer.mark_written(frame, start..start + len);
        Ok(Some(len))
    }

    #[cold]
    fn write_to_server(
        &self,
        offset: u64,
        (address, len): Span,
        continues: bool,
        append: bool,
    ) -> Result<usize> {
        let len = len.min(PAYLOAD_BYTES);
        if continues {
            self.extend_to(offset);
        }
        if !append {
            self.file.placed_end.fetch_max(offset + len as u64, Relaxed);
        }
        self.member.ask(Call::Write { offset }, self.id, &[(address, len)]).map(|_| len)
    }
}

/// Checks a size against `RLIMIT_FSIZE`.
pub fn check_size(member: &Member, size: u64) -> Result<()> {
    require(size <= member.context.size_limit.load(Relaxed), EFBIG)
        .map_err(|_| too_large(member, size))
}

#[cold]
fn too_large(member: &Member, size: u64) -> Errno {
    if size > member.context.size_limit.load(Relaxed) {
        let _ = sys::call(__NR_gettid, [])
            .and_then(|thread| sys::call(__NR_tkill, [thread, SIGXFSZ as usize]));
    }
    EFBIG
}

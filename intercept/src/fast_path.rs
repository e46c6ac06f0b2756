//! Reading and writing an open file in shared memory, with no system call on the way to the data.
//!
//! A read takes no lock: it copies, then checks that nothing changed. A write takes the file's
//! lock, with signals held back. What cannot be done here goes to the server piece by piece.
//!
//! With no transaction open, the same code runs inside one that the server opens for this call.

use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, Release};

use faasfs_ipc::limits::{MAX_FILE_BYTES, PAGE_BYTES, PAYLOAD_BYTES};
use faasfs_ipc::{Call, Description, DescriptionId, FileId, OpenFile, Phase, Status, Tag};
use linux_raw_sys::general::{__NR_gettid, __NR_tkill, SIGXFSZ};

use crate::errno::{ECANCELED, EFBIG, EIO, Result, require};
use crate::member::Member;
use crate::server::Span;
use crate::sys::{self, Quiet};
use crate::{user, vdso};

const PAGE: u64 = PAGE_BYTES as u64;
/// A write holds the lock for well under this many polls, unless it is long or descheduled.
const LOCK_POLLS: u32 = 200;
/// A program that only ever writes to the buffer still finds out that its server has died.
const WRITES_PER_LIVENESS_CHECK: u32 = 256;

/// A short sleep, on the scale of [`sys::back_off`].
const CONFLICT_BACK_OFF: u32 = 12;

static ZEROS: [AtomicU32; PAGE_BYTES / 4] = [const { AtomicU32::new(0) }; PAGE_BYTES / 4];
static WRITES: AtomicU32 = AtomicU32::new(0);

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
    #[inline]
    pub fn read(
        &self,
        spans: impl Iterator<Item = Span> + Clone,
        position: Position,
    ) -> Result<usize> {
        loop {
            let phase = self.member.phase()?;
            let done = if phase.is_in_transaction() {
                self.try_read(spans.clone(), position, Some(phase))?
            } else {
                self.alone(&|| self.try_read(spans.clone(), position, None))?
            };
            if let Some(done) = done {
                return Ok(done);
            }
        }
    }

    /// `None`: try again.
    #[inline]
    fn try_read(
        &self,
        spans: impl Iterator<Item = Span>,
        position: Position,
        phase: Option<Phase>,
    ) -> Result<Option<usize>> {
        self.member.check_fresh(self.id)?;
        self.member.shared.session.note_use(self.file_id);
        let offset = &self.description.offset;
        let start = match position {
            Position::Current => offset.load(Relaxed),
            Position::At(offset) => offset,
        };
        let done = each_span(spans, |done, span| self.read_some(start + done, span))?;
        let now = self.member.phase()?;
        // Readers that share the offset must not get the same bytes.
        let counts = phase.is_none_or(|phase| phase == now)
            && (position != Position::Current
                || offset.compare_exchange(start, start + done as u64, Relaxed, Relaxed).is_ok());
        Ok(counts.then_some(done))
    }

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

    #[inline]
    fn read_some(&self, offset: u64, into: Span) -> Result<usize> {
        for _ in 0..LOCK_POLLS {
            let Some(stamp) = self.file.lock.begin_read() else {
                core::hint::spin_loop();
                continue;
            };
            let Some(done) = self.read_in_block(offset, into)? else { break };
            if self.file.lock.unchanged_since(stamp) {
                return Ok(done);
            }
        }
        self.read_from_server(offset, into)
    }

    /// `None`: only the server can tell.
    #[inline]
    fn read_in_block(&self, offset: u64, (address, len): Span) -> Result<Option<usize>> {
        let (file, buffer) = (self.file, &self.member.shared.buffer);
        let is_guarded =
            || file.guards_header.load(Relaxed) || self.description.is_sqlite.load(Relaxed);
        if file.server_only.load(Relaxed) || offset < PAGE && is_guarded() {
            return Ok(None);
        }
        let Some(left) = file.size.load(Relaxed).checked_sub(offset).filter(|left| *left > 0)
        else {
            file.note_eof(offset);
            return Ok(Some(0));
        };
        let (tag, start) = (Tag::new(file.key(), offset / PAGE), (offset % PAGE) as usize);
        let len = len.min(PAGE_BYTES - start).min(left as usize);
        file.note_read_up_to(offset + len as u64);
        let Some(frame) = (file.buffered.load(Relaxed) != 0).then(|| buffer.find(tag)).flatten()
        else {
            return Ok(self.read_below_buffer(tag, start..start + len, address)?.then_some(len));
        };
        let (page, runs) =
            buffer.page(frame).zip(buffer.runs(frame, start..start + len)).ok_or(EIO)?;
        for (run, is_written) in runs {
            let to = address.wrapping_add(run.start - start);
            if is_written {
                user::copy(to, page.address(run.start, run.len()).ok_or(EIO)?, run.len())?;
            } else if !self.read_below_buffer(tag, run, to)? {
                return Ok(None);
            }
        }
        Ok(Some(len))
    }

    /// False: the block is not cached.
    #[inline]
    fn read_below_buffer(&self, tag: Tag, bytes: Range<usize>, to: usize) -> Result<bool> {
        if tag.block() * PAGE + bytes.start as u64 >= self.file.zero_from.load(Relaxed) {
            return user::copy(to, ZEROS.as_ptr() as usize, bytes.len()).map(|()| true);
        }
        let Some(hit) = self.member.shared.cache.read(tag) else { return Ok(false) };
        user::copy(to, hit.page.address(bytes.start, bytes.len()).ok_or(EIO)?, bytes.len())?;
        Ok(hit.is_still_valid())
    }

    #[cold]
    fn read_from_server(&self, offset: u64, (address, len): Span) -> Result<usize> {
        // On a miss, the rest is quicker to copy from the cache that this call fills.
        let most = if self.file.server_only.load(Relaxed) {
            PAYLOAD_BYTES
        } else {
            PAGE_BYTES - (offset % PAGE) as usize
        };
        let call = Call::Read { offset, len: len.min(most) as u32 };
        self.member.ask(call, self.id, &[])?.copy_to((address, len))
    }

    /// The size, which this makes part of the read set.
    pub fn size(&self) -> Result<u64> {
        self.member.status(self.id).map(|status| status.size)
    }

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

/// Checks a size against `RLIMIT_FSIZE`.
pub fn check_size(member: &Member, size: u64) -> Result<()> {
    require(size <= member.context.size_limit.load(Relaxed), EFBIG)
        .map_err(|_| too_large(member, size))
}

#[cold]
fn too_large(member: &Member, size: u64) -> crate::errno::Errno {
    if size > member.context.size_limit.load(Relaxed) {
        let _ = sys::call(__NR_gettid, [])
            .and_then(|thread| sys::call(__NR_tkill, [thread, SIGXFSZ as usize]));
    }
    EFBIG
}

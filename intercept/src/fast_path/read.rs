//! A read takes no lock: it copies, then checks that nothing changed.

use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::{PAGE_BYTES, PAYLOAD_BYTES};
use faasfs_ipc::{Call, Phase, Tag};

use super::{LOCK_POLLS, PAGE, Position, Stream, each_span};
use crate::errno::{EIO, Result};
use crate::server::Span;
use crate::user;

static ZEROS: [AtomicU32; PAGE_BYTES / 4] = [const { AtomicU32::new(0) }; PAGE_BYTES / 4];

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
}

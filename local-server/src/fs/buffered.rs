//! Taking in what programs have done to open files by themselves, and telling them the result.
//!
//! Before the server looks at or changes an open file's bytes, it takes the file's lock and
//! absorbs: the program's observations go to the read set, and its buffered writes to the write
//! set. Every number read from shared memory here is checked, since a program may have damaged it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use faasfs_ipc::limits::PAGE_BYTES;
use faasfs_ipc::{FileId, FileKey, Frame, OpenFile, Target, Timestamp, Token};
use faasfs_proto::Ino;
use faasfs_proto::limits::{BLOCK_BYTES, MAX_FILE_BYTES};
use faasfs_proto::wire::Time;

use super::Fs;
use super::transaction::Scope;
use crate::error::{CallResult, Error, Fault};

/// Adjacent writes are gathered up to this size before they go to the write set.
const GATHER_BYTES: usize = 256 << 10;
/// A write holds a lock for well under this many polls, unless it is long or descheduled.
const LOCK_POLLS: usize = 1000;
/// A process that outlived the session and is still in a write after this long is stopped.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(1);

impl<'a> Fs<'a> {
    fn shared_file(&self, id: FileId) -> &'a OpenFile {
        self.shared.session.file(id)
    }

    /// The open files that this transaction may have read or written.
    pub(super) fn used_files(&self) -> Vec<(Ino, FileId)> {
        let used = self.shared.session.used_files(self.handles.highest_file()).iter();
        used.filter_map(|id| FileId::new(id as u16))
            .filter_map(|id| Some((self.handles.ino_of(id)?, id)))
            .collect()
    }

    /// Runs `operation` with nothing of the file left in the buffer, and with programs kept out.
    pub(super) fn with_file<T>(
        &mut self,
        ino: Ino,
        operation: impl FnOnce(&mut Self) -> CallResult<T>,
    ) -> CallResult<T> {
        let Some(id) = self.handles.file_of(ino) else { return operation(self) };
        self.lock_file(ino, id)?;
        let result = self.with_locked_file(ino, id, operation);
        self.shared_file(id).lock.unlock();
        result
    }

    /// The same, for a file whose lock the server or the waiting caller holds.
    pub(super) fn with_locked_file<T>(
        &mut self,
        ino: Ino,
        id: FileId,
        operation: impl FnOnce(&mut Self) -> CallResult<T>,
    ) -> CallResult<T> {
        self.shared.session.note_use(id);
        self.absorb(ino, id)?;
        let result = operation(self);
        self.publish_content(ino, id)?;
        result
    }

    fn lock_file(&mut self, ino: Ino, id: FileId) -> CallResult<()> {
        let lock = &self.shared_file(id).lock;
        for _ in 0..LOCK_POLLS {
            if lock.try_lock(Token::SERVER) {
                return Ok(());
            }
            std::hint::spin_loop();
        }
        match lock.holder() {
            Some(holder) if !self.is_alive(holder) && self.take_over(ino, id, holder) => Ok(()),
            // The holder may be waiting for us, so we must not wait for it.
            _ => Err(Fault::Busy),
        }
    }

    /// The holder may have claimed a frame and never listed it.
    fn take_over(&mut self, ino: Ino, id: FileId, holder: Token) -> bool {
        let file = self.shared_file(id);
        let taken = file.lock.take_over(holder, Token::SERVER);
        if let Some(key) = self.residents.key(ino).filter(|_| taken) {
            self.shared.buffer.relist(file, key);
        }
        taken
    }

    pub(super) fn recover(&mut self, target: &Target) -> CallResult<()> {
        let (ino, id) = self.file_behind(target)?;
        match self.shared_file(id).lock.holder() {
            Some(holder) if !self.is_alive(holder) => {
                // Its unfinished write must go before the next one can extend the file over it.
                if self.transaction.scope != Scope::None {
                    return self.with_file(ino, |_| Ok(()));
                }
                self.shared.session.note_use(id);
                self.take_over_from(|_, other| other == holder);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn absorb(&mut self, ino: Ino, id: FileId) -> CallResult<()> {
        let file = self.shared_file(id);
        let key = self.residents.key(ino).ok_or(Error::DamagedMemory)?;
        self.absorb_observations(ino, file)?;
        let modified_ns = file.modified_ns.load(Relaxed);
        if modified_ns == 0 && file.buffered.load(Relaxed) == 0 {
            return Ok(());
        }
        let frames = self.buffered_frames(file, key)?;
        self.note_placement(ino, file)?;
        // A writer that was killed may have left bytes past the size. They were never written.
        self.absorb_frames(ino, &frames, file.size.load(Relaxed).min(MAX_FILE_BYTES))?;
        self.release_frames(file, frames);
        let Timestamp { seconds, nanos } = Timestamp::from_nanos(modified_ns);
        self.tree.edit(ino)?.date_earlier_write(Time { seconds, nanos });
        Ok(())
    }

    fn absorb_observations(&mut self, ino: Ino, file: &OpenFile) -> CallResult<()> {
        let read_end = file.read_end.load(SeqCst);
        let eof_at = Some(file.eof_at.load(SeqCst)).filter(|offset| *offset != u64::MAX);
        if read_end != 0 || eof_at.is_some() {
            self.tree.observe_extent(ino, read_end, eof_at)?;
        }
        if file.size_observed.load(SeqCst) {
            self.tree.inode(ino)?;
            self.tree.observe_size(ino)?;
            if self.behaviour.validate_times {
                self.tree.observe_times(ino);
            }
        }
        Ok(())
    }

    pub(super) fn note_placement(&mut self, ino: Ino, file: &OpenFile) -> CallResult<()> {
        self.tree.note_placement(ino, file.appended.load(Relaxed), file.placed_end.load(Relaxed))
    }

    /// The file's frames and their blocks, in the file's order.
    fn buffered_frames(&self, file: &OpenFile, key: FileKey) -> Result<Vec<(u64, Frame)>, Error> {
        let buffer = self.shared.buffer;
        let block_of = |frame| {
            buffer.tag(frame).filter(|tag| tag.key() == key).map(|tag| (tag.block(), frame))
        };
        let mut frames: Vec<_> = buffer
            .frames_of(file)
            .map(block_of)
            .collect::<Option<_>>()
            .ok_or(Error::DamagedMemory)?;
        frames.sort_unstable_by_key(|(block, _)| *block);
        let is_whole = frames.len() == file.buffered_count.load(Relaxed) as usize
            && frames.windows(2).all(|pair| pair[0].0 != pair[1].0);
        if is_whole { Ok(frames) } else { Err(Error::DamagedMemory) }
    }

    fn absorb_frames(&mut self, ino: Ino, frames: &[(u64, Frame)], size: u64) -> CallResult<()> {
        let buffer = self.shared.buffer;
        let (mut gathered, mut gathered_at) = (Vec::new(), 0);
        for (block, frame) in frames {
            let start = block * BLOCK_BYTES;
            let within_size = 0..size.saturating_sub(start).min(PAGE_BYTES as u64) as usize;
            let (page, runs) = buffer
                .page(*frame)
                .zip(buffer.runs(*frame, within_size))
                .ok_or(Error::DamagedMemory)?;
            for (run, _) in runs.filter(|(_, written)| *written) {
                let offset = start + run.start as u64;
                if offset != gathered_at + gathered.len() as u64 || gathered.len() >= GATHER_BYTES {
                    self.store(ino, gathered_at, &gathered)?;
                    gathered.clear();
                    gathered_at = offset;
                }
                let used = gathered.len();
                gathered.resize(used + run.len(), 0);
                page.read(run.start, &mut gathered[used..]).ok_or(Error::DamagedMemory)?;
            }
        }
        self.store(ino, gathered_at, &gathered)
    }

    fn release_frames(&self, file: &OpenFile, frames: Vec<(u64, Frame)>) {
        frames.into_iter().for_each(|(_, frame)| self.shared.buffer.release(frame));
        file.buffered.store(0, Relaxed);
        file.buffered_count.store(0, Relaxed);
    }

    /// Makes room in the buffer. Files that are being written right now keep their frames.
    pub(super) fn drain_buffer(&mut self) -> CallResult<()> {
        // Deleted files that have been closed need not be spilled.
        self.collect_handles()?;
        for (ino, id) in self.used_files() {
            let file = self.shared_file(id);
            if file.buffered.load(Relaxed) != 0 && file.lock.holder().is_none() {
                match self.with_file(ino, |_| Ok(())) {
                    Err(Fault::Busy) => (),
                    other => other?,
                }
            }
        }
        Ok(())
    }

    /// Busy if a program is in the middle of a write.
    pub(super) fn await_writers(&mut self) -> CallResult<()> {
        for (ino, id) in self.used_files() {
            if self.shared_file(id).lock.holder().is_some() {
                self.lock_file(ino, id)?;
                self.shared_file(id).lock.unlock();
            }
        }
        Ok(())
    }

    /// Waits for the writes that were under way when the session closed.
    pub(super) fn outwait_writers(&mut self) {
        let started = Instant::now();
        while self.await_writers().is_err() {
            self.refuse_waiting_calls();
            std::thread::yield_now();
            if started.elapsed() > STRAGGLER_PATIENCE {
                return self.take_over_from(|_, _| true);
            }
        }
    }

    fn take_over_from(&mut self, is_finished: impl Fn(&Self, Token) -> bool) {
        for (ino, id) in self.used_files() {
            let holder =
                self.shared_file(id).lock.holder().filter(|holder| is_finished(self, *holder));
            if holder.is_some_and(|holder| self.take_over(ino, id, holder)) {
                self.shared_file(id).lock.unlock();
            }
        }
    }

    /// At the end of a transaction. No lock is needed, since programs no longer find one open.
    pub(super) fn absorb_all(&mut self) -> CallResult<()> {
        self.take_over_from(|fs, holder| !fs.is_alive(holder));
        // A deleted file that has since been closed need be neither spilled nor kept.
        if self.behaviour.autocommit
            && self.used_files().iter().any(|(ino, _)| self.is_deleted(*ino))
        {
            self.collect_handles()?;
        }
        for ino in self.live_mappings() {
            self.handles.file_of(ino).into_iter().for_each(|id| self.shared.session.note_use(id));
        }
        for (ino, id) in self.used_files() {
            // Only one that stays open into the next transaction is of any use once deleted.
            if self.is_deleted(ino) && !self.behaviour.autocommit {
                self.absorb_observations(ino, self.shared_file(id))?;
            } else {
                self.absorb(ino, id)?;
                self.flush_mapping(ino)?;
            }
        }
        self.note_cache_reads();
        self.note_name_reads();
        self.observe_counter_reads();
        Ok(())
    }

    /// Drops whatever of the ended transaction is left in shared memory.
    pub(super) fn clear_open_files(&mut self) {
        for (ino, id) in self.used_files() {
            let file = self.shared_file(id);
            self.shared.session.used_files(u16::MAX).take(id.get().into());
            if file.modified_ns.load(Relaxed) != 0 {
                self.outdated_entry(ino);
            }
            if file.buffered.load(Relaxed) != 0 {
                let frames = self.shared.buffer.frames_of(file).map(|frame| (0, frame)).collect();
                self.release_frames(file, frames);
            }
            clear_notes(file);
        }
    }

    /// Lets programs read and write the file by themselves.
    pub(super) fn start_sharing(&mut self, ino: Ino, id: FileId) -> CallResult<()> {
        let file = self.shared_file(id);
        file.set_key(self.residents.pin(ino));
        clear_notes(file);
        file.guards_header.store(false, Relaxed);
        file.has_locks.store(self.locks.is_locked(ino), Relaxed);
        let mut start = [0; 16];
        if self
            .cached_frame(ino, 0)
            .and_then(|frame| self.shared.cache.page(frame)?.read(0, &mut start))
            .is_some()
        {
            self.guard_header(ino, &start);
        }
        self.publish_content(ino, id)?;
        self.republish_node(ino);
        Ok(())
    }

    pub(super) fn stop_sharing(&mut self, ino: Ino, id: FileId) -> CallResult<()> {
        let file = self.shared_file(id);
        self.lock_file(ino, id)?;
        if self.handles.is_gone(ino) || self.transaction.scope == Scope::None {
            // There is nothing to absorb.
        } else if self.is_deleted(ino) {
            self.absorb_observations(ino, file)?;
            self.release_frames(file, self.buffered_frames(file, file.key())?);
        } else {
            self.absorb(ino, id)?;
        }
        // A thread that is still on its way in goes to the server, and is told EBADF.
        file.server_only.store(true, Relaxed);
        file.lock.unlock();
        self.residents.unpin(ino);
        Ok(())
    }

    /// Needs the file's lock and an empty buffer.
    pub(super) fn publish_content(&mut self, ino: Ino, id: FileId) -> CallResult<()> {
        let file = self.shared_file(id);
        file.size.store(self.tree.peek(ino)?.size, Relaxed);
        file.zero_from
            .store(self.tree.content(ino).map_or(u64::MAX, |content| content.zero_from()), Relaxed);
        file.modified_ns.store(0, Relaxed);
        self.publish_attributes(ino, id)
    }

    fn publish_attributes(&mut self, ino: Ino, id: FileId) -> CallResult<()> {
        let (file, inode) = (self.shared_file(id), self.tree.peek(ino)?);
        // A write may have to clear set-id bits, and must reach a mapping.
        let is_set_id = inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
        // The buffer is a third of the cache's size. Only the server can refuse a write over the quota.
        let is_near_quota =
            self.tree.is_near_quota(self.shared.cache.frame_count() as u64 * BLOCK_BYTES / 3);
        file.server_only.store(is_set_id || is_near_quota || self.mappings.contains(ino), Relaxed);
        file.publish_status(&self.status(&inode));
        Ok(())
    }

    pub(super) fn withdraw_rebound_names(&mut self) {
        while let Some((directory, name)) = self.tree.rebound.pop() {
            self.withdraw_name(directory, &name);
        }
    }

    /// Brings what `fstat` shows up to date with the last call.
    pub(super) fn publish_edits(&mut self) -> CallResult<()> {
        self.withdraw_rebound_names();
        self.tree.edited.dedup();
        while let Some(ino) = self.tree.edited.pop() {
            self.republish_node(ino);
            if let Some(id) = self.handles.file_of(ino) {
                self.publish_attributes(ino, id)?;
            }
        }
        Ok(())
    }
}

fn clear_notes(file: &OpenFile) {
    file.appended.store(false, Relaxed);
    file.placed_end.store(0, Relaxed);
    file.modified_ns.store(0, Relaxed);
    file.read_end.store(0, Relaxed);
    file.eof_at.store(u64::MAX, Relaxed);
    file.size_observed.store(false, Relaxed);
}

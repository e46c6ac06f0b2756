//! Keeping warm SQLite connections honest, and letting writers of different pages commit together.
//!
//! A connection trusts its cached pages while the change counter in the file's header is what it
//! remembers. After an abort that is wrong: another instance can commit the same number. So SQLite
//! is shown a counter that is new in each transaction. It then reads its pages again, which also
//! puts them in the read set. What it writes back is turned into an addition to the stored
//! counter, and is no reason to conflict. Other programs see the stored bytes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::DescriptionId;
use faasfs_proto::Ino;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Fs;
use super::caller::Caller;
use super::conflicts::quoted;

use crate::error::{CallResult, Error};
use crate::tree::{COUNTER_BYTES, outside_counter};

pub const MAGIC: &[u8; 16] = b"SQLite format 3\0";
const HEADER_BYTES: usize = 100;
const SCHEMA_COOKIE: Range<usize> = 40..44;
/// How SQLite looks for changes, even when it takes no locks.
const CHANGE_CHECK: Range<u64> = 24..40;
/// The pending byte, the reserved byte and the shared range.
const LOCK_BYTES: Range<u64> = 0x4000_0000..0x4000_0200;
/// Further than a counter moves in one transaction.
const FAR: u32 = 1 << 20;

type Header = [u8; HEADER_BYTES];

pub struct Sqlite {
    /// Two above every counter that has been shown or written back, since a connection may yet write
    /// the one in between.
    next_counter: u32,
    /// For each file, the counter that SQLite sees, and the stored one that it stands for.
    shown: FxHashMap<Ino, (u32, u32)>,
    /// Processes that have read a stored counter, and have not since turned out to be SQLite,
    /// which reads the header before it does anything that gives it away.
    counter_readers: FxHashSet<(Ino, usize)>,
}

impl Default for Sqlite {
    fn default() -> Sqlite {
        // Far from the counters that files really have, which a connection may have cached too.
        Sqlite {
            next_counter: 1 << 31,
            shown: FxHashMap::default(),
            counter_readers: FxHashSet::default(),
        }
    }
}

impl Sqlite {
    pub fn renew(&mut self, ino: Ino) {
        self.shown.remove(&ino);
    }

    pub fn renew_all(&mut self) {
        self.shown.clear();
    }

    fn shown(&mut self, ino: Ino, stored: u32) -> u32 {
        // Another program of the instance may have replaced the database.
        if let Some((shown, _)) =
            self.shown.get(&ino).filter(|(_, stands_for)| *stands_for == stored)
        {
            return *shown;
        }
        let is_near_stored = self.next_counter.wrapping_sub(stored).wrapping_add(FAR) < 2 * FAR;
        let fresh = self.next_counter.wrapping_add(if is_near_stored { 2 * FAR } else { 0 });
        self.next_counter = fresh;
        self.show(ino, fresh, stored);
        fresh
    }

    fn show(&mut self, ino: Ino, shown: u32, stored: u32) {
        self.shown.insert(ino, (shown, stored));
        if shown.wrapping_add(2).wrapping_sub(self.next_counter) < FAR {
            self.next_counter = shown.wrapping_add(2);
        }
    }

    /// Returns by how much the stored counter is to grow.
    fn note_written(&mut self, ino: Ino, stored: u32, written: u32) -> u32 {
        match written.wrapping_sub(self.shown(ino, stored)) {
            step @ (0 | 1) => {
                self.show(ino, written, stored.wrapping_add(step));
                step
            }
            // It is from a journal, a log or an earlier transaction. It is a change all the same.
            _ => {
                self.renew(ino);
                1
            }
        }
    }
}

/// The change counter, and its copy that says that the header's page count is valid.
fn counters(header: &[u8]) -> [u32; 2] {
    COUNTER_BYTES.map(|bytes| {
        header[bytes.start as usize..][..4]
            .iter()
            .fold(0, |word, byte| word << 8 | u32::from(*byte))
    })
}

/// Sets the counter, and moves its copy along with it.
fn set_counter(header: &mut [u8], counter: u32) {
    let old = counters(header);
    for (bytes, word) in COUNTER_BYTES.into_iter().zip(old) {
        let moved = word.wrapping_add(counter.wrapping_sub(old[0]));
        header[bytes.start as usize..][..4].copy_from_slice(&moved.to_be_bytes());
    }
}

impl Fs<'_> {
    pub(super) fn recognize_sqlite_by_lock(
        &mut self,
        caller: &Caller,
        id: DescriptionId,
        range: &Range<u64>,
    ) {
        if LOCK_BYTES.start <= range.start && range.end <= LOCK_BYTES.end {
            self.recognize_sqlite(caller, id);
        }
    }

    fn recognize_sqlite(&mut self, caller: &Caller, id: DescriptionId) {
        if let Some(handle) = self.handles.by_id.get(&id)
            && self.handles.of_sqlite.insert(id)
        {
            self.shared.session.description(id).share();
            self.shared.session.description(id).is_sqlite.store(true, Relaxed);
            self.sqlite.counter_readers.remove(&(handle.ino, caller.index));
        }
    }

    pub(super) fn is_sqlite(&self, id: DescriptionId) -> bool {
        self.handles.of_sqlite.contains(&id)
    }

    /// Whether it is open on a database, or on its `-wal` or `-shm` file.
    pub(super) fn belongs_to_sqlite(&self, id: DescriptionId) -> bool {
        let handle = self.handles.by_id.get(&id);
        self.is_sqlite(id) || handle.is_some_and(|handle| self.sqlite_family(handle.ino).len() > 1)
    }

    fn sqlite_header(&mut self, ino: Ino) -> CallResult<Option<Header>> {
        let mut header = [0; HEADER_BYTES];
        if self.tree.peek(ino)?.size >= HEADER_BYTES as u64 {
            self.view(ino, 0, &mut header)?;
        }
        Ok(header.starts_with(MAGIC).then_some(header))
    }

    /// Records a read of `bytes` at `offset`, and shows SQLite its counter in them.
    pub(super) fn observe_read(
        &mut self,
        caller: &Caller,
        id: DescriptionId,
        ino: Ino,
        offset: u64,
        bytes: &mut [u8],
    ) -> CallResult<()> {
        let range = offset..offset + bytes.len() as u64;
        let has_counter = COUNTER_BYTES
            .iter()
            .any(|counter| counter.start < range.end && range.start < counter.end);
        let Some(mut header) = has_counter.then(|| self.sqlite_header(ino)).transpose()?.flatten()
        else {
            self.tree.observe_bytes(ino, range);
            return Ok(());
        };
        if range == CHANGE_CHECK {
            self.recognize_sqlite(caller, id);
        }
        if self.is_sqlite(id) {
            let shown = self.sqlite.shown(ino, counters(&header)[0]);
            set_counter(&mut header, shown);
            for at in COUNTER_BYTES.into_iter().flatten().filter(|at| range.contains(at)) {
                bytes[(at - offset) as usize] = header[at as usize];
            }
        } else {
            self.sqlite.counter_readers.insert((ino, caller.index));
        }
        outside_counter(range).for_each(|part| self.tree.observe_bytes(ino, part));
        Ok(())
    }

    /// At the end of a transaction.
    pub(super) fn observe_counter_reads(&mut self) {
        self.sqlite.counter_readers.drain().for_each(|(ino, _)| self.tree.observe_counter(ino));
    }

    /// Stores a program's write, of which SQLite's first page needs more care.
    pub(super) fn store_write(
        &mut self,
        id: DescriptionId,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
    ) -> CallResult<()> {
        let is_first_page = offset == 0
            && bytes.len() >= HEADER_BYTES
            && bytes.starts_with(MAGIC)
            && self.is_sqlite(id);
        let Some(header) = is_first_page.then(|| self.sqlite_header(ino)).transpose()?.flatten()
        else {
            return self.store_visibly(ino, offset, bytes);
        };
        let stored = counters(&header);
        let step = self.sqlite.note_written(ino, stored[0], counters(bytes)[0]);
        let mut page = bytes.to_vec();
        set_counter(&mut page, stored[0].wrapping_add(step));
        let is_addition = counters(&page)[1] == stored[1].wrapping_add(step);
        let Some(added) = self.tree.take_counter_addition(ino, is_addition) else {
            self.tree.observe_counter(ino);
            return self.store_visibly(ino, 0, &page);
        };

        let mut old = vec![0; page.len().min(self.tree.peek(ino)?.size as usize)];
        self.view(ino, 0, &mut old)?;
        set_counter(&mut old, stored[0].wrapping_add(step));
        if old == page {
            // Dropping the write is only right if nobody else changes the page.
            outside_counter(0..page.len() as u64)
                .for_each(|part| self.tree.observe_bytes(ino, part));
            self.tree.observe_extent(ino, page.len() as u64, None)?;
            for bytes in COUNTER_BYTES {
                self.store_visibly(
                    ino,
                    bytes.start,
                    &page[bytes.start as usize..bytes.end as usize],
                )?;
            }
        } else {
            self.store_visibly(ino, 0, &page)?;
        }
        self.tree.set_counter_addition(ino, added.wrapping_add(step))
    }

    /// `ino`, and if it is part of an open database, that with its open `-wal` and `-shm` files.
    pub(super) fn sqlite_family(&self, ino: Ino) -> Vec<Ino> {
        let stem = |ino: &Ino| {
            let (directory, name) =
                self.handles.opened.get(ino).filter(|opened| !opened.is_gone)?.place.as_ref()?;
            Some((
                *directory,
                name.strip_suffix(b"-wal").or(name.strip_suffix(b"-shm")).unwrap_or(name),
            ))
        };
        let own = stem(&ino);
        let mut databases =
            self.handles.of_sqlite.iter().filter_map(|id| self.handles.by_id.get(id));
        if own.is_none() || !databases.any(|handle| stem(&handle.ino) == own) {
            return vec![ino];
        }
        self.handles.opened.keys().filter(|other| stem(other) == own).copied().collect()
    }

    /// Before an abort. A connection keeps a schema for as long as the cookie is what it
    /// remembers, and another instance could commit the same cookie for another schema.
    pub(super) fn retire_undone_schemas(&mut self, is_write_set_whole: bool) {
        for (ino, _) in self.used_files() {
            let has_changed = match is_write_set_whole {
                true => self.has_changed_schema(ino).unwrap_or(true),
                false => self.has_connections(ino),
            };
            if has_changed {
                self.retire_database(ino);
            }
        }
    }

    /// After a restore, or in another history, for the same reason.
    pub(super) fn retire_connections(&mut self, ino: Ino) {
        if self.has_connections(ino) {
            let path = quoted(&self.path_for_people(ino));
            self.reason = format!("{path} may have gone back to an earlier schema; open it again");
            self.retire_database(ino);
        }
    }

    fn has_connections(&self, ino: Ino) -> bool {
        self.handles.descriptions_of(ino).into_iter().any(|id| self.is_sqlite(id))
    }

    fn retire_database(&mut self, ino: Ino) {
        self.handles.descriptions_of(ino).into_iter().for_each(|id| self.retire(id));
        self.release_file_locks(ino);
    }

    fn has_changed_schema(&mut self, ino: Ino) -> CallResult<bool> {
        let cookie = SCHEMA_COOKIE.start as u64..SCHEMA_COOKIE.end as u64;
        if self.tree.is_private(ino) || self.tree.stored_parts(ino, cookie.clone()) == [cookie] {
            return Ok(false);
        }
        let Some(own) = self.sqlite_header(ino)? else { return Ok(false) };
        let mut stored = [0; HEADER_BYTES];
        self.tree.snapshot.read_into(ino, 0..HEADER_BYTES as u64, 0, &mut stored)?;
        Ok(own[SCHEMA_COOKIE] != stored[SCHEMA_COOKIE])
    }

    /// A connection in exclusive mode answers queries from its memory, with no call that could
    /// fail. If its file has changed under it, only the commit can still say so.
    pub(super) fn check_for_blind_sqlite(&mut self) -> Result<(), Error> {
        if !self.handles.by_id.values().any(|handle| handle.is_blind)
            && self.handles.closed_blind.is_none()
        {
            return Ok(());
        }
        self.collect_handles()?;
        let open =
            self.handles.by_id.values().find(|handle| handle.is_blind).map(|handle| handle.ino);
        match open.or(self.handles.closed_blind) {
            Some(ino) => Err(Error::BlindSqlite(quoted(&self.path_for_people(ino)))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(70_000);

    #[test]
    fn a_write_from_before_a_renewal_is_a_change_to_whoever_read_since() {
        let mut sqlite = Sqlite::default();
        let writer_saw = sqlite.shown(FILE, 5);
        sqlite.renew_all();
        let reader_saw = sqlite.shown(FILE, 5);
        assert_eq!(sqlite.note_written(FILE, 5, writer_saw + 1), 1);
        assert!(![writer_saw, writer_saw + 1, reader_saw].contains(&sqlite.shown(FILE, 6)));
    }

    #[test]
    fn a_writer_finds_its_own_counter_until_the_file_is_replaced() {
        let mut sqlite = Sqlite::default();
        let written = sqlite.shown(FILE, 5) + 1;
        assert_eq!(sqlite.note_written(FILE, 5, written), 1);
        assert_eq!(sqlite.shown(FILE, 6), written);
        assert!(sqlite.shown(FILE, 3) > written + 1);
    }
}

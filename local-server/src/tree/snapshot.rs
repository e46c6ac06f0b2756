//! One version of the volume: a bounded cache of its inodes and names, filled from the backend.

mod data;
mod locks;
mod records;
mod versions;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Included, Unbounded};

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use faasfs_proto::Ino;
use faasfs_proto::wire::{self, Entry, Inode};
use rustc_hash::FxHashMap;

pub use self::versions::FileUpdate;
use super::Name;
use crate::client::{Client, Interrupt, ReadAhead};
use crate::error::Error;

const NAME_OVERHEAD_BYTES: usize = 80;
/// About what a name of 64 bytes and its inode take.
const ENTRY_BYTES: u64 = (size_of::<Inode>() + NAME_OVERHEAD_BYTES + 64) as u64;
const LIST_PAGE_ENTRIES: u32 = 1024;
/// A file up to this size comes with its inode.
const INLINE_FILE_BYTES: u32 = 32 << 10;
/// A listing costs about as much as one look-up for this many entries.
const ENTRIES_PER_LOOKUP: u64 = 32;
/// After this many files were fetched one by one, listings bring small files too.
const READS_BEFORE_INLINING: u32 = 4;

/// Names after `after`, up to and including `through`, are all in the cache.
struct Span {
    after: Name,
    /// `None`: to the end.
    through: Option<Name>,
}

impl Span {
    fn covers(&self, name: &[u8]) -> bool {
        *self.after < *name && self.through.as_deref().is_none_or(|through| name <= through)
    }

    fn covers_what_follows(&self, name: &[u8]) -> bool {
        *self.after <= *name && self.through.as_deref().is_none_or(|through| name < through)
    }
}

#[derive(Default)]
struct Directory {
    /// `None`: known not to exist.
    names: BTreeMap<Name, Option<Ino>>,
    listed: Option<Span>,
    misses: u64,
    /// The first names, whose small files have been brought once.
    inlined: Option<Span>,
    content_misses: u64,
}

impl Directory {
    /// `None` once all have been brought.
    fn inlined_through(&self) -> Option<Name> {
        self.inlined.as_ref().map_or(Some(Name::default()), |span| span.through.clone())
    }

    fn cached(&self, name: &[u8]) -> Option<Option<Ino>> {
        let absent = || self.listed.as_ref().is_some_and(|span| span.covers(name)).then_some(None);
        self.names.get(name).copied().or_else(absent)
    }
}

pub struct Snapshot {
    pub(super) client: Client,
    pub(super) id: wire::Snapshot,
    is_known: bool,
    /// The history and version of the newest state that programs may remember. It is ahead of `id`
    /// after a commit whose reply did not bring the cache up to date.
    pub(super) newest_seen: Option<(u64, u64)>,
    taken: Instant,
    /// How long a transaction may be open and still commit.
    pub max_age: Option<Duration>,
    pub(super) usage: wire::Usage,
    /// What the backend has not been told yet.
    pub tally: wire::Tally,
    pub(super) lock_moment: Option<wire::LockMoment>,
    /// Other instances' real locks at that moment, if they were all listed.
    foreign_locks: Option<Vec<wire::FileLocks>>,
    /// Deleted files that are still read, and the last version that had them.
    pinned: FxHashMap<Ino, wire::Snapshot>,
    /// The last map of a file's data that was fetched.
    data_map: Option<data::DataMap>,
    /// Reads that have been sent before they were needed, in order.
    ahead: VecDeque<ReadAhead>,
    inodes: FxHashMap<Ino, Rc<Inode>>,
    directories: FxHashMap<Ino, Directory>,
    cached_bytes: usize,
    /// The cache is emptied when its estimated size passes this.
    limit_bytes: usize,
    small_files_fetched: u32,
    /// Whole small files that came with their inodes, for the block cache to take.
    pub arrived: Vec<(Ino, Bytes)>,
}

impl Snapshot {
    pub fn new(client: Client, volume: String, limit_bytes: usize) -> Snapshot {
        Snapshot {
            limit_bytes,
            client,
            id: wire::Snapshot { volume, ..Default::default() },
            taken: Instant::now(),
            max_age: None,
            usage: Default::default(),
            tally: Default::default(),
            is_known: false,
            newest_seen: None,
            lock_moment: None,
            foreign_locks: None,
            pinned: FxHashMap::default(),
            data_map: None,
            ahead: VecDeque::new(),
            inodes: FxHashMap::default(),
            directories: FxHashMap::default(),
            cached_bytes: 0,
            small_files_fetched: 0,
            arrived: Vec::new(),
        }
    }

    /// Call between operations, which count on what they fetched staying put. Open files stay,
    /// since even to close one takes its inode.
    pub fn trim(&mut self, is_open: impl Fn(Ino) -> bool) {
        if self.cached_bytes > self.limit_bytes {
            self.keep_only(is_open);
        }
    }

    fn clear(&mut self) {
        self.keep_only(|_| false);
    }

    fn keep_only(&mut self, is_kept: impl Fn(Ino) -> bool) {
        self.inodes.retain(|ino, _| is_kept(*ino));
        self.directories.clear();
        self.cached_bytes = 0;
    }

    fn remember(&mut self, mut inode: Inode) -> Rc<Inode> {
        // Decoded bytes point into the whole reply, and would keep all of it alive.
        inode.first_name = Bytes::new();
        let xattrs = inode.xattrs.iter_mut().flat_map(|xattr| [&mut xattr.name, &mut xattr.value]);
        let mut bytes = size_of::<Inode>();
        for field in xattrs.chain([&mut inode.name, &mut inode.symlink_target]) {
            *field = Bytes::copy_from_slice(field);
            bytes += field.len();
        }
        let inode = Rc::new(inode);
        if self.inodes.insert(Ino(inode.ino), inode.clone()).is_none() {
            self.cached_bytes += bytes;
        }
        inode
    }

    fn remember_name(&mut self, directory: Ino, name: &[u8], entry: Option<Entry>) -> Option<Ino> {
        let ino = entry.and_then(|entry| {
            let ino = Ino(self.remember(entry.inode?).ino);
            self.arrived.extend(entry.content.map(|content| (ino, content)));
            Some(ino)
        });
        if self.directories.entry(directory).or_default().names.insert(name.into(), ino).is_none() {
            self.cached_bytes += name.len() + NAME_OVERHEAD_BYTES;
        }
        ino
    }

    pub(super) fn has_cached(&self, ino: Ino) -> bool {
        self.inodes.contains_key(&ino)
    }

    pub(super) fn inode(&mut self, ino: Ino) -> Result<Option<Rc<Inode>>, Error> {
        if let Some(inode) = self.inodes.get(&ino) {
            return Ok(Some(inode.clone()));
        }
        let request = wire::GetInodeRequest { snapshot: Some(self.id.clone()), ino: ino.0 };
        let reply = self
            .client
            .read(Interrupt::Reads, async |stub| stub.get_inode(request.clone()).await)?;
        Ok(reply.inode.map(|inode| self.remember(inode)))
    }

    pub(super) fn lookup(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>, Error> {
        let cached = |snapshot: &Snapshot| snapshot.directories.get(&directory)?.cached(name);
        if let Some(found) = cached(self) {
            return Ok(found);
        }
        if let Some(after) = self.listing_worth_fetching(directory)? {
            self.list(directory, &after)?;
            if let Some(found) = cached(self) {
                return Ok(found);
            }
        }
        let request = wire::LookupRequest {
            snapshot: Some(self.id.clone()),
            directory: directory.0,
            name: Bytes::copy_from_slice(name),
            inline_file_bytes: INLINE_FILE_BYTES,
        };
        let reply =
            self.client.read(Interrupt::Reads, async |stub| stub.lookup(request.clone()).await)?;
        Ok(self.remember_name(directory, name, reply.entry))
    }

    /// Searches the whole cache for a name of `ino`.
    pub(super) fn find_name(&self, ino: Ino) -> Option<(Ino, Name)> {
        self.directories.iter().find_map(|(directory, cached)| {
            let (name, _) = cached.names.iter().find(|(_, found)| **found == Some(ino))?;
            Some((*directory, name.clone()))
        })
    }

    fn listing_worth_fetching(&mut self, directory: Ino) -> Result<Option<Name>, Error> {
        let entries = self.inode(directory)?.map_or(0, |inode| inode.size);
        let cached = self.directories.entry(directory).or_default();
        cached.misses += 1;
        if !is_page_due(cached.misses, entries, self.limit_bytes) {
            return Ok(None);
        }
        cached.misses = 0;
        Ok(Some(cached.listed.as_ref().and_then(|span| span.through.clone()).unwrap_or_default()))
    }

    /// Before a read of a file's start. If the file is small and its directory was listed without
    /// contents, its neighbours may be next.
    pub fn expect_neighbours(&mut self, ino: Ino) -> Result<(), Error> {
        let small = self.inodes.get(&ino).filter(|file| file.size <= INLINE_FILE_BYTES.into());
        let parent = small.and_then(|file| self.inodes.get(&Ino(file.first_parent)));
        let Some((directory, entries @ 2..)) = parent.map(|it| (Ino(it.ino), it.size)) else {
            return Ok(());
        };
        let cached = self.directories.entry(directory).or_default();
        cached.content_misses += 1;
        if self.small_files_fetched >= READS_BEFORE_INLINING
            && is_page_due(cached.content_misses, entries, self.limit_bytes)
            && let Some(after) = cached.inlined_through()
        {
            cached.content_misses = 0;
            self.fetch_page(directory, &after)?;
        }
        Ok(())
    }

    pub(super) fn next_entry(
        &mut self,
        directory: Ino,
        after: &[u8],
    ) -> Result<Option<(Name, Ino)>, Error> {
        let mut after = Name::from(after);
        loop {
            let cached = self.directories.entry(directory).or_default();
            let Some(span) = cached.listed.as_ref().filter(|span| span.covers_what_follows(&after))
            else {
                self.list(directory, &after)?;
                continue;
            };
            let through = span.through.as_deref().map_or(Unbounded, Included);
            let mut names = cached.names.range::<[u8], _>((Excluded(&*after), through));
            let found = names.find_map(|(name, ino)| ino.map(|ino| (name.clone(), ino)));
            match &span.through {
                Some(through) if found.is_none() => after = through.clone(),
                _ => return Ok(found),
            }
        }
    }

    fn list(&mut self, directory: Ino, after: &[u8]) -> Result<(), Error> {
        let through = self.fetch_page(directory, after)?;
        let listed = &mut self.directories.entry(directory).or_default().listed;
        let joined = listed.take().filter(|span| span.through.as_deref() == Some(after));
        *listed =
            Some(Span { after: joined.map_or_else(|| after.into(), |span| span.after), through });
        Ok(())
    }

    /// Returns the last name, unless the directory ends with it.
    fn fetch_page(&mut self, directory: Ino, after: &[u8]) -> Result<Option<Name>, Error> {
        let wants_content = self.small_files_fetched >= READS_BEFORE_INLINING;
        let request = wire::ListRequest {
            snapshot: Some(self.id.clone()),
            directory: directory.0,
            after: Bytes::copy_from_slice(after),
            max_entries: LIST_PAGE_ENTRIES,
            inline_file_bytes: if wants_content { INLINE_FILE_BYTES } else { 0 },
        };
        let reply =
            self.client.read(Interrupt::Reads, async |stub| stub.list(request.clone()).await)?;
        let through = match reply.entries.last() {
            _ if reply.reached_end => None,
            Some(last) if *last.name > *after => Some(Name::from(&last.name[..])),
            _ => return Err(self.client.refusal("its listing made no progress")),
        };
        for entry in reply.entries {
            self.remember_name(directory, &entry.name.clone(), Some(entry));
        }
        let cached = self.directories.entry(directory).or_default();
        if wants_content && cached.inlined_through().is_some_and(|last| *after <= *last) {
            cached.inlined = Some(Span { after: Name::default(), through: through.clone() });
        }
        Ok(through)
    }
}

/// Whether single requests have cost as much as a page would, of a directory that fits the cache.
/// Waiting for that at worst doubles the cost.
fn is_page_due(misses: u64, entries: u64, limit_bytes: usize) -> bool {
    entries * ENTRY_BYTES <= limit_bytes as u64
        && misses * ENTRIES_PER_LOOKUP >= entries.min(LIST_PAGE_ENTRIES.into())
}

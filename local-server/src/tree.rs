//! The tree as the open transaction sees it: its own changes over a snapshot.
//!
//! Whatever is learned from the snapshot through here goes into the read set.

mod changes;
mod commit;
mod conclude;
mod content;
pub mod control;
mod counter;
mod quota;
mod reads;
mod scaffold;
mod snapshot;
mod spill;

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use faasfs_proto::limits::INO_LIMIT;
use faasfs_proto::wire::{Inode, Time};
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;
use rustc_hash::FxHashMap;

pub use self::changes::Changed;
pub use self::conclude::Concluded;
pub use self::content::{Content, Layer};
pub use self::counter::{COUNTER_BYTES, outside_counter};
use self::reads::Observations;
use self::scaffold::Scaffold;
pub use self::snapshot::{FileUpdate, Snapshot};
use self::spill::Spill;
use crate::client::Client;
use crate::error::{CallResult, Error, random, require};
use crate::mount::Mount;
use crate::settings::Config;

pub type Name = Box<[u8]>;

pub struct Tree {
    pub snapshot: Snapshot,
    pub mount: Mount,
    scaffold: Scaffold,
    changes: FxHashMap<Ino, Changed>,
    reads: FxHashMap<Ino, Observations>,
    spill: Spill,
    label: Bytes,
    next_ino: u64,
    pub is_read_only: bool,
    /// No less than what the transaction adds to the volume's usage.
    growth_bound: i64,
    /// Inodes edited since this was last emptied.
    pub edited: Vec<Ino>,
    /// Names likewise.
    pub rebound: Vec<(Ino, Name)>,
}

impl Tree {
    pub fn new(client: Client, config: &Config, mount: Mount) -> Tree {
        Tree {
            snapshot: Snapshot::new(client, config.volume.clone(), config.metadata_bytes()),
            scaffold: Scaffold::new(&mount),
            mount,
            changes: FxHashMap::default(),
            reads: FxHashMap::default(),
            spill: Spill::default(),
            label: config.label.clone().into(),
            next_ino: 0,
            is_read_only: false,
            growth_bound: 0,
            edited: Vec::new(),
            rebound: Vec::new(),
        }
    }

    /// Instances choose numbers without asking. Two that collide conflict, and choose again.
    pub fn choose_inode_numbers(&mut self) -> Result<(), Error> {
        let choices = INO_LIMIT - Ino::FIRST_STORED.0 - (1 << 40);
        self.next_ino = Ino::FIRST_STORED.0 + random()? % choices;
        Ok(())
    }

    pub fn top(&self) -> Ino {
        self.scaffold.top()
    }

    /// Whether `ino` is faasfs's own, and so can be neither changed nor stored.
    pub fn is_synthetic(ino: Ino) -> bool {
        ino != Ino::ROOT && ino < Ino::FIRST_STORED
    }

    /// Whether [`Tree::peek`] can answer without the backend.
    pub fn is_at_hand(&self, ino: Ino) -> bool {
        self.changes.contains_key(&ino) || self.snapshot.has_cached(ino) || Tree::is_synthetic(ino)
    }

    /// Whether no other instance can know of `ino`.
    pub fn is_private(&self, ino: Ino) -> bool {
        self.changes.get(&ino).is_some_and(|changed| changed.is_new)
    }

    /// An inode, with its attributes in the read set.
    pub fn inode(&mut self, ino: Ino) -> CallResult<Rc<Inode>> {
        let inode = self.peek(ino)?;
        if let Some(observed) = self.observations(ino) {
            observed.attributes = true;
        }
        Ok(inode)
    }

    /// An inode, for a caller that uses only what cannot change, or reveals nothing.
    pub fn peek(&mut self, ino: Ino) -> CallResult<Rc<Inode>> {
        if let Some(changed) = self.changes.get(&ino) {
            return Ok(changed.inode.clone());
        }
        let inode = if Tree::is_synthetic(ino) {
            self.scaffold.inode(ino)
        } else {
            self.snapshot.inode(ino)?
        };
        Ok(inode.ok_or(Errno::ESTALE)?)
    }

    /// A directory's parent and its name there; nothing for the top.
    pub fn place_of(&mut self, directory: Ino) -> CallResult<Option<(Ino, Bytes)>> {
        if directory == Ino::ROOT || Tree::is_synthetic(directory) {
            return Ok(self.scaffold.place_of(directory));
        }
        let inode = self.inode(directory)?;
        Ok(Some((Ino(inode.parent), inode.name.clone())))
    }

    /// The absolute path of a directory.
    pub fn path_of(&mut self, mut directory: Ino) -> CallResult<Vec<u8>> {
        let mut names = Vec::new();
        while let Some((parent, name)) = self.place_of(directory)? {
            names.push(name);
            directory = parent;
        }
        let mut path = self.mount.top().to_vec();
        for name in names.iter().rev() {
            path.push(b'/');
            path.extend_from_slice(name);
        }
        Ok(path)
    }

    /// Searches the whole cache for a name of `ino`.
    pub fn find_name(&self, ino: Ino) -> Option<(Ino, Name)> {
        self.snapshot.find_name(ino)
    }

    pub fn lookup(&mut self, directory: Ino, name: &[u8]) -> CallResult<Option<Ino>> {
        if Tree::is_synthetic(directory) {
            return Ok(self
                .scaffold
                .entries(directory)
                .find(|(other, _)| *other == name)
                .map(|(_, ino)| ino));
        }
        if directory == Ino::ROOT && name == control::NAME {
            return Ok(Some(control::DIRECTORY));
        }
        if let Some(answer) = self.changes.get(&directory).and_then(|changed| changed.lookup(name))
        {
            return Ok(answer);
        }
        let found = self.snapshot.lookup(directory, name)?;
        if let Some(observed) = self.observations(directory) {
            observed.note_name(name);
        }
        Ok(found)
    }

    /// The first entry whose name sorts after `after`.
    pub fn next_entry(&mut self, directory: Ino, after: &[u8]) -> CallResult<Option<(Name, Ino)>> {
        if Tree::is_synthetic(directory) {
            return Ok(self
                .scaffold
                .entries(directory)
                .find(|(name, _)| *name > after)
                .map(|(name, ino)| (name.into(), ino)));
        }
        self.observe_listing(directory);
        let changed = self.changes.get(&directory);
        let mut after = Name::from(after);
        loop {
            let own = changed.and_then(|changed| changed.next_binding(&after));
            let stored = match changed {
                Some(changed) if changed.is_new => None,
                _ => self.snapshot.next_entry(directory, &after)?,
            };
            match own.filter(|(own, _)| stored.as_ref().is_none_or(|(stored, _)| own <= stored)) {
                Some((name, Some(ino))) => return Ok(Some((name, ino))),
                Some((removed, None)) => after = removed,
                None => return Ok(stored),
            }
        }
    }

    /// Adds an inode that has no name yet.
    pub fn create(&mut self, mut inode: Inode) -> CallResult<Ino> {
        self.check_writable()?;
        self.check_room(inode.quota_bytes())?;
        self.growth_bound += inode.quota_bytes() as i64;
        let ino = Ino(self.next_ino);
        self.next_ino += 1;
        inode.ino = ino.0;
        self.changes.insert(ino, Changed::created(inode));
        Ok(ino)
    }

    pub fn check_writable(&self) -> CallResult<()> {
        require(!self.is_read_only, Errno::EROFS)
    }

    pub fn edit(&mut self, ino: Ino) -> CallResult<&mut Changed> {
        require(!Tree::is_synthetic(ino), Errno::EROFS)?;
        self.check_writable()?;
        let inode = self.inode(ino)?;
        self.edited.push(ino);
        Ok(self.changes.entry(ino).or_insert_with(|| Changed::of(inode)))
    }

    /// Points a name at an inode or at nothing, and keeps both link counts right.
    pub fn bind(
        &mut self,
        directory: Ino,
        name: &[u8],
        to: Option<Ino>,
        now: Time,
    ) -> CallResult<()> {
        let before = self.lookup(directory, name)?;
        self.rebound.push((directory, name.into()));
        let mut subdirectories = 0;
        for (ino, step) in [(before, -1), (to, 1)] {
            let Some(ino) = ino else { continue };
            let changed = self.edit(ino)?;
            changed.touch_status(now);
            let inode = changed.inode_mut();
            if !inode.is(FileKind::Directory) {
                inode.nlink = inode.nlink.saturating_add_signed(step);
                continue;
            }
            subdirectories += step;
            if step > 0 {
                (inode.parent, inode.name) = (directory.0, Bytes::copy_from_slice(name));
            } else if inode.parent == directory.0 && inode.name == name {
                // A move binds the new name first, so this is a removal.
                inode.nlink = 0;
            }
        }
        let changed = self.edit(directory)?;
        changed.rebind(name, before, to);
        changed.touch_content(now);
        let inode = changed.inode_mut();
        inode.nlink = inode.nlink.saturating_add_signed(subdirectories);
        inode.size = (inode.size + u64::from(to.is_some())).saturating_sub(before.is_some().into());
        Ok(())
    }

    /// Swaps what two existing names lead to.
    pub fn exchange(
        &mut self,
        first: (Ino, &[u8]),
        second: (Ino, &[u8]),
        now: Time,
    ) -> CallResult<()> {
        let (at_first, at_second) =
            (self.lookup(first.0, first.1)?, self.lookup(second.0, second.1)?);
        let displaced = at_second.ok_or(Errno::ENOENT)?;
        let nlink = self.peek(displaced)?.nlink;
        self.bind(second.0, second.1, at_first, now)?;
        self.bind(first.0, first.1, at_second, now)?;
        // Between the two it had no name, which passes for a removal.
        self.edit(displaced)?.inode_mut().nlink = nlink;
        Ok(())
    }

    /// Forgets what it can of an inode that has no names and that nobody has open.
    pub fn drop_orphan(&mut self, ino: Ino) {
        let Some(changed) = self.changes.get_mut(&ino) else { return };
        if let Some(mut content) = changed.content.take() {
            content.release(0..u64::MAX, &mut self.spill);
        }
        if changed.is_new {
            self.changes.remove(&ino);
            self.snapshot.unpin(ino);
        }
    }

    pub fn changed(&self, ino: Ino) -> Option<&Changed> {
        self.changes.get(&ino)
    }

    pub fn content(&self, ino: Ino) -> Option<&Content> {
        self.changes.get(&ino)?.content.as_deref()
    }

    /// The parts of `range` that the transaction has not replaced.
    pub fn stored_parts(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        match self.content(ino) {
            _ if range.is_empty() => Vec::new(),
            Some(content) => content.layers.gaps(&range).collect(),
            None => vec![range],
        }
    }
}

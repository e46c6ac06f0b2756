//! Moving the snapshot from one version to another.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use faasfs_proto::limits::MAX_ALSO_READING;
use faasfs_proto::wire::{BeginReply, BeginRequest, Extent, Invalidation};
use faasfs_proto::{Ino, PROTOCOL_VERSION};

use super::{Directory, NAME_OVERHEAD_BYTES, Snapshot, Span};
use crate::client::Interrupt;
use crate::error::Error;
use crate::tree::Name;

/// How a file differs in a new version.
pub struct FileUpdate {
    pub ino: Ino,
    pub ranges: Vec<Range<u64>>,
    pub pushed: Vec<Extent>,
    /// A directory's changed names.
    pub names: Vec<Name>,
    pub is_gone: bool,
    /// Whether another instance changed its bytes or its size.
    pub by_others: bool,
    pub is_rewound: bool,
}

impl FileUpdate {
    pub fn whole(ino: Ino, is_gone: bool) -> FileUpdate {
        FileUpdate {
            ino,
            ranges: Vec::from_iter(Some(0..u64::MAX)),
            pushed: Vec::new(),
            names: Vec::new(),
            is_gone,
            by_others: true,
            is_rewound: false,
        }
    }
}

impl Snapshot {
    /// Whether a transaction could start from it without asking the backend.
    pub fn is_reusable(&self) -> bool {
        let is_recent = self.max_age.is_none_or(|limit| self.taken.elapsed() < limit / 2);
        self.is_known && is_recent && self.id.workflow.is_empty() && !self.client.has_lost_snapshot
    }

    /// Whether files may have gone back to earlier states, in a move that is not continuous.
    pub fn is_rewound_by(&self, reply: &BeginReply) -> bool {
        let Some((history, version)) = self.newest_seen else { return false };
        let mut lineage = reply.snapshot.iter().chain(&reply.ancestors);
        reply.rewound_at > self.id.version
            || !lineage.any(|last| last.history == history && last.version >= version)
    }

    pub fn forget(&mut self) {
        self.is_known = false;
        self.clear();
    }

    pub fn begin(&mut self, request: BeginRequest) -> Result<BeginReply, Error> {
        let request = BeginRequest {
            protocol_version: PROTOCOL_VERSION,
            volume: self.id.volume.clone(),
            cached: self.is_known.then(|| self.id.clone()),
            also_reading: self.pinned_versions(),
            tally: self.take_tally(),
            ..request
        };
        self.ahead.clear();
        self.client.has_lost_snapshot = false;
        self.client.disconnect_if_idle()?;
        self.client.read(Interrupt::Begin, async |stub| stub.begin(request.clone()).await)
    }

    fn pinned_versions(&self) -> Vec<u64> {
        let versions: BTreeSet<u64> = self.pinned.values().map(|pin| pin.version).collect();
        versions.into_iter().take(MAX_ALSO_READING).collect()
    }

    /// Returns the files that differ, or `None` if any may.
    pub fn advance(
        &mut self,
        reply: BeginReply,
        is_own: bool,
    ) -> Result<Option<Vec<FileUpdate>>, Error> {
        let (Some(id), Some(root)) = (reply.snapshot, reply.root) else {
            return Err(self.client.refusal("its reply has no snapshot"));
        };
        let is_continuous = reply.changes_complete && self.is_known;
        self.newest_seen = Some((id.history, id.version));
        (self.id, self.is_known) = (id, true);
        self.lock_moment = reply.lock_moment;
        self.usage = reply.usage.unwrap_or_default();
        self.taken = Instant::now();
        self.max_age = (reply.max_age_ms != 0).then(|| Duration::from_millis(reply.max_age_ms));
        self.foreign_locks = reply.locks_complete.then_some(reply.locks);
        self.arrived.clear();
        self.data_map = None;
        let updates = is_continuous
            .then(|| reply.changes.into_iter().map(|change| self.apply(change, is_own)).collect());
        if !is_continuous {
            self.clear();
        }
        self.remember(root);
        Ok(updates)
    }

    fn apply(&mut self, change: Invalidation, is_own: bool) -> FileUpdate {
        let ino = Ino(change.ino);
        let Some(now) = change.now else {
            self.inodes.remove(&ino);
            self.directories.remove(&ino);
            return FileUpdate::whole(ino, true);
        };
        if is_own || !change.pushed.is_empty() || self.inodes.contains_key(&ino) {
            self.remember(now);
        }
        let names = change.names.iter().map(|binding| binding.name[..].into()).collect();
        if let Some(directory) = self.directories.get_mut(&ino) {
            for binding in change.names {
                let found = Some(Ino(binding.ino)).filter(|ino| ino.0 != 0);
                if found.is_none()
                    && directory.listed.as_ref().is_some_and(|span| span.covers(&binding.name))
                {
                    // The span says that it is absent, and listings need not step over it.
                    directory.names.remove(&binding.name[..]);
                } else if directory.names.insert(binding.name[..].into(), found).is_none() {
                    self.cached_bytes += binding.name.len() + NAME_OVERHEAD_BYTES;
                }
            }
        }
        let ranges = change.ranges.into_iter().map(Range::from).collect();
        FileUpdate {
            ino,
            ranges,
            pushed: change.pushed,
            names,
            is_gone: false,
            by_others: change.content_changed,
            is_rewound: change.rewound,
        }
    }

    /// Caches the whole of a directory that this instance has just made.
    pub(in crate::tree) fn learn_directory<'a>(
        &mut self,
        ino: Ino,
        names: impl Iterator<Item = (&'a Name, Option<Ino>)>,
    ) {
        let mut directory = Directory {
            listed: Some(Span { after: Name::default(), through: None }),
            inlined: Some(Span { after: Name::default(), through: None }),
            ..Directory::default()
        };
        directory.names.extend(names.map(|(name, ino)| (name.clone(), ino)));
        self.cached_bytes +=
            directory.names.keys().map(|name| name.len() + NAME_OVERHEAD_BYTES).sum::<usize>();
        self.directories.insert(ino, directory);
    }

    /// Keeps reading this file's bytes from the present version, whatever comes after.
    pub(in crate::tree) fn pin(&mut self, ino: Ino) {
        self.pinned.insert(ino, self.id.clone());
    }

    pub(in crate::tree) fn unpin(&mut self, ino: Ino) {
        self.pinned.remove(&ino);
    }
}

//! An inbox's messages in the order of their commits, kept up to date from the log.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::{FileKind, Version};

use crate::limits::MAX_SCANNED_COMMITS;
use crate::log::{self, Change};
use crate::store::StoreResult;
use crate::volume::Volume;

/// Files of one commit are in the order in which they were made, since their numbers are.
type Rank = (Version, u64);

#[derive(Default)]
pub struct Index {
    version: Option<Version>,
    order: BTreeSet<(Rank, Bytes)>,
    ranks: HashMap<Bytes, Rank>,
}

impl Index {
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    fn set(&mut self, name: &[u8], rank: Option<Rank>) {
        if let Some((name, old)) = self.ranks.remove_entry(name) {
            self.order.remove(&(old, name));
        }
        if let Some(rank) = rank.filter(|_| !name.starts_with(b".")) {
            let name = Bytes::copy_from_slice(name);
            self.ranks.insert(name.clone(), rank);
            self.order.insert((rank, name));
        }
    }

    pub fn update(&mut self, volume: &Volume, inbox: u64) -> StoreResult<()> {
        let tip = volume.tip();
        let newest = tip.head.version;
        let oldest = newest.0.saturating_sub(MAX_SCANNED_COMMITS).max(tip.state.log_start);
        // If this fails, the next update starts afresh.
        match self.version.take().filter(|known| known.0 >= oldest) {
            Some(known) => {
                let recent = volume.recent(known, newest);
                let mut apply = |version, changes: &[Change]| {
                    for binding in changes
                        .iter()
                        .filter(|change| change.ino == inbox)
                        .flat_map(|change| &change.names)
                    {
                        self.set(
                            &binding.name,
                            (binding.ino != 0).then_some((version, binding.ino)),
                        );
                    }
                    ControlFlow::<()>::Continue(())
                };
                log::scan(
                    &*volume.store,
                    volume.id,
                    known,
                    Version(newest.0 - recent.len() as u64),
                    &mut apply,
                )?;
                recent.iter().for_each(|commit| _ = apply(commit.version, &commit.changes));
            }
            None => {
                *self = Index::default();
                volume.view(newest).scan_dated_entries(inbox, b"", |name, ino, version| {
                    self.set(name, Some((version, ino)));
                    Ok(ControlFlow::Continue(()))
                })?;
            }
        }
        self.version = Some(newest);
        Ok(())
    }

    /// The first that `is_free` among the `oldest`. What is not a regular file is dropped.
    pub fn first(
        &mut self,
        volume: &Volume,
        oldest: usize,
        is_free: impl Fn(u64) -> bool,
    ) -> StoreResult<Option<(u64, Bytes)>> {
        let view = volume.view(self.version.unwrap_or_default());
        while let Some(((_, ino), name)) =
            self.order.iter().take(oldest).find(|((_, ino), _)| is_free(*ino)).cloned()
        {
            if view.linked_inode(ino)?.is(FileKind::Regular) {
                return Ok(Some((ino, name)));
            }
            self.set(&name, None);
        }
        Ok(None)
    }
}

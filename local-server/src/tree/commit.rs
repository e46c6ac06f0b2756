//! Turning the read and write sets into a stream of commit parts.

use std::ops::Range;

use bytes::Bytes;
use faasfs_proto::Ino;
use faasfs_proto::limits::{COMMIT_PART_BYTES, MAX_LABEL_BYTES};

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::mutation::Change;
use faasfs_proto::wire::{
    Binding, CommitHeader, CommitPart, CommitReply, Extent, FileLocks, Inode, Mutation, Observed,
};
use prost::Message;
use rustc_hash::FxHashMap;

use super::reads::Observations;
use super::spill::Spill;
use super::{Changed, Content, Layer, Tree, outside_counter};
use crate::client::PartSink;
use crate::error::Error;

/// Keeps one record of the read set well below a part's size.
const ITEMS_PER_RECORD: usize = 1024;

impl Tree {
    pub fn has_writes(&self) -> bool {
        !self.changes.values().all(|changed| changed.is_new && changed.is_deleted())
    }

    pub fn commit(
        &mut self,
        header: CommitHeader,
        elided: &[FileLocks],
        output: &Bytes,
    ) -> Result<CommitReply, Error> {
        self.pin_observed_appends()?;
        let Tree { snapshot, changes, reads, spill, label, .. } = self;
        let no_changes = FxHashMap::default();
        let changes = if header.validate_only { &no_changes } else { &*changes };
        let header = CommitHeader {
            snapshot: Some(snapshot.id.clone()),
            lock_moment: snapshot.lock_moment,
            label: match header.label.len() {
                0 => label.clone(),
                len => header.label.slice(..len.min(MAX_LABEL_BYTES)),
            },
            tally: snapshot.take_tally(),
            ..header
        };
        let makes_version = !header.validate_only && !header.dry_run;
        let reply = snapshot.client.commit(header, async |header, sink| {
            let part = CommitPart { header: Some(header), ..CommitPart::default() };
            let mut stream = Stream { sink, part, part_bytes: 0, spill };
            match stream.send_all(elided, reads, changes, output).await {
                Err(Stop::Failed(error)) => Err(error),
                Ok(()) | Err(Stop::NobodyListens) => Ok(()),
            }
        })?;
        if makes_version && let Some(Outcome::Committed(version)) = reply.outcome {
            snapshot.newest_seen = Some((reply.history, version));
        }
        Ok(reply)
    }

    /// Appends go wherever the file ends at the commit, unless the transaction could tell where
    /// they went. Then the size must not have changed, and they are ordinary writes.
    fn pin_observed_appends(&mut self) -> Result<(), Error> {
        let (mut pinned, mut movable) = (Vec::new(), Vec::new());
        for (ino, changed) in &mut self.changes {
            let Some(content) = changed.content.as_mut().filter(|content| content.appended) else {
                continue;
            };
            let saw_the_end = |seen: &Observations| {
                seen.max_size.is_some() || seen.read_end > content.stored_size
            };
            if content.placed_end > content.stored_size
                || content.truncated_to.is_some()
                || self.reads.get(ino).is_some_and(saw_the_end)
            {
                content.appended = false;
                pinned.push(*ino);
            } else {
                movable.push((*ino, content.placed_end));
            }
        }
        // Other writes are sent first, which is only the same if they stay inside the file.
        for (ino, placed_end) in movable {
            self.observations(ino)
                .into_iter()
                .for_each(|seen| seen.min_size = seen.min_size.max(placed_end));
        }
        Ok(pinned.into_iter().try_for_each(|ino| self.observe_size(ino))?)
    }
}

enum Stop {
    Failed(Error),
    /// The reply says why.
    NobodyListens,
}

struct Stream<'a> {
    sink: PartSink,
    part: CommitPart,
    part_bytes: usize,
    spill: &'a Spill,
}

impl Stream<'_> {
    async fn send_all(
        &mut self,
        elided: &[FileLocks],
        reads: &FxHashMap<Ino, Observations>,
        changes: &FxHashMap<Ino, Changed>,
        output: &Bytes,
    ) -> Result<(), Stop> {
        for piece in output.chunks(COMMIT_PART_BYTES) {
            // All but the last fill a part, so no part is given two.
            self.make_room(piece.len()).await?;
            self.part.output = output.slice_ref(piece);
        }
        for file in elided {
            for locks in file.locks.chunks(ITEMS_PER_RECORD) {
                let record = FileLocks { ino: file.ino, locks: locks.to_vec() };
                self.make_room(record.encoded_len()).await?;
                self.part.elided.push(record);
            }
        }
        for (ino, observations) in reads {
            self.send_observations(*ino, observations).await?;
        }
        // In order of creation, which keeps a folder's files together in the store.
        let mut changes: Vec<(&Ino, &Changed)> = changes.iter().collect();
        changes.sort_unstable_by_key(|(ino, _)| **ino);
        for (ino, changed) in
            changes.iter().filter(|(_, changed)| changed.is_new && !changed.is_deleted())
        {
            let size = changed.inode.symlink_target.len() as u64;
            let empty = Inode { size, data_bytes: 0, ..Inode::clone(&changed.inode) };
            self.send_mutation(**ino, Change::Create(empty)).await?;
        }
        for (ino, changed) in changes {
            self.send_changes(*ino, changed).await?;
        }
        self.part.last = true;
        self.flush().await
    }

    async fn send_observations(&mut self, ino: Ino, seen: &Observations) -> Result<(), Stop> {
        // A listing stands for every name in it.
        let mut names = seen.names.iter().filter(|_| !seen.listing).peekable();
        let mut ranges = seen.ranges().peekable();
        loop {
            let record = Observed {
                ino: ino.0,
                attributes: seen.attributes,
                times: seen.times,
                listing: seen.listing,
                names: names
                    .by_ref()
                    .take(ITEMS_PER_RECORD)
                    .map(|name| Bytes::copy_from_slice(name))
                    .collect(),
                ranges: ranges.by_ref().take(ITEMS_PER_RECORD).map(Into::into).collect(),
                min_size: seen.min_size,
                max_size: seen.max_size,
            };
            self.make_room(record.encoded_len()).await?;
            self.part.reads.push(record);
            if names.peek().is_none() && ranges.peek().is_none() {
                return Ok(());
            }
        }
    }

    async fn send_changes(&mut self, ino: Ino, changed: &Changed) -> Result<(), Stop> {
        // Even a deleted directory has these: they are what emptied it.
        for (name, target) in changed.bindings() {
            let binding =
                Binding { name: Bytes::copy_from_slice(name), ino: target.map_or(0, |ino| ino.0) };
            self.send_mutation(ino, Change::Bind(binding)).await?;
        }
        if changed.is_deleted() {
            return Ok(());
        }
        if let Some(content) = &changed.content {
            self.send_content(ino, changed, content).await?;
        }
        match changed.attribute_changes().filter(|_| !changed.is_new) {
            Some(attributes) => self.send_mutation(ino, Change::SetAttributes(attributes)).await,
            None => Ok(()),
        }
    }

    async fn send_content(
        &mut self,
        ino: Ino,
        changed: &Changed,
        content: &Content,
    ) -> Result<(), Stop> {
        if let Some(size) = content.truncated_to.filter(|_| !changed.is_new) {
            self.send_mutation(ino, Change::Truncate(size)).await?;
        }
        for hole in content.parts(Layer::Hole, 0..content.truncated_to.unwrap_or(u64::MAX)) {
            self.send_mutation(ino, Change::Punch(hole.into())).await?;
        }
        let appended_from = if content.appended { content.stored_size } else { u64::MAX };
        let mut size = content.truncated_to;
        let placed: Vec<_> = match content.counter_addition {
            Some(_) => outside_counter(0..appended_from).collect(),
            None => Vec::from_iter(Some(0..appended_from)),
        };
        for (offset, len) in
            placed.into_iter().flat_map(|part| content.parts(Layer::Written, part)).flat_map(pieces)
        {
            let data = self.written(content, offset, len)?;
            size = size.map(|size| size.max(offset + len as u64));
            self.send_mutation(ino, Change::Write(Extent { offset, data })).await?;
        }
        for (offset, len) in content.parts(Layer::Written, appended_from..u64::MAX).flat_map(pieces)
        {
            let data = self.written(content, offset, len)?;
            self.send_mutation(ino, Change::Append(data)).await?;
        }
        let last_byte = changed.inode.size.saturating_sub(1)..changed.inode.size;
        if size.is_none()
            && changed.inode.size > content.stored_size
            && content.parts(Layer::Written, last_byte.clone()).next().is_none()
        {
            // The write that grew the file has since been punched out, but its growth stands.
            let zero = Extent { offset: last_byte.start, data: Bytes::from_static(&[0]) };
            self.send_mutation(ino, Change::Write(zero)).await?;
        }
        if let Some(added @ 1..) = content.counter_addition {
            self.send_mutation(ino, Change::AddToCounter(added)).await?;
        }
        if size.is_some_and(|size| size != changed.inode.size) {
            self.send_mutation(ino, Change::Truncate(changed.inode.size)).await?;
        }
        Ok(())
    }

    fn written(&self, content: &Content, offset: u64, len: usize) -> Result<Bytes, Stop> {
        let mut bytes = vec![0; len];
        content.read_written(self.spill, offset, &mut bytes).map_err(Stop::Failed)?;
        Ok(bytes.into())
    }

    async fn send_mutation(&mut self, ino: Ino, change: Change) -> Result<(), Stop> {
        let mutation = Mutation { ino: ino.0, change: Some(change) };
        self.make_room(mutation.encoded_len()).await?;
        self.part.mutations.push(mutation);
        Ok(())
    }

    async fn make_room(&mut self, bytes: usize) -> Result<(), Stop> {
        if self.part_bytes > 0 && self.part_bytes + bytes > COMMIT_PART_BYTES {
            self.flush().await?;
        }
        self.part_bytes += bytes;
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), Stop> {
        self.part_bytes = 0;
        if self.sink.send(std::mem::take(&mut self.part)).await {
            Ok(())
        } else {
            Err(Stop::NobodyListens)
        }
    }
}

/// Cuts a range at multiples of the part size.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let part = COMMIT_PART_BYTES as u64;
    (range.start / part..range.end.div_ceil(part)).map(move |index| {
        let start = range.start.max(index * part);
        (start, (range.end.min((index + 1) * part) - start) as usize)
    })
}

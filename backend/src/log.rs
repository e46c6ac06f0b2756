//! The log: for each version, who made it and what it changed.
//!
//! A commit's record is stored in pages, so that reading it takes bounded memory.

use std::ops::ControlFlow;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::{Binding, Range, Time};
use prost::Message;

use crate::store::{Store, StoreError, StoreResult, VolumeId, decode};

/// A page is closed once it has grown to this size.
const PAGE_BYTES: usize = 64 << 10;
/// A change with more names or ranges than this is stored as several.
const ITEMS_PER_CHANGE: usize = 1024;

/// The net effect of one commit on one inode. That there is one at all counts as a change of times.
#[derive(Clone, PartialEq, Message)]
pub struct Change {
    #[prost(uint64, tag = "1")]
    pub ino: u64,
    #[prost(bool, tag = "2")]
    pub created: bool,
    #[prost(bool, tag = "3")]
    pub deleted: bool,
    /// Its mode, owner or xattrs, a file's link count, or a directory's place.
    #[prost(bool, tag = "4")]
    pub attributes: bool,
    #[prost(bool, tag = "5")]
    pub resized: bool,
    /// Bytes written, punched or truncated away.
    #[prost(message, repeated, tag = "6")]
    pub ranges: Vec<Range>,
    /// A directory's changed names, as the commit left them.
    #[prost(message, repeated, tag = "7")]
    pub names: Vec<Binding>,
    #[prost(bool, tag = "8")]
    pub is_directory: bool,
    /// Only if it was resized.
    #[prost(uint64, tag = "9")]
    pub size_before: u64,
    /// A restore changed the bytes of a SQLite schema cookie.
    #[prost(bool, tag = "10")]
    pub rewound: bool,
}

impl Change {
    pub fn is_of_directory_times(&self) -> bool {
        self.is_directory && !self.deleted && !self.attributes && self.names.is_empty()
    }

    pub fn records(&self) -> usize {
        1 + self.ranges.len() + self.names.len()
    }

    fn split(&self) -> impl Iterator<Item = Change> {
        let parts = self.ranges.len().max(self.names.len()).div_ceil(ITEMS_PER_CHANGE).max(1);
        (0..parts).map(|part| Change {
            ranges: self.ranges.chunks(ITEMS_PER_CHANGE).nth(part).unwrap_or_default().to_vec(),
            names: self.names.chunks(ITEMS_PER_CHANGE).nth(part).unwrap_or_default().to_vec(),
            ..*self
        })
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Summary {
    #[prost(message, optional, tag = "1")]
    pub time: Option<Time>,
    #[prost(bytes = "vec", tag = "2")]
    pub id: Vec<u8>,
    #[prost(bytes = "bytes", tag = "3")]
    pub label: Bytes,
}

#[derive(Message)]
struct Page {
    /// On a commit's first page only.
    #[prost(message, optional, tag = "1")]
    summary: Option<Summary>,
    #[prost(message, repeated, tag = "2")]
    changes: Vec<Change>,
}

pub fn encode(summary: Summary, changes: &[Change]) -> Vec<Bytes> {
    let mut pages = Vec::new();
    let mut page = Page { summary: Some(summary), changes: Vec::new() };
    let mut page_bytes = 0;
    for change in changes.iter().flat_map(Change::split) {
        if page_bytes >= PAGE_BYTES {
            pages.push(std::mem::take(&mut page).encode_to_vec().into());
            page_bytes = 0;
        }
        page_bytes += change.encoded_len();
        page.changes.push(change);
    }
    pages.push(page.encode_to_vec().into());
    pages
}

/// Visits the changes of the versions in `(after, last]`, a page at a time, until `visit` breaks.
pub fn scan<B>(
    store: &dyn Store,
    volume: VolumeId,
    after: Version,
    last: Version,
    mut visit: impl FnMut(Version, &[Change]) -> ControlFlow<B>,
) -> StoreResult<Option<B>> {
    // Passing over a lost record would let a conflicting commit through.
    let lost = |seen: Version| StoreError::Damaged(format!("the log lacks version {}", seen.0 + 1));
    let mut seen = after;
    let mut outcome = None;
    if after < last {
        store.scan_log(volume, after, last, &mut |version, page| {
            let page: Page = decode("log page", page)?;
            if version.0 != seen.0 + u64::from(page.summary.is_some()) {
                return Err(lost(seen));
            }
            seen = version;
            Ok(visit(version, &page.changes).map_break(|value| outcome = Some(value)))
        })?;
    }
    if outcome.is_none() && seen < last { Err(lost(seen)) } else { Ok(outcome) }
}

/// One commit's record, or with `is_whole` false only its start.
pub fn read(
    store: &dyn Store,
    volume: VolumeId,
    version: Version,
    is_whole: bool,
) -> StoreResult<(Summary, Vec<Change>)> {
    let (mut summary, mut changes) = (None, Vec::new());
    store.scan_log(volume, Version(version.0.saturating_sub(1)), version, &mut |_, page| {
        let page: Page = decode("log page", page)?;
        summary = summary.take().or(page.summary);
        changes.extend(page.changes);
        Ok(if is_whole { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    let lost = || StoreError::Damaged(format!("the log lacks version {}", version.0));
    Ok((summary.ok_or_else(lost)?, changes))
}

//! A SQLite file's change counter, as something that transactions add to instead of writing.
//!
//! The new value is in the written bytes like any other, so that every reader sees it. While the
//! file has an addition, the commit sends that in place of those bytes.

use std::ops::Range;

use faasfs_proto::Ino;

use super::Tree;
use crate::error::CallResult;

pub const COUNTER_BYTES: [Range<u64>; 2] = [24..28, 92..96];

/// The parts of `range` that are not the counter.
pub fn outside_counter(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let [first, second] = COUNTER_BYTES;
    [0..first.start, first.end..second.start, second.end..u64::MAX]
        .into_iter()
        .map(move |part| part.start.max(range.start)..part.end.min(range.end))
        .filter(|part| !part.is_empty())
}

impl Tree {
    /// Notes that the transaction depends on the stored counter.
    pub fn observe_counter(&mut self, ino: Ino) {
        if let Some(observed) = self.observations(ino) {
            observed.ranges.extend(COUNTER_BYTES);
            observed.read_end = observed.read_end.max(COUNTER_BYTES[1].end);
        }
    }

    /// Whether `range` has bytes of a counter that has been added to.
    pub(super) fn meets_addition(&self, ino: Ino, range: &Range<u64>) -> bool {
        COUNTER_BYTES.iter().any(|counter| counter.start < range.end && range.start < counter.end)
            && self.content(ino).is_some_and(|content| content.counter_addition.is_some())
    }

    /// Before any other change to `range`, which makes the counter ordinary bytes again.
    pub(super) fn fix_counter(&mut self, ino: Ino, range: &Range<u64>) {
        if self.meets_addition(ino, range) {
            self.take_counter_addition(ino, false);
            self.observe_counter(ino);
        }
    }

    /// Returns what has been added so far, if `wants_more` and more can be.
    pub fn take_counter_addition(&mut self, ino: Ino, wants_more: bool) -> Option<u32> {
        let is_stored =
            COUNTER_BYTES.into_iter().all(|bytes| self.stored_parts(ino, bytes.clone()) == [bytes]);
        let is_stored = is_stored && !self.is_private(ino);
        let content = self.changes.get_mut(&ino).and_then(|changed| changed.content.as_mut());
        let added = content.and_then(|content| content.counter_addition.take());
        added.or(is_stored.then_some(0)).filter(|_| wants_more)
    }

    pub fn set_counter_addition(&mut self, ino: Ino, added: u32) -> CallResult<()> {
        self.edit_content(ino)?.1.counter_addition = Some(added);
        Ok(())
    }
}

//! Sends changed blocks along with their invalidations, as far as they fit the reply.

use std::collections::HashSet;

use faasfs_proto::limits::BLOCK_BYTES;
use faasfs_proto::wire::{Extent, Invalidation, Push};
use rangemap::RangeSet;

use crate::reads;
use crate::view::View;

/// More than an extent's framing, and the growth of its invalidation's.
const EXTENT_OVERHEAD_BYTES: u64 = 32;

/// For each invalidation that gets any, its index and the bytes to send.
pub type Plan = Vec<(usize, RangeSet<u64>)>;

pub fn plan(changes: &[Invalidation], push: &Push, mut room_bytes: u64) -> Plan {
    let mut plan = Plan::new();
    let mut named: Option<HashSet<u64>> = None;
    for (index, change) in changes.iter().enumerate().filter(|(_, it)| !it.ranges.is_empty()) {
        let named = named.get_or_insert_with(|| push.files.iter().copied().collect());
        if !push.all_files && !named.contains(&change.ino) {
            continue;
        }
        let runs = changed_blocks(change);
        let bytes: u64 = runs.iter().map(|run| run.end - run.start).sum();
        let cost = bytes + runs.len() as u64 * EXTENT_OVERHEAD_BYTES;
        let blocks = bytes.div_ceil(BLOCK_BYTES);
        if (1..=push.max_blocks_per_file.into()).contains(&blocks) && cost <= room_bytes {
            room_bytes -= cost;
            plan.push((index, runs));
        }
    }
    plan
}

fn changed_blocks(change: &Invalidation) -> RangeSet<u64> {
    let size = change.now.as_ref().map_or(0, |inode| inode.size);
    let runs = change.ranges.iter().map(|range| {
        range.start / BLOCK_BYTES * BLOCK_BYTES..range.end.next_multiple_of(BLOCK_BYTES).min(size)
    });
    runs.filter(|run| !run.is_empty()).collect()
}

/// Blocks. A file that cannot be read is left out: whoever reads it is told why.
pub fn fill(view: View, changes: &mut [Invalidation], plan: Plan) {
    for (index, runs) in plan {
        let ino = changes[index].ino;
        let extent = |run: std::ops::Range<u64>| {
            reads::bytes(view, ino, run.clone()).map(|data| Extent { offset: run.start, data })
        };
        match runs.into_iter().map(extent).collect() {
            Ok(extents) => changes[index].pushed = extents,
            Err(error) => tracing::error!("inode {ino}: {error}"),
        }
    }
}

//! The process's allocator, which keeps the heap's share of memory within a budget.
//!
//! A transaction's names and inodes are many small linked values on both sides, with no bound of
//! their own. Once the heap has reached its budget, further values go to a temporary file that is
//! mapped as memory, and of which only a window is kept resident. Until then this is the system's
//! allocator and a counter.
#![allow(unsafe_code)]

mod overflow;

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Blocks of these sizes are file data on its way, of which the number is bounded elsewhere.
const BUFFER_BYTES: RangeInclusive<usize> = 256 << 10..=8 << 20;

static BUDGET: AtomicUsize = AtomicUsize::new(usize::MAX);
static USED: AtomicUsize = AtomicUsize::new(0);

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

/// Beyond `budget_bytes`, the heap goes on in `folder`, with about `window_bytes` of that resident.
/// If the folder has no room, it goes on in memory. Only the first call counts.
pub fn limit(budget_bytes: u64, window_bytes: u64, folder: &Path) {
    if overflow::prepare(folder, window_bytes as usize) {
        BUDGET.store(budget_bytes as usize, Relaxed);
    }
}

fn counted(size: usize) -> usize {
    if BUFFER_BYTES.contains(&size) { 0 } else { size }
}

fn is_over_budget(size: usize) -> bool {
    counted(size) > 0 && USED.load(Relaxed).saturating_add(size) > BUDGET.load(Relaxed)
}

fn count(block: *mut u8, size: usize) -> *mut u8 {
    if !block.is_null() {
        USED.fetch_add(counted(size), Relaxed);
    }
    block
}

// SAFETY: each block comes from one of two allocators, and its address says which gets it back.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match is_over_budget(layout.size()).then(|| overflow::allocate(layout)).flatten() {
            Some(block) => block,
            // SAFETY: the caller's promise about the layout is passed on.
            None => count(unsafe { System.alloc(layout) }, layout.size()),
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match is_over_budget(layout.size()).then(|| overflow::allocate(layout)).flatten() {
            Some(block) => {
                // SAFETY: the block has just been allocated with this size.
                unsafe { block.write_bytes(0, layout.size()) };
                block
            }
            // SAFETY: as in `alloc`.
            None => count(unsafe { System.alloc_zeroed(layout) }, layout.size()),
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller allocated the block here, with this layout.
        unsafe {
            if overflow::contains(block) {
                return overflow::free(block, layout);
            }
            System.dealloc(block, layout);
        }
        USED.fetch_sub(counted(layout.size()), Relaxed);
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller allocated the block here with this layout, and vouches for the size.
        unsafe {
            if !overflow::contains(block) && !is_over_budget(size) {
                let moved = count(System.realloc(block, layout, size), size);
                USED.fetch_sub(if moved.is_null() { 0 } else { counted(layout.size()) }, Relaxed);
                return moved;
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

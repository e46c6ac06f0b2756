//! The sites that had no room for a jump and fault instead, for the fault handler to look up.
//!
//! Only the thread that holds the loader's lock changes the table; handlers read it at any time.

use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// How many such sites a process may have at once.
pub const TRAPS_MAX: usize = 1024;

struct Trap {
    /// Zero in a free entry.
    site: AtomicUsize,
    stub: AtomicUsize,
}

static TRAPS: [Trap; TRAPS_MAX] =
    [const { Trap { site: AtomicUsize::new(0), stub: AtomicUsize::new(0) } }; TRAPS_MAX];
static EVER_USED: AtomicUsize = AtomicUsize::new(0);

fn used() -> impl Iterator<Item = &'static Trap> {
    TRAPS.iter().take(EVER_USED.load(SeqCst))
}

/// Returns false if the table is full.
pub fn add(site: usize, stub: usize) -> bool {
    let Some(index) = TRAPS.iter().position(|trap| trap.site.load(SeqCst) == 0) else {
        return false;
    };
    TRAPS[index].stub.store(stub, SeqCst);
    TRAPS[index].site.store(site, SeqCst);
    EVER_USED.fetch_max(index + 1, SeqCst);
    true
}

pub fn remove(stubs: &Range<usize>) {
    for trap in used().filter(|trap| stubs.contains(&trap.stub.load(SeqCst))) {
        trap.site.store(0, SeqCst);
    }
}

pub fn stub_for(site: usize) -> Option<usize> {
    let trap = used().find(|trap| site != 0 && trap.site.load(SeqCst) == site)?;
    Some(trap.stub.load(SeqCst))
}

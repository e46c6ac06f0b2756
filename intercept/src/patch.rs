//! Keeps every loaded object patched, so that its system calls come to [`crate::calls`].
//!
//! An object's plan is a list of edits, taken from the cache or made by the planner in `arch`. The
//! loader's plan also hooks the notice it gives to debuggers, which comes after new objects are
//! mapped and before their constructors run. The loader's lock is held then, so none is needed here.

#![allow(unsafe_code)]

use core::cell::LazyCell;
use core::ops::Range;

use self::apply::Failure;
use self::cache::Cache;
use self::loader::{Loader, Object};
use self::pages::List;
use crate::arch::edit::Edit;
use crate::arch::planner::{self, Unpatchable};
use crate::calls;
use crate::report::{self, Digits};

mod apply;
mod cache;
mod file;
pub(crate) mod functions;
pub(crate) mod image;
pub(crate) mod loader;
pub(crate) mod pages;
mod path;
pub(crate) mod traps;

/// Above the number of every system call that can be routed.
const NUMBERS_MAX: u32 = 512;
/// Up to this much code, searching it is quicker than asking the cache.
const SMALL_CODE_BYTES: usize = 32 << 10;

/// The notes of objects that are left alone: Go programs, and copies of this library.
const EXEMPT_NOTES: [(&[u8], u32); 2] = [(b"Go\0", 4), (b"faasfs\0", 1)];

struct Patcher {
    loader: Loader,
    routed_hash: u64,
    /// The objects that have been dealt with, in about the loader's order.
    known: List<Known>,
    /// What is left of the shim's arena.
    arena: Range<usize>,
}

#[derive(Clone, Copy)]
struct Known {
    id: usize,
    /// The start and end of the pages that hold its stubs.
    stubs: [usize; 2],
    is_listed: bool,
}

static mut PATCHER: Option<Patcher> = None;

/// Patches what is loaded, and arranges to patch what will be. There must be only one thread.
pub(crate) fn start(loader: Loader) {
    let mut routed = [0u64; NUMBERS_MAX as usize / 64];
    for number in (0..NUMBERS_MAX).filter(|&number| calls::is_routed(number)) {
        faasfs_shim::admit(number);
        routed[number as usize / 64] |= 1 << (number % 64);
    }
    let routed_hash = cache::hash(0, pages::bytes_of(&routed));
    let mut patcher =
        Patcher { loader, routed_hash, known: List::new(), arena: faasfs_shim::arena() };
    patcher.catch_up();
    // SAFETY: there is one thread, and the loader does not call the hook while we run.
    unsafe { (&raw mut PATCHER).write(Some(patcher)) };
}

extern "C" fn on_loader_notice() {
    let patcher = &raw mut PATCHER;
    // SAFETY: the loader gives notice from one thread at a time, and its notifier is a C function.
    unsafe {
        if let Some(patcher) = &mut *patcher {
            patcher.catch_up();
            core::mem::transmute::<usize, extern "C" fn()>(patcher.loader.notifier())();
        }
    }
}

impl Patcher {
    fn catch_up(&mut self) {
        let cache = LazyCell::new(Cache::open as fn() -> _);
        let mut next = 0;
        for object in self.loader.objects() {
            // Starting after the last match makes the whole pass linear.
            let mut indexes = (next..self.known.len()).chain(0..next);
            if let Some(index) = indexes.find(|&index| self.known[index].id == object.id) {
                self.known[index].is_listed = true;
                next = index + 1;
            } else {
                let stubs = self.patch(&object, &cache);
                self.known.push(Known {
                    id: object.id,
                    stubs: [stubs.start, stubs.end],
                    is_listed: true,
                });
            }
        }
        self.forget_unlisted();
    }

    fn forget_unlisted(&mut self) {
        let mut kept = 0;
        for index in 0..self.known.len() {
            let known @ Known { stubs: [start, end], .. } = self.known[index];
            if known.is_listed {
                self.known[kept] = Known { is_listed: false, ..known };
                kept += 1;
            } else {
                traps::remove(&(start..end));
                if !faasfs_shim::arena().contains(&start) {
                    // SAFETY: the only code that led to these stubs has been unloaded.
                    unsafe { pages::release(start..end) };
                }
            }
        }
        self.known.truncate(kept);
    }

    fn patch(&mut self, object: &Object, cache: &LazyCell<Option<Cache>>) -> Range<usize> {
        let image = &object.image;
        let code_bytes: usize = image.code().map(|segment| segment.bytes.len()).sum();
        if EXEMPT_NOTES.iter().any(|&(owner, kind)| image.note(owner, kind).is_some())
            || code_bytes <= SMALL_CODE_BYTES && !planner::has_candidates(image)
        {
            return 0..0;
        }
        let entry = cache.as_ref().zip(cache::key(object, self.routed_hash));
        let cached = entry.and_then(|(cache, key)| cache.load(key));
        let mut applied = cached.map_or(Err(Failure::Mismatch), |edits| self.apply(object, &edits));
        if applied == Err(Failure::Mismatch) {
            let edits = self.plan(object);
            if let Some((cache, key)) = entry.filter(|_| !cache::is_traced()) {
                cache.store(key, &edits);
            }
            applied = self.apply(object, &edits);
        }
        applied.unwrap_or_else(|failure| {
            report::die(&[b"cannot patch ", object.path(), b": ", failure.reason()])
        })
    }

    fn apply(&mut self, object: &Object, edits: &[Edit]) -> Result<Range<usize>, Failure> {
        let hook = on_loader_notice as *const () as usize;
        // SAFETY: the object is new, or else there is one thread; the arena is used only here.
        unsafe { apply::apply(&object.image, edits, &mut self.arena, hook) }
    }

    #[cold]
    #[inline(never)]
    fn plan(&self, object: &Object) -> List<Edit> {
        let notifier = self.loader.notifier();
        let watched = object.contains(notifier).then(|| notifier.wrapping_sub(object.image.bias));
        let edits = planner::plan(&object.image, calls::is_routed, watched);
        let edits = edits.unwrap_or_else(|Unpatchable(address)| {
            let reason = b": cannot decode the code before the system call at 0x";
            report::die(&[b"cannot patch ", object.path(), reason, Digits::hex(address).as_bytes()])
        });
        if watched.is_some() && !edits.iter().any(Edit::is_loader_hook) {
            report::die(&[
                b"cannot patch ",
                object.path(),
                b": it gives no notice of new libraries",
            ]);
        }
        edits
    }
}

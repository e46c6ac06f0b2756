//! The part of the heap that is in a file. Nothing here allocates.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ffi::{CString, c_void};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use dlmalloc::{Allocator, Dlmalloc};
use nix::fcntl::{OFlag, open, posix_fallocate};
use nix::sys::stat::Mode;

const PAGE_BYTES: usize = 4096;
/// Address space, which is only taken when the file is first needed.
const MAX_BYTES: usize = 64 << 30;
const GROWTH_BYTES: usize = 8 << 20;
const TRIM_INTERVAL: Duration = Duration::from_millis(2);
/// Trimming rests after this many intervals in which nothing was allocated, freed or trimmed.
const QUIET_INTERVALS: u32 = 100;

/// The folder, and how much may be resident.
static PLACE: OnceLock<(CString, usize)> = OnceLock::new();
static ARENA: Mutex<Dlmalloc<Pages>> =
    Mutex::new(Dlmalloc::new_with_allocator(Pages(OnceLock::new())));
/// Where the file is mapped, or zero; and its length.
static START: AtomicUsize = AtomicUsize::new(0);
static LENGTH: AtomicUsize = AtomicUsize::new(0);
static WAS_USED: AtomicBool = AtomicBool::new(false);
static USED_AGAIN: Condvar = Condvar::new();

/// Whether this is the first call.
pub fn prepare(folder: &Path, window_bytes: usize) -> bool {
    CString::new(folder.as_os_str().as_bytes())
        .is_ok_and(|folder| PLACE.set((folder, window_bytes)).is_ok())
}

fn arena() -> MutexGuard<'static, Dlmalloc<Pages>> {
    let arena = ARENA.lock().unwrap_or_else(PoisonError::into_inner);
    if !WAS_USED.swap(true, Relaxed) {
        USED_AGAIN.notify_one();
    }
    arena
}

pub fn contains(block: *mut u8) -> bool {
    let start = START.load(Relaxed);
    start != 0 && (block as usize).wrapping_sub(start) < MAX_BYTES
}

pub fn allocate(layout: Layout) -> Option<*mut u8> {
    // SAFETY: a layout's alignment is a power of two, and the lock keeps other threads out.
    Some(unsafe { arena().malloc(layout.size(), layout.align()) }).filter(|block| !block.is_null())
}

/// # Safety
/// `allocate` returned the block for this layout, and it is not used again.
pub unsafe fn free(block: *mut u8, layout: Layout) {
    // SAFETY: as the caller promises.
    unsafe { arena().free(block, layout.size(), layout.align()) }
}

/// The file, once it has been tried. It grows and shrinks at its end.
struct Pages(OnceLock<Option<File>>);

fn map_file() -> Option<File> {
    let flags = OFlag::O_TMPFILE | OFlag::O_RDWR | OFlag::O_CLOEXEC;
    let file =
        File::from(open(PLACE.get()?.0.as_c_str(), flags, Mode::S_IRUSR | Mode::S_IWUSR).ok()?);
    let (access, mut thread) = (libc::PROT_READ | libc::PROT_WRITE, 0);
    // SAFETY: the kernel picks an unused address, and the thread's function takes no argument.
    unsafe {
        let start =
            libc::mmap(null_mut(), MAX_BYTES, access, libc::MAP_SHARED, file.as_raw_fd(), 0);
        if start == libc::MAP_FAILED {
            return None;
        }
        // A fault then brings in one page, not its neighbours too.
        libc::madvise(start, MAX_BYTES, libc::MADV_RANDOM);
        START.store(start as usize, Relaxed);
        libc::pthread_create(&mut thread, null_mut(), keep_trimming, null_mut());
    }
    Some(file)
}

// SAFETY: it hands out each part of the mapping once, and only when the file has blocks for it.
unsafe impl Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let (length, size) =
            (LENGTH.load(Relaxed), size.min(MAX_BYTES + 1).next_multiple_of(GROWTH_BYTES));
        let file = self.0.get_or_init(map_file).as_ref().filter(|_| length + size <= MAX_BYTES);
        // A store to a page without a block would be SIGBUS on a full disk.
        if file.is_none_or(|file| posix_fallocate(file, length as i64, size as i64).is_err()) {
            return (null_mut(), 0, 0);
        }
        LENGTH.store(length + size, Relaxed);
        ((START.load(Relaxed) + length) as *mut u8, size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, part: *mut u8, size: usize, kept: usize) -> bool {
        let (offset, file) =
            (part as usize - START.load(Relaxed), self.0.get().and_then(Option::as_ref));
        // Some is left, or a heap that hovers would grow and shrink the file all the time.
        let is_worthwhile = offset + size == LENGTH.load(Relaxed) && size - kept > 2 * GROWTH_BYTES;
        let has_shrunk =
            is_worthwhile && file.is_some_and(|file| file.set_len((offset + kept) as u64).is_ok());
        if has_shrunk {
            LENGTH.store(offset + kept, Relaxed);
        }
        has_shrunk
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        PAGE_BYTES
    }
}

/// The bytes of files and shared memory that are resident in this process.
fn mapped_bytes(statm: &File) -> Option<usize> {
    let mut line = [0; 128];
    let len = statm.read_at(&mut line, 0).ok()?;
    Some(str::from_utf8(&line[..len]).ok()?.split(' ').nth(2)?.parse::<usize>().ok()? * PAGE_BYTES)
}

/// Unmaps the file's pages whenever a window's worth has been touched. They stay in the kernel's
/// cache, which it can write out, and come back as they are needed.
extern "C" fn keep_trimming(_: *mut c_void) -> *mut c_void {
    let statm = open(c"/proc/self/statm", OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty())
        .map(File::from);
    let (Ok(statm), Some((_, window_bytes))) = (statm, PLACE.get()) else { return null_mut() };
    let (mut trimmed_to, mut quiet_intervals) = (0, 0);
    loop {
        std::thread::sleep(TRIM_INTERVAL);
        quiet_intervals = if WAS_USED.swap(false, Relaxed) { 0 } else { quiet_intervals + 1 };
        if mapped_bytes(&statm) > Some(trimmed_to + window_bytes) {
            // SAFETY: the mapping is shared, so its contents stay in the file.
            unsafe {
                libc::madvise(
                    START.load(Relaxed) as *mut c_void,
                    LENGTH.load(Relaxed),
                    libc::MADV_DONTNEED,
                )
            };
            (trimmed_to, quiet_intervals) = (mapped_bytes(&statm).unwrap_or(0), 0);
        }
        if quiet_intervals > QUIET_INTERVALS {
            let arena = ARENA.lock().unwrap_or_else(PoisonError::into_inner);
            drop(USED_AGAIN.wait_while(arena, |_| !WAS_USED.load(Relaxed)));
        }
    }
}

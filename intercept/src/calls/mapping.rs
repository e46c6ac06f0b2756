//! Mapping files. What is really mapped is the file's window in the session's memfd.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use faasfs_ipc::limits::{MAX_FILE_BYTES, PAGE_BYTES};
use faasfs_ipc::{Call, Life, MapsLine, Region, Session, Target};
use linux_raw_sys::general::*;

use super::Trap;
use crate::errno::{
    EACCES, EBADF, EINVAL, ENODEV, ENOMEM, EOPNOTSUPP, EOVERFLOW, Result, TO_KERNEL, require,
};
use crate::member::Member;
use crate::scratch::Scratch;
use crate::{instance, sys};

/// Every window that this process has mapped lies between these addresses.
static LOWEST: AtomicUsize = AtomicUsize::new(usize::MAX);
static HIGHEST: AtomicUsize = AtomicUsize::new(0);

fn note_window(address: usize, len: usize) {
    LOWEST.fetch_min(address, Relaxed);
    HIGHEST.fetch_max(address + len, Relaxed);
}

#[inline]
fn may_be_in_window(address: usize, len: usize) -> bool {
    address < HIGHEST.load(Relaxed) && address.saturating_add(len) > LOWEST.load(Relaxed)
}

#[inline]
pub fn map(trap: &Trap) -> Result<usize> {
    let [address, len, protection, flags, fd, offset] = trap.raw.args;
    let (protection, flags, offset) = (protection as u32, flags as u32, offset as u64);
    require(flags & MAP_ANONYMOUS == 0, TO_KERNEL)?;
    let opened = trap.classify(fd)?.ok_or(TO_KERNEL)?;
    require(opened.flags() & O_PATH == 0, EBADF)?;
    require(
        len > 0 && offset.is_multiple_of(PAGE_BYTES as u64) && flags & MAP_HUGETLB == 0,
        EINVAL,
    )?;
    require(len as u64 <= MAX_FILE_BYTES, ENOMEM)?;
    require(offset <= MAX_FILE_BYTES - len as u64, EOVERFLOW)?;
    require(matches!(flags & MAP_TYPE, MAP_SHARED | MAP_PRIVATE | MAP_SHARED_VALIDATE), EINVAL)?;
    require(flags & MAP_TYPE != MAP_SHARED_VALIDATE || flags & MAP_SYNC == 0, EOPNOTSUPP)?;
    let is_shared = flags & MAP_SHARED != 0;
    let writable = is_shared && opened.is_writable();
    require(
        opened.is_readable() && (!is_shared || protection & PROT_WRITE == 0 || writable),
        EACCES,
    )?;
    let position = Session::window_of(opened.description.file().ok_or(ENODEV)?) + offset;

    // A private mapping shows the window until it is written to. It must not be writable before the
    // window is filled, or prefaulting would copy empty pages.
    let at_first = if is_shared { protection } else { protection & !PROT_WRITE };
    let session_fd =
        trap.context.internal(if writable { Region::Session } else { Region::ReadOnlySession });
    opened.member.process.has_mappings.store(true, SeqCst);
    // Mapped first, so that the server never finds a filled window unused.
    let mapped = sys::call(
        __NR_mmap,
        [address, len, at_first as usize, flags as usize, session_fd as usize, position as usize],
    )?;
    note_window(mapped, len);
    let finished = opened
        .member
        .tell(Call::Map { offset, len: len as u64, writable }, opened.id)
        .and_then(|_| {
            if at_first == protection {
                Ok(0)
            } else {
                sys::call(__NR_mprotect, [mapped, len, protection as usize])
            }
        });
    finished.map(|_| mapped).inspect_err(|_| sys::unmap(mapped, len))
}

/// The process, if the range in the first two arguments may be in a window.
#[inline]
fn mapper(trap: &Trap) -> Result<Member> {
    require(may_be_in_window(trap.arg(0), trap.arg(1).max(1)), TO_KERNEL)?;
    Member::of(trap.context).ok_or(TO_KERNEL)
}

#[inline]
pub fn unmap(trap: &Trap) -> Result<usize> {
    let member = mapper(trap)?;
    let header = &member.shared.session.header;
    header.mapping_syncs.fetch_add(1, SeqCst);
    trap.forward()?;
    header.has_unmapped.store(true, SeqCst);
    // The memory is gone whatever happens. Stores that cannot be committed now wait for the next call.
    sync_stores(&member).or(Ok(0))
}

pub fn sync(trap: &Trap) -> Result<usize> {
    let member = mapper(trap)?;
    member.shared.session.header.mapping_syncs.fetch_add(1, SeqCst);
    trap.forward().and_then(|_| sync_stores(&member))
}

/// In a transaction, stores wait for the commit like everything else.
#[inline]
pub fn sync_stores(member: &Member) -> Result<usize> {
    if !member.phase()?.is_in_transaction() {
        member.exchange(Call::Sync, &[Target::NONE; 2], &[])?.value()?;
    }
    Ok(0)
}

#[inline]
pub fn remap(trap: &Trap) -> Result<usize> {
    let member = mapper(trap)?;
    let [address, old_len, new_len, ..] = trap.raw.args;
    let Some(position) = window_position(address as u64)? else { return Err(TO_KERNEL) };
    let _quiet = sys::Quiet::new();
    if new_len > old_len {
        member
            .exchange(Call::Remap { position, len: new_len as u64 }, &[Target::NONE; 2], &[])?
            .value()?;
    }
    // The server must not trust a list of our mappings that it read while one was moving.
    member.process.set_life(Life::Starting);
    member.shared.session.header.copies.fetch_add(1, SeqCst);
    let result = trap.forward().inspect(|moved| note_window(*moved, new_len));
    member.process.set_life(Life::Running);
    result
}

/// Where in the session's memfd `address` is, if it is in a window.
#[cold]
fn window_position(address: u64) -> Result<Option<u64>> {
    let mut scratch = Scratch::new()?;
    // Without the list, a window could grow over pages that were never filled.
    let maps = sys::open(AT_FDCWD, c"/proc/self/maps".as_ptr() as usize, O_RDONLY | O_CLOEXEC)
        .or(Err(ENOMEM))?;
    let mut kept = 0;
    let found = loop {
        let room = [maps as usize, scratch.address() + kept, scratch.len() - kept];
        let Ok(len @ 1..) = sys::call(__NR_read, room) else { break None };
        let whole = scratch[..kept + len]
            .iter()
            .rposition(|byte| *byte == b'\n')
            .map_or(0, |last| last + 1);
        let mut lines = scratch[..whole].split(|byte| *byte == b'\n').filter_map(MapsLine::parse);
        if let Some(line) = lines.find(|line| address < line.addresses.end) {
            break Some(line);
        }
        scratch.copy_within(whole..kept + len, 0);
        kept = kept + len - whole;
    };
    sys::close(maps);
    let session_ino = instance::get().address.inherited[Region::Session as usize].ino;
    let window = found.filter(|line| {
        line.addresses.contains(&address)
            && line.ino == session_ino
            && line.offset >= MAX_FILE_BYTES
    });
    Ok(window.map(|line| line.offset + (address - line.addresses.start)))
}

//! Reading, writing, seeking and syncing.

use core::iter::once;
use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::Call;
use faasfs_ipc::limits::MAX_FILE_BYTES;
use linux_raw_sys::general::*;

use super::{Opened, Subject, Trap};
use crate::errno::{EBADF, EINVAL, ENODEV, ENXIO, EOPNOTSUPP, Result, require};
use crate::fast_path::{Position, check_size};
use crate::server::Span;
use crate::user;

/// The most that Linux moves in one call.
pub const MAX_TRANSFER_BYTES: usize = 0x7fff_f000;
const RWF_NOAPPEND: u32 = 0x20;
const KNOWN_RWF_FLAGS: u32 =
    RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_NOWAIT | RWF_APPEND | RWF_NOAPPEND;

#[derive(Clone, Copy)]
pub enum Direction {
    Read,
    Write,
}

impl Opened {
    #[inline]
    pub(super) fn read(
        &self,
        spans: impl Iterator<Item = Span> + Clone,
        position: Position,
    ) -> Result<usize> {
        require(self.is_readable(), EBADF)?;
        match self.stream() {
            Some(stream) => stream.read(spans, position),
            None => self.read_control(&mut spans.clone(), position),
        }
    }

    #[inline]
    pub(super) fn write(
        &self,
        spans: impl Iterator<Item = Span> + Clone,
        position: Position,
        flags: u32,
    ) -> Result<usize> {
        require(self.is_writable(), EBADF)?;
        if spans.clone().all(|(_, len)| len == 0) {
            return self.member.check_session().map(|()| 0);
        }
        let append =
            flags & RWF_APPEND != 0 || self.flags() & O_APPEND != 0 && flags & RWF_NOAPPEND == 0;
        match self.stream() {
            Some(stream) => stream.write(spans, position, append),
            None => self.write_control(&mut spans.clone()),
        }
    }
}

#[inline]
fn at(offset: usize, len: usize) -> Result<Position> {
    let is_valid = offset as i64 >= 0 && (offset as i64).checked_add(len as i64).is_some();
    require(is_valid, EINVAL).map(|()| Position::At(offset as u64))
}

/// `read` and `write`, or with an offset, `pread64` and `pwrite64`.
#[inline]
pub fn plain(trap: &Trap, direction: Direction, has_offset: bool) -> Result<usize> {
    let opened = trap.any_opened()?;
    let span = (trap.arg(1), trap.arg(2).min(MAX_TRANSFER_BYTES));
    let position = if has_offset { at(trap.arg(3), span.1)? } else { Position::Current };
    match direction {
        Direction::Read => opened.read(once(span), position),
        Direction::Write => opened.write(once(span), position, 0),
    }
}

/// The `readv` family. `offset` is -1 for the current one, where that is allowed.
#[inline(never)]
pub fn vectored(
    trap: &Trap,
    direction: Direction,
    offset: Option<usize>,
    flags: usize,
) -> Result<usize> {
    let opened = trap.any_opened()?;
    let (vector, count, flags) = (trap.arg(1), trap.arg(2), flags as u32);
    require(
        if matches!(direction, Direction::Read) {
            opened.is_readable()
        } else {
            opened.is_writable()
        },
        EBADF,
    )?;
    require(count <= UIO_MAXIOV as usize, EINVAL)?;
    let element = move |index: usize| {
        user::read_value::<[usize; 2]>(vector.wrapping_add(index * size_of::<iovec>()))
    };
    let mut total = 0_usize;
    for index in 0..count {
        let [_, len] = element(index)?;
        require(len as isize >= 0, EINVAL)?;
        total = total.saturating_add(len).min(MAX_TRANSFER_BYTES);
    }
    require(flags & !KNOWN_RWF_FLAGS == 0, EOPNOTSUPP)?;
    if total == 0 && matches!(direction, Direction::Read) {
        return offset.map_or(Ok(0), |offset| at(offset, 0).map(|_| 0));
    }
    let position = offset.map_or(Ok(Position::Current), |offset| at(offset, total))?;
    let spans = (0..count).map_while(move |index| element(index).ok()).scan(
        total,
        |left, [address, len]| {
            let len = len.min(*left);
            *left -= len;
            Some((address, len))
        },
    );
    match direction {
        Direction::Read => opened.read(spans, position),
        Direction::Write => opened.write(spans, position, flags),
    }
}

/// `preadv2` and `pwritev2`.
pub fn vectored_with_flags(trap: &Trap, direction: Direction) -> Result<usize> {
    vectored(trap, direction, Some(trap.arg(3)).filter(|offset| *offset != usize::MAX), trap.arg(5))
}

#[inline]
pub fn seek(trap: &Trap) -> Result<usize> {
    let opened = trap.opened()?;
    let (distance, whence, offset) =
        (trap.arg(1) as i64, trap.arg(2) as u32, &opened.description.offset);
    let moved = |from: u64| from.checked_add_signed(distance).filter(|to| *to <= MAX_FILE_BYTES);
    opened.member.check_session()?;
    let to = match (whence, opened.stream()) {
        (SEEK_SET, _) => moved(0).ok_or(EINVAL)?,
        (SEEK_CUR, stream) => {
            // The offset after an append tells where the append went.
            if let Some(stream) = stream.filter(|stream| stream.file.appended.load(Relaxed)) {
                stream.file.note_size_observed();
            }
            let from = if distance == 0 {
                Ok(offset.load(Relaxed))
            } else {
                offset.fetch_update(Relaxed, Relaxed, moved)
            };
            return from.map(|from| from.wrapping_add_signed(distance) as usize).or(Err(EINVAL));
        }
        (SEEK_END, Some(stream)) => moved(stream.size()?).ok_or(EINVAL)?,
        (SEEK_END, None) if opened.description.is_control.load(Relaxed) => {
            moved(0).ok_or(EINVAL)?
        }
        (SEEK_END, None) => moved(MAX_FILE_BYTES).ok_or(EINVAL)?,
        (SEEK_DATA | SEEK_HOLE, Some(_)) => {
            require(distance >= 0, ENXIO)?;
            opened.member.tell(
                Call::Seek { offset: distance as u64, to_hole: whence == SEEK_HOLE },
                opened.id,
            )? as u64
        }
        _ => return Err(EINVAL),
    };
    offset.store(to, Relaxed);
    Ok(to as usize)
}

/// Every kind of sync: the commit is what makes a transaction durable.
#[inline]
pub fn sync(trap: &Trap) -> Result<usize> {
    super::mapping::sync_stores(&trap.opened()?.member)
}

pub fn sync_range(trap: &Trap) -> Result<usize> {
    sync(trap)?;
    at(trap.arg(1), trap.arg(2))?;
    require(trap.arg(2) as isize >= 0 && trap.arg(3) as u32 <= 7, EINVAL).map(|()| 0)
}

pub fn advise(trap: &Trap) -> Result<usize> {
    sync(trap)?;
    require(trap.arg(2) as isize >= 0 && trap.arg(3) as u32 <= POSIX_FADV_NOREUSE, EINVAL)
        .map(|()| 0)
}

pub fn read_ahead(trap: &Trap) -> Result<usize> {
    let opened = trap.opened()?;
    require(opened.is_readable(), EBADF)?;
    opened.stream().map(|_| 0).ok_or(EINVAL)
}

pub fn truncate(trap: &Trap, subject: Subject) -> Result<usize> {
    let size = trap.arg(1) as u64;
    trap.on(subject, |mount| {
        require(size as i64 >= 0, EINVAL)?;
        check_size(&mount.member, size)?;
        mount.tell(Call::Truncate { size, by_descriptor: subject.path.is_none() })
    })
}

pub fn allocate(trap: &Trap) -> Result<usize> {
    let opened = trap.opened()?;
    let (mode, offset, len) = (trap.arg(1) as u32, trap.arg(2) as u64, trap.arg(3) as u64);
    require(offset as i64 >= 0 && len as i64 > 0, EINVAL)?;
    require(opened.is_writable(), EBADF)?;
    opened.stream().ok_or(ENODEV)?;
    if mode & FALLOC_FL_KEEP_SIZE == 0 {
        check_size(&opened.member, offset + len)?;
    }
    opened.member.tell(Call::Allocate { mode, offset, len }, opened.id)
}

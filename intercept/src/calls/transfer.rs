//! The calls that copy from one descriptor to another, done here through a buffer.

use core::iter::once;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::FIONREAD;

use super::io::MAX_TRANSFER_BYTES;
use super::{Opened, Trap};
use crate::errno::{
    EAGAIN, EBADF, EINVAL, EISDIR, EOVERFLOW, ESPIPE, EXDEV, Result, TO_KERNEL, require,
};
use crate::fast_path::Position;
use crate::scratch::Scratch;
use crate::server::Span;
use crate::{sys, user};

const PIPE_PAGE_BYTES: usize = 4096;

/// One end of a copy.
struct End<'a> {
    trap: &'a Trap<'a>,
    fd: usize,
    opened: Option<Opened>,
    /// Where the program keeps the offset, or zero to use the description's.
    offset_address: usize,
    is_pipe: bool,
    may_block: bool,
}

impl<'a> End<'a> {
    /// Both ends, if either is on the mount. Each is a descriptor and the address of its offset.
    fn pair(trap: &'a Trap, source: [usize; 2], sink: [usize; 2]) -> Result<(End<'a>, End<'a>)> {
        let opened = (trap.classify(source[0])?, trap.classify(sink[0])?);
        require(opened.0.is_some() || opened.1.is_some(), TO_KERNEL)?;
        let end = |[fd, offset_address]: [usize; 2], opened: Option<Opened>| {
            let is_pipe = opened.is_none() && sys::status(fd as u32)?.st_mode & S_IFMT == S_IFIFO;
            require(!is_pipe || offset_address == 0, ESPIPE)?;
            Ok(End { trap, fd, opened, offset_address, is_pipe, may_block: true })
        };
        Ok((end(source, opened.0)?, end(sink, opened.1)?))
    }

    fn check_access(source: &End, sink: &End) -> Result<()> {
        require(matches!(source.flags()? & (O_ACCMODE | O_PATH), O_RDONLY | O_RDWR), EBADF)?;
        require(matches!(sink.flags()? & O_ACCMODE, O_WRONLY | O_RDWR), EBADF)
    }

    fn flags(&self) -> Result<u32> {
        self.opened.as_ref().map_or_else(
            || Ok(sys::fcntl(self.fd as u32, F_GETFL, 0)? as u32),
            |opened| Ok(opened.flags()),
        )
    }

    fn is_mount_directory(&self) -> bool {
        self.opened.as_ref().is_some_and(|opened| {
            opened.stream().is_none() && !opened.description.is_control.load(Relaxed)
        })
    }

    fn offset(&self) -> Result<u64> {
        match &self.opened {
            _ if self.offset_address != 0 => {
                u64::try_from(user::read_value::<i64>(self.offset_address)?).or(Err(EINVAL))
            }
            Some(opened) => Ok(opened.description.offset.load(Relaxed)),
            None => sys::call(__NR_lseek, [self.fd, 0, SEEK_CUR as usize])
                .map(|offset| offset as u64)
                .or(Err(EINVAL)),
        }
    }

    fn advance(&self, len: usize) -> Result<()> {
        match &self.opened {
            _ if self.offset_address != 0 => {
                user::write_value(self.offset_address, &(self.offset()? + len as u64))
            }
            Some(opened) => {
                opened.description.offset.fetch_add(len as u64, Relaxed);
                Ok(())
            }
            None if self.is_pipe => Ok(()),
            None => sys::call(__NR_lseek, [self.fd, len, SEEK_CUR as usize]).map(drop),
        }
    }

    /// Waits until a pipe is ready for `event`, if it may.
    fn await_pipe(&self, event: u32) -> Result<()> {
        let may_block = self.may_block && self.flags()? & O_NONBLOCK == 0;
        let mut poll = [self.fd as u32, event];
        let timeout = if may_block { usize::MAX } else { 0 };
        require(
            sys::blocking(self.trap.raw, __NR_poll, [sys::address_of(&mut poll), 1, timeout])? == 1,
            EAGAIN,
        )
    }

    /// How much can be written without waiting for a reader, who may be the caller itself.
    fn room(&self) -> Result<usize> {
        if !self.is_pipe {
            return Ok(usize::MAX);
        }
        self.await_pipe(POLLOUT)?;
        let mut queued = 0_u32;
        sys::call(__NR_ioctl, [self.fd, FIONREAD as usize, sys::address_of(&mut queued)])?;
        let capacity = sys::fcntl(self.fd as u32, F_GETPIPE_SZ, 0)?;
        Ok(if queued == 0 { capacity } else { PIPE_PAGE_BYTES })
    }

    /// Reads without moving the offset, since the sink may not take all of it.
    fn peek(&self, (address, len): Span) -> Result<usize> {
        match &self.opened {
            Some(opened) => opened.read(once((address, len)), Position::At(self.offset()?)),
            None if self.is_pipe => {
                self.await_pipe(POLLIN).and_then(|()| sys::call(__NR_read, [self.fd, address, len]))
            }
            None => sys::call(__NR_pread64, [self.fd, address, len, self.offset()? as usize]),
        }
    }

    fn write(&self, (address, len): Span) -> Result<usize> {
        match &self.opened {
            Some(opened) if self.offset_address == 0 => {
                opened.write(once((address, len)), Position::Current, 0)
            }
            Some(opened) => {
                let written =
                    opened.write(once((address, len)), Position::At(self.offset()?), 0)?;
                self.advance(written).map(|()| written)
            }
            None => sys::blocking(self.trap.raw, __NR_write, [self.fd, address, len]),
        }
    }
}

fn copy(source: &End, sink: &End, len: usize) -> Result<usize> {
    let (scratch, len) = (Scratch::new()?, len.min(MAX_TRANSFER_BYTES));
    let mut done = 0;
    while done < len {
        let step = || {
            let read = source
                .peek((scratch.address(), (len - done).min(scratch.len()).min(sink.room()?)))?;
            let written = if read == 0 { 0 } else { sink.write((scratch.address(), read))? };
            source.advance(written).map(|()| (read, written))
        };
        let (read, written) = match step() {
            Ok(moved) => moved,
            Err(errno) => return if done == 0 { Err(errno) } else { Ok(done) },
        };
        done += written;
        // Going round again could wait on a pipe, with something already to report.
        if read == 0 || written < read || source.is_pipe || sink.is_pipe {
            break;
        }
    }
    Ok(done)
}

pub fn send_file(trap: &Trap) -> Result<usize> {
    let (source, sink) = End::pair(trap, [trap.arg(1), trap.arg(2)], [trap.arg(0), 0])?;
    End::check_access(&source, &sink)?;
    require(
        !source.is_pipe
            && !source.is_mount_directory()
            && (sink.is_pipe || sink.flags()? & O_APPEND == 0),
        EINVAL,
    )?;
    require(trap.arg(3) as isize >= 0, EINVAL)?;
    copy(&source, &sink, trap.arg(3))
}

pub fn splice(trap: &Trap) -> Result<usize> {
    let (mut source, mut sink) =
        End::pair(trap, [trap.arg(0), trap.arg(1)], [trap.arg(2), trap.arg(3)])?;
    let flags = trap.arg(5) as u32;
    End::check_access(&source, &sink)?;
    require(
        flags <= 0xf && (source.is_pipe || sink.is_pipe) && !source.is_mount_directory(),
        EINVAL,
    )?;
    require(sink.is_pipe || sink.flags()? & O_APPEND == 0, EINVAL)?;
    source.may_block = flags & SPLICE_F_NONBLOCK == 0;
    sink.may_block = source.may_block;
    copy(&source, &sink, trap.arg(4))
}

pub fn copy_range(trap: &Trap) -> Result<usize> {
    let (source, sink) = End::pair(trap, [trap.arg(0), trap.arg(1)], [trap.arg(2), trap.arg(3)])?;
    require((source.flags()? | sink.flags()?) & O_PATH == 0, EBADF)?;
    require(trap.arg(5) as u32 == 0, EINVAL)?;
    require(!source.is_mount_directory() && !sink.is_mount_directory(), EISDIR)?;
    require(!source.is_pipe && !sink.is_pipe, EINVAL)?;
    End::check_access(&source, &sink)?;
    require(sink.flags()? & O_APPEND == 0, EBADF)?;
    let (from, to) = source.opened.as_ref().zip(sink.opened.as_ref()).ok_or(EXDEV)?;
    let (start, target, mut len) = (source.offset()?, sink.offset()?, trap.arg(4) as u64);
    start.max(target).checked_add(len).ok_or(EOVERFLOW)?;
    if from.description.file() == to.description.file() {
        len = len.min(from.stream().ok_or(EISDIR)?.size()?.saturating_sub(start));
        require(start.abs_diff(target) >= len, EINVAL)?;
    }
    copy(&source, &sink, len as usize)
}

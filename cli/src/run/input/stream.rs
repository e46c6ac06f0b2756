//! A pipe or a socket whose bytes can be looked at before they are consumed. Nothing here blocks.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{SpliceFFlags, splice, tee};
use nix::sys::socket::{MsgFlags, recv};

pub enum Stream {
    /// A pipe is read through a scratch pipe, which `tee` can fill without consuming.
    Pipe {
        source: OwnedFd,
        scratch_out: PipeReader,
        scratch_in: PipeWriter,
    },
    Socket(OwnedFd),
}

#[derive(Clone, Copy)]
enum Access {
    Peek,
    Consume,
}

impl Stream {
    pub fn pipe(source: OwnedFd) -> io::Result<Stream> {
        let (scratch_out, scratch_in) = io::pipe()?;
        Ok(Stream::Pipe { source, scratch_out, scratch_in })
    }

    /// Copies the first waiting bytes. Returns 0 at the end, and `None` if none are waiting yet.
    pub fn peek(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        self.read(buffer, Access::Peek)
    }

    /// Consumes as many bytes as `scratch` holds, which an earlier peek has seen.
    pub fn consume(&mut self, mut scratch: &mut [u8]) -> io::Result<()> {
        while !scratch.is_empty() {
            match self.read(scratch, Access::Consume)? {
                Some(count @ 1..) => scratch = &mut scratch[count..],
                _ => return Err(io::Error::other("another process is reading it too")),
            }
        }
        Ok(())
    }

    fn read(&mut self, buffer: &mut [u8], access: Access) -> io::Result<Option<usize>> {
        let result = match self {
            Stream::Socket(socket) => {
                let flags = match access {
                    Access::Peek => MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK,
                    Access::Consume => MsgFlags::MSG_DONTWAIT,
                };
                recv(socket.as_raw_fd(), buffer, flags)
            }
            Stream::Pipe { source, scratch_out, scratch_in } => {
                let flags = SpliceFFlags::SPLICE_F_NONBLOCK;
                let result = match access {
                    Access::Peek => tee(source, scratch_in, buffer.len(), flags),
                    Access::Consume => splice(source, None, scratch_in, None, buffer.len(), flags),
                };
                scratch_out.read_exact(&mut buffer[..result.unwrap_or(0)])?;
                result
            }
        };
        match result {
            Ok(count) => Ok(Some(count)),
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Stream::Pipe { source, .. } | Stream::Socket(source) => source.as_fd(),
        }
    }
}

//! Standard input. Every attempt sees the same bytes, and what the last one leaves unread is still
//! there for whoever reads after `faasfs`.

mod relay;
mod stream;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::time::Duration;

use nix::poll::PollFd;
use nix::sys::socket::{SockType, getsockopt, sockopt};

use crate::args::RunOptions;
use relay::Relay;
use stream::Stream;

pub enum Input {
    /// A terminal or another device, or anything at all when there can be no re-run.
    Inherited,
    /// A file that is made for one attempt.
    File(Option<File>),
    Seekable(Seekable),
    Relayed(Relay),
}

/// What must happen before the input can advance again.
pub enum Wait<'a> {
    Nothing,
    Ready(PollFd<'a>),
    Time(Duration),
}

impl Input {
    pub fn new(options: &RunOptions) -> io::Result<Input> {
        if options.retries == 0 {
            return Ok(Input::Inherited);
        }
        let mut stdin = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let kind = stdin.metadata()?.file_type();
        let relay = |stream| Input::Relayed(Relay::new(stream));
        Ok(if kind.is_fifo() {
            relay(Stream::pipe(stdin.into())?)
        } else if getsockopt(&stdin, sockopt::SockType) == Ok(SockType::Stream) {
            relay(Stream::Socket(stdin.into()))
        } else if (kind.is_file() || kind.is_block_device())
            && let Ok(start) = stdin.stream_position()
        {
            Input::Seekable(Seekable { original: stdin, start, current: None })
        } else {
            Input::Inherited
        })
    }

    /// Begins an attempt. Returns CMD's standard input, unless it inherits ours.
    pub fn rewind(&mut self) -> io::Result<Option<OwnedFd>> {
        match self {
            Input::Inherited => Ok(None),
            Input::File(file) => Ok(file.take().map(Into::into)),
            Input::Seekable(file) => file.rewind().map(Some),
            Input::Relayed(relay) => relay.rewind().map(Some),
        }
    }

    /// Passes on whatever can be passed on without blocking.
    pub fn advance(&mut self) -> io::Result<Wait<'_>> {
        match self {
            Input::Relayed(relay) => relay.advance(),
            _ => Ok(Wait::Nothing),
        }
    }

    /// Leaves our standard input where the last attempt stopped reading.
    pub fn finish(self) -> io::Result<()> {
        match self {
            Input::Inherited | Input::File(_) => Ok(()),
            Input::Seekable(file) => file.finish(),
            Input::Relayed(relay) => relay.finish(),
        }
    }
}

pub struct Seekable {
    original: File,
    start: u64,
    current: Option<File>,
}

impl Seekable {
    fn rewind(&mut self) -> io::Result<OwnedFd> {
        // A re-run gets an offset of its own, which stragglers of earlier attempts cannot move.
        let reopened = self.current.as_ref().and_then(|_| File::open("/proc/self/fd/0").ok());
        let mut file = reopened.map_or_else(|| self.original.try_clone(), Ok)?;
        file.seek(SeekFrom::Start(self.start))?;
        Ok(self.current.insert(file).try_clone()?.into())
    }

    fn finish(mut self) -> io::Result<()> {
        if let Some(mut last) = self.current {
            self.original.seek(SeekFrom::Start(last.stream_position()?))?;
        }
        Ok(())
    }
}

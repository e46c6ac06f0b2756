//! Standard output. While a re-run is possible, CMD writes to a pipe whose contents are held, and
//! only the last attempt's are shown.

use std::fs;
use std::io::{self, ErrorKind, IsTerminal, PipeReader, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use faasfs_proto::limits::MAX_OUTPUT_BYTES;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::fstat;
use nix::unistd::write;

use super::spool::{MEMORY_BYTES, Spool};
use crate::args::RunOptions;
use crate::status::{Context, Failure};
use crate::sys;

const CHUNK_BYTES: usize = 64 << 10;

pub struct Output {
    streams_directly: bool,
    /// It goes into the commit, under a key.
    is_stored: bool,
    pipe: Option<PipeReader>,
    held: Spool,
    buffer: Vec<u8>,
}

impl Output {
    pub fn new(options: &RunOptions) -> Output {
        Output {
            streams_directly: options.terms.key.is_none()
                && (options.retries == 0 || io::stdout().is_terminal() || is_discarded()),
            is_stored: options.terms.key.is_some(),
            pipe: None,
            held: Spool::default(),
            buffer: vec![0; CHUNK_BYTES],
        }
    }

    /// Forgets the last attempt's output. Returns CMD's standard output, unless it inherits ours.
    pub fn restart(&mut self) -> io::Result<Option<OwnedFd>> {
        if self.streams_directly {
            return Ok(None);
        }
        let (reader, writer) = io::pipe()?;
        self.held.clear();
        self.pipe = Some(reader);
        Ok(Some(writer.into()))
    }

    pub fn is_empty(&self) -> bool {
        self.held.len() == 0
    }

    pub fn interest(&self) -> Option<PollFd<'_>> {
        self.pipe.as_ref().map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLIN))
    }

    /// Call this when the pipe has polled ready.
    pub fn collect(&mut self) -> Result<(), Failure> {
        // Holding endless output for nobody would fill the disk. CMD gets its SIGPIPE instead.
        if self.collect_waiting()? == 0
            || !self.is_stored && self.held.len() > MEMORY_BYTES as u64 && reader_left()
        {
            self.pipe = None;
        }
        self.check_size()
    }

    fn check_size(&self) -> Result<(), Failure> {
        if self.is_stored && self.held.len() > MAX_OUTPUT_BYTES as u64 {
            return Err(Failure::new(format_args!(
                "nothing was committed, because at most {} MiB of output can be stored under a key",
                MAX_OUTPUT_BYTES >> 20
            )));
        }
        Ok(())
    }

    /// What to store under the run's key.
    pub fn for_commit(&mut self) -> Result<Vec<u8>, Failure> {
        self.check_size()?;
        let mut output = Vec::new();
        while self.is_stored && (output.len() as u64) < self.held.len() {
            let more = self.held.read_at(output.len() as u64, &mut self.buffer);
            output.extend_from_slice(more.context("cannot read back the command's output")?);
        }
        Ok(output)
    }

    /// Holds what an earlier run printed instead.
    pub fn replace(&mut self, output: &[u8]) -> Result<(), Failure> {
        self.held.clear();
        self.held.append(output).context("cannot hold the stored output")
    }

    /// Takes what is in the pipe now and closes it: a straggler may never close the other end.
    pub fn collect_rest(&mut self) -> Result<(), Failure> {
        let collected = self.collect_waiting();
        self.pipe = None;
        collected.map(drop)
    }

    fn collect_waiting(&mut self) -> Result<usize, Failure> {
        let Some(pipe) = &mut self.pipe else { return Ok(0) };
        let mut collect = || {
            let waiting = sys::unread_bytes(&pipe)?;
            for start in (0..waiting).step_by(CHUNK_BYTES) {
                let chunk = &mut self.buffer[..CHUNK_BYTES.min(waiting - start)];
                pipe.read_exact(chunk)?;
                self.held.append(chunk)?;
            }
            io::Result::Ok(waiting)
        };
        collect().context("cannot hold the command's output, so nothing was committed")
    }

    /// A reader that has seen enough, as `head` does, is no error.
    pub fn show(&mut self) -> io::Result<()> {
        self.show_on(io::stdout())
    }

    pub fn show_on(&mut self, stdout: impl AsFd) -> io::Result<()> {
        let mut shown = 0;
        while shown < self.held.len() {
            match write(&stdout, self.held.read_at(shown, &mut self.buffer)?) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => shown += count as u64,
                Err(Errno::EPIPE) => break,
                Err(Errno::EAGAIN | Errno::EINTR) => {
                    let writable = PollFd::new(stdout.as_fd(), PollFlags::POLLOUT);
                    let _ = poll(&mut [writable], PollTimeout::NONE);
                }
                Err(errno) => return Err(errno.into()),
            }
        }
        self.held.clear();
        Ok(())
    }
}

fn is_discarded() -> bool {
    let (Ok(stdout), Ok(null)) = (fstat(io::stdout()), fs::metadata("/dev/null")) else {
        return false;
    };
    (stdout.st_dev, stdout.st_ino) == (null.dev(), null.ino())
}

fn reader_left() -> bool {
    let stdout = io::stdout();
    poll(&mut [PollFd::new(stdout.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

//! Relays a stream to CMD through a pipe, recording it for re-runs.
//!
//! The stream is peeked a chunk at a time, and a chunk is consumed only once CMD has read all of
//! it. So when CMD ends, exactly what it left unread can stay in the stream.

use std::io::{self, ErrorKind, PipeReader, PipeWriter, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::Wait;
use super::stream::Stream;
use crate::run::spool::Spool;
use crate::sys;

const CHUNK_BYTES: usize = 64 << 10;
const SHORTEST_RECHECK: Duration = Duration::from_micros(20);
const LONGEST_RECHECK: Duration = Duration::from_millis(20);

pub struct Relay {
    stream: Stream,
    recording: Spool,
    /// How many bytes at the end of the recording are still in the stream.
    peeked_bytes: usize,
    stream_ended: bool,
    buffer: Vec<u8>,
    feed: Option<Feed>,
}

/// One attempt's pipe.
struct Feed {
    /// Kept to learn how much CMD has left unread.
    reader: PipeReader,
    writer: Option<PipeWriter>,
    written_bytes: u64,
    written_at: Instant,
}

impl Relay {
    pub fn new(stream: Stream) -> Relay {
        let (recording, buffer) = (Spool::default(), vec![0; CHUNK_BYTES]);
        Relay { stream, recording, peeked_bytes: 0, stream_ended: false, buffer, feed: None }
    }

    pub fn rewind(&mut self) -> io::Result<OwnedFd> {
        let (reader, writer) = io::pipe()?;
        fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let stdin = reader.try_clone()?.into();
        self.feed = Some(Feed {
            reader,
            writer: Some(writer),
            written_bytes: 0,
            written_at: Instant::now(),
        });
        Ok(stdin)
    }

    pub fn advance(&mut self) -> io::Result<Wait<'_>> {
        let Some(feed) = &mut self.feed else { return Ok(Wait::Nothing) };
        let Some(writer) = &mut feed.writer else { return Ok(Wait::Nothing) };

        let caught_up = feed.written_bytes == self.recording.len();
        if caught_up && !self.stream_ended && sys::unread_bytes(&feed.reader)? == 0 {
            self.stream.consume(&mut self.buffer[..self.peeked_bytes])?;
            self.peeked_bytes = 0;
            let Some(count) = self.stream.peek(&mut self.buffer)? else {
                return Ok(Wait::Ready(PollFd::new(self.stream.as_fd(), PollFlags::POLLIN)));
            };
            self.recording.append(&self.buffer[..count])?;
            self.peeked_bytes = count;
            self.stream_ended = count == 0;
            // A pipe that the chunk fills exactly becomes writable just when CMD reads from it.
            let _ = fcntl(&writer, FcntlArg::F_SETPIPE_SZ(count as i32));
        }

        let chunk = self.recording.read_at(feed.written_bytes, &mut self.buffer)?;
        if !chunk.is_empty() {
            match writer.write(chunk) {
                Ok(count) => feed.written_bytes += count as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
            feed.written_at = Instant::now();
        }
        let caught_up = feed.written_bytes == self.recording.len();
        if caught_up && self.stream_ended {
            feed.writer = None;
        }
        feed.wait(caught_up)
    }

    pub fn finish(mut self) -> io::Result<()> {
        let Some(feed) = &self.feed else { return Ok(()) };
        let read_bytes = feed.written_bytes.saturating_sub(sys::unread_bytes(&feed.reader)? as u64);
        let consumed_bytes = self.recording.len() - self.peeked_bytes as u64;
        self.stream.consume(&mut self.buffer[..read_bytes.saturating_sub(consumed_bytes) as usize])
    }
}

impl Feed {
    fn wait(&self, caught_up: bool) -> io::Result<Wait<'_>> {
        let Some(writer) = &self.writer else { return Ok(Wait::Nothing) };
        let writable = || PollFd::new(writer.as_fd(), PollFlags::POLLOUT);
        if caught_up
            && poll(&mut [writable()], PollTimeout::ZERO) == Ok(1)
            && sys::unread_bytes(&self.reader)? > 0
        {
            // No event tells when a pipe that is not full becomes empty.
            let recheck = self.written_at.elapsed() / 4;
            return Ok(Wait::Time(recheck.clamp(SHORTEST_RECHECK, LONGEST_RECHECK)));
        }
        Ok(Wait::Ready(writable()))
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::Read;
    use std::os::unix::net::UnixStream;
    use std::thread;

    use super::*;

    /// Plays a command that reads `count` bytes in pieces of random sizes.
    fn attempt(relay: &mut Relay, count: usize, random: &mut fastrand::Rng) -> Vec<u8> {
        let mut stdin = File::from(relay.rewind().unwrap());
        fcntl(&stdin, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let (mut read, mut filled) = (vec![0; count], 0);
        while filled < count {
            relay.advance().unwrap();
            let end = count.min(filled + random.usize(1..100_000));
            match stdin.read(&mut read[filled..end]) {
                Ok(0) => break,
                Ok(more) => filled += more,
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
        }
        relay.advance().unwrap();
        read.truncate(filled);
        read
    }

    #[test]
    fn attempts_see_the_same_bytes_and_the_rest_stays() {
        for seed in 0..24 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut data = vec![0; [0, 10, 5000, 1_500_000][seed as usize / 2 % 4]];
            random.fill(&mut data);
            let (source, sink): (OwnedFd, OwnedFd) = match seed % 2 {
                0 => io::pipe().map(|(a, b)| (a.into(), b.into())).unwrap(),
                _ => UnixStream::pair().map(|(a, b)| (a.into(), b.into())).unwrap(),
            };
            let mut next_reader = File::from(source.try_clone().unwrap());
            let stream = match seed % 2 {
                0 => Stream::pipe(source).unwrap(),
                _ => Stream::Socket(source),
            };
            let sent = data.clone();
            let sender = thread::spawn(move || File::from(sink).write_all(&sent).unwrap());

            let mut relay = Relay::new(stream);
            let mut counts = [(); 3].map(|()| random.usize(..=data.len() * 5 / 4 + 1));
            counts.sort();
            let mut read = Vec::new();
            for count in counts {
                read = attempt(&mut relay, count, &mut random);
                assert!(read == data[..count.min(data.len())], "seed {seed}");
            }
            relay.finish().unwrap();
            next_reader.read_to_end(&mut read).unwrap();
            assert!(read == data, "seed {seed}");
            sender.join().unwrap();
        }
    }
}

//! A socket that sends the frames of a small request in one write.
//!
//! HTTP/2 flushes a request's headers, body and end one by one. Each write is a system call here
//! and a wake-up at the backend. So a flush first lets the runtime's other tasks have a few turns.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Larger writes are not worth copying.
const HELD_BYTES: usize = 64 << 10;
/// Turns without a new byte after which a flush goes ahead.
const QUIET_TURNS: u8 = 2;

pub struct Corked<S> {
    socket: S,
    held: Vec<u8>,
    quiet_turns: u8,
}

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub fn new(socket: S) -> Corked<S> {
        Corked { socket, held: Vec::new(), quiet_turns: 0 }
    }

    fn poll_send_held(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.held))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => drop(self.held.drain(..sent)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Corked<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        if self.held.len() + len > HELD_BYTES {
            ready!(self.poll_send_held(context))?;
            return Pin::new(&mut self.socket).poll_write_vectored(context, parts);
        }
        parts.iter().for_each(|part| self.held.extend_from_slice(part));
        self.quiet_turns = 0;
        Poll::Ready(Ok(len))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.held.is_empty() && self.quiet_turns < QUIET_TURNS {
            self.quiet_turns += 1;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        ready!(self.poll_send_held(context))?;
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send_held(context))?;
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

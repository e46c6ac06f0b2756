//! A client's socket, which is counted while it is open and fails once serving has ended.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::transport::server::Connected;

use crate::limits::STRANGER_PATIENCE;
use crate::peer::Peer;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub struct Connection {
    socket: Box<dyn Socket>,
    peer: Arc<Peer>,
    _counted: Counted,
    /// Absent once it has completed.
    serving_ended: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl Connection {
    /// Serving ends when the sender of `serving` is dropped, or when the peer has had its time to
    /// show that it is welcome.
    pub fn new(
        socket: Box<dyn Socket>,
        peer: Peer,
        counted: Counted,
        mut serving: watch::Receiver<()>,
    ) -> Connection {
        let peer = Arc::new(peer);
        let watched = peer.clone();
        let ended = async move {
            let mut stopped = std::pin::pin!(async { while serving.changed().await.is_ok() {} });
            if !watched.is_owner && timeout(STRANGER_PATIENCE, &mut stopped).await.is_ok() {
                return;
            }
            if watched.is_owner || watched.was_allowed() {
                stopped.await;
            }
        };
        Connection { socket, peer, _counted: counted, serving_ended: Some(Box::pin(ended)) }
    }

    /// Runs `operation`, failing it instead of waiting if serving has ended.
    fn poll_socket<T>(
        &mut self,
        context: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut dyn Socket>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let Some(ended) = &mut self.serving_ended else {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        };
        let outcome = operation(Pin::new(&mut *self.socket), context);
        if outcome.is_pending() && ended.as_mut().poll(context).is_ready() {
            self.serving_ended = None;
            context.waker().wake_by_ref();
        }
        outcome
    }
}

/// Adds one to a count for as long as it lives.
pub struct Counted(watch::Sender<usize>);

impl Counted {
    pub fn new(count: watch::Sender<usize>) -> Counted {
        count.send_modify(|count| *count += 1);
        Counted(count)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Connected for Connection {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_socket(context, |socket, context| socket.poll_read(context, buffer))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_socket(context, |socket, context| socket.poll_write(context, buffer))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_socket(context, |socket, context| socket.poll_write_vectored(context, buffers))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_socket(context, |socket, context| socket.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_socket(context, |socket, context| socket.poll_shutdown(context))
    }
}

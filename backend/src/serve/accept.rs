//! Accepting connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

use super::connection::{Connection, Counted, Socket};
use crate::peer::Peer;

/// Running out of descriptors passes, but not at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
const KEEPALIVE_IDLE_SECONDS: u32 = 60;
const KEEPALIVE_INTERVAL_SECONDS: u32 = 10;
/// How many connections over the limit are told so. Any more are just closed.
const MAX_REFUSED: usize = 256;

pub enum Listener {
    Tcp(TcpListener),
    Tls(TcpListener, Arc<ServerConfig>),
    Unix(UnixListener),
    /// Only the store's owner can reach it, so it needs no token and has no limit.
    Owner(UnixListener),
    /// The same, for connections from this process.
    Private(mpsc::UnboundedReceiver<std::os::unix::net::UnixStream>),
}

impl Listener {
    async fn accept(&mut self) -> io::Result<Box<dyn Socket>> {
        Ok(match self {
            Listener::Tcp(listener) | Listener::Tls(listener, _) => {
                Box::new(tune(listener.accept().await?.0)?)
            }
            Listener::Unix(listener) | Listener::Owner(listener) => {
                Box::new(listener.accept().await?.0)
            }
            Listener::Private(streams) => {
                let Some(stream) = streams.recv().await else {
                    return std::future::pending().await;
                };
                stream.set_nonblocking(true)?;
                Box::new(UnixStream::from_std(stream)?)
            }
        })
    }
}

/// The kernel's keep-alive finds a vanished peer, but spares one that is only frozen.
fn tune(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    setsockopt(&stream, sockopt::KeepAlive, &true)?;
    setsockopt(&stream, sockopt::TcpKeepIdle, &KEEPALIVE_IDLE_SECONDS)?;
    setsockopt(&stream, sockopt::TcpKeepInterval, &KEEPALIVE_INTERVAL_SECONDS)?;
    Ok(stream)
}

#[derive(Clone)]
pub struct Acceptor {
    pub count: watch::Sender<usize>,
    pub max_connections: usize,
    pub serving: watch::Receiver<()>,
    pub accepted: mpsc::Sender<io::Result<Connection>>,
}

impl Acceptor {
    /// Never ends.
    pub async fn run(self, mut listener: Listener) {
        let is_owner = matches!(listener, Listener::Owner(_) | Listener::Private(_));
        let mut handshakes = JoinSet::new();
        loop {
            let socket = match listener.accept().await {
                Ok(socket) => socket,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let excess =
                if is_owner { None } else { self.count.borrow().checked_sub(self.max_connections) };
            if excess.is_some_and(|excess| excess >= MAX_REFUSED) {
                continue;
            }
            let (peer, counted) = (
                Peer::new(is_owner, excess.map(|_| self.max_connections)),
                Counted::new(self.count.clone()),
            );
            let (serving, accepted) = (self.serving.clone(), self.accepted.clone());
            let hand_over = async move |socket| {
                _ = accepted.send(Ok(Connection::new(socket, peer, counted, serving))).await
            };
            let Listener::Tls(_, config) = &listener else {
                hand_over(socket).await;
                continue;
            };
            let handshake =
                timeout(HANDSHAKE_PATIENCE, TlsAcceptor::from(config.clone()).accept(socket));
            while handshakes.try_join_next().is_some() {}
            handshakes.spawn(async move {
                match handshake.await {
                    Ok(Ok(secured)) => hand_over(Box::new(secured)).await,
                    Ok(Err(error)) => tracing::debug!("a TLS handshake failed: {error}"),
                    Err(_) => tracing::debug!("a TLS handshake took too long"),
                }
            });
        }
    }
}

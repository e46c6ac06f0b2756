//! Accepts connections, serves gRPC on them, and shuts down within a bounded time.

mod connection;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use faasfs_proto::limits::MAX_MESSAGE_BYTES;
use faasfs_proto::wire::backend_server::BackendServer;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;

use crate::committer::Leader;
use crate::limits::SHUTDOWN_GRACE;
use crate::service::Service;
use crate::volume::Volumes;
use connection::{Connection, Socket};

/// How much a client may send ahead of the backend's reading.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
const FRAME_BYTES: u32 = 1 << 20;
const MAX_CALLS_PER_CONNECTION: u32 = 256;
/// Running out of descriptors passes, but not at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const KEEPALIVE_IDLE_SECONDS: u32 = 60;
const KEEPALIVE_INTERVAL_SECONDS: u32 = 10;

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("there is no address to listen on")]
    NoListener,
    #[error("the gRPC server failed: {0}")]
    Transport(#[from] tonic::transport::Error),
}

impl Listener {
    async fn accept(&self) -> io::Result<Box<dyn Socket>> {
        Ok(match self {
            Listener::Tcp(listener) => Box::new(tune(listener.accept().await?.0)?),
            Listener::Unix(listener) => Box::new(listener.accept().await?.0),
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

pub async fn serve(
    volumes: &Arc<Volumes>,
    connections: &watch::Sender<usize>,
    listeners: Vec<Listener>,
    shutdown: impl Future<Output = ()> + Send,
) -> Result<(), ServeError> {
    if listeners.is_empty() {
        return Err(ServeError::NoListener);
    }
    // Dropping the sender, however this function ends, cuts the connections that remain.
    let (serving, still_serving) = watch::channel(());
    let (accepted, incoming) = mpsc::channel(1);
    let mut acceptors = JoinSet::new();
    for listener in listeners {
        let (count, serving) = (connections.clone(), still_serving.clone());
        acceptors.spawn(accept_all(listener, count, serving, accepted.clone()));
    }

    let (stop, mut is_stopping) = watch::channel(false);
    let leader = Leader::new(connections.subscribe());
    let service = Service { volumes: volumes.clone(), leader, is_stopping: is_stopping.clone() };
    let service = BackendServer::new(service)
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
        .max_encoding_message_size(MAX_MESSAGE_BYTES);
    let server = Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .serve_with_incoming_shutdown(service, ReceiverStream::new(incoming), async {
            let _ = is_stopping.changed().await;
        });
    let mut server = Box::pin(server);
    tokio::select! {
        result = &mut server => return Ok(result?),
        () = shutdown => stop.send_replace(true),
    };
    volumes.end_priorities();

    acceptors.shutdown().await;
    let finish = async {
        server.await?;
        volumes.commits_finished().await;
        Ok(())
    };
    let result = timeout(SHUTDOWN_GRACE, finish).await.unwrap_or_else(|_| {
        tracing::warn!("cutting off clients that did not finish within {SHUTDOWN_GRACE:?}");
        Ok(())
    });
    drop(serving);
    result
}

async fn accept_all(
    listener: Listener,
    count: watch::Sender<usize>,
    serving: watch::Receiver<()>,
    accepted: mpsc::Sender<io::Result<Connection>>,
) {
    loop {
        match listener.accept().await {
            Ok(socket) => {
                let connection = Connection::new(socket, count.clone(), serving.clone());
                if accepted.send(Ok(connection)).await.is_err() {
                    return;
                }
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

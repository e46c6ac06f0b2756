//! `faasfs stats`. Asking changes no counter, creates no volume and starts no backend.

use std::error::Error;
use std::io;
use std::time::Duration;

use faasfs_local_server::{Dial, Socket};
use faasfs_proto::wire::backend_client::BackendClient;
use faasfs_proto::wire::{GetStatsReply, GetStatsRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tonic::transport::Endpoint;

use crate::args::{Source, VolumeOptions};
use crate::backends::Backends;
use crate::status::{Context, Failure, Status, print, say};
use crate::store::Store;

const PATIENCE: Duration = Duration::from_secs(5);

pub fn show(volume: VolumeOptions, json: bool) -> Result<Status, Failure> {
    let GetStatsReply { round_trips, begins, commits, conflicts, bytes_sent, bytes_received } =
        fetch(&volume)?.unwrap_or_else(|| {
            say("the store has no backend at the moment, so nothing has been counted");
            GetStatsReply::default()
        });
    let counters = [
        ("round_trips", round_trips),
        ("begins", begins),
        ("commits", commits),
        ("conflicts", conflicts),
        ("bytes_sent", bytes_sent),
        ("bytes_received", bytes_received),
    ];
    print(if json {
        let fields = counters.map(|(name, count)| format!("\"{name}\":{count}"));
        format!("{{{}}}\n", fields.join(","))
    } else {
        counters.map(|(name, count)| format!("{name:<15}{count}\n")).concat()
    })?;
    Ok(Status::SUCCESS)
}

/// `None` for a store whose backend is not running.
fn fetch(volume: &VolumeOptions) -> Result<Option<GetStatsReply>, Failure> {
    let (backend, socket) = match &volume.source {
        Source::Store(path) => {
            let stream = Store::open_existing(path).and_then(|store| store.try_connect());
            (format!("the store {}", path.display()), stream.map(|found| found.map(Socket::Unix)))
        }
        Source::Backends(addresses) => {
            let backends = Backends(addresses.clone());
            (backends.describe(), backends.dial().map(Some))
        }
    };
    let reply = socket.and_then(|socket| socket.map(|open| ask(open, &volume.name)).transpose());
    reply.context(format_args!("cannot reach {backend}"))
}

pub fn ask(socket: Socket, volume: &str) -> io::Result<GetStatsReply> {
    let exchange = async {
        match socket {
            Socket::Tcp(stream) => {
                stream.set_nonblocking(true)?;
                ask_over(TcpStream::from_std(stream)?, volume).await
            }
            Socket::Unix(stream) => {
                stream.set_nonblocking(true)?;
                ask_over(UnixStream::from_std(stream)?, volume).await
            }
        }
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let silent = |_| Err(io::Error::other(format!("it did not answer in {PATIENCE:?}")));
        tokio::time::timeout(PATIENCE, exchange).await.unwrap_or_else(silent)
    })
}

async fn ask_over(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    volume: &str,
) -> io::Result<GetStatsReply> {
    let mut stream = Some(TokioIo::new(stream));
    let connector = tower::service_fn(move |_| {
        std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
    });
    let channel = Endpoint::from_static("http://faasfs").connect_with_connector(connector).await;
    let mut client = BackendClient::new(channel.map_err(|error| innermost(&error))?);
    let reply = client.get_stats(GetStatsRequest { volume: volume.into() }).await;
    Ok(reply.map_err(|status| innermost(&status))?.into_inner())
}

/// The layers above it only say "transport error".
fn innermost(mut cause: &dyn Error) -> io::Error {
    while let Some(source) = cause.source() {
        cause = source;
    }
    io::Error::other(cause.to_string())
}

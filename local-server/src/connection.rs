//! A gRPC connection to a backend, and the meaning of the ways in which its calls fail.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use faasfs_proto::cause;
use hyper_util::rt::TokioIo;
use nix::errno::Errno;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};

use crate::corked::Corked;
use crate::dial::{Dial, Socket};
use crate::error::Error;

/// A backend that is silent for this long after a ping, or in a handshake, counts as lost.
const SILENCE: Duration = Duration::from_secs(5);
const WINDOW_BYTES: u32 = 4 << 20;

pub type Connection = InterceptedService<Channel, Bearer>;

#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Speaks on `socket`, or dials one. The connection is never made again by itself: only its user
/// knows what is safe to repeat. It pings while a call is waiting.
pub async fn connect(
    backend: &Arc<dyn Dial>,
    socket: Option<Socket>,
    ping_interval: Duration,
) -> Result<Connection, Error> {
    let connect = async {
        let socket = match socket {
            Some(socket) => socket,
            None => {
                let backend = backend.clone();
                tokio::task::spawn_blocking(move || backend.dial()).await??
            }
        };
        let mut stream = Some(Corked::new(into_stream(socket).await?));
        let connector = tower::service_fn(move |_| {
            std::future::ready(
                stream.take().map(TokioIo::new).ok_or(io::Error::from(io::ErrorKind::NotConnected)),
            )
        });
        Endpoint::from_static("http://faasfs")
            .http2_keep_alive_interval(ping_interval)
            .keep_alive_timeout(SILENCE)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(WINDOW_BYTES)
            .connect_with_connector(connector)
            .await
            .map_err(io::Error::other)
    };
    let channel = connect.await.map_err(|cause| unreachable(&**backend, &cause))?;
    Ok(InterceptedService::new(channel, Bearer(backend.token().map(header).transpose()?)))
}

fn header(token: &str) -> Result<AsciiMetadataValue, Error> {
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {token}"))
        .map_err(|_| Error::Config("the token has characters that no token has".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

async fn into_stream(socket: Socket) -> io::Result<Box<dyn Stream>> {
    let register = |stream: std::net::TcpStream| {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        TcpStream::from_std(stream)
    };
    Ok(match socket {
        Socket::Tcp(stream) => Box::new(register(stream)?),
        Socket::Tls(stream, name, config) => {
            let handshake = TlsConnector::from(config).connect(name, register(stream)?);
            let secured = tokio::time::timeout(SILENCE, handshake).await;
            let secured = secured.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
            Box::new(secured.map_err(|cause| io::Error::other(format!("TLS failed: {cause}")))?)
        }
        Socket::Unix(stream) => {
            stream.set_nonblocking(true)?;
            Box::new(UnixStream::from_std(stream)?)
        }
    })
}

/// After `Unreachable`, the connection is of no more use.
pub fn failure(backend: &dyn Dial, status: &Status) -> Error {
    if is_lost_connection(status) {
        return unreachable(backend, status);
    }
    let (backend, cause) = (backend.describe(), status.message().into());
    match cause::of(status) {
        Some(cause::QUOTA) => Error::NoRoom { backend, cause, errno: Errno::EDQUOT },
        Some(cause::STORE_FULL) => Error::NoRoom { backend, cause, errno: Errno::ENOSPC },
        _ => Error::Refused { backend, cause },
    }
}

/// A status that the backend sent has no source; one made from a transport error has.
fn is_lost_connection(status: &Status) -> bool {
    std::error::Error::source(status).is_some()
        || matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled)
}

/// Whether a commit that failed like this certainly did not happen.
pub fn is_definite_refusal(status: &Status) -> bool {
    !is_lost_connection(status)
        && matches!(
            status.code(),
            Code::InvalidArgument
                | Code::FailedPrecondition
                | Code::ResourceExhausted
                | Code::Unauthenticated
                | Code::PermissionDenied
        )
}

/// Reports the innermost cause: the layers above it only say "transport error".
pub fn unreachable(backend: &dyn Dial, mut cause: &(dyn std::error::Error + 'static)) -> Error {
    backend.note_failure();
    while let Some(source) = cause.source() {
        cause = source;
    }
    let cause = match cause
        .downcast_ref::<Status>()
        .map_or_else(|| cause.to_string(), |status| status.message().into())
    {
        cause if cause == "operation timed out" => format!("it did not answer in {SILENCE:?}"),
        cause if cause == "bytes remaining on stream" => {
            "its reply was cut short, or it uses TLS and the address needs https://".into()
        }
        cause if cause.contains("CaUsedAsEndEntity") => {
            "its certificate is self-signed, and is not among those of --tls-ca".into()
        }
        cause => cause,
    };
    Error::Unreachable { backend: backend.describe(), cause }
}

//! Calls to the backend, made from the server's own thread.
//!
//! The runtime only runs inside a call, so a request costs no hand-over between threads and an
//! idle instance does nothing at all. A connection that died meanwhile is simply made again.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use faasfs_proto::limits::{COMMIT_ID_BYTES, MAX_MESSAGE_BYTES};
use faasfs_proto::wire::backend_client::BackendClient;
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::{CommitHeader, CommitPart, CommitReply, ResolveRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use crate::corked::Corked;
use crate::dial::{Dial, Socket};
use crate::error::{Error, HostResult, random};

/// A backend that is silent for this long, pings included, counts as lost.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to keep trying to reach a lost backend: for a read, and to learn a commit's outcome.
const READ_PATIENCE: Duration = Duration::from_secs(2);
const RESOLVE_PATIENCE: Duration = Duration::from_secs(10);
const BRIEF_PATIENCE: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// How often a commit that is known not to have arrived is sent.
const COMMIT_TRIES: usize = 3;
const WINDOW_BYTES: u32 = 4 << 20;

type Stub = BackendClient<Channel>;

/// Which waits for the backend should be given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interrupt {
    None,
    /// The command has ended without needing a snapshot.
    Begin,
    Reads,
    /// Nothing interrupts the wait for a commit's outcome.
    Never,
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Client {
    runtime: Runtime,
    backend: Arc<dyn Dial>,
    /// Connected, but not yet spoken on.
    socket: Option<Socket>,
    stub: Option<Stub>,
    interrupt: watch::Receiver<Interrupt>,
}

/// Takes the parts of a commit as they are produced.
pub struct PartSink(mpsc::Sender<CommitPart>);

impl PartSink {
    /// False once the backend has stopped listening.
    pub async fn send(&self, part: CommitPart) -> bool {
        self.0.send(part).await.is_ok()
    }
}

impl Client {
    pub fn connect(
        backend: Arc<dyn Dial>,
        interrupt: watch::Receiver<Interrupt>,
    ) -> Result<Client, Error> {
        let socket = backend.dial().map_err(|cause| unreachable(&*backend, &cause))?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .enable_time()
            .build()
            .when_trying_to("start the local server")?;
        Ok(Client { runtime, backend, socket: Some(socket), stub: None, interrupt })
    }

    /// Makes a call that is safe to repeat.
    pub fn read<T>(
        &mut self,
        ended_by: Interrupt,
        call: impl AsyncFn(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Error> {
        let patience = if ended_by == Interrupt::Never { RESOLVE_PATIENCE } else { READ_PATIENCE };
        let mut first_failure = None;
        loop {
            let error = match self.try_once(ended_by, &call) {
                Err(error @ Error::Unreachable { .. }) => error,
                result => return result,
            };
            match first_failure {
                None => first_failure = Some(Instant::now()),
                Some(since) if since.elapsed() > patience => return Err(error),
                Some(_) => std::thread::sleep(RECONNECT_PAUSE),
            }
        }
    }

    /// Makes a call that is not worth waiting for, even when the instance is ending.
    pub fn try_briefly<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Error> {
        self.try_once(Interrupt::Never, async |stub: &mut Stub| {
            let reply = tokio::time::timeout(BRIEF_PATIENCE, call(stub)).await;
            reply.unwrap_or_else(|_| Err(Status::deadline_exceeded("it did not answer in time")))
        })
    }

    /// Sends the parts that `produce` makes, and learns the outcome even if the reply is lost.
    pub fn commit(
        &mut self,
        mut header: CommitHeader,
        produce: impl AsyncFn(CommitHeader, PartSink) -> Result<(), Error>,
    ) -> Result<CommitReply, Error> {
        let mut tries = 0;
        loop {
            let id: [u8; COMMIT_ID_BYTES] =
                (u128::from(random()?) << 64 | u128::from(random()?)).to_ne_bytes();
            header.id = id.to_vec().into();
            let (mut produced, mut sent) = (Ok(()), false);
            let mut refused = false;
            let reply = self.try_once(Interrupt::Never, async |stub: &mut Stub| {
                sent = true;
                let (sender, parts) = mpsc::channel(1);
                let reply = stub.commit(ReceiverStream::new(parts));
                let mut reply = std::pin::pin!(reply);
                let reply = tokio::select! {
                    biased;
                    result = produce(header.clone(), PartSink(sender)) => {
                        produced = result;
                        reply.await
                    }
                    reply = &mut reply => reply,
                };
                refused = reply.as_ref().is_err_and(is_definite_refusal);
                reply
            });
            // A stream without its last part commits nothing.
            produced?;
            let error = match reply {
                Ok(reply) if reply.outcome.is_some() => return Ok(reply),
                Ok(_) => self.refusal("its reply to a commit was empty"),
                Err(error) if refused => return Err(error),
                Err(error) => error,
            };
            if sent
                && !header.validate_only
                && let Some(version) = self.resolve(&header)?
            {
                return Ok(CommitReply {
                    outcome: Some(Outcome::Committed(version)),
                    caught_up: None,
                });
            }
            tries += 1;
            if tries == COMMIT_TRIES || !matches!(error, Error::Unreachable { .. }) {
                return Err(error);
            }
        }
    }

    fn resolve(&mut self, header: &CommitHeader) -> Result<Option<u64>, Error> {
        let request = ResolveRequest { snapshot: header.snapshot.clone(), id: header.id.clone() };
        match self.read(Interrupt::Never, async |stub| stub.resolve(request.clone()).await) {
            Ok(reply) => Ok(reply.committed),
            Err(cause) => Err(Error::OutcomeUnknown {
                id: header.id.iter().map(|byte| format!("{byte:02x}")).collect(),
                cause: Box::new(cause),
            }),
        }
    }

    pub fn refusal(&self, cause: &str) -> Error {
        Error::Refused { backend: self.backend.describe(), cause: cause.into() }
    }

    fn try_once<T>(
        &mut self,
        ended_by: Interrupt,
        call: impl AsyncFnOnce(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Error> {
        let Client { runtime, backend, socket, stub, interrupt } = self;
        let exchange = async {
            let connected = match stub {
                Some(stub) => stub,
                None => stub.insert(open_stub(backend, socket.take()).await?),
            };
            let status = match call(connected).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => status,
            };
            if is_lost_connection(&status) {
                *stub = None;
                return Err(unreachable(&**backend, &status));
            }
            Err(Error::Refused { backend: backend.describe(), cause: status.message().into() })
        };
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = interrupt.wait_for(|level| *level >= ended_by) => Err(Error::Interrupted),
                result = exchange => result,
            }
        })
    }
}

async fn open_stub(backend: &Arc<dyn Dial>, socket: Option<Socket>) -> Result<Stub, Error> {
    let connect = async {
        let socket = match socket {
            Some(socket) => socket,
            None => {
                let backend = backend.clone();
                tokio::task::spawn_blocking(move || backend.dial()).await??
            }
        };
        let mut stream = Some(Corked::new(into_stream(socket)?));
        // One stream only: reconnecting is for `Client`, which knows what is safe to repeat.
        let connector = tower::service_fn(move |_| {
            std::future::ready(
                stream.take().map(TokioIo::new).ok_or(io::Error::from(io::ErrorKind::NotConnected)),
            )
        });
        Endpoint::from_static("http://faasfs")
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(WINDOW_BYTES)
            .connect_with_connector(connector)
            .await
            .map_err(io::Error::other)
    };
    let channel = connect.await.map_err(|cause| unreachable(&**backend, &cause))?;
    Ok(BackendClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

fn into_stream(socket: Socket) -> io::Result<Box<dyn Stream>> {
    Ok(match socket {
        Socket::Tcp(stream) => {
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            Box::new(tokio::net::TcpStream::from_std(stream)?)
        }
        Socket::Unix(stream) => {
            stream.set_nonblocking(true)?;
            Box::new(tokio::net::UnixStream::from_std(stream)?)
        }
    })
}

/// A status that the backend sent has no source; one made from a transport error has.
fn is_lost_connection(status: &Status) -> bool {
    std::error::Error::source(status).is_some()
        || matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled)
}

fn is_definite_refusal(status: &Status) -> bool {
    !is_lost_connection(status)
        && matches!(
            status.code(),
            Code::InvalidArgument | Code::FailedPrecondition | Code::ResourceExhausted
        )
}

/// Reports the innermost cause: the layers above it only say "transport error".
fn unreachable(backend: &dyn Dial, mut cause: &(dyn std::error::Error + 'static)) -> Error {
    while let Some(source) = cause.source() {
        cause = source;
    }
    let cause = cause
        .downcast_ref::<Status>()
        .map_or_else(|| cause.to_string(), |status| status.message().into());
    Error::Unreachable { backend: backend.describe(), cause }
}

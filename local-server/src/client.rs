//! Calls to the backend, made from the server's own thread.
//!
//! The runtime only runs inside a call, so a request costs no hand-over between threads and an
//! idle instance does nothing at all. A connection that died meanwhile is simply made again.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use faasfs_proto::cause;
use faasfs_proto::limits::{COMMIT_ID_BYTES, MAX_MESSAGE_BYTES};
use faasfs_proto::wire::backend_client::BackendClient;
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::{
    CommitHeader, CommitPart, CommitReply, ReadReply, ReadRequest, ResolveReply, ResolveRequest,
};
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Response, Status};

use crate::connection::{Connection, connect, failure, is_definite_refusal, unreachable};
use crate::dial::{Dial, Socket};
use crate::error::{Error, HostResult, random};

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A connection that has been unused for longer may have been dropped on the way without a word,
/// as happens to a frozen function's. Making another is quicker than finding out.
const TRUSTED_IDLE_TIME: Duration = Duration::from_secs(30);
/// How long to keep trying to reach a lost backend: for a read, and to learn a commit's outcome.
const READ_PATIENCE: Duration = Duration::from_secs(2);
const RESOLVE_PATIENCE: Duration = Duration::from_secs(10);
const BRIEF_PATIENCE: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// How often a commit that is known not to have arrived is sent.
const COMMIT_TRIES: usize = 3;
/// However long it takes, a read goes round a list of backends about this many times.
const TRIES_FOR_EACH: usize = 3;
/// A request passes through this many tasks and pauses, at most, on its way to the socket.
const TURNS_TO_SEND: usize = 12;

pub type Stub = BackendClient<Connection>;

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

pub struct Client {
    runtime: Runtime,
    backend: Arc<dyn Dial>,
    /// Connected, but not yet spoken on.
    socket: Option<Socket>,
    stub: Option<Stub>,
    interrupt: watch::Receiver<Interrupt>,
    /// By the wall clock, which also runs while the machine is frozen.
    last_used: SystemTime,
    /// Whether the backend has said, since this was cleared, that it no longer has a snapshot.
    pub has_lost_snapshot: bool,
}

pub struct ReadAhead {
    pub request: ReadRequest,
    reply: JoinHandle<Result<Response<ReadReply>, Status>>,
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        self.reply.abort();
    }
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
        let runtime = new_runtime()?;
        let (socket, last_used) = (Some(socket), SystemTime::now());
        Ok(Client {
            runtime,
            backend,
            socket,
            stub: None,
            interrupt,
            last_used,
            has_lost_snapshot: false,
        })
    }

    /// The next call makes a new connection. Nothing is said on the old one, which a clone of this
    /// process may share.
    pub fn disconnect(&mut self) -> Result<(), Error> {
        (self.socket, self.stub) = (None, None);
        std::mem::replace(&mut self.runtime, new_runtime()?).shutdown_background();
        Ok(())
    }

    pub fn disconnect_if_idle(&mut self) -> Result<(), Error> {
        match self.last_used.elapsed() {
            Ok(idle) if idle > TRUSTED_IDLE_TIME => self.disconnect(),
            _ => Ok(()),
        }
    }

    pub fn is_connected(&self) -> bool {
        self.stub.is_some()
    }

    /// Makes a call that is safe to repeat.
    pub fn read<T>(
        &mut self,
        ended_by: Interrupt,
        call: impl AsyncFn(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Error> {
        let patience = if ended_by == Interrupt::Never { RESOLVE_PATIENCE } else { READ_PATIENCE };
        let (mut first_failure, mut failures) = (None, 0);
        loop {
            let error = match self.try_once(ended_by, &call) {
                Err(error @ Error::Unreachable { .. }) => error,
                result => return result,
            };
            failures += 1;
            match first_failure {
                None => first_failure = Some(Instant::now()),
                Some(since)
                    if since.elapsed() > patience
                        && failures > TRIES_FOR_EACH * (self.backend.choices() - 1) =>
                {
                    return Err(error);
                }
                Some(_) => std::thread::sleep(RECONNECT_PAUSE),
            }
        }
    }

    /// Makes a call that is not worth waiting for, even when the instance is ending.
    pub fn try_briefly<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Error> {
        // The backend may be frozen. If there is another, the next call should go there.
        let code =
            if self.backend.choices() > 1 { Code::Unavailable } else { Code::DeadlineExceeded };
        self.try_once(Interrupt::Never, async |stub: &mut Stub| {
            let reply = tokio::time::timeout(BRIEF_PATIENCE, call(stub)).await;
            reply.unwrap_or_else(|_| Err(Status::new(code, "it did not answer in time")))
        })
    }

    /// Sends a read now, so that the backend works on it while the server does something else.
    pub fn send_ahead(&mut self, request: ReadRequest) -> Option<ReadAhead> {
        let (mut stub, sent) = (self.stub.clone()?, request.clone());
        let reply = self.runtime.spawn(async move { stub.read(sent).await });
        self.runtime.block_on(async {
            for _ in 0..TURNS_TO_SEND {
                tokio::task::yield_now().await;
            }
        });
        Some(ReadAhead { request, reply })
    }

    /// If it has failed, the same read made again will say why.
    pub fn receive(&mut self, mut ahead: ReadAhead) -> Option<ReadReply> {
        let reply = async |_: &mut Stub| {
            (&mut ahead.reply).await.unwrap_or_else(|_| Err(Status::aborted("")))
        };
        self.try_once(Interrupt::Reads, reply).ok()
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
                && !header.dry_run
                && let ResolveReply { committed: Some(version), history } = self.resolve(&header)?
            {
                return Ok(CommitReply {
                    outcome: Some(Outcome::Committed(version)),
                    history,
                    ..CommitReply::default()
                });
            }
            tries += 1;
            if tries >= COMMIT_TRIES.max(self.backend.choices())
                || !matches!(error, Error::Unreachable { .. })
            {
                return Err(error);
            }
        }
    }

    fn resolve(&mut self, header: &CommitHeader) -> Result<ResolveReply, Error> {
        let request = ResolveRequest { snapshot: header.snapshot.clone(), id: header.id.clone() };
        self.read(Interrupt::Never, async |stub| stub.resolve(request.clone()).await).map_err(
            |cause| Error::OutcomeUnknown { id: hex::encode(&header.id), cause: Box::new(cause) },
        )
    }

    pub fn refusal(&self, cause: &str) -> Error {
        Error::Refused { backend: self.backend.describe(), cause: cause.into() }
    }

    fn try_once<T>(
        &mut self,
        ended_by: Interrupt,
        call: impl AsyncFnOnce(&mut Stub) -> Result<Response<T>, Status>,
    ) -> Result<T, Error> {
        let Client { runtime, backend, socket, stub, interrupt, last_used, has_lost_snapshot } =
            self;
        *last_used = SystemTime::now();
        let exchange = async {
            let connected = match stub {
                Some(stub) => stub,
                None => {
                    let connection = connect(backend, socket.take(), PING_INTERVAL).await?;
                    stub.insert(Stub::new(connection).max_decoding_message_size(MAX_MESSAGE_BYTES))
                }
            };
            let status = match call(connected).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => status,
            };
            *has_lost_snapshot |= cause::of(&status) == Some(cause::SNAPSHOT_GONE);
            let error = failure(&**backend, &status);
            if matches!(error, Error::Unreachable { .. }) {
                *stub = None;
            }
            Err(error)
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

fn new_runtime() -> Result<Runtime, Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().enable_time().build();
    runtime.when_trying_to("start the local server")
}

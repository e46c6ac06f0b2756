//! Calls to a backend from commands that are not instances.

use std::sync::Arc;
use std::time::{Duration, Instant};

use faasfs_local_server::{Connection, Dial, Error, Socket, connect, failure};
use faasfs_proto::limits::MAX_MESSAGE_BYTES;
use faasfs_proto::wire::control_client::ControlClient;
use tokio::runtime::Runtime;
use tonic::{Code, Response, Status as CallStatus, Streaming};

use crate::args::{Source, VolumeOptions};
use crate::backends;
use crate::status::{Context, Failure, Status};
use crate::store;

const PING_INTERVAL: Duration = Duration::from_secs(2);
/// How long a command that runs for good waits for a lost backend to come back.
const RECONNECT_PATIENCE: Duration = Duration::from_secs(60);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How long to wait before trying a lost backend again, unless it is time to give up. It grows and
/// is random, so that hundreds of clients leave a backend room to start.
pub fn reconnect_pause(lost_at: Instant) -> Option<Duration> {
    let lost_for = lost_at.elapsed();
    (lost_for <= RECONNECT_PATIENCE)
        .then(|| lost_for.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).mul_f64(0.5 + fastrand::f64()))
}

pub type Control = ControlClient<Connection>;

pub struct Remote {
    /// It has a thread, so that what is spawned on it goes on between calls.
    pub runtime: Runtime,
    pub backend: Arc<dyn Dial>,
    pub volume: String,
    socket: Option<Socket>,
    connection: Option<Connection>,
}

impl Remote {
    /// Refuses a folder that holds no store, where a typing error would otherwise make one.
    pub fn to_existing(options: &VolumeOptions) -> Result<Remote, Failure> {
        match &options.source {
            Source::Store(path) if !store::exists(path) => {
                Err(Failure::new(format_args!("there is no store in {}", path.display())))
            }
            _ => Remote::to(options),
        }
    }

    pub fn to(options: &VolumeOptions) -> Result<Remote, Failure> {
        Remote::through(backends::of(options), &options.name, None)
    }

    /// With a socket, that is used first.
    pub fn through(
        backend: Arc<dyn Dial>,
        volume: &str,
        socket: Option<Socket>,
    ) -> Result<Remote, Failure> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.context("cannot start a thread")?;
        Ok(Remote { runtime, backend, volume: volume.into(), socket, connection: None })
    }

    pub fn connection(&mut self) -> Result<Connection, Failure> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                self.runtime.block_on(connect(&self.backend, self.socket.take(), PING_INTERVAL))?
            }
        };
        Ok(self.connection.insert(connection).clone())
    }

    /// Makes a call once. If the backend is lost, the call may or may not have had its effect.
    pub fn call<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Control) -> Result<Response<T>, CallStatus>,
    ) -> Result<T, Failure> {
        let mut control =
            Control::new(self.connection()?).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let result = self.runtime.block_on(call(&mut control));
        result.map(Response::into_inner).map_err(|status| self.failure(&status))
    }

    /// Makes a call that is safe to repeat, on each backend in turn and at least twice.
    pub fn ask<T>(
        &mut self,
        call: impl AsyncFn(&mut Control) -> Result<Response<T>, CallStatus>,
    ) -> Result<T, Failure> {
        for _ in 0..self.backend.choices() {
            match self.call(&call) {
                Err(failure) if failure.is_passing => {}
                result => return result,
            }
        }
        self.call(call)
    }

    pub fn next<T>(&mut self, stream: &mut Streaming<T>) -> Result<Option<T>, Failure> {
        self.runtime.block_on(stream.message()).map_err(|status| self.failure(&status))
    }

    pub fn failure(&mut self, status: &CallStatus) -> Failure {
        match failure(&*self.backend, status) {
            error @ Error::Unreachable { .. } => {
                self.connection = None;
                error.into()
            }
            error if matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied) => {
                error.into()
            }
            _ if status.code() == Code::Unimplemented => {
                Failure::new("the backend is too old for this command")
            }
            _ => Failure {
                code: Some(status.code()),
                ..Failure::with_status(Status::FAILED, status.message())
            },
        }
    }
}

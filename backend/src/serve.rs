//! Serves gRPC on the listeners, looks after the store meanwhile, and shuts down within a bounded time.

mod accept;
mod connection;

use std::sync::Arc;
use std::time::Duration;

use faasfs_proto::limits::MAX_MESSAGE_BYTES;
use faasfs_proto::wire::backend_server::BackendServer;
use faasfs_proto::wire::control_server::ControlServer;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tonic::server::NamedService;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};
use tower::Service as _;

use crate::access::Caller;
use crate::committer::Leader;
use crate::control::Control;
use crate::limits::{DEFAULT_MAX_CONNECTIONS, SHUTDOWN_GRACE};
use crate::maintenance::Maintenance;
use crate::metrics::Metrics;
use crate::service::Service;
use crate::volumes::Volumes;
use accept::Acceptor;
pub use accept::Listener;
pub use connection::Counted;

/// How much a client may send ahead of the backend's reading.
const WINDOW_BYTES: u32 = 2 << 20;
const FRAME_BYTES: u32 = 1 << 20;
const MAX_CALLS_PER_CONNECTION: u32 = 256;
const MAX_HEALTH_REQUEST_BYTES: usize = 1024;
/// How long answers are given to leave once there are no more calls.
const LAST_REPLIES: Duration = Duration::from_millis(200);

pub struct ServeOptions {
    pub listeners: Vec<Listener>,
    pub metrics: Option<TcpListener>,
    pub max_connections: usize,
    /// Whether to collect old versions and expire keys and workflows.
    pub maintains: bool,
}

impl From<Vec<Listener>> for ServeOptions {
    fn from(listeners: Vec<Listener>) -> ServeOptions {
        ServeOptions {
            listeners,
            metrics: None,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            maintains: true,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("there is no address to listen on")]
    NoListener,
    #[error("the gRPC server failed: {0}")]
    Transport(#[from] tonic::transport::Error),
}

pub async fn serve(
    volumes: &Arc<Volumes>,
    connections: &watch::Sender<usize>,
    options: ServeOptions,
    shutdown: impl Future<Output = ()> + Send,
) -> Result<(), ServeError> {
    if options.listeners.is_empty() {
        return Err(ServeError::NoListener);
    }
    // Dropping the sender, however this function ends, cuts the connections that remain.
    let (serving, still_serving) = watch::channel(());
    let (stop, mut is_stopping) = watch::channel(false);
    let (accepted, incoming) = mpsc::channel(1);
    let (is_healthy, health) = watch::channel(true);
    let (reporter, health_service) = health_reporter();
    let mut health_service = health_service.max_decoding_message_size(MAX_HEALTH_REQUEST_BYTES);
    let mut chores = JoinSet::new();
    let max_connections = options.max_connections;
    let acceptor =
        Acceptor { count: connections.clone(), max_connections, serving: still_serving, accepted };
    for listener in options.listeners {
        chores.spawn(acceptor.clone().run(listener));
    }
    if let Some(listener) = options.metrics {
        let metrics = Metrics {
            volumes: volumes.clone(),
            connections: connections.subscribe(),
            is_healthy: health.clone(),
        };
        chores.spawn(metrics.serve(listener));
    }
    if options.maintains {
        let (volumes, connections, is_stopping) =
            (volumes.clone(), connections.clone(), is_stopping.clone());
        chores.spawn(Maintenance { volumes, connections, is_stopping, is_healthy }.run());
    }
    set_health(&reporter, true).await;
    chores.spawn(follow_health(reporter.clone(), health));

    let service = Arc::new(Service {
        volumes: volumes.clone(),
        gate: Default::default(),
        admission: Default::default(),
        priority_admission: Default::default(),
        leader: Leader::new(connections.subscribe()),
        is_stopping: is_stopping.clone(),
    });
    let mut control = ControlServer::new(Control(service.clone()));
    let mut backend = BackendServer::from_arc(service.clone())
        .max_decoding_message_size(MAX_MESSAGE_BYTES)
        .max_encoding_message_size(MAX_MESSAGE_BYTES);
    // Each of them is always ready, and answers a method that it lacks.
    let (calls, mut calls_in_flight) = watch::channel(0);
    let route = tower::service_fn(move |request: hyper::Request<tonic::body::Body>| {
        let caller = Caller::new(request.headers(), request.extensions());
        let (answer, is_public) = match request.uri().path().split('/').nth(1) {
            Some(ControlServer::<Control>::NAME) => (control.call(request), false),
            Some("grpc.health.v1.Health") => (health_service.call(request), true),
            _ => (backend.call(request), false),
        };
        let (call, service) = (Counted::new(calls.clone()), service.clone());
        async move {
            let _call = call;
            // Before the request is read, so that a stranger's take no memory.
            if !is_public
                && let Err(refusal) = service.gate.identify(&service.volumes, &caller).await
            {
                return Ok(Status::from(refusal).into_http());
            }
            answer.await
        }
    });
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .serve_with_incoming_shutdown(route, ReceiverStream::new(incoming), async {
            let _ = is_stopping.changed().await;
        });
    let mut server = Box::pin(server);
    tokio::select! {
        result = &mut server => return Ok(result?),
        () = shutdown => stop.send_replace(true),
    };
    volumes.end_priorities();
    chores.shutdown().await;
    set_health(&reporter, false).await;
    let finish = async {
        // An idle instance does not read its socket, so it would never agree to close.
        let calls_answered = async {
            while calls_in_flight.wait_for(|count| *count == 0).await.is_ok()
                && let Ok(Ok(())) = timeout(LAST_REPLIES, calls_in_flight.changed()).await
            {
            }
        };
        tokio::select! {
            result = server => result?,
            () = calls_answered => {}
        }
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

async fn set_health(reporter: &HealthReporter, is_healthy: bool) {
    let status = if is_healthy { ServingStatus::Serving } else { ServingStatus::NotServing };
    for service in ["", BackendServer::<Service>::NAME] {
        reporter.set_service_status(service, status).await;
    }
}

async fn follow_health(reporter: HealthReporter, mut health: watch::Receiver<bool>) {
    let mut is_healthy = true;
    while health.wait_for(|now| *now != is_healthy).await.is_ok() {
        is_healthy = !is_healthy;
        set_health(&reporter, is_healthy).await;
    }
}

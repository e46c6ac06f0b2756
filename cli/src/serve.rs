//! A process that is a store's backend: `faasfs serve`, which runs until it is told to stop, or an
//! on-demand backend, which leaves when idle.

mod listeners;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use faasfs_backend::{Backend, Settings};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{dup2_stdout, setsid};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::args::Location;
use crate::args::serve::{self as args, ServeOptions};
use crate::status::{Context, Failure, printable};
use crate::store::{READY, Store, keep_trying};
use crate::{heap, sys};
use listeners::{Bound, Endpoint};

/// How often a backend checks that its folder and its socket are still there.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long `faasfs serve` waits for an idle on-demand backend to make way.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(10);

/// Enough for the caches and for many ordinary commits.
pub const HEAP_BYTES: u64 = 384 << 20;
const HEAP_WINDOW_BYTES: u64 = 64 << 20;

pub fn in_foreground(options: ServeOptions) -> Result<(), Failure> {
    prepare_process(options.log_level);
    let endpoints = listeners::resolve(&options)?;
    let path = match &options.store {
        Location::Folder(path) => path,
        Location::Postgres(url) => {
            heap::limit(HEAP_BYTES, HEAP_WINDOW_BYTES, &std::env::temp_dir());
            let unusable = format!("cannot use the store {}", faasfs_postgres::redacted(url));
            let store = faasfs_postgres::open(url, options.blobs.as_deref()).context(&unusable)?;
            let backend = Backend::on(store).context(&unusable)?;
            return serve(&backend, Plan::of(&options, &backend, endpoints, None)?, None, || ());
        }
    };
    let unusable = format!("cannot use the store {}", path.display());
    let store = Store::open_or_create(path).context(&unusable)?;
    let Some((lock, _registration)) = take_over(&store).context(&unusable)? else {
        return Err(Failure::new(format_args!(
            "the store {} is in use by {}",
            path.display(),
            store.describe_owner()
        )));
    };
    let backend = open(&store, &lock)?;
    let plan = Plan::of(&options, &backend, endpoints, Some(&store))?;
    serve(&backend, plan, Some(Folder { store: &store, lock: &lock, idle_time: None }), || ())
}

/// How to serve.
struct Plan {
    bound: Vec<Bound>,
    metrics: Option<std::net::TcpListener>,
    max_connections: usize,
    settings: Settings<Option<Duration>>,
}

impl Plan {
    fn of(
        options: &ServeOptions,
        backend: &Backend,
        endpoints: Vec<Endpoint>,
        store: Option<&Store>,
    ) -> Result<Plan, Failure> {
        if let Some(address) = endpoints.iter().find_map(Endpoint::beyond_loopback)
            && !backend.has_tokens().map_err(Failure::new)?
        {
            return Err(Failure::new(format_args!(
                "{}: beyond loopback, clients must have tokens, and the store has none; make one with `faasfs token create`",
                listeners::refusal(address)
            )));
        }
        Ok(Plan {
            bound: listeners::bind(endpoints, store, options.tls.as_ref())?,
            metrics: listeners::bind_metrics(options)?,
            max_connections: options.max_connections,
            settings: options.settings,
        })
    }
}

/// A store in a folder, which this process owns.
#[derive(Clone, Copy)]
struct Folder<'a> {
    store: &'a Store,
    lock: &'a File,
    idle_time: Option<Duration>,
}

fn open(store: &Store, lock: &File) -> Result<Backend, Failure> {
    // It is only for messages, and a full disk must not keep the store from being read.
    if let Err(error) = Store::record_owner(lock) {
        tracing::warn!("cannot write the store's lock: {error}");
    }
    heap::limit(HEAP_BYTES, HEAP_WINDOW_BYTES, store.path());
    Backend::open(store.path()).map_err(Failure::new)
}

/// The other half of [`crate::store::OnDemand`].
pub fn on_demand(path: &Path) -> Result<(), Failure> {
    let served = detach().context("cannot detach the backend").and_then(|lock| {
        prepare_process(Level::INFO);
        let (idle_time, settings) =
            (Some(args::backend_idle_time()?), args::settings([None, None, None])?);
        let store = Store::open_or_create(path).context(path.display())?;
        let plan = Plan { bound: Vec::new(), metrics: None, max_connections: 0, settings };
        let folder = Folder { store: &store, lock: &lock, idle_time };
        serve(&open(&store, &lock)?, plan, Some(folder), || answer_starter(READY))
    });
    served.inspect_err(|failure| answer_starter(&failure.to_string()))
}

/// Lets go of everything inherited from the run that started us, and returns the store's lock.
fn detach() -> io::Result<File> {
    setsid()?;
    sys::close_inherited_descriptors()?;
    SigSet::empty().thread_set_mask()?;
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// The starter may be gone, which is no reason to stop.
fn answer_starter(answer: &str) {
    let mut stdout = io::stdout();
    let _ = stdout.write_all(answer.as_bytes()).and_then(|()| stdout.flush());
    if let Ok(null) = File::options().write(true).open("/dev/null") {
        let _ = dup2_stdout(null);
    }
}

fn prepare_process(log_level: Level) {
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(log_level)
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false)
        .finish()
        // The libraries' own debugging can include what was sent, and so tokens.
        .with(Targets::new().with_default(Level::WARN).with_target("faasfs", Level::DEBUG))
        .init();
}

/// Returns the store's lock, and a registration as its user that marks this backend as one to
/// stay. If the store has no users, any backend on it is an idle one, which leaves with its socket.
fn take_over(store: &Store) -> io::Result<Option<(File, File)>> {
    let Some(exclusion) = store.try_exclude_users()? else {
        let registration = keep_trying(HANDOVER_PATIENCE, || store.try_use())?;
        return Ok(store.try_own()?.zip(registration));
    };
    store.withdraw_socket()?;
    let lock = keep_trying(HANDOVER_PATIENCE, || store.try_own())?;
    exclusion.lock_shared()?;
    Ok(lock.zip(Some(exclusion)))
}

fn serve(
    backend: &Backend,
    plan: Plan,
    folder: Option<Folder>,
    announce_ready: impl FnOnce(),
) -> Result<(), Failure> {
    let Plan { mut bound, metrics, max_connections, settings } = plan;
    let Settings { retain, keep_keys, .. } =
        backend.configure(settings).context("cannot store the settings")?;
    let [retain, keep_keys] = [retain, keep_keys].map(humantime::format_duration);
    tracing::info!("keeping old versions for {retain} and keys for {keep_keys}");
    let runtime = tokio::runtime::Runtime::new().context("cannot start the backend's threads")?;
    let served = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).context("cannot handle SIGTERM")?;
        let mut interrupt = signal(SignalKind::interrupt()).context("cannot handle SIGINT")?;
        bound.extend(folder.map(|folder| Bound::own_socket(folder.store)).transpose()?);
        let listeners = bound.iter().map(Bound::listener).collect::<Result<_, _>>()?;
        let metrics = metrics
            .map(tokio::net::TcpListener::from_std)
            .transpose()
            .context("cannot serve metrics")?;
        if let Some(Ok(address)) = metrics.as_ref().map(|listener| listener.local_addr()) {
            tracing::info!("metrics at {address}/metrics");
        }
        for socket in &bound {
            tracing::info!("listening on {}", printable(&socket.address().to_string()));
        }
        announce_ready();
        let unneeded = async {
            let Some(Folder { store, lock, idle_time }) = folder else {
                return std::future::pending().await;
            };
            tokio::select! {
                () = idle(store, backend.connections(), idle_time) => "idle",
                reason = displaced(store, lock, idle_time.is_some()) => reason,
            }
        };
        let stop = async {
            let reason = tokio::select! {
                _ = terminate.recv() => "SIGTERM",
                _ = interrupt.recv() => "SIGINT",
                reason = unneeded => reason,
            };
            tracing::info!("stopping: {reason}");
            let _ = folder.map(|folder| folder.store.withdraw_socket());
            bound.clear();
        };
        let options =
            faasfs_backend::ServeOptions { listeners, metrics, max_connections, maintains: true };
        backend.serve(options, stop).await.map_err(Failure::new)
    });
    // A call to a database that has gone would be waited for. A folder's must end before it is closed.
    if folder.is_none() {
        runtime.shutdown_background();
    }
    served
}

/// Ends, with the socket withdrawn, once nobody has used the store for `idle_time`.
async fn idle(store: &Store, mut connections: watch::Receiver<usize>, idle_time: Option<Duration>) {
    let Some(idle_time) = idle_time else { return std::future::pending().await };
    loop {
        let _ = connections.wait_for(|&count| count == 0).await;
        if let Ok(Ok(())) = timeout(idle_time, connections.changed()).await {
            continue;
        }
        if let Ok(Some(_exclusion)) = store.try_exclude_users()
            && store.withdraw_socket().is_ok()
        {
            return;
        }
        sleep(WATCH_INTERVAL).await;
    }
}

/// Ends if nobody can reach an on-demand backend any more. Exits if the store itself is gone.
async fn displaced(store: &Store, lock: &File, on_demand: bool) -> &'static str {
    loop {
        sleep(WATCH_INTERVAL).await;
        if !store.is_in_place(lock) {
            // Closing the database in good order would write to whichever store has the path now.
            let path = store.path().display();
            Failure::new(format_args!("the store {path} was deleted or moved")).report().exit()
        }
        if on_demand && !store.socket_path().exists() {
            return "the socket was removed";
        }
    }
}

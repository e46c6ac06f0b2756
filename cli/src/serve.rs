//! A process that is a store's backend: `faasfs serve`, which runs until it is told to stop, or an
//! on-demand backend, which leaves when idle.

mod listeners;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use faasfs_backend::Backend;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{dup2_stdout, setsid};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::args::{self, ServeOptions};
use crate::status::{Context, Failure, printable};
use crate::store::{READY, Store, keep_trying};
use crate::sys;
use listeners::Bound;

/// How often a backend checks that its folder and its socket are still there.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long `faasfs serve` waits for an idle on-demand backend to make way.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(10);

pub fn in_foreground(options: ServeOptions) -> Result<(), Failure> {
    prepare_process();
    let endpoints = listeners::resolve(&options.listen)?;
    let unusable = format!("cannot use the store {}", options.store.display());
    let store = Store::open_or_create(&options.store).context(&unusable)?;
    let Some((lock, _registration)) = take_over(&store).context(&unusable)? else {
        return Err(Failure::new(format_args!(
            "the store {} is in use by {}",
            store.path().display(),
            store.describe_owner()
        )));
    };
    let bound = listeners::bind(endpoints, &store)?;
    serve(&store, &lock, bound, None, || ())
}

/// The other half of [`crate::store::OnDemand`].
pub fn on_demand(path: &Path) -> Result<(), Failure> {
    let served = detach().context("cannot detach the backend").and_then(|lock| {
        prepare_process();
        let idle_time = args::backend_idle_time()?;
        let store = Store::open_or_create(path).context(path.display())?;
        serve(&store, &lock, Vec::new(), Some(idle_time), || answer_starter(READY))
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

fn prepare_process() {
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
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
    store: &Store,
    lock: &File,
    mut bound: Vec<Bound>,
    idle_time: Option<Duration>,
    announce_ready: impl FnOnce(),
) -> Result<(), Failure> {
    Store::record_owner(lock).context("cannot write the store's lock")?;
    let backend = Backend::open(store.path()).map_err(Failure::new)?;
    let runtime = tokio::runtime::Runtime::new().context("cannot start the backend's threads")?;
    runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).context("cannot handle SIGTERM")?;
        let mut interrupt = signal(SignalKind::interrupt()).context("cannot handle SIGINT")?;
        bound.push(Bound::own_socket(store)?);
        let listeners = bound.iter().map(Bound::listener).collect::<Result<_, _>>()?;
        for socket in &bound {
            tracing::info!("listening on {}", printable(&socket.address().to_string()));
        }
        announce_ready();

        let connections = backend.connections();
        let stop = async {
            let reason = tokio::select! {
                _ = terminate.recv() => "SIGTERM",
                _ = interrupt.recv() => "SIGINT",
                () = idle(store, connections, idle_time) => "idle",
                reason = displaced(store, lock, idle_time.is_some()) => reason,
            };
            tracing::info!("stopping: {reason}");
            let _ = store.withdraw_socket();
            bound.clear();
        };
        backend.serve(listeners, stop).await.map_err(Failure::new)
    })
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

//! Connecting to a store folder's backend, and starting one if there is none.
//!
//! Whoever wins the store's lock starts the backend and hands it the lock as its standard input,
//! so the lock is never free in between. On its standard output the backend answers with
//! [`READY`], or with the reason why it cannot start.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use faasfs_local_server::{Dial, Socket};

use super::{Store, keep_trying};
use crate::{exec, tree};

pub const READY: &str = "ready";

/// How long a backend may take to recover its store and listen.
const START_PATIENCE: Duration = Duration::from_secs(60);

pub struct OnDemand {
    path: PathBuf,
    /// Our registration as a user, which keeps the backend from leaving.
    registration: Mutex<Option<File>>,
}

impl OnDemand {
    pub fn new(path: PathBuf) -> OnDemand {
        OnDemand { path, registration: Mutex::new(None) }
    }

    fn try_connect(&self, store: &Store) -> io::Result<Option<UnixStream>> {
        let Some(registration) = store.try_use()? else { return Ok(None) };
        *self.registration.lock().unwrap_or_else(PoisonError::into_inner) = Some(registration);
        if let Some(stream) = store.try_connect()? {
            return Ok(Some(stream));
        }
        let Some(lock) = store.try_own()? else { return Ok(None) };
        start_backend(store, lock)?;
        store.connect().map(Some)
    }
}

impl Dial for OnDemand {
    fn dial(&self) -> io::Result<Socket> {
        let store = Store::open_or_create(&self.path)?;
        let stream = keep_trying(START_PATIENCE, || self.try_connect(&store))?;
        stream.map(Socket::Unix).ok_or_else(|| {
            io::Error::other(format!("{} holds it but does not listen", store.describe_owner()))
        })
    }

    fn describe(&self) -> String {
        format!("the store {}", self.path.display())
    }
}

fn start_backend(store: &Store, lock: File) -> io::Result<()> {
    let (mut answers, backend_end) = UnixStream::pair()?;
    // The command is a temporary: our copies of the lock and of the backend's end close with it.
    tree::spawn_outsider(
        exec::own_binary()
            .arg("on-demand-backend")
            .arg(store.path())
            .env_remove("LD_PRELOAD")
            .current_dir("/")
            .stdin(lock)
            .stdout(OwnedFd::from(backend_end))
            .stderr(store.open_log()?),
    )?;

    answers.set_read_timeout(Some(START_PATIENCE))?;
    let mut answer = String::new();
    let in_time = answers.read_to_string(&mut answer).is_ok();
    let log = store.log_path();
    let cause = match answer.as_str() {
        READY => return Ok(()),
        "" if in_time => format!("its backend died while starting; see {}", log.display()),
        "" => format!("its backend did not start in {START_PATIENCE:?}; see {}", log.display()),
        _ => answer,
    };
    Err(io::Error::other(cause))
}

//! The ways to reach a volume's backend.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use faasfs_backend::{Backend, Listener, ServeOptions};
use faasfs_local_server::{Dial, Socket, Trust};
use faasfs_proto::Address;
use tokio::sync::mpsc;

use crate::args::{Source, VolumeOptions};
use crate::store::OnDemand;

pub fn of(volume: &VolumeOptions) -> Arc<dyn Dial> {
    let dial: Box<dyn Dial> = match &volume.source {
        Source::Store(store) => Box::new(OnDemand::new(store.clone())),
        Source::Postgres(url) => {
            Box::new(InProcess { url: url.clone(), streams: Mutex::default() })
        }
        Source::Backends(addresses, trust) => Box::new(Listed {
            current: fastrand::usize(..addresses.len().max(1)).into(),
            addresses: addresses.clone(),
            trust: trust.clone(),
        }),
    };
    Arc::new(Access { dial, token: volume.token.clone(), failures: AtomicU64::new(0) })
}

/// What all ways to a backend have in common.
struct Access {
    dial: Box<dyn Dial>,
    token: Option<String>,
    failures: AtomicU64,
}

impl Dial for Access {
    fn dial(&self) -> io::Result<Socket> {
        self.dial.dial()
    }

    fn describe(&self) -> String {
        self.dial.describe()
    }

    fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }

    fn choices(&self) -> usize {
        self.dial.choices()
    }

    fn note_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
        self.dial.note_failure();
    }

    fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }
}

/// Those of `--backend`. Each process starts with one at random, and keeps to it until it fails.
struct Listed {
    addresses: Vec<Address>,
    trust: Option<Trust>,
    current: AtomicUsize,
}

impl Dial for Listed {
    fn dial(&self) -> io::Result<Socket> {
        if let [only] = &self.addresses[..] {
            return Socket::to(only, self.trust.as_ref());
        }
        let (first, mut causes) = (self.current.load(Relaxed), Vec::new());
        for index in (first..).take(self.choices()).map(|index| index % self.choices()) {
            match Socket::to(&self.addresses[index], self.trust.as_ref()) {
                Ok(socket) => {
                    self.current.store(index, Relaxed);
                    return Ok(socket);
                }
                Err(error) => causes.push(format!("{}: {error}", self.addresses[index])),
            }
        }
        Err(io::Error::other(causes.join("; ")))
    }

    fn describe(&self) -> String {
        self.addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(",")
    }

    fn choices(&self) -> usize {
        self.addresses.len()
    }

    fn note_failure(&self) {
        self.current.fetch_add(1, Relaxed);
    }
}

/// A backend of this process's own, on a shared store. It leaves collection to those that stay.
struct InProcess {
    url: String,
    streams: Mutex<Option<mpsc::UnboundedSender<UnixStream>>>,
}

impl InProcess {
    fn start(&self) -> io::Result<mpsc::UnboundedSender<UnixStream>> {
        let url = self.url.clone();
        let ((streams, incoming), (report, started)) =
            (mpsc::unbounded_channel(), std::sync::mpsc::channel());
        std::thread::Builder::new().name("backend".into()).spawn(move || {
            let open = || {
                let store = faasfs_postgres::open(&url, None).map_err(io::Error::other)?;
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                io::Result::Ok((Backend::on(store).map_err(io::Error::other)?, runtime))
            };
            match open() {
                Ok((backend, runtime)) => {
                    let _ = report.send(Ok(()));
                    let options = ServeOptions {
                        maintains: false,
                        ..vec![Listener::Private(incoming)].into()
                    };
                    let _ = runtime.block_on(backend.serve(options, std::future::pending()));
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        started.recv().map_err(io::Error::other)?.map(|()| streams)
    }
}

impl Dial for InProcess {
    fn dial(&self) -> io::Result<Socket> {
        let mut streams = self.streams.lock().unwrap_or_else(PoisonError::into_inner);
        let streams = match &mut *streams {
            Some(streams) => streams,
            none => none.insert(self.start()?),
        };
        let (ours, theirs) = UnixStream::pair()?;
        streams.send(theirs).map_err(|_| io::Error::other("its backend has stopped"))?;
        Ok(Socket::Unix(ours))
    }

    fn describe(&self) -> String {
        format!("the store {}", faasfs_postgres::redacted(&self.url))
    }
}

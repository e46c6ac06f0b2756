//! Requests and replies that are lost, late or repeated, and clocks that jump.

use std::convert::Infallible;
use std::future::poll_fn;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use http_body_util::{BodyExt, Full};
use nix::sys::signal::Signal::SIGTERM;
use tokio::net::UnixListener;
use tokio::runtime::Runtime;
use tokio::time::sleep;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response, request::Parts};
use tonic::transport::{Channel, Endpoint, Server};
use tower::Service;

use crate::ledger::Told;
use crate::rig::{Backend, DISK, Fault, Rig};
use crate::seeds;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    LostRequest,
    /// The client is told that it was lost, and may ask for the outcome before or after it arrives.
    LateRequest,
    RepeatedRequest,
    /// The client gets the reply to the second copy.
    RepeatedReply,
    LostReply,
    LateReply,
}

const MISHAPS: [Mishap; 6] = [
    Mishap::LostRequest,
    Mishap::LateRequest,
    Mishap::RepeatedRequest,
    Mishap::RepeatedReply,
    Mishap::LostReply,
    Mishap::LateReply,
];

/// A gRPC proxy that mishandles one call in three.
struct Link {
    backend: Channel,
    random: Mutex<Rng>,
    befell_commits: Mutex<Vec<Mishap>>,
}

impl Link {
    fn start(runtime: &Runtime, socket: &Path, backend: &str, seed: u64) -> Arc<Link> {
        let _context = runtime.enter();
        let link = Arc::new(Link {
            backend: Endpoint::from_shared(backend.to_owned()).unwrap().connect_lazy(),
            random: Mutex::new(Rng::with_seed(seed)),
            befell_commits: Mutex::default(),
        });
        let shared = link.clone();
        let service = tower::service_fn(move |request| {
            let carried = tokio::spawn(shared.clone().carry(request));
            let lost = || Status::unavailable("the link lost it").into_http();
            async move { Ok::<_, Infallible>(carried.await.unwrap().unwrap_or_else(lost)) }
        });
        let incoming = UnixListenerStream::new(UnixListener::bind(socket).unwrap());
        runtime.spawn(Server::builder().serve_with_incoming(service, incoming));
        link
    }

    async fn carry(self: Arc<Link>, request: Request<Body>) -> Option<Response<Body>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.ok()?.to_bytes();
        let (mishap, delay) = {
            let mut random = self.random.lock().unwrap();
            let delay = Duration::from_millis(random.u64(..64) >> random.u8(..7));
            (MISHAPS.get(random.usize(..3 * MISHAPS.len())).copied(), delay)
        };
        if head.uri.path().ends_with("/Commit") {
            self.befell_commits.lock().unwrap().extend(mishap);
        }
        let deliver = |delay| tokio::spawn(self.clone().deliver(delay, head.clone(), body.clone()));
        let now = async || deliver(Duration::ZERO).await.unwrap();
        match mishap {
            None => now().await,
            Some(Mishap::LostRequest) => None,
            Some(Mishap::LateRequest) => {
                deliver(delay);
                None
            }
            Some(Mishap::RepeatedRequest) => {
                deliver(delay);
                now().await
            }
            Some(Mishap::RepeatedReply) => now().await.and(now().await),
            Some(Mishap::LostReply) => now().await.and(None),
            Some(Mishap::LateReply) => {
                let reply = now().await;
                sleep(delay).await;
                reply
            }
        }
    }

    async fn deliver(
        self: Arc<Link>,
        delay: Duration,
        head: Parts,
        body: Bytes,
    ) -> Option<Response<Body>> {
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let mut backend = self.backend.clone();
        poll_fn(|context| backend.poll_ready(context)).await.ok()?;
        backend.call(Request::from_parts(head, Body::new(Full::new(body)))).await.ok()
    }
}

#[test]
fn lost_late_and_repeated_messages_harm_no_commit() {
    for seed in seeds(1) {
        let (rig, runtime) = (Rig::new(seed), Runtime::new().unwrap());
        let _backend = rig.backend();
        let socket = rig.sandbox.root.join("link");
        let link = Link::start(&runtime, &socket, &rig.url, seed);
        let writers =
            rig.writers_from(|| rig.writer_command(&format!("unix:{}", socket.display())));
        let each_befell_some = || {
            let befell = link.befell_commits.lock().unwrap();
            MISHAPS.iter().all(|mishap| befell.iter().filter(|&it| it == mishap).count() >= 8)
        };
        while !each_befell_some() {
            assert!(writers.run(100) > 50, "{}", writers.messages());
            rig.verify();
        }
        assert_eq!(rig.ledger().count(Told::Nothing), 0, "{}", writers.messages());
    }
}

#[test]
fn clocks_that_jump_harm_no_commit() {
    for seed in seeds(1) {
        let (mut rig, mut random) = (Rig::new(seed), Rng::with_seed(seed));
        rig.options = vec!["--retain", "1s"];
        let mut clock_seed = || random.u64(..).to_string();
        // The second lives long enough to collect.
        for lifetime in [0, 2500, 0].map(Duration::from_millis) {
            let mut command = rig.backend_command(Fault::None);
            command.env("CLOCK_SEED", clock_seed());
            let backend = Backend::start(command);
            let writers = rig.writers_from(|| {
                let mut command = rig.writer_command(&rig.url);
                command.env("LD_PRELOAD", &*DISK).env("CLOCK_SEED", clock_seed());
                command
            });
            assert!(writers.run(30) > 0);
            std::thread::sleep(lifetime);
            assert!(writers.run(30) > 0);
            // Conflicts are not reported here, and nothing else may go wrong.
            assert_eq!(writers.messages(), "");
            drop(writers);
            rig.verify();
            assert_eq!(backend.end(SIGTERM).0, Some(0));
        }
    }
}

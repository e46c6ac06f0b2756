//! The Runtime API as the runtime sees it. Known routes become [`Call`]s, and the rest are passed
//! on. Each runtime has a proxy of its own, so that what is left of one cannot speak for the next.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::message::{Flaw, MAX_HEAD_BYTES, Message, RESPONSE_MODE, Reply, STREAMING};
use crate::platform::Platform;
use crate::route::Route;
use crate::settings::MAX_BUFFERED_RESPONSE_BYTES;

/// For when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

pub struct Call {
    pub route: Route,
    pub message: Result<Message, Flaw>,
    pub caller: Caller,
}

pub struct Caller(oneshot::Sender<Reply>);

impl Caller {
    pub fn reply(self, reply: Reply) {
        // One that has hung up will ask again, or exit.
        let _ = self.0.send(reply);
    }

    pub fn has_hung_up(&self) -> bool {
        self.0.is_closed()
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    pub calls: mpsc::UnboundedReceiver<Call>,
    /// Dropping it closes the port and every connection.
    _listener: JoinSet<()>,
}

#[derive(Clone)]
struct Desk {
    platform: Arc<Platform>,
    calls: mpsc::UnboundedSender<Call>,
    max_streamed_bytes: usize,
}

impl Proxy {
    pub async fn open(platform: Arc<Platform>, max_streamed_bytes: usize) -> io::Result<Proxy> {
        // The kernel's choice of port is none that an extension would ask for.
        let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = socket.local_addr()?;
        let (sender, calls) = mpsc::unbounded_channel();
        let mut listener = JoinSet::new();
        listener.spawn(Desk { platform, calls: sender, max_streamed_bytes }.listen(socket));
        Ok(Proxy { address, calls, _listener: listener })
    }
}

impl Desk {
    async fn listen(self, socket: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            match socket.accept().await {
                Ok((stream, _)) => drop(connections.spawn(self.clone().converse(stream))),
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
            while connections.try_join_next().is_some() {}
        }
    }

    async fn converse(self, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let service = service_fn(|request| async {
            Ok::<_, Infallible>(self.answer(request).await.into_wire())
        });
        // Shell runtimes look for headers in the case that Lambda uses.
        let mut builder = Builder::new();
        builder.title_case_headers(true).max_buf_size(MAX_HEAD_BYTES);
        let _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn answer(&self, request: Request<Incoming>) -> Reply {
        let (head, body) = request.into_parts();
        let route = Route::parse(&head.method, head.uri.path());
        let limit = match route {
            Some(_) if head.headers.get(RESPONSE_MODE) == Some(&STREAMING) => {
                self.max_streamed_bytes
            }
            Some(_) => MAX_BUFFERED_RESPONSE_BYTES,
            None => usize::MAX,
        };
        let message = Message::read(head.headers, body, limit).await;
        let failure = |text: &str| Reply::refusal(StatusCode::BAD_GATEWAY, "ProxyError", text);
        match (route, message) {
            (Some(route), message) => {
                let (caller, reply) = oneshot::channel();
                let _ = self.calls.send(Call { route, message, caller: Caller(caller) });
                reply.await.unwrap_or_else(|_| failure("faasfs is ending this runtime"))
            }
            (None, Ok(message)) => {
                let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
                let reply = self.platform.pass_on(&head.method, path, message).await;
                reply.unwrap_or_else(|fault| failure(&fault.to_string()))
            }
            (None, Err(flaw)) => failure(&flaw.to_string()),
        }
    }
}

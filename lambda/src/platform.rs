//! The client of Lambda's own Runtime API.

use std::sync::{Mutex, PoisonError};

use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::fault::Fault;
use crate::message::{Body, MAX_HEAD_BYTES, Message, Reply};
use crate::route::Route;

pub const API_VARIABLE: &str = "AWS_LAMBDA_RUNTIME_API";

type AnyError = Box<dyn std::error::Error + Send + Sync>;

pub struct Platform {
    authority: String,
    /// Some emulators serve the API under a path.
    prefix: String,
    idle: Mutex<Option<SendRequest<Body>>>,
}

impl Platform {
    /// `address` is the value of [`API_VARIABLE`]. Nothing is connected yet.
    pub fn new(address: &str) -> Platform {
        let address = address.trim().trim_start_matches("http://").trim_end_matches('/');
        let (authority, prefix) = address.split_at(address.find('/').unwrap_or(address.len()));
        Platform { authority: authority.into(), prefix: prefix.into(), idle: Mutex::new(None) }
    }

    /// These routes are safe to repeat: Lambda gives the same event, or refuses a second answer.
    pub(crate) async fn call(&self, route: &Route, message: Message) -> Result<Reply, Fault> {
        let (method, path) = (route.method(), route.path());
        // The kept connection may have died while the sandbox was frozen.
        if let Some(mut kept) = self.swap_idle(None)
            && let Ok(reply) = self.exchange(&mut kept, &method, &path, message.clone()).await
        {
            self.swap_idle(Some(kept));
            return Ok(reply);
        }
        let (reply, connection) = match self.call_afresh(&method, &path, message.clone()).await {
            Ok(done) => done,
            Err(_) => self.call_afresh(&method, &path, message).await?,
        };
        self.swap_idle(Some(connection));
        Ok(reply)
    }

    /// For an unknown route, which is sent exactly once.
    pub(crate) async fn pass_on(
        &self,
        method: &Method,
        path: &str,
        message: Message,
    ) -> Result<Reply, Fault> {
        Ok(self.call_afresh(method, path, message).await?.0)
    }

    fn swap_idle(&self, with: Option<SendRequest<Body>>) -> Option<SendRequest<Body>> {
        std::mem::replace(&mut self.idle.lock().unwrap_or_else(PoisonError::into_inner), with)
    }

    async fn call_afresh(
        &self,
        method: &Method,
        path: &str,
        message: Message,
    ) -> Result<(Reply, SendRequest<Body>), Fault> {
        let call = async {
            let mut connection = self.connect().await?;
            Ok((self.exchange(&mut connection, method, path, message).await?, connection))
        };
        call.await.map_err(|cause: AnyError| {
            let address = &self.authority;
            Fault::failed(format_args!("cannot reach the Runtime API at {address}: {cause}"))
        })
    }

    async fn connect(&self) -> Result<SendRequest<Body>, AnyError> {
        let stream = TcpStream::connect(&self.authority).await?;
        stream.set_nodelay(true)?;
        let mut builder = Builder::new();
        builder.title_case_headers(true).max_buf_size(MAX_HEAD_BYTES);
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }

    async fn exchange(
        &self,
        connection: &mut SendRequest<Body>,
        method: &Method,
        path: &str,
        message: Message,
    ) -> Result<Reply, AnyError> {
        let (mut headers, body) = message.into_wire();
        headers.insert(HOST, HeaderValue::from_str(&self.authority)?);
        let target = format!("{}{path}", self.prefix);
        let mut request = Request::builder().method(method).uri(target).body(body)?;
        *request.headers_mut() = headers;
        connection.ready().await?;
        let (head, body) = connection.send_request(request).await?.into_parts();
        let message = Message::read(head.headers, body, usize::MAX).await?;
        Ok(Reply { status: head.status, message })
    }
}

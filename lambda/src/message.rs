//! An HTTP request or response, read whole so that it can be held, checked and sent again.

use std::convert::Infallible;
use std::future::ready;

use bytes::{Bytes, BytesMut};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::{Response, StatusCode};

pub const CLIENT_CONTEXT: HeaderName = HeaderName::from_static("lambda-runtime-client-context");
pub const DEADLINE: HeaderName = HeaderName::from_static("lambda-runtime-deadline-ms");
pub const ERROR_BODY: HeaderName = HeaderName::from_static("lambda-runtime-function-error-body");
pub const ERROR_TYPE: HeaderName = HeaderName::from_static("lambda-runtime-function-error-type");
pub const FUNCTION_ARN: HeaderName = HeaderName::from_static("lambda-runtime-invoked-function-arn");
pub const IDENTITY: HeaderName = HeaderName::from_static("lambda-runtime-cognito-identity");
pub const INVOCATION_ID: HeaderName = HeaderName::from_static("lambda-runtime-invocation-id");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("lambda-runtime-aws-request-id");
pub const RESPONSE_MODE: HeaderName =
    HeaderName::from_static("lambda-runtime-function-response-mode");
pub const TENANT_ID: HeaderName = HeaderName::from_static("lambda-runtime-aws-tenant-id");

pub const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub const STREAMING: HeaderValue = HeaderValue::from_static("streaming");

/// Python's client sends an error's trace in a header of up to 1 MiB.
pub const MAX_HEAD_BYTES: usize = 2 << 20;

/// These describe one connection, and not the message.
const HOP_HEADERS: [HeaderName; 8] = [
    header::CONNECTION,
    header::CONTENT_LENGTH,
    header::EXPECT,
    header::HOST,
    header::TE,
    header::TRAILER,
    header::TRANSFER_ENCODING,
    HeaderName::from_static("keep-alive"),
];

pub type Body = BoxBody<Bytes, Infallible>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

/// Why a body was not kept.
#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("the body is over {0} bytes")]
    TooLarge(usize),
    #[error("the body was cut short: {0}")]
    Cut(#[from] hyper::Error),
}

pub struct Reply {
    pub status: StatusCode,
    pub message: Message,
}

impl Message {
    pub async fn read(
        mut headers: HeaderMap,
        mut incoming: Incoming,
        limit: usize,
    ) -> Result<Message, Flaw> {
        for name in HOP_HEADERS {
            headers.remove(name);
        }
        let (mut body, mut trailers) = (Some(BytesMut::new()), HeaderMap::new());
        // An oversized body is still read to its end, or its sender would never see the reply.
        while let Some(frame) = incoming.frame().await {
            match frame?.into_data() {
                Ok(data) => {
                    body = body.filter(|body| body.len() + data.len() <= limit);
                    body.iter_mut().for_each(|body| body.extend_from_slice(&data));
                }
                Err(frame) => trailers.extend(frame.into_trailers().unwrap_or_default()),
            }
        }
        Ok(Message { headers, body: body.ok_or(Flaw::TooLarge(limit))?.freeze(), trailers })
    }

    pub fn is_streamed(&self) -> bool {
        self.headers.get(RESPONSE_MODE) == Some(&STREAMING)
    }

    /// A streamed response reports its handler's failure after the body.
    pub fn ends_in_error(&self) -> bool {
        [ERROR_TYPE, ERROR_BODY].iter().any(|name| self.trailers.contains_key(name))
    }

    pub fn into_wire(self) -> (HeaderMap, Body) {
        let is_chunked = self.is_streamed() || !self.trailers.is_empty();
        let Message { mut headers, body, trailers } = self;
        if !is_chunked {
            return (headers, Full::new(body).boxed());
        }
        headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        for name in trailers.keys() {
            headers.append(header::TRAILER, name.clone().into());
        }
        let trailers = (!trailers.is_empty()).then_some(Ok(trailers));
        (headers, Full::new(body).with_trailers(ready(trailers)).boxed())
    }
}

impl Reply {
    pub fn accepted() -> Reply {
        let mut message = Message { body: r#"{"status":"OK"}"#.into(), ..Message::default() };
        message.headers.insert(header::CONTENT_TYPE, JSON);
        Reply { status: StatusCode::ACCEPTED, message }
    }

    pub fn ok(message: Message) -> Reply {
        Reply { status: StatusCode::OK, message }
    }

    pub fn refusal(status: StatusCode, kind: &str, text: &str) -> Reply {
        Reply { status, message: crate::fault::document(kind, text) }
    }

    pub fn into_wire(self) -> Response<Body> {
        let (headers, body) = self.message.into_wire();
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (self.status, headers);
        response
    }
}

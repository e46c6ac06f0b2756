//! A response as it is stored under its request's key: a version line, a line for each of the
//! headers that reach the caller, and the body.

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};

use crate::fault::Fault;
use crate::message::{Message, RESPONSE_MODE};

const VERSION: &[u8] = b"faasfs-lambda 1";
const HEADERS: [HeaderName; 2] = [CONTENT_TYPE, RESPONSE_MODE];

pub fn encode(response: &Message) -> Vec<u8> {
    let [first, second] =
        HEADERS.map(|name| response.headers.get(name).map_or(&[][..], HeaderValue::as_bytes));
    [VERSION, first, second, &response.body].join(&b'\n')
}

pub fn decode(record: Vec<u8>) -> Result<Message, Fault> {
    parse(&record.into()).ok_or_else(|| {
        Fault::failed(
            "this request has committed, but its stored response is in a form that this \
             version of the layer cannot read",
        )
    })
}

fn parse(record: &Bytes) -> Option<Message> {
    let mut lines = record.splitn(HEADERS.len() + 2, |&byte| byte == b'\n');
    lines.next().filter(|&version| version == VERSION)?;
    let mut message = Message::default();
    for (name, value) in HEADERS.into_iter().zip(&mut lines) {
        if !value.is_empty() {
            message.headers.insert(name, HeaderValue::from_bytes(value).ok()?);
        }
    }
    message.body = record.slice_ref(lines.next()?);
    Some(message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::{JSON, STREAMING};

    #[test]
    fn a_response_comes_back_as_it_was() {
        let mut response = Message::default();
        assert_eq!(decode(encode(&response)).unwrap(), response);
        response.body = Bytes::from_static(b"\n\0\xff\n\n");
        response.headers.insert(RESPONSE_MODE, STREAMING);
        assert_eq!(decode(encode(&response)).unwrap(), response);
        response.headers.insert(CONTENT_TYPE, JSON);
        assert_eq!(decode(encode(&response)).unwrap(), response);
    }

    #[test]
    fn other_forms_are_refused() {
        for record in ["", "faasfs-lambda 2\n\n\nbody", "faasfs-lambda 1\n\n"] {
            assert!(decode(record.into()).is_err(), "{record:?}");
        }
    }
}

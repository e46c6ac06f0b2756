//! The errors that faasfs reports to Lambda in the runtime's name.

use std::fmt::Display;

use faasfs_local_server::Error;
use hyper::header::{CONTENT_TYPE, HeaderValue};

use crate::message::{ERROR_TYPE, JSON, Message};

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    kind: &'static str,
    message: String,
}

impl Fault {
    /// Lambda only passes on types that start with `Runtime.` or `Function.`.
    fn new(kind: &'static str, message: impl Display) -> Fault {
        Fault { kind, message: message.to_string() }
    }

    pub fn failed(message: impl Display) -> Fault {
        Fault::new("Runtime.FaasfsFailed", message)
    }

    pub(crate) fn conflict(cause: &str, limit: impl Display) -> Fault {
        Fault::new("Runtime.FaasfsConflict", format_args!("conflict: {cause}, and {limit}"))
    }

    pub(crate) fn late() -> Fault {
        Fault::new("Runtime.FaasfsTimedOut", "the deadline passed; nothing was committed")
    }

    pub(crate) fn bad_workflow(cause: impl Display) -> Fault {
        Fault::new("Runtime.FaasfsBadWorkflow", cause)
    }

    pub(crate) fn too_large(limit: usize) -> Fault {
        let message = format_args!("the response is over {limit} bytes; nothing was committed");
        Fault::new("Function.ResponseSizeTooLarge", message)
    }

    pub(crate) fn bad_response(cause: impl Display) -> Fault {
        Fault::new("Runtime.FaasfsBadResponse", format_args!("{cause}; nothing was committed"))
    }

    pub(crate) fn to_message(&self) -> Message {
        let mut message = document(self.kind, &format!("faasfs: {self}"));
        message.headers.insert(ERROR_TYPE, HeaderValue::from_static(self.kind));
        message
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        match error {
            Error::OutcomeUnknown { .. } => Fault::new("Runtime.FaasfsOutcomeUnknown", error),
            _ => Fault::failed(error),
        }
    }
}

/// An error in the form that the Runtime API both takes and gives.
pub fn document(kind: &str, text: &str) -> Message {
    let body = serde_json::json!({ "errorType": kind, "errorMessage": text }).to_string();
    let mut message = Message { body: body.into(), ..Message::default() };
    message.headers.insert(CONTENT_TYPE, JSON);
    message
}

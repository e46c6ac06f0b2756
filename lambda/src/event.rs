//! One delivery of a request, and the terms of the transaction that serves it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use faasfs_local_server::{Key, Terms, WorkflowId};
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use crate::fault::Fault;
use crate::message::{
    CLIENT_CONTEXT, DEADLINE, FUNCTION_ARN, IDENTITY, INVOCATION_ID, JSON, Message, REQUEST_ID,
    TENANT_ID,
};
use crate::route::{self, Route};
use crate::settings::Settings;
use crate::workflow;

/// Lambda's longest time-out.
const DEFAULT_TIME_ALLOWED: Duration = Duration::from_secs(900);
/// Some emulators send a constant that is no date. Anything before 2001 is taken for one.
const EARLIEST_DEADLINE_MS: u64 = 1_000_000_000_000;
/// Those of `arn:PARTITION:lambda:REGION:ACCOUNT:function:NAME`, without a version or alias.
const UNQUALIFIED_ARN_FIELDS: usize = 7;
/// Changing what goes into a key would run committed requests again.
const KEY_VERSION: &[u8] = b"faasfs-lambda 1";

pub struct Event {
    pub message: Message,
    deadline: SystemTime,
    key: Vec<u8>,
    workflow: Result<Option<String>, String>,
}

impl Event {
    pub fn new(mut message: Message, function_name: &str) -> Result<Event, Fault> {
        if header(&message, REQUEST_ID).is_empty() {
            return Err(Fault::failed("the Runtime API sent an event without a request id"));
        }
        // Python's client crashes without it.
        message.headers.entry(CONTENT_TYPE).or_insert(JSON);
        let deadline = str::from_utf8(header(&message, DEADLINE))
            .ok()
            .and_then(|text| text.parse().ok())
            .filter(|&ms| ms >= EARLIEST_DEADLINE_MS)
            .and_then(|ms| UNIX_EPOCH.checked_add(Duration::from_millis(ms)))
            .unwrap_or_else(|| SystemTime::now() + DEFAULT_TIME_ALLOWED);
        let workflow = workflow::named_by(&message.body, header(&message, CLIENT_CONTEXT));
        Ok(Event { key: key(&message, function_name), deadline, workflow, message })
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.duration_since(SystemTime::now()).unwrap_or_default()
    }

    pub fn joins_workflow(&self) -> bool {
        matches!(self.workflow, Ok(Some(_)))
    }

    pub fn terms(&self, settings: &Settings) -> Result<Terms, Fault> {
        let named = self.workflow.as_ref().map_err(Fault::bad_workflow)?;
        let workflow = named.as_deref().map(str::parse::<WorkflowId>).transpose();
        let function = settings.function_name.as_bytes();
        Ok(Terms {
            label: Some([b"lambda", function, self.id()].join(&b' ')),
            key: Some(Key { name: self.key.clone(), even_if_read_only: settings.store_read_only }),
            workflow: workflow.map_err(Fault::bad_workflow)?,
        })
    }

    pub fn response_route(&self) -> Route {
        Route::Response(route::spell(self.id()))
    }

    pub fn error_route(&self) -> Route {
        Route::Error(route::spell(self.id()))
    }

    /// Whether Lambda would take `answer`, sent under the id `spelled`, as this event's.
    pub fn is_answered_by(&self, spelled: &str, answer: Option<&Message>) -> bool {
        let echoed = answer.map_or(&[][..], |answer| header(answer, INVOCATION_ID));
        route::is_spelling_of(spelled, self.id())
            && (echoed.is_empty() || echoed == header(&self.message, INVOCATION_ID))
    }

    /// Marks an answer that no runtime made for this delivery.
    pub fn sign(&self, mut answer: Message) -> Message {
        if let Some(id) = self.message.headers.get(INVOCATION_ID) {
            answer.headers.insert(INVOCATION_ID, id.clone());
        }
        answer
    }

    fn id(&self) -> &[u8] {
        header(&self.message, REQUEST_ID)
    }
}

fn header(message: &Message, name: HeaderName) -> &[u8] {
    message.headers.get(name).map_or(&[], HeaderValue::as_bytes)
}

/// Callers can choose request ids, so the key covers everything that tells requests apart.
fn key(message: &Message, function_name: &str) -> Vec<u8> {
    let arn = header(message, FUNCTION_ARN).split(|&byte| byte == b':');
    let function = arn.take(UNQUALIFIED_ARN_FIELDS).collect::<Vec<_>>().join(&b':');
    let headers =
        [REQUEST_ID, TENANT_ID, IDENTITY, CLIENT_CONTEXT].map(|name| header(message, name));
    let mut digest = Context::new(&SHA256);
    for part in
        [KEY_VERSION, function_name.as_bytes(), &function, &message.body].iter().chain(&headers)
    {
        digest.update(&(part.len() as u64).to_le_bytes());
        digest.update(part);
    }
    digest.finish().as_ref().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ARN: &str = "arn:aws:lambda:eu-west-1:1:function:f";

    fn event(body: &'static str, changes: &[(HeaderName, &str)]) -> Event {
        let mut message = Message { body: body.into(), ..Message::default() };
        for (name, value) in [(REQUEST_ID, "id"), (FUNCTION_ARN, ARN)].iter().chain(changes) {
            message.headers.insert(name, value.parse().unwrap());
        }
        Event::new(message, "f").unwrap()
    }

    #[test]
    fn a_key_is_shared_by_the_deliveries_of_one_request_and_no_others() {
        let first = event("{}", &[]);
        let alias = format!("{ARN}:live");
        let again = event("{}", &[(INVOCATION_ID, "2"), (DEADLINE, "7"), (FUNCTION_ARN, &alias)]);
        assert_eq!(first.key, again.key);
        assert_ne!(first.key, event("{ }", &[]).key);
        assert_ne!(first.key, key(&first.message, "g"));
        for name in [REQUEST_ID, FUNCTION_ARN, TENANT_ID, IDENTITY, CLIENT_CONTEXT] {
            assert_ne!(first.key, event("{}", &[(name, "other")]).key);
        }
    }

    #[test]
    fn a_deadline_that_is_no_date_gives_the_longest_time() {
        for deadline in ["600000", "soon", ""] {
            assert!(event("", &[(DEADLINE, deadline)]).time_left() > DEFAULT_TIME_ALLOWED / 2);
        }
        assert!(event("", &[(DEADLINE, "1600000000000")]).time_left().is_zero());
    }
}

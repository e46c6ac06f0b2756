//! One try at an event: begin, hand it over, and end by what the runtime answers.

use std::time::Instant;

use faasfs_local_server::{Begun, Finish};
use hyper::StatusCode;

use super::{End, Life, Verdict};
use crate::event::Event;
use crate::fault::Fault;
use crate::message::{Flaw, Message, RESPONSE_MODE, Reply};
use crate::proxy::{Call, Caller};
use crate::record;
use crate::route::Route;
use crate::runtime::{self, Heard};
use crate::settings::Retry;

/// What the runtime made of an event.
enum Answer {
    Response(Route, Message),
    Error(Route, Message),
    /// Lambda would not take it, and would reply with this status.
    Unfit(StatusCode, Fault),
}

impl Life<'_, '_> {
    pub(super) fn try_once(&mut self, event: &Event) -> Result<(), End> {
        if !self.is_joined {
            self.back_off()?;
            if !self.begin_invocation(event)? {
                return Ok(());
            }
            if self.attempt.has_stale_descriptors()? {
                self.note("restarting the runtime: one of its descriptors has gone stale");
                return Err(End::Restart);
            }
        }
        self.runtime.answer_poll(Reply::ok(event.message.clone()));
        loop {
            match self.hear()? {
                Heard::Poll if self.launcher.settings.has_workers => {}
                // Lambda would give the same event again, and two workers might then handle it.
                Heard::Poll => {
                    let cause = "the runtime asked for an event before it had answered the last";
                    return Err(End::Abandon(Fault::failed(cause)));
                }
                Heard::Call(call) if answers(&call, event) => return self.conclude(*call, event),
                Heard::Call(call) => runtime::refuse(*call),
                Heard::Exit(status) => return Err(End::Exit(status)),
            }
        }
    }

    /// Returns whether a transaction is open. If not, the event has been answered.
    pub(super) fn begin_invocation(&mut self, event: &Event) -> Result<bool, End> {
        let begin = || {
            if event.time_left().is_zero() {
                return Err(Fault::late());
            }
            match self.attempt.begin(event.terms(self.launcher.settings)?)? {
                Begun::Open => Ok(None),
                Begun::Recorded(output) => record::decode(output).map(Some),
            }
        };
        match begin() {
            Ok(None) => self.began = Some(Instant::now()),
            Ok(Some(response)) => {
                self.note("this request has committed before; sending its stored response");
                self.forward_committed(&event.response_route(), event.sign(response))?;
            }
            Err(fault) => {
                self.launcher.reject(&fault)?;
                if self.attempt.has_failed() {
                    return Err(End::Restart);
                }
            }
        }
        Ok(self.began.is_some())
    }

    fn conclude(&mut self, call: Call, event: &Event) -> Result<(), End> {
        let Call { route, message, caller } = call;
        let answer = classify(route, message)?;
        let finish = match &answer {
            Answer::Response(_, response) => Finish::Commit(record::encode(response)),
            _ => Finish::Fail,
        };
        // Otherwise threads that are still at work could commit their calls until the restart.
        if matches!(finish, Finish::Fail) && self.restarts_after_abort() {
            self.launcher.host.kill();
        }
        let reply = match (self.end(finish)?, answer) {
            (Verdict::Done, Answer::Response(route, response)) => {
                let reply = self.forward_committed(&route, response)?;
                // A start-up that is only staged must not serve anyone outside its workflow.
                if std::mem::take(&mut self.is_joined) && event.joins_workflow() {
                    return Err(End::Restart);
                }
                caller.reply(reply);
                return Ok(());
            }
            (Verdict::Done, Answer::Error(route, error)) => self.launcher.answer(&route, error)?,
            (Verdict::Done, Answer::Unfit(status, fault)) => {
                self.launcher.reject(&fault)?;
                Reply { status, message: fault.to_message() }
            }
            (Verdict::Lost(loss), _) => {
                self.note(&format!("conflict: {}", loss.cause));
                if let Err(fault) = self.launcher.plan_retry(&loss) {
                    self.launcher.reject(&fault)?;
                }
                Reply::accepted()
            }
            (Verdict::Duplicate, _) => Reply::accepted(),
            (Verdict::Failed(fault), _) => {
                self.launcher.reject(&fault)?;
                Reply::accepted()
            }
        };
        self.reply_after_abort(caller, reply)
    }

    fn forward_committed(&mut self, route: &Route, response: Message) -> Result<Reply, End> {
        let reply = self.launcher.answer(route, response)?;
        if !reply.status.is_success() {
            let status = reply.status;
            let text =
                format!("the invocation committed, but Lambda refused its response: {status}");
            self.launcher.host.say(&text);
        }
        Ok(reply)
    }

    fn reply_after_abort(&mut self, caller: Caller, reply: Reply) -> Result<(), End> {
        let outcome = self.after_abort();
        match outcome {
            Ok(()) => caller.reply(reply),
            // It must not wake up to find its call refused.
            Err(_) => self.launcher.host.kill(),
        }
        outcome
    }

    fn restarts_after_abort(&self) -> bool {
        self.is_joined || self.launcher.settings.retry == Retry::Restart
    }

    /// Ends the life if the runtime's memory can no longer be trusted.
    fn after_abort(&mut self) -> Result<(), End> {
        if self.restarts_after_abort() {
            self.note("restarting the runtime after an abort");
            return Err(End::Restart);
        }
        if self.attempt.has_failed() || self.attempt.has_stale_descriptors()? {
            self.note("restarting the runtime: one of its descriptors has gone stale");
            return Err(End::Restart);
        }
        Ok(())
    }
}

fn answers(call: &Call, event: &Event) -> bool {
    match &call.route {
        Route::Response(id) | Route::Error(id) => {
            event.is_answered_by(id, call.message.as_ref().ok())
        }
        _ => false,
    }
}

fn classify(route: Route, message: Result<Message, Flaw>) -> Result<Answer, End> {
    Ok(match message {
        // The handler may still be running.
        Err(flaw @ Flaw::Cut(_)) => return Err(End::Abandon(Fault::bad_response(flaw))),
        Err(Flaw::TooLarge(limit)) => {
            Answer::Unfit(StatusCode::PAYLOAD_TOO_LARGE, Fault::too_large(limit))
        }
        Ok(error) if matches!(route, Route::Error(_)) || error.ends_in_error() => {
            Answer::Error(route, error)
        }
        Ok(response) => match response.headers.get(RESPONSE_MODE) {
            Some(mode) if !mode.is_empty() && !response.is_streamed() => {
                let fault =
                    Fault::bad_response(format_args!("the response mode {mode:?} is unknown"));
                Answer::Unfit(StatusCode::BAD_REQUEST, fault)
            }
            _ => Answer::Response(route, response),
        },
    })
}

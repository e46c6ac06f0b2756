//! Waiting for one runtime: for what it asks of the proxy, and for its exit.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::Arc;

use hyper::StatusCode;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Runtime as Executor;

use crate::message::Reply;
use crate::platform::Platform;
use crate::proxy::{Call, Caller, Proxy};
use crate::route::Route;
use crate::settings::{Host, Settings};

pub enum Heard<T> {
    /// The runtime has asked for an event.
    Poll,
    Call(Box<Call>),
    Exit(i32),
    /// What else was being waited for.
    Other(T),
}

pub struct Runtime<'a> {
    executor: &'a Executor,
    proxy: Proxy,
    doorbell: AsyncFd<OwnedFd>,
    /// Requests for an event that have had no answer, oldest first.
    polls: VecDeque<Caller>,
}

impl<'a> Runtime<'a> {
    pub fn expect(
        executor: &'a Executor,
        platform: Arc<Platform>,
        settings: &Settings,
        host: &dyn Host,
    ) -> io::Result<Runtime<'a>> {
        executor.block_on(async {
            #[allow(
                deprecated,
                reason = "it is only unsound for a descriptor that it does not own"
            )]
            let doorbell =
                AsyncFd::with_interest(host.doorbell().try_clone_to_owned()?, Interest::READABLE)?;
            Ok(Runtime {
                executor,
                proxy: Proxy::open(platform, settings.max_streamed_bytes).await?,
                doorbell,
                polls: VecDeque::new(),
            })
        })
    }

    pub fn api(&self) -> SocketAddr {
        self.proxy.address
    }

    /// Replies to earlier calls are only sent while this or another wait is under way.
    pub fn hear<T>(&mut self, host: &mut dyn Host, other: impl Future<Output = T>) -> Heard<T> {
        self.executor.block_on(async {
            let mut other = pin!(other);
            loop {
                tokio::select! {
                    biased;
                    Some(call) = self.proxy.calls.recv() => {
                        if call.route != Route::Next {
                            return Heard::Call(Box::new(call));
                        }
                        self.polls.retain(|poll| !poll.has_hung_up());
                        self.polls.push_back(call.caller);
                        return Heard::Poll;
                    }
                    Ok(mut ring) = self.doorbell.readable() => {
                        ring.clear_ready();
                        if let Some(status) = host.exit_status() {
                            return Heard::Exit(status);
                        }
                    }
                    result = &mut other => return Heard::Other(result),
                }
            }
        })
    }

    pub fn is_polling(&self) -> bool {
        self.polls.iter().any(|poll| !poll.has_hung_up())
    }

    pub fn answer_poll(&mut self, reply: Reply) {
        self.polls.retain(|poll| !poll.has_hung_up());
        if let Some(poll) = self.polls.pop_front() {
            poll.reply(reply);
        }
    }
}

/// Answers a call that is out of turn as Lambda would.
pub fn refuse(call: Call) {
    call.caller.reply(match call.route {
        Route::Response(_) | Route::Error(_) => {
            Reply::refusal(StatusCode::BAD_REQUEST, "InvalidRequestID", "Invalid request ID")
        }
        _ => Reply::refusal(StatusCode::FORBIDDEN, "InvalidStateTransition", "Not in that state"),
    });
}

//! One runtime, from its start to its end.
//!
//! Calls outside a transaction commit by themselves. So a transaction is only ended while the
//! runtime waits for a reply. In every other case the life ends, which aborts the transaction and
//! cuts the runtime's processes off in one step.

mod invocation;
mod start_up;

use std::convert::Infallible;
use std::future::pending;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use faasfs_local_server::{Attempt, Error, Finish, Outcome};
use hyper::StatusCode;

use crate::event::Event;
use crate::fault::Fault;
use crate::launcher::{Launcher, Loss, Phase};
use crate::message::{Message, Reply};
use crate::route::Route;
use crate::runtime::{self, Heard, Runtime};

pub enum End {
    /// The waiting event, if any, goes to a new runtime.
    Restart,
    /// The waiting event fails, and a new runtime starts.
    Abandon(Fault),
    /// Lambda reports the status to the caller, if there is one.
    Exit(i32),
    /// With the runtime's own report.
    StartFailed(Box<Message>),
    Fatal(Fault),
}

impl From<Fault> for End {
    fn from(fault: Fault) -> End {
        End::Fatal(fault)
    }
}

impl From<Error> for End {
    fn from(error: Error) -> End {
        End::Fatal(error.into())
    }
}

enum Verdict {
    /// It ended as it was asked to.
    Done,
    Lost(Loss),
    /// Another delivery has committed, and the next begin gets its response.
    Duplicate,
    Failed(Fault),
}

pub struct Life<'a, 'b> {
    launcher: &'a mut Launcher<'b>,
    attempt: &'a Attempt<'a>,
    runtime: Runtime<'b>,
    /// When the open transaction began.
    began: Option<Instant>,
    /// Whether the open transaction is the start-up's and the waiting event's at once.
    is_joined: bool,
}

impl<'b> Life<'_, 'b> {
    pub fn live(launcher: &mut Launcher<'b>, attempt: Attempt<'_>) -> End {
        let Launcher { executor, platform, settings, host, .. } = &*launcher;
        let runtime = match Runtime::expect(executor, platform.clone(), settings, &**host) {
            Ok(runtime) => runtime,
            Err(cause) => return Fault::failed(format!("cannot start the proxy: {cause}")).into(),
        };
        let mut life = Life { launcher, attempt: &attempt, runtime, began: None, is_joined: false };
        let Err(end) = life.run();
        life.launcher.host.kill();
        if life.began.is_none() && matches!(end, End::Exit(_)) {
            // Stores through mappings since the last invocation are still to be committed.
            drop(life);
            return attempt.commit().result.map_or_else(End::from, |_| end);
        }
        end
    }

    fn run(&mut self) -> Result<Infallible, End> {
        self.start_up()?;
        loop {
            self.await_poll()?;
            match self.launcher.event.clone() {
                Some(event) => self.try_once(&event)?,
                None => self.fetch_event()?,
            }
        }
    }

    /// Waits for the runtime, but not beyond the waiting event's deadline.
    fn hear(&mut self) -> Result<Heard<Infallible>, End> {
        let time_left = self.launcher.event.as_ref().map(|event| event.time_left());
        let deadline = async {
            match time_left {
                Some(time_left) => tokio::time::sleep(time_left).await,
                None => pending().await,
            }
        };
        match self.runtime.hear(self.launcher.host, deadline) {
            Heard::Poll => Ok(Heard::Poll),
            Heard::Call(call) => Ok(Heard::Call(call)),
            Heard::Exit(status) => Ok(Heard::Exit(status)),
            Heard::Other(()) => Err(End::Abandon(Fault::late())),
        }
    }

    fn await_poll(&mut self) -> Result<(), End> {
        while !self.runtime.is_polling() {
            match self.hear()? {
                Heard::Poll => {}
                Heard::Call(call) => runtime::refuse(*call),
                Heard::Exit(status) => return Err(self.exit_between_events(status)),
            }
        }
        Ok(())
    }

    /// Does `work` while the runtime has nothing to do.
    fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> Result<T, End> {
        let mut work = pin!(work);
        loop {
            match self.runtime.hear(self.launcher.host, &mut work) {
                Heard::Poll => {}
                Heard::Call(call) => runtime::refuse(*call),
                Heard::Exit(status) => return Err(self.exit_between_events(status)),
                Heard::Other(result) => return Ok(result),
            }
        }
    }

    /// The runtime may think that it has answered an event which is to be tried again.
    fn exit_between_events(&self, status: i32) -> End {
        if self.launcher.event.is_some() { End::Restart } else { End::Exit(status) }
    }

    /// Lambda freezes the sandbox during these calls.
    fn long_poll(&mut self, route: &Route) -> Result<Reply, End> {
        self.attempt.rest()?;
        let platform = self.launcher.platform.clone();
        Ok(self.meanwhile(platform.call(route, Message::default()))??)
    }

    fn fetch_event(&mut self) -> Result<(), End> {
        self.launcher.phase = Phase::Invoked;
        let reply = self.long_poll(&Route::Next)?;
        if reply.status == StatusCode::OK {
            let event = Event::new(reply.message, &self.launcher.settings.function_name)?;
            self.launcher.event = Some(Rc::new(event));
        } else {
            self.runtime.answer_poll(reply);
        }
        Ok(())
    }

    fn back_off(&mut self) -> Result<(), End> {
        match std::mem::take(&mut self.launcher.tries.pause) {
            Duration::ZERO => Ok(()),
            pause => self.meanwhile(async { tokio::time::sleep(pause).await }),
        }
    }

    /// The runtime must be waiting for a reply.
    fn end(&mut self, finish: Finish) -> Result<Verdict, End> {
        let commits = matches!(finish, Finish::Commit(_));
        if commits {
            self.launcher.host.check().map_err(Fault::failed)?;
            if self.launcher.event.as_ref().is_some_and(|event| event.time_left().is_zero()) {
                return Err(End::Abandon(Fault::late()));
            }
        }
        let began = self.began.take().unwrap_or_else(Instant::now);
        let ended = self.attempt.end_transaction(finish);
        let lost = |cause| Verdict::Lost(Loss { cause, has_priority: ended.has_priority, began });
        Ok(match ended.result {
            Ok(Outcome::Committed) => Verdict::Done,
            Ok(Outcome::Conflict(_)) if ended.is_key_taken => Verdict::Duplicate,
            Ok(Outcome::Conflict(cause)) => lost(cause),
            Ok(_) if !commits => Verdict::Done,
            Ok(_) => Verdict::Failed(Fault::failed(
                "a call on the mount failed, so nothing was committed; the log has the cause",
            )),
            // Its descriptors are stale, so the next try has a new runtime.
            Err(error @ Error::BlindSqlite(_)) => lost(error.to_string()),
            // The transaction is still open, and only the life's end can close it.
            Err(error @ Error::ProgramStuck) if self.launcher.event.is_some() => {
                return Err(End::Abandon(error.into()));
            }
            Err(error) => Verdict::Failed(error.into()),
        })
    }

    fn note(&self, message: &str) {
        if self.launcher.settings.verbose {
            self.launcher.host.say(message);
        }
    }
}

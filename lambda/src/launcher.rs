//! What outlives a runtime: the line to Lambda, and the event that is waiting for its answer.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use faasfs_local_server::Instance;
use tokio::runtime::{Builder, Runtime as Executor};

use crate::event::Event;
use crate::fault::Fault;
use crate::life::{End, Life};
use crate::message::{Message, Reply};
use crate::platform::Platform;
use crate::route::Route;
use crate::settings::{Host, Settings};

/// A priority waits its turn at the backend, and needs no pause unless it keeps losing too.
const RETRIES_WITHOUT_PAUSE: u32 = 5;

pub struct Launcher<'a> {
    pub executor: &'a Executor,
    pub platform: Arc<Platform>,
    pub settings: &'a Settings,
    pub host: &'a mut dyn Host,
    pub phase: Phase,
    pub event: Option<Rc<Event>>,
    pub tries: Tries,
}

/// How far Lambda thinks that the runtime has come. A restart does not take that back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Init,
    Restored,
    Invoked,
}

/// The setbacks of the waiting event, or of the start-up if there is none.
#[derive(Default)]
pub struct Tries {
    pub retries: u32,
    pub restarts: u32,
    /// The back-off that is due before the next transaction.
    pub pause: Duration,
}

pub struct Loss {
    pub cause: String,
    pub has_priority: bool,
    pub began: Instant,
}

/// Serves invocations until the runtime exits, and returns its status. Lambda has been told of a
/// fault that is returned, if it could be.
pub fn serve(
    instance: &mut Instance,
    platform: Platform,
    settings: &Settings,
    host: &mut dyn Host,
) -> Result<i32, Fault> {
    let executor = executor().map_err(|cause| Fault::failed(format!("cannot poll: {cause}")))?;
    let mut launcher = Launcher {
        executor: &executor,
        platform: Arc::new(platform),
        settings,
        host,
        phase: Phase::Init,
        event: None,
        tries: Tries::default(),
    };
    launcher.run(instance).inspect_err(|fault| drop(launcher.report(fault.to_message())))
}

/// Shows the function's caller why there is no instance.
pub fn report_failed_start(platform: &Platform, fault: &Fault) {
    if let Ok(executor) = executor() {
        let _ = executor.block_on(platform.call(&Route::InitError, fault.to_message()));
    }
}

fn executor() -> io::Result<Executor> {
    Builder::new_current_thread().enable_io().enable_time().build()
}

impl Launcher<'_> {
    fn run(&mut self, instance: &mut Instance) -> Result<i32, Fault> {
        loop {
            match Life::live(self, instance.attempt()?) {
                End::Restart => self.tries.restarts += u32::from(self.event.is_some()),
                End::Abandon(fault) => self.reject(&fault)?,
                End::Exit(status) => return Ok(status),
                End::StartFailed(error) => return self.report(*error).map(|()| 1),
                End::Fatal(fault) => return Err(fault),
            }
            if let Some(status) = self.host.stop_status() {
                return Ok(status);
            }
        }
    }

    /// Sends Lambda the waiting event's answer.
    pub fn answer(&mut self, route: &Route, message: Message) -> Result<Reply, Fault> {
        self.event = None;
        self.tries = Tries::default();
        self.executor.block_on(self.platform.call(route, message))
    }

    /// Answers the waiting event with an error of our own.
    pub fn reject(&mut self, fault: &Fault) -> Result<(), Fault> {
        self.host.say(&fault.to_string());
        self.report(fault.to_message())
    }

    /// Sends an error by the route that Lambda expects now, if there is one.
    fn report(&mut self, error: Message) -> Result<(), Fault> {
        let (route, error) = match (&self.event, self.phase) {
            (Some(event), _) => (event.error_route(), event.sign(error)),
            (None, Phase::Init) => (Route::InitError, error),
            (None, Phase::Restored) => (Route::RestoreError, error),
            (None, Phase::Invoked) => return Ok(()),
        };
        self.answer(&route, error).map(drop)
    }

    /// Sets the pause before the next try, or says why there will be none.
    pub fn plan_retry(&mut self, loss: &Loss) -> Result<(), Fault> {
        let retries = self.tries.retries;
        if self.settings.retries == Some(retries) {
            return Err(Fault::conflict(&loss.cause, format!("the retries ({retries}) ran out")));
        }
        let took = loss.began.elapsed();
        let time_left = self.event.as_ref().map_or(Duration::MAX, |event| event.time_left());
        // A cold cache makes the first try slow, so only a later one tells how long a try takes.
        let needed = if retries == 0 { Duration::ZERO } else { took };
        if time_left <= needed {
            return Err(Fault::conflict(&loss.cause, "the deadline leaves no time to try again"));
        }
        let is_in_line = loss.has_priority && retries < RETRIES_WITHOUT_PAUSE;
        let pause = if is_in_line { Duration::ZERO } else { self.host.back_off(retries, took) };
        self.tries.pause = pause.min((time_left - needed) / 2);
        self.tries.retries = retries.saturating_add(1);
        Ok(())
    }
}

//! The runtime's start-up, which is a transaction that ends when it first asks for an event. Under
//! SnapStart it ends at the snapshot, and what each clone does after the restore is another.

use std::time::Instant;

use faasfs_local_server::{Finish, Terms};
use hyper::StatusCode;

use super::{End, Life, Verdict};
use crate::fault::Fault;
use crate::launcher::{Phase, Tries};
use crate::message::{Message, Reply};
use crate::proxy::Call;
use crate::route::Route;
use crate::runtime::{self, Heard};

/// After this many restarts for one event, the start-up shares that event's transaction. Otherwise
/// others could for ever commit between the two, and losses would never add up to a priority.
const RESTARTS_BEFORE_JOINING: u32 = 2;

impl Life<'_, '_> {
    pub(super) fn start_up(&mut self) -> Result<(), End> {
        self.back_off()?;
        if let Some(event) = self.launcher.event.clone()
            // What a start-up opens outside a workflow would go stale as the step begins.
&& (event.joins_workflow() || self.launcher.tries.restarts >= RESTARTS_BEFORE_JOINING)
        {
            self.is_joined = self.begin_invocation(&event)?;
        }
        if !self.is_joined {
            self.begin_start_up()?;
        }
        self.launcher.host.start(self.attempt, self.runtime.api()).map_err(Fault::failed)?;
        loop {
            match self.hear()? {
                Heard::Poll if self.is_joined => return Ok(()),
                Heard::Poll => return self.end_start_up(Finish::Commit(Vec::new())),
                Heard::Call(call) => self.take_start_up_call(*call)?,
                Heard::Exit(status) => return Err(End::Exit(status)),
            }
        }
    }

    fn begin_start_up(&mut self) -> Result<(), End> {
        let label = format!("lambda {} start-up", self.launcher.settings.function_name);
        self.attempt.begin(Terms { label: Some(label.into()), ..Terms::default() })?;
        self.began = Some(Instant::now());
        Ok(())
    }

    fn end_start_up(&mut self, finish: Finish) -> Result<(), End> {
        match self.end(finish)? {
            Verdict::Done if self.launcher.event.is_some() => Ok(()),
            Verdict::Done => {
                self.launcher.tries = Tries::default();
                Ok(())
            }
            Verdict::Failed(fault) => Err(fault.into()),
            Verdict::Duplicate => Err(End::Restart),
            Verdict::Lost(loss) => {
                self.launcher.plan_retry(&loss)?;
                // Always said, since nothing else would explain a start-up that never ends.
                self.launcher
                    .host
                    .say(&format!("restarting the runtime: conflict: {}", loss.cause));
                Err(End::Restart)
            }
        }
    }

    fn take_start_up_call(&mut self, call: Call) -> Result<(), End> {
        match call.route {
            Route::RestoreNext if self.launcher.phase == Phase::Init => {
                let reply = self.await_restore()?;
                call.caller.reply(reply);
            }
            // A restarted runtime takes itself for the first.
            Route::RestoreNext => call.caller.reply(Reply::ok(Message::default())),
            Route::InitError | Route::RestoreError => {
                self.launcher.host.kill();
                self.end_start_up(Finish::Fail)?;
                let error = call.message.map_err(Fault::bad_response)?;
                return Err(End::StartFailed(Box::new(error)));
            }
            _ => runtime::refuse(call),
        }
        Ok(())
    }

    fn await_restore(&mut self) -> Result<Reply, End> {
        self.end_start_up(Finish::Commit(Vec::new()))?;
        let reply = self.long_poll(&Route::RestoreNext)?;
        if reply.status == StatusCode::OK {
            self.launcher.phase = Phase::Restored;
            self.attempt.start_afresh()?;
        }
        self.begin_start_up()?;
        Ok(reply)
    }
}

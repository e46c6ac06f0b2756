//! One attempt's event loop: move input and output, reap children, and end the tree when the run is
//! stopped or the transaction is doomed.

use std::time::{Duration, Instant};

use faasfs_local_server::Attempt;
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use super::input::{Input, Wait};
use super::output::Output;
use super::signals::{Signals, Stop};
use crate::status::{Context, Failure, Status};
use crate::tree;

/// How often to ask whether the transaction is doomed. Everything else wakes the loop at once.
const HEALTH_INTERVAL: Duration = Duration::from_millis(200);
const IDLE_INTERVAL: Duration = Duration::from_secs(3600);
/// How long the tree has to clean up after a forwarded signal, before it is killed.
const GRACE: Duration = Duration::from_secs(5);

pub enum End {
    Exited(Status),
    /// With CMD's status, if it ended before it had to be killed.
    Stopped(Stop, Option<Status>),
    Doomed,
}

pub fn supervise(
    child: Pid,
    attempt: &Attempt<'_>,
    signals: &Signals,
    input: &mut Input,
    output: &mut Output,
    stops_on_key: bool,
) -> Result<End, Failure> {
    let mut status = None;
    let mut key = None;
    let mut forwarded: Option<(Stop, Instant)> = None;
    loop {
        // An instance that autocommits survives its failures, and must cost nothing while idle.
        let is_watchful = forwarded.is_some() || !attempt.autocommits();
        pump(signals, input, output, if is_watchful { HEALTH_INTERVAL } else { IDLE_INTERVAL })?;
        while let Some(stop) = signals.next_stop() {
            match stop {
                Stop::Key(_) if stops_on_key => _ = forwarded.get_or_insert((stop, Instant::now())),
                // CMD has it too and decides: an interactive program carries on after Ctrl-C.
                Stop::Key(signal) => key = Some(signal),
                Stop::Signal(signal) => {
                    tree::signal_all(signal);
                    forwarded.get_or_insert((stop, Instant::now()));
                }
                Stop::TimedOut(_) => return Ok(kill_tree(End::Stopped(stop, None))),
            }
        }
        status = status.or(tree::reap().remove(&child));

        match (forwarded, status) {
            (Some((stop, since)), _) => {
                if since.elapsed() >= GRACE || status.is_some() && tree::is_empty() {
                    return Ok(kill_tree(End::Stopped(stop, status)));
                }
            }
            (None, Some(status)) => {
                let interrupted =
                    key == Some(Signal::SIGINT) && status == Status::killed_by(libc::SIGINT);
                return Ok(End::Exited(if interrupted { Status::Interrupted } else { status }));
            }
            (None, None) if attempt.has_failed() => return Ok(kill_tree(End::Doomed)),
            (None, None) => {}
        }
    }
}

/// Moves input and output, waiting for at most one event.
fn pump(
    signals: &Signals,
    input: &mut Input,
    output: &mut Output,
    interval: Duration,
) -> Result<(), Failure> {
    let wait = input.advance().context("cannot relay standard input, so nothing was committed")?;
    let (input_interest, longest) = match wait {
        Wait::Nothing => (None, interval),
        Wait::Ready(interest) => (Some(interest), interval),
        Wait::Time(recheck) => (None, recheck),
    };
    if signals.wait([output.interest(), input_interest], longest).context("cannot wait")? {
        output.collect()?;
    }
    Ok(())
}

fn kill_tree(end: End) -> End {
    tree::kill_all();
    end
}

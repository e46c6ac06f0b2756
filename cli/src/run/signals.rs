//! What can stop a run from outside: a signal, or its time-out. Signals are blocked in every
//! thread and read from a descriptor, so they act only where the run can end cleanly.

use std::os::fd::AsFd;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::status::{Context, Failure, Status};
use crate::sys;

const STOPPING: [Signal; 4] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];

pub struct Signals {
    descriptor: SignalFd,
    callers_mask: SigSet,
    started: Instant,
    timeout: Option<Timeout>,
}

#[derive(Clone, Copy)]
pub struct Timeout {
    pub after: Duration,
    /// What then becomes of the run's writes, for the message.
    pub aftermath: &'static str,
}

#[derive(Clone, Copy)]
pub enum Stop {
    Signal(Signal),
    /// From the terminal's keyboard, which sends it to CMD as well.
    Key(Signal),
    TimedOut(Timeout),
}

impl Stop {
    /// How the run ends, given CMD's own status if it has one.
    pub fn conclude(self, command: Option<Status>) -> Result<Status, Failure> {
        match self {
            Stop::TimedOut(Timeout { after, aftermath }) => Err(Failure::with_status(
                Status::TIMED_OUT,
                format_args!("timed out after {after:?}; {aftermath}"),
            )),
            Stop::Signal(signal) | Stop::Key(signal) => {
                let says_more = |&status: &Status| {
                    status != Status::SUCCESS && status != Status::killed_by(signal as i32)
                };
                Ok(command.filter(says_more).unwrap_or(Status::stopped_by(signal)))
            }
        }
    }
}

impl Signals {
    /// Call this before starting any thread. A signal that the caller ignores stays ignored.
    pub fn take_over(timeout: Option<Timeout>) -> io::Result<Signals> {
        // If SIGCHLD stayed ignored, the kernel would discard CMD's status.
        sys::restore_default_action(Signal::SIGCHLD)?;
        let wanted = STOPPING.into_iter().filter(|&signal| !sys::is_ignored(signal));
        let mask: SigSet = wanted.chain([Signal::SIGCHLD]).collect();
        Ok(Signals {
            callers_mask: mask.thread_swap_mask(SigmaskHow::SIG_BLOCK)?,
            descriptor: SignalFd::with_flags(
                &mask,
                SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC,
            )?,
            started: Instant::now(),
            timeout,
        })
    }

    /// Times what follows, or with `None` stops timing.
    pub fn set_timeout(&mut self, timeout: Option<Timeout>) {
        (self.started, self.timeout) = (Instant::now(), timeout);
    }

    pub fn restore_in(&self, command: &mut Command) {
        sys::start_with_signal_mask(command, self.callers_mask);
    }

    /// Drops the time-out, and signals that came too late to change the outcome.
    pub fn once_settled(mut self) -> Signals {
        self.timeout = None;
        while self.next_stop().is_some() {}
        self
    }

    pub fn next_stop(&self) -> Option<Stop> {
        while let Ok(Some(received)) = self.descriptor.read_signal() {
            match Signal::try_from(received.ssi_signo as i32) {
                Ok(Signal::SIGCHLD) | Err(_) => {}
                Ok(key @ (Signal::SIGINT | Signal::SIGQUIT))
                    if received.ssi_code == libc::SI_KERNEL =>
                {
                    return Some(Stop::Key(key));
                }
                Ok(signal) => return Some(Stop::Signal(signal)),
            }
        }
        self.timeout.filter(|timeout| self.started.elapsed() >= timeout.after).map(Stop::TimedOut)
    }

    /// Waits at most `longest` for a signal, the time-out, or any of `others`. Returns whether the
    /// first of `others` is ready.
    pub fn wait(&self, others: [Option<PollFd<'_>>; 2], longest: Duration) -> io::Result<bool> {
        let has_first = others[0].is_some();
        let own = PollFd::new(self.descriptor.as_fd(), PollFlags::POLLIN);
        let mut all: Vec<PollFd<'_>> = others.into_iter().flatten().chain([own]).collect();
        let allowed = self.timeout.map_or(Duration::MAX, |timeout| timeout.after);
        let left = allowed.saturating_sub(self.started.elapsed());
        match ppoll(&mut all, Some(longest.min(left).into()), None) {
            Ok(_) => Ok(has_first && all[0].any() == Some(true)),
            Err(Errno::EINTR) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn sleep(&self, pause: Duration) -> io::Result<Option<Stop>> {
        let started = Instant::now();
        loop {
            self.wait([None, None], pause.saturating_sub(started.elapsed()))?;
            let stop = self.next_stop();
            if stop.is_some() || started.elapsed() >= pause {
                return Ok(stop);
            }
        }
    }

    /// Does blocking `work` that is safe to abandon. A stop meanwhile ends the process, with the
    /// result of `conclude`.
    pub fn interruptible<T>(
        &self,
        work: impl FnOnce() -> T,
        conclude: impl FnOnce(Stop) -> Result<Status, Failure> + Send,
    ) -> Result<T, Failure> {
        const AN_HOUR: Duration = Duration::from_secs(3600);
        let (done, working) = io::pipe().context("cannot create a pipe")?;
        let watch = || {
            let done = || Some(PollFd::new(done.as_fd(), PollFlags::POLLIN));
            while let Ok(false) = self.wait([done(), None], AN_HOUR) {
                if let Some(stop) = self.next_stop() {
                    conclude(stop).unwrap_or_else(Failure::report).exit()
                }
            }
        };
        thread::scope(|scope| {
            let _working = working;
            thread::Builder::new().spawn_scoped(scope, watch).context("cannot start a thread")?;
            Ok(work())
        })
    }
}

//! The runtime's processes. Signals are passed on to the runtime, which decides what they mean.

use std::env;
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use faasfs_lambda::{API_VARIABLE, Host};
use faasfs_local_server::Attempt;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use super::options::{CONCURRENCY_VARIABLE, Options};
use crate::run::backoff;
use crate::run::guard::Guard;
use crate::status::{Context, Failure, Status, say};
use crate::{exec, instance, library, sys, tree};

const PASSED_ON: [Signal; 4] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];

pub struct Processes {
    pub options: Options,
    guard: Guard,
    signals: SignalFd,
    callers_mask: SigSet,
    runtime: Option<Pid>,
    stopped_by: Option<Signal>,
}

impl Processes {
    /// Call this before starting any thread.
    pub fn new(options: Options) -> Result<Processes, Failure> {
        let cannot = "cannot handle signals";
        sys::restore_default_action(Signal::SIGCHLD).context(cannot)?;
        let wanted = PASSED_ON.into_iter().filter(|&signal| !sys::is_ignored(signal));
        let mask: SigSet = wanted.chain([Signal::SIGCHLD]).collect();
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        tree::adopt_orphans();
        Ok(Processes {
            guard: Guard::new(&options.instance.mount),
            options,
            callers_mask: mask.thread_swap_mask(SigmaskHow::SIG_BLOCK).context(cannot)?,
            signals: SignalFd::with_flags(&mask, flags).context(cannot)?,
            runtime: None,
            stopped_by: None,
        })
    }

    fn take_signals(&mut self) {
        while let Ok(Some(received)) = self.signals.read_signal() {
            if let Ok(signal) = Signal::try_from(received.ssi_signo as i32)
                && signal != Signal::SIGCHLD
            {
                self.stopped_by = Some(signal);
                let _ = self.runtime.map(|runtime| kill(runtime, signal));
            }
        }
    }
}

impl Host for Processes {
    fn start(&mut self, attempt: &Attempt<'_>, api: SocketAddr) -> Result<(), String> {
        let Options { instance: options, command, is_managed } = &self.options;
        let (program, arguments) = command.split_first().ok_or("the runtime is missing")?;
        // Handlers empty /tmp to make room, so the library may have gone since the last start.
        let library = library::unpack(&options.mount).map_err(|failure| failure.to_string())?;
        // Patching `faasfs exec` lengthens a cold start, and Lambda's runtimes do not need it.
        let mut command = if *is_managed && !is_under(&options.mount, program) {
            let mut command = Command::new(program);
            command.args(arguments);
            command
        } else {
            exec::under_library(program, arguments, &options.mount)
        };
        instance::pass_on_volume(&options.volume, &mut command);
        // Without the second, AWS's runtimes run one worker.
        command.env(API_VARIABLE, api.to_string()).env_remove(CONCURRENCY_VARIABLE);
        sys::start_with_signal_mask(&mut command, self.callers_mask);
        attempt.prepare(&mut command, &library);
        let child = command.spawn();
        let child =
            child.map_err(|cause| format!("cannot start {}: {cause}", program.display()))?;
        let runtime = *self.runtime.insert(Pid::from_raw(child.id() as i32));
        // A signal that came while there was no runtime is still owed to one.
        let _ = self.stopped_by.map(|signal| kill(runtime, signal));
        Ok(())
    }

    fn kill(&mut self) {
        self.runtime = None;
        tree::kill_all();
    }

    fn doorbell(&self) -> BorrowedFd<'_> {
        self.signals.as_fd()
    }

    fn exit_status(&mut self) -> Option<i32> {
        self.take_signals();
        let status = tree::reap().remove(&self.runtime?)?;
        self.runtime = None;
        Some(code(status))
    }

    fn stop_status(&mut self) -> Option<i32> {
        self.take_signals();
        self.stopped_by.map(|signal| code(Status::stopped_by(signal)))
    }

    fn check(&self) -> Result<(), String> {
        self.guard.check("nothing was committed").map_err(|failure| failure.to_string())
    }

    fn back_off(&self, retries_so_far: u32, took: Duration) -> Duration {
        // Seeded each time, because the clones of a snapshot would share a seed that was kept.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        backoff::pause(retries_so_far, took, &mut fastrand::Rng::with_seed(now.as_nanos() as u64))
    }

    fn say(&self, message: &str) {
        say(message);
    }
}

/// Whether `mount` hides `program` or the working directory.
fn is_under(mount: &Path, program: &OsStr) -> bool {
    Path::new(program).starts_with(mount)
        || env::current_dir().is_ok_and(|here| here.starts_with(mount))
}

fn code(status: Status) -> i32 {
    match status {
        Status::Code(code) => code,
        Status::Interrupted => 128 + libc::SIGINT,
    }
}

//! `faasfs run`: CMD is run as a transaction, again after each conflict, until one attempt commits
//! or aborts. Only then is its output shown.

pub mod background;
pub mod backoff;
pub mod consume;
pub mod guard;
mod input;
mod output;
pub mod signals;
mod spool;
mod supervise;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, iter};

use faasfs_local_server::{Attempt, Begun, Dial, Instance, Outcome, Straggler};
use faasfs_proto::wire::PathChange;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;

use crate::args::RunOptions;
use crate::status::{Context, Failure, Status, say};
use crate::{exec, instance, library, listing, sys, tree};
use consume::Delivery;
use guard::Guard;
use input::Input;
use output::Output;
use signals::{Signals, Timeout};
use supervise::{End, supervise};

/// How many stragglers are named before the rest are only counted.
const MAX_NAMED_STRAGGLERS: usize = 10;

pub fn run(options: RunOptions) -> Result<Status, Failure> {
    let input = Input::new(&options).context("cannot prepare standard input")?;
    let (mut run, mut instance, _) = start(options, input)?;
    let result = run.until_settled(&mut instance);
    drop(instance);
    run.finish(result)
}

fn start(options: RunOptions, input: Input) -> Result<(Run, Instance, Arc<dyn Dial>), Failure> {
    let aftermath = instance::aftermath(&options.instance);
    let timeout = options.timeout.map(|after| Timeout { after, aftermath });
    let signals = Signals::take_over(timeout).context("cannot handle signals")?;
    if options.instance.autocommit {
        // A shell takes the terminal. Printing a notice there must not stop the local server.
        let _ = SigSet::from(Signal::SIGTTOU).thread_block();
    }
    tree::adopt_orphans();
    let words = iter::once(&options.program).chain(&options.arguments);
    let label = words.map(|word| word.as_bytes()).collect::<Vec<_>>().join(&b' ');
    let label = options.label.clone().unwrap_or(label);
    let backend = instance::backend(&options.instance)?;
    let config = instance::configure(&options.instance, backend.clone(), label);
    let library = library::unpack(&options.instance.mount)?;
    let instance =
        signals.interruptible(|| Instance::start(config), |stop| stop.conclude(None))??;

    let run = Run {
        input,
        delivery: None,
        was_stopped: false,
        has_started: false,
        output: Output::new(&options),
        guard: Guard::new(&options.instance.mount),
        signals,
        library,
        options,
    };
    Ok((run, instance, backend))
}

struct Run {
    options: RunOptions,
    library: PathBuf,
    signals: Signals,
    input: Input,
    output: Output,
    guard: Guard,
    /// For a consumer, the message that CMD is to handle.
    delivery: Option<Delivery>,
    /// Whether the last attempt was cut short from outside.
    was_stopped: bool,
    has_started: bool,
}

enum Verdict {
    /// Success means that the transaction committed.
    Settled(Status),
    Conflict {
        cause: String,
        has_priority: bool,
    },
    /// Another run has committed under the key.
    Duplicate,
}

impl Run {
    fn until_settled(&mut self, instance: &mut Instance) -> Result<Status, Failure> {
        let mut retries = 0;
        loop {
            let started = Instant::now();
            let (cause, has_priority) =
                match self.attempt(instance.attempt_on(self.options.terms.clone())?)? {
                    Verdict::Settled(status) => return Ok(status),
                    Verdict::Duplicate => continue,
                    Verdict::Conflict { cause, has_priority } => (cause, has_priority),
                };
            if let Some(reason) = self.reason_not_to_retry(retries) {
                let aftermath = instance::aftermath(&self.options.instance);
                let message = format_args!("conflict: {cause}; {aftermath}, {reason}");
                return Err(Failure::with_status(Status::CONFLICT, message));
            }
            if self.options.instance.verbose {
                let (retry, most) = (retries + 1, self.options.retries);
                say(format_args!("conflict: {cause}; retry {retry} of {most}"));
            }
            if retries == 0 && self.delivery.is_none() && sys::can_read_from_terminal() {
                say(
                    "after a conflict the command runs again; anything typed for it must be typed again",
                );
            }
            let pause = if has_priority {
                Duration::ZERO
            } else {
                backoff::pause(retries, started.elapsed(), &mut fastrand::Rng::new())
            };
            if let Some(stop) = self.signals.sleep(pause).context("cannot wait")? {
                tree::kill_all();
                self.was_stopped = true;
                return stop.conclude(None);
            }
            retries += 1;
        }
    }

    fn reason_not_to_retry(&self, retries: u32) -> Option<String> {
        if self.options.instance.autocommit {
            return Some("and under --autocommit the command is not run again".into());
        }
        if retries == self.options.retries {
            return Some(format!("and the retries ({retries}) ran out"));
        }
        let pipe = self.options.arguments.iter().find_map(|argument| named_pipe(argument))?;
        Some(format!("and the command was not run again because the pipe {pipe} cannot be rewound"))
    }

    fn attempt(&mut self, attempt: Attempt<'_>) -> Result<Verdict, Failure> {
        let RunOptions { terms, instance, .. } = &self.options;
        // Otherwise CMD starts while the snapshot is on its way.
        if terms.key.is_some() || terms.workflow.is_some() || instance.at.is_some() {
            let begun = self
                .signals
                .interruptible(|| attempt.await_begin(), |stop| stop.conclude(None))??;
            if let Begun::Recorded(output) = begun {
                return self.output.replace(&output).map(|()| Verdict::Settled(Status::SUCCESS));
            }
        }
        if let Some(delivery) = &mut self.delivery {
            let Some(message) = delivery.read(&attempt)? else {
                return self.output.replace(&[]).map(|()| Verdict::Settled(Status::SUCCESS));
            };
            self.input = Input::File(Some(message));
            // A consumer times CMD alone: conflicts and waits are not the message's fault.
            let aftermath = instance::aftermath(instance);
            self.signals
                .set_timeout(self.options.timeout.map(|after| Timeout { after, aftermath }));
        }
        let is_delivery = self.delivery.is_some();
        let end = self.start(&attempt).and_then(|child| {
            supervise(
                child,
                &attempt,
                &self.signals,
                &mut self.input,
                &mut self.output,
                is_delivery,
            )
        });
        if is_delivery {
            self.signals.set_timeout(None);
        }
        if end.is_err() {
            tree::kill_all();
        }
        let held = self.output.collect_rest();
        let aftermath = instance::aftermath(&self.options.instance);
        let end = self.guard.check(aftermath).and(end).and_then(|end| held.map(|()| end));

        let mut output = Vec::new();
        let end = end.and_then(|end| {
            if let End::Exited(Status::SUCCESS) = end {
                output = self.output.for_commit()?;
                self.delivery.iter().try_for_each(|_| attempt.remove_message())?;
            }
            Ok(end)
        });
        self.was_stopped = matches!(end, Ok(End::Stopped(..) | End::Exited(Status::Interrupted)));
        if self.was_stopped && self.options.terms.workflow.is_some() {
            // Its reads are not kept, so nobody may act on its answer.
            let _ = self.output.replace(&[]);
        }
        let ended = match end {
            Ok(End::Exited(Status::SUCCESS)) => attempt.commit_with(output),
            Ok(End::Exited(Status::Code(_))) => attempt.fail(),
            _ => attempt.abort(),
        };
        warn_of(&ended.stragglers);
        list_preview(&ended.preview);
        match (end?, ended.result?) {
            (End::Stopped(stop, status), _) => stop.conclude(status).map(Verdict::Settled),
            (End::Exited(_), Outcome::Conflict(_)) if ended.is_key_taken => Ok(Verdict::Duplicate),
            (End::Exited(_), Outcome::Conflict(cause)) => {
                Ok(Verdict::Conflict { cause, has_priority: ended.has_priority })
            }
            (End::Exited(status), Outcome::LeftOpen) => {
                say("the command ended inside an explicit transaction, which was aborted");
                Ok(Verdict::Settled(if status == Status::SUCCESS {
                    Status::FAILED
                } else {
                    status
                }))
            }
            (End::Exited(Status::SUCCESS), Outcome::Aborted) | (End::Doomed, _) => {
                Err(Failure::new("the local server gave up the transaction"))
            }
            (End::Exited(status), _) => Ok(Verdict::Settled(status)),
        }
    }

    fn start(&mut self, attempt: &Attempt<'_>) -> Result<Pid, Failure> {
        let stdin = self.input.rewind().context("cannot replay standard input")?;
        let stdout = self.output.restart().context("cannot hold standard output")?;
        let RunOptions { program, arguments, instance, .. } = &self.options;
        let mark = self.delivery.as_ref().map(|delivery| &*delivery.failure_mark);
        let mut command = std::mem::replace(&mut self.has_started, true)
            .then(|| exec::directly(program, arguments, &instance.mount))
            .flatten()
            .unwrap_or_else(|| exec::marking_failure(program, arguments, &instance.mount, mark));
        instance::pass_on_volume(&instance.volume, &mut command);
        if let Some(delivery) = &self.delivery {
            command.env("FAASFS_MESSAGE", OsStr::from_bytes(&delivery.name));
        }
        if let Some(stdin) = stdin {
            command.stdin(stdin);
        }
        if let Some(stdout) = stdout {
            command.stdout(stdout);
        }
        self.signals.restore_in(&mut command);
        attempt.prepare(&mut command, &self.library);
        let child = command.spawn().context(format_args!("cannot start {}", program.display()))?;
        Ok(Pid::from_raw(child.id() as i32))
    }

    fn finish(self, result: Result<Status, Failure>) -> Result<Status, Failure> {
        let Run { signals, input, mut output, .. } = self;
        if let Err(error) = input.finish() {
            say(format_args!("warning: cannot consume the input that the command read: {error}"));
        }
        let committed = matches!(result, Ok(Status::SUCCESS));
        let signals = signals.once_settled();
        let shown = signals.interruptible(
            || output.show(),
            |stop| {
                if committed {
                    say("the transaction committed, but a signal cut its output short");
                }
                stop.conclude(None)
            },
        );
        match shown.and_then(|shown| shown.context("cannot write standard output")) {
            Ok(()) => result,
            Err(failure) if committed => Err(Failure::with_status(
                Status::IN_DOUBT,
                format_args!("the transaction committed, but its output is lost: {failure}"),
            )),
            Err(failure) => {
                say(failure);
                result
            }
        }
    }
}

/// The pipe in an argument that a shell made from `<(...)`. A re-run would find it empty.
fn named_pipe(argument: &OsStr) -> Option<&str> {
    let argument = argument.to_str()?;
    let path = &argument[argument.find("/dev/fd/").or(argument.find("/proc/self/fd/"))?..];
    let descriptor: i32 = path.rsplit('/').next()?.parse().ok()?;
    (descriptor > libc::STDERR_FILENO && fs::metadata(path).ok()?.file_type().is_fifo())
        .then_some(path)
}

/// On standard error, since standard output is CMD's.
fn list_preview((changes, left_out): &(Vec<PathChange>, u64)) {
    let _ = io::stderr()
        .write_all(changes.iter().map(listing::change_line).collect::<String>().as_bytes());
    if *left_out > 0 {
        say(format_args!("and {left_out} more changes"));
    }
}

fn warn_of(stragglers: &[Straggler]) {
    for Straggler { pid, path } in stragglers.iter().take(MAX_NAMED_STRAGGLERS) {
        say(format_args!(
            "warning: process {pid} outlived the command with {} open for writing; \
             its further writes fail",
            OsStr::from_bytes(path).display()
        ));
    }
    if let Some(more @ 1..) = stragglers.len().checked_sub(MAX_NAMED_STRAGGLERS) {
        say(format_args!("warning: {more} more files were still open for writing"));
    }
}

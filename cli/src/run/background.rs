//! The instance behind `faasfs env`. It has no command: programs find it by its variables, and it
//! serves them until a signal asks it to end.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process;
use std::time::Duration;

use faasfs_local_server::{Attempt, Instance, Outcome};
use nix::sys::signal::Signal;
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};

use super::guard::Guard;
use super::signals::Signals;
use super::warn_of;
use crate::args::InstanceOptions;
use crate::status::{Context, Failure, Status};
use crate::{env, instance, library, sys, tree};

const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

pub fn serve(options: InstanceOptions) -> Result<Status, Failure> {
    let signals = detach().context("cannot detach the instance")?;
    let config = instance::configure(&options, instance::backend(&options)?, b"faasfs env".into());
    let library = library::unpack(&options.mount)?;
    let guard = Guard::new(&options.mount);
    let mut instance = Instance::start(config)?;
    let attempt = instance.attempt()?;

    let log_path = library.with_file_name(format!("env-{}.log", process::id()));
    let exports = env::exports(&attempt.environment(&library), &log_path)?;
    let log = open_log(&log_path).context(format_args!("cannot write {}", log_path.display()))?;
    let served = answer_starter(&exports, &log)
        .context("cannot print the instance's variables")
        .and_then(|()| until_stopped(attempt, &signals))
        .and_then(|()| guard.check(instance::aftermath(&options)))
        .context(env::ENDED_BADLY);
    if served.is_ok() && log.metadata().is_ok_and(|metadata| metadata.len() == 0) {
        let _ = fs::remove_file(log_path);
    }
    served.map(|()| Status::SUCCESS)
}

fn detach() -> io::Result<Signals> {
    setsid()?;
    sys::close_inherited_descriptors()?;
    std::env::set_current_dir("/")?;
    sys::restore_default_action(Signal::SIGTERM)?;
    Signals::take_over(None)
}

fn open_log(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

/// Lets go of the last of the starter's descriptors.
fn answer_starter(exports: &[u8], log: &File) -> io::Result<()> {
    dup2_stderr(log)?;
    let mut stdout = io::stdout();
    stdout.write_all(exports)?;
    stdout.flush()?;
    Ok(dup2_stdout(log)?)
}

fn until_stopped(attempt: Attempt<'_>, signals: &Signals) -> Result<(), Failure> {
    while !attempt.has_failed() && signals.sleep(HEALTH_INTERVAL).context("cannot wait")?.is_none()
    {
        tree::reap();
    }
    let ended = attempt.commit();
    warn_of(&ended.stragglers);
    match ended.result? {
        Outcome::Committed => Ok(()),
        Outcome::LeftOpen => Err(Failure::new("an explicit transaction was open, and was aborted")),
        Outcome::Conflict(cause) => Err(Failure::new(format_args!("conflict: {cause}"))),
        Outcome::Aborted => Err(Failure::new("the local server gave up")),
    }
}

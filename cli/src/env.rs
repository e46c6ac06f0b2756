//! `faasfs env`: starting and stopping a background instance, and the shell code that leads
//! programs to it. The instance itself is `run::background`.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::args::variable;
use crate::status::{Context, Failure, Status, print, say};
use crate::store::keep_trying;
use crate::{exec, library};

/// The instance's process id, its start time, and what `FAASFS_MOUNT` was before, with commas.
pub const HANDLE: &str = "FAASFS_ENV";
const LOG: &str = "FAASFS_ENV_LOG";
const DETACHED: &str = "--detached";
/// Starts the instance's last line in its log, if something went wrong.
pub const ENDED_BADLY: &str = "the instance ended with an error";
/// Longer than the instance waits to learn the outcome of a commit.
const STOP_PATIENCE: Duration = Duration::from_secs(60);

/// `eval` takes no notice of the status of the command that it got its code from.
pub fn for_eval(result: Result<Status, Failure>) -> Status {
    let status = result.unwrap_or_else(Failure::report);
    if let Status::Code(code @ 1..) = status
        && !io::stdout().is_terminal()
    {
        let _ = print(format!("(exit {code})\n"));
    }
    status
}

/// The instance has our standard error until it is ready, and then answers with the exports.
pub fn start() -> Result<Status, Failure> {
    library::refuse_if_preloaded("env")?;
    let mut command = exec::own_binary();
    command.args(["env", DETACHED]).args(std::env::args_os().skip(2));
    command.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut child = command.spawn().context("cannot start the instance")?;
    let mut exports = Vec::new();
    let answered = child.stdout.take().map(|mut answer| answer.read_to_end(&mut exports));
    if !matches!(answered, Some(Ok(1..))) {
        return match child.wait().ok().and_then(|status| status.code()) {
            Some(code @ 1..) => Ok(Status::Code(code)),
            _ => Err(Failure::new("the instance died while starting")),
        };
    }
    let mut stdout = io::stdout();
    if let Err(error) = stdout.write_all(&exports).and_then(|()| stdout.flush()) {
        // Nobody could ever find it.
        let _ = kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM);
        return Err(error).context("cannot write standard output");
    }
    Ok(Status::SUCCESS)
}

/// The code that leads to this process, which has these `variables` and this `log`.
pub fn exports(variables: &[(&str, OsString)], log: &Path) -> Result<Vec<u8>, Failure> {
    let pid = Pid::this();
    let started = start_time(pid).ok_or_else(|| Failure::new("`faasfs env` needs /proc"))?;
    let mut handle = OsString::from(format!("{pid},{started},"));
    handle.push(variable("FAASFS_MOUNT").unwrap_or_default());
    let own = [(HANDLE, handle), (LOG, log.into())];
    Ok(variables.iter().chain(&own).flat_map(|(name, value)| assign(name, value)).collect())
}

pub fn stop() -> Result<Status, Failure> {
    let handle = variable(HANDLE).ok_or_else(|| {
        Failure::new(format_args!("there is no instance of `faasfs env` here ({HANDLE} is unset)"))
    })?;
    let (pid, started, old_mount) = parse_handle(&handle)
        .ok_or_else(|| Failure::new(format_args!("the value of {HANDLE} is damaged")))?;
    let is_running = || start_time(pid) == Some(started);

    let mut status = Status::SUCCESS;
    if is_running() && is_an_instance(pid) {
        let mut log = variable(LOG).and_then(|path| File::open(path).ok());
        let _ = log.as_mut().map(|log| log.seek(SeekFrom::End(0)));
        // A stopped process would never act on the first.
        let signals = [Signal::SIGTERM, Signal::SIGCONT].map(|signal| kill(pid, signal));
        signals[0].context(format_args!("cannot stop the instance (process {pid})"))?;
        if !matches!(keep_trying(STOP_PATIENCE, || Ok((!is_running()).then_some(()))), Ok(Some(())))
        {
            return Err(Failure::new(format_args!(
                "the instance (process {pid}) has not ended after {STOP_PATIENCE:?}"
            )));
        }
        let mut last_words = String::new();
        let _ = log.map(|mut log| log.read_to_string(&mut last_words));
        for line in last_words.lines().filter_map(|line| line.strip_prefix("faasfs: ")) {
            say(line);
            if line.starts_with(ENDED_BADLY) {
                status = Status::FAILED;
            }
        }
    } else {
        say(format_args!("the instance (process {pid}) had already ended"));
    }

    let others = library::preloads().into_iter().filter(|path| !library::is_ours(path));
    let others = others.map(OsString::from).collect::<Vec<_>>().join(OsStr::new(":"));
    let unset = ["FAASFS_INSTANCE", HANDLE, LOG].map(|name| (name, OsStr::new("")));
    let restored = [("LD_PRELOAD", &*others), ("FAASFS_MOUNT", old_mount)].into_iter().chain(unset);
    print(restored.flat_map(|(name, value)| assign(name, value)).collect::<Vec<_>>())?;
    Ok(status)
}

fn parse_handle(handle: &OsStr) -> Option<(Pid, u64, &OsStr)> {
    let mut fields = handle.as_bytes().splitn(3, |byte| *byte == b',');
    let mut number = || str::from_utf8(fields.next()?).ok()?.parse::<u64>().ok();
    let (pid, started) = (i32::try_from(number()?).ok().filter(|pid| *pid > 0)?, number()?);
    Some((Pid::from_raw(pid), started, OsStr::from_bytes(fields.next()?)))
}

/// With the id, this names one process for good. `None` once it has ended.
fn start_time(pid: Pid) -> Option<u64> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut fields = after_name.split_whitespace();
    fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
    fields.nth(18)?.parse().ok()
}

/// The variables may have come from another machine or container.
fn is_an_instance(pid: Pid) -> bool {
    let words = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    words.split(|byte| *byte == 0).skip(1).take(2).eq(["env", DETACHED].map(str::as_bytes))
}

/// A line for any POSIX shell. An empty value unsets.
fn assign(name: &str, value: &OsStr) -> Vec<u8> {
    if value.is_empty() {
        return format!("unset {name};\n").into();
    }
    let quoted =
        value.as_bytes().split(|byte| *byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
    [format!("export {name}='").as_bytes(), &quoted, b"';\n"].concat()
}

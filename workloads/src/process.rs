//! A child and its descendants, as a process group that is killed when it is dropped.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::Result;

/// How much of a child's standard error is kept for a report.
const LOG_TAIL_BYTES: u64 = 4096;

pub struct Group {
    leader: Child,
    /// Once the leader has been waited for, its id may be somebody else's.
    is_reaped: bool,
    log: File,
}

impl Group {
    pub fn start(command: &mut Command) -> Result<(Group, ChildStdout)> {
        let log = tempfile::tempfile()?;
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log.try_clone()?);
        let mut leader = command
            .process_group(0)
            .spawn()
            .map_err(|error| format!("cannot start {:?}: {error}", command.get_program()))?;
        let output = leader.stdout.take().ok_or("a child has no standard output")?;
        Ok((Group { leader, is_reaped: false, log }, output))
    }

    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.leader.try_wait()?;
        self.is_reaped = status.is_some();
        Ok(status)
    }

    pub fn signal_all(&self, signal: Signal) {
        if let Some(id) = self.id() {
            let _ = killpg(id, signal);
        }
    }

    pub fn signal_leader(&self, signal: Signal) {
        if let Some(id) = self.id() {
            let _ = kill(id, signal);
        }
    }

    pub fn kill(&mut self) {
        self.signal_all(Signal::SIGKILL);
        let _ = self.leader.wait();
        self.is_reaped = true;
    }

    pub fn processor_time(&self) -> Duration {
        faasfs_test_servers::processor_time(self.leader.id())
    }

    fn id(&self) -> Option<Pid> {
        (!self.is_reaped).then(|| Pid::from_raw(self.leader.id() as i32))
    }

    /// The end of what it has written to standard error.
    pub fn log(&self) -> Result<String> {
        let size = self.log.metadata()?.len();
        let mut tail = vec![0; size.min(LOG_TAIL_BYTES) as usize];
        self.log.read_exact_at(&mut tail, size.saturating_sub(LOG_TAIL_BYTES))?;
        Ok(String::from_utf8_lossy(&tail).into())
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}

//! A server's process and folder. Under root both are `nobody`'s, since PostgreSQL refuses root.

use std::fs::{self, File};
use std::io::{Error, Result};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

const NOBODY: u32 = 65_534;
/// The unit of the times in `/proc`.
const TICK: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Folder(TempDir);

impl Folder {
    /// In `parent`, or with the temporary files if the server could not reach it there.
    pub fn new(parent: &Path) -> Result<Folder> {
        let within = |parent: &Path| -> Result<_> {
            let folder = Folder(TempDir::with_prefix_in("faasfs-server-", parent.canonicalize()?)?);
            hand_over(folder.path())?;
            Ok(folder)
        };
        let folder = within(parent)?;
        match output_of(folder.command("true")) {
            Ok(_) => Ok(folder),
            Err(_) => within(&std::env::temp_dir()),
        }
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Writes a file that only the server can read.
    pub fn write(&self, name: &str, content: &str) -> Result<PathBuf> {
        let path = self.path().join(name);
        fs::write(&path, content)?;
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        hand_over(&path).map(|()| path)
    }

    /// As the folder's owner, and with none of the caller's variables.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/bin").current_dir(self.path());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

fn hand_over(path: &Path) -> Result<()> {
    let owner = geteuid().is_root().then_some(NOBODY);
    std::os::unix::fs::chown(path, owner, owner)
}

pub struct Server {
    child: Child,
    /// What makes it end at once.
    stop: Signal,
}

impl Server {
    pub fn start(
        mut command: Command,
        folder: &Folder,
        stop: Signal,
        mut is_ready: impl FnMut() -> bool,
    ) -> Result<Server> {
        let (path, name) = (folder.path().join("log"), command.get_program().to_owned());
        let log = File::options().create(true).append(true).open(&path)?;
        let child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn();
        let child =
            child.map_err(|error| Error::other(format!("cannot start {name:?}: {error}")))?;
        let mut server = Server { child, stop };
        let started = wait_until("it is ready", || !server.is_running() || is_ready());
        if started.is_err() || !server.is_running() {
            let log = fs::read_to_string(path)?;
            return Err(Error::other(format!("{name:?} did not start:\n{log}")));
        }
        Ok(server)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            let _ = kill(Pid::from_raw(self.child.id() as i32), signal);
        }
    }

    /// Leaves the server itself stopped, so that it neither starts nor reaps a child meanwhile.
    pub fn signal_children(&mut self, signal: Signal) {
        self.signal(Signal::SIGSTOP);
        let id = self.id();
        let is_stopped = || status(id).first().is_none_or(|state| state == "T");
        if wait_until("it has stopped", || !self.is_running() || is_stopped()).is_err()
            || !self.is_running()
        {
            return;
        }
        for child in children(id) {
            let _ = kill(Pid::from_raw(child as i32), signal);
        }
    }

    pub fn thaw(&mut self) {
        self.signal_children(Signal::SIGCONT);
        self.signal(Signal::SIGCONT);
    }
}

impl Drop for Server {
    /// Its children are killed. It is given the chance to free its shared memory.
    fn drop(&mut self) {
        self.signal_children(Signal::SIGKILL);
        self.signal(self.stop);
        self.signal(Signal::SIGCONT);
        let _ = self.child.wait();
    }
}

/// The fields of a process's `stat` from its state on, or none if it has gone.
fn status(process: u32) -> Vec<String> {
    let status = fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    let fields = status.rsplit_once(") ").into_iter().flat_map(|(_, fields)| fields.split(' '));
    fields.map(String::from).collect()
}

fn children(parent: u32) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    processes.filter(move |&process| status(process).get(1) == Some(&parent.to_string()))
}

/// What a process and its children, living or not, have used.
pub fn processor_time(process: u32) -> Duration {
    let times =
        children(process).chain([process]).flat_map(|it| status(it).into_iter().skip(11).take(4));
    TICK * times.filter_map(|ticks| ticks.parse::<u32>().ok()).sum()
}

/// It is below the ports that the kernel hands out, so it stays free while its server is down.
pub fn free_port() -> Result<u16> {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(15_000..32_000)).take(100);
    let port = ports.find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
    port.ok_or_else(|| Error::other("no port is free on loopback"))
}

pub fn is_listening(port: u16) -> bool {
    TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
}

pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !is_done() {
        if started.elapsed() > PATIENCE {
            return Err(Error::other(format!("gave up waiting until {what}")));
        }
        std::thread::sleep((started.elapsed() / 4).clamp(PATIENCE / 60_000, PATIENCE / 1200));
    }
    Ok(())
}

pub fn output_of(mut command: Command) -> Result<String> {
    let name = command.get_program().to_owned();
    match command.stdin(Stdio::null()).output() {
        Ok(it) if it.status.success() => Ok(String::from_utf8_lossy(&it.stdout).trim().into()),
        Ok(it) => Err(Error::other(format!("{name:?}: {}", String::from_utf8_lossy(&it.stderr)))),
        Err(error) => Err(Error::other(format!("cannot start {name:?}: {error}"))),
    }
}

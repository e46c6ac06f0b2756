//! Running commands under a deadline. Each gets a process group, which is killed when its handle
//! is dropped.

use std::io::Read;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

/// Only a hang takes this long, even on a loaded machine.
pub const DEADLINE: Duration = Duration::from_secs(120);

thread_local! {
    /// Has one more owner for each output stream that this test's commands still hold open.
    static OPEN_STREAMS: Arc<()> = Arc::default();
}

pub fn anything_runs() -> bool {
    OPEN_STREAMS.with(|streams| Arc::strong_count(streams) > 1)
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(comes_true(condition), "gave up waiting until {what}");
}

fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > DEADLINE {
            return false;
        }
        thread::sleep(Duration::from_millis(5));
    }
    true
}

/// A zombie counts as dead: whether an orphan is reaped is up to the machine's init.
pub fn is_alive(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

pub trait Drive {
    fn start(&mut self) -> Running;

    /// See [`Running::succeeds`].
    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.start().succeeds()
    }

    /// See [`Running::fails`].
    #[track_caller]
    fn fails(&mut self, status: i32, cause: &str) -> String {
        self.start().fails(status, cause)
    }
}

impl Drive for Command {
    fn start(&mut self) -> Running {
        self.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = self.spawn().unwrap();
        Running {
            stdout: Capture::new(child.stdout.take().unwrap()),
            stderr: Capture::new(child.stderr.take().unwrap()),
            child,
        }
    }
}

pub struct Running {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Waits for the process alone. It stays unreaped, so that its group's id cannot be reused.
    #[track_caller]
    pub fn exited(&self) -> ExitStatus {
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let status = || match waitid(Id::Pid(self.pid()), peek).unwrap() {
            WaitStatus::Exited(_, code) => Some(ExitStatus::from_raw(code << 8)),
            WaitStatus::Signaled(_, signal, _) => Some(ExitStatus::from_raw(signal as i32)),
            _ => None,
        };
        assert!(comes_true(|| status().is_some()), "it hangs: {self:?}");
        status().unwrap()
    }

    /// Waits for the process, and for everything that holds its output open.
    #[track_caller]
    pub fn finish(self) -> Finished {
        let status = self.exited();
        let closed = || self.stdout.reader.is_finished() && self.stderr.reader.is_finished();
        assert!(comes_true(closed), "its output stays open: {self:?}");
        Finished { status, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Requires status 0 and nothing on standard error. Returns standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        let finished = self.finish();
        assert!(finished.status.success() && finished.stderr.is_empty(), "{finished:?}");
        finished.stdout
    }

    /// Requires `status`, and `cause` on standard error. Returns standard output.
    #[track_caller]
    pub fn fails(self, status: i32, cause: &str) -> String {
        let finished = self.finish();
        assert!(
            finished.status.code() == Some(status) && finished.stderr.contains(cause),
            "expected {status} and {cause:?}, got {:?} from {finished:?}",
            finished.status.code()
        );
        finished.stdout
    }
}

impl fmt::Debug for Running {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stdout {:?}, stderr {:?}", self.stdout(), self.stderr())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = killpg(self.pid(), Signal::SIGKILL);
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("process {}: stderr {:?}", self.pid(), self.stderr());
        }
    }
}

struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn new(mut pipe: impl Read + Send + 'static) -> Capture {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&bytes);
        let open = OPEN_STREAMS.with(Arc::clone);
        let reader = thread::spawn(move || {
            let _open = open;
            let mut buffer = [0; 8192];
            while let Ok(count @ 1..) = pipe.read(&mut buffer) {
                shared.lock().unwrap().extend_from_slice(&buffer[..count]);
            }
        });
        Capture { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into()
    }
}

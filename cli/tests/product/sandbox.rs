//! A private store, a mount path that does not exist on the host, and a working folder.
//!
//! Scripts run in bash with the functions of `sandbox/prelude.sh`. Their checkpoints let a test
//! force an interleaving. Deleting the sandbox ends its on-demand backend.

mod counts;
mod process;
mod puppet;
mod server;

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, iter};

use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

pub use process::{Drive, Running, is_alive, wait_until};
pub use puppet::Puppet;
pub use server::Server;

/// The folder of `faasfs.h`.
pub const INCLUDE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shim-c/include");

const NOBODY: u32 = 65534;

pub struct Sandbox {
    pub root: PathBuf,
    pub work: PathBuf,
    pub store: PathBuf,
    pub mount: PathBuf,
    pub binary: PathBuf,
    /// What commands use instead of the store, if anything.
    pub backends: Option<String>,
    user: Option<u32>,
    _folder: TempDir,
}

impl Sandbox {
    pub fn new() -> Sandbox {
        let folder = tempfile::Builder::new().prefix("faasfs-test-").tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir(root.join("work")).unwrap();
        fs::write(root.join("prelude.sh"), include_str!("sandbox/prelude.sh")).unwrap();
        Sandbox {
            work: root.join("work"),
            store: root.join("store"),
            mount: root.join("mnt/faasfs"),
            binary: env!("CARGO_BIN_EXE_faasfs").into(),
            backends: None,
            user: None,
            root,
            _folder: folder,
        }
    }

    /// A sandbox with a copy of the binary, whose commands do not run as root even if the tests do.
    pub fn unprivileged() -> Sandbox {
        let mut sandbox = Sandbox::new();
        // If this process wrote the copy, a concurrent fork could keep it busy (ETXTBSY).
        sandbox.command("cp").arg(&sandbox.binary).arg(&sandbox.root).succeeds();
        sandbox.binary = sandbox.root.join("faasfs");
        if geteuid().is_root() {
            sandbox.user = Some(NOBODY);
            for path in [&sandbox.root, &sandbox.work, &sandbox.root.join("prelude.sh")] {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        sandbox
    }

    /// A host program, in an environment that leads any `faasfs` below it to this sandbox.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let system = ["/usr/local/bin", "/usr/bin", "/bin"].map(PathBuf::from);
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = iter::once(self.binary.parent().unwrap().into())
            .chain(system)
            .chain(env::split_paths(&inherited));
        let mut command = Command::new(program.as_ref());
        command
            .env_clear()
            .env("PATH", env::join_paths(path).unwrap())
            .env("HOME", &self.root)
            .env("BASH_ENV", self.root.join("prelude.sh"))
            .env("FAASFS_STORE", &self.store)
            .env("FAASFS_MOUNT", &self.mount)
            .env("M", &self.mount)
            .env("W", &self.work)
            .current_dir(&self.work)
            .stdin(Stdio::null());
        if let Some(backends) = &self.backends {
            command.env_remove("FAASFS_STORE").env("FAASFS_BACKEND", backends);
        }
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn faasfs(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(&self.binary);
        command.args(arguments);
        command
    }

    /// A script on the host, which may call `faasfs` itself.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("bash");
        command.args(["--norc", "-ec", script]);
        command
    }

    /// A script as one transaction.
    pub fn run(&self, script: &str) -> Command {
        self.run_with(&[], script)
    }

    pub fn run_with(&self, options: &[&str], script: &str) -> Command {
        let mut command = self.faasfs(&["run"]);
        command.args(options).args(["--", "bash", "--norc", "-ec", script]);
        command
    }

    /// The committed names at the top of the mount, one a line.
    pub fn listing(&self) -> String {
        self.run("ls -A $M").succeeds()
    }

    /// Waits until a script reaches `checkpoint`, and returns the process that did.
    #[track_caller]
    pub fn reached(&self, checkpoint: &str) -> Pid {
        let file = self.work.join(format!("{checkpoint}.reached"));
        let pid = || fs::read_to_string(&file).ok()?.strip_suffix('\n')?.parse().ok();
        let what = format!("checkpoint {checkpoint} is reached");
        wait_until(&what, || pid().is_some() || !process::anything_runs());
        Pid::from_raw(pid().unwrap_or_else(|| panic!("everything ended before {what}")))
    }

    pub fn release(&self, checkpoint: &str) {
        fs::write(self.work.join(format!("{checkpoint}.released")), "").unwrap();
    }

    /// Makes the attempt that calls `contend CHECKPOINT` lose to another transaction.
    pub fn defeat(&self, checkpoint: &str) {
        self.reached(checkpoint);
        self.run(&format!("echo {checkpoint} > $M/contended")).succeeds();
        self.release(checkpoint);
    }

    /// The process that is the store's backend now, if any.
    pub fn backend(&self) -> Option<Pid> {
        let lock = self.store.join("backend.lock");
        let is_held = File::open(&lock).ok()?.try_lock_shared().is_err();
        let pid = fs::read_to_string(lock).ok()?.trim().parse().ok()?;
        is_held.then_some(Pid::from_raw(pid))
    }
}

//! A store on a disk that can fail, the backends that serve it one after another, and its ledger.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::{fs, iter};

use nix::sys::signal::Signal;

use crate::ledger::{Files, Ledger};
use crate::sandbox::{Drive, INCLUDE, Running, Sandbox, is_alive, wait_until};
use crate::writers::Writers;

pub static DISK: LazyLock<PathBuf> =
    LazyLock::new(|| compile("disk", &["-shared", "-fPIC", "-ldl"]));
pub static WRITER: LazyLock<PathBuf> = LazyLock::new(|| compile("writer", &["-lrt"]));

fn compile(name: &str, flags: &[&str]) -> PathBuf {
    let source = format!("{}/tests/faults/{name}.c", env!("CARGO_MANIFEST_DIR"));
    let texts = [&source, &format!("{INCLUDE}/faasfs.h")].map(|file| fs::read(file).unwrap());
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(texts);
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{hash:x}"));
    if !built.exists() {
        let fresh = built.with_extension(process::id().to_string());
        let mut compiler = Command::new("cc");
        compiler.args(["-O2", "-Wall", "-Wextra", "-Werror", "-I", INCLUDE, &source]).args(flags);
        compiler.arg("-o").arg(&fresh).succeeds();
        fs::rename(fresh, &built).unwrap();
    }
    built
}

/// See `disk.c`. The numbers count calls on the store's files, from 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    Kill(u32),
    Full(u32),
    BadSync(u32),
}

pub struct Rig {
    pub sandbox: Sandbox,
    /// The folder that stands for the disk. The store is in it.
    pub disk: PathBuf,
    pub url: String,
    /// Passed to each `faasfs serve`.
    pub options: Vec<&'static str>,
    ledger: Arc<Mutex<Ledger>>,
}

impl Rig {
    pub fn new(seed: u64) -> Rig {
        eprintln!("seed {seed}");
        let mut sandbox = Sandbox::new();
        let disk = sandbox.root.join("disk");
        fs::create_dir(&disk).unwrap();
        sandbox.store = disk.join("store");
        // Unlike a port, this stays ours while no backend listens.
        let url = format!("unix:{}/socket", sandbox.root.display());
        let ledger = Arc::new(Mutex::new(Ledger::new(seed)));
        Rig { sandbox, disk, url, options: Vec::new(), ledger }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }

    pub fn backend_command(&self, fault: Fault) -> Command {
        let (name, at) = match fault {
            Fault::None => ("", 0),
            Fault::Kill(at) => ("kill", at),
            Fault::Full(at) => ("full", at),
            Fault::BadSync(at) => ("bad-sync", at),
        };
        let _ = fs::remove_file(self.trace_path());
        let mut command = self.sandbox.faasfs(&["serve", "--listen", &self.url]);
        command.args(&self.options).env("LD_PRELOAD", &*DISK).env("DISK_ROOT", &self.disk);
        command.env("DISK_FAULT", name).env("DISK_AT", at.to_string());
        command.env("DISK_TRACE", self.trace_path());
        command
    }

    /// Returns once it listens or has ended.
    pub fn try_backend(&self, fault: Fault) -> Backend {
        eprintln!("a backend starts with {fault:?}");
        Backend::start(self.backend_command(fault))
    }

    #[track_caller]
    pub fn backend(&self) -> Backend {
        let backend = self.try_backend(Fault::None);
        assert!(backend.is_alive(), "the store does not open: {}", backend.log());
        backend
    }

    fn trace_path(&self) -> PathBuf {
        self.sandbox.root.join("trace")
    }

    /// Of the newest backend.
    pub fn trace(&self) -> Vec<u8> {
        fs::read(self.trace_path()).unwrap()
    }

    pub fn writer_command(&self, url: &str) -> Command {
        let mut command = self.sandbox.faasfs(&["run", "--autocommit", "--backend", url]);
        command.arg(&*WRITER);
        command
    }

    pub fn writers(&self) -> Writers {
        self.writers_from(|| self.writer_command(&self.url))
    }

    pub fn writers_from(&self, command: impl FnMut() -> Command) -> Writers {
        Writers::start(iter::repeat_with(command).take(3), &self.ledger)
    }

    /// One snapshot, as a new instance reads it, or what that said when it failed.
    pub fn read(&self) -> Result<Files, String> {
        let path = self.sandbox.work.join("snapshot.tar");
        let script = format!("faasfs export --backend {} - | cat > {path:?}", self.url);
        let finished = self.sandbox.shell(&format!("set -o pipefail; {script}")).start().finish();
        if !finished.status.success() {
            return Err(finished.stderr);
        }
        let mut archive = tar::Archive::new(fs::File::open(path).unwrap());
        let entries = archive.entries().unwrap().map(Result::unwrap);
        let files =
            entries.filter(|entry| entry.header().entry_type().is_file()).map(|mut entry| {
                let mut bytes = Vec::new();
                entry.read_to_end(&mut bytes).unwrap();
                (String::from_utf8_lossy(&entry.path_bytes()).into(), bytes)
            });
        Ok(files.collect())
    }

    pub fn check(&self) -> Command {
        self.sandbox.faasfs(&["check", "--backend", &self.url])
    }

    /// No transaction may be under way.
    #[track_caller]
    pub fn verify(&self) {
        let files = self.read().unwrap();
        self.ledger().check(&files).unwrap();
        self.check().succeeds();
    }
}

pub struct Backend(Running);

impl Backend {
    pub fn start(mut command: Command) -> Backend {
        let backend = Backend(command.start());
        // The store's own socket is announced last.
        let listens = || backend.0.stderr().contains("backend.sock");
        wait_until("the backend listens or ends", || listens() || !backend.is_alive());
        backend
    }

    pub fn is_alive(&self) -> bool {
        is_alive(self.0.pid())
    }

    pub fn signal(&self, signal: Signal) {
        self.0.signal(signal);
    }

    pub fn log(&self) -> String {
        self.0.stderr()
    }

    /// Returns the exit code, unless a signal ended it, and the log.
    #[track_caller]
    pub fn end(self, signal: Signal) -> (Option<i32>, String) {
        self.signal(signal);
        let finished = self.0.finish();
        assert!(!finished.stderr.contains("panicked"), "{finished:?}");
        (finished.status.code(), finished.stderr)
    }
}

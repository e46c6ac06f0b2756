//! An instance whose one program, `puppet.c`, makes each call when the test says so.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::LazyLock;

use super::process::DEADLINE;
use super::{Drive, INCLUDE, Running, Sandbox};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/product/sandbox/puppet.c");
    let texts = [source.into(), Path::new(INCLUDE).join("faasfs.h")].map(|f| fs::read(f).unwrap());
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(texts);
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("puppet-{hash:x}"));
    if !program.exists() {
        let fresh = program.with_extension(process::id().to_string());
        let mut compiler = Command::new("cc");
        compiler.args(["-O1", "-Wall", "-Wextra", "-Werror", "-I", INCLUDE, source, "-o"]);
        compiler.arg(&fresh).succeeds();
        fs::rename(fresh, &program).unwrap();
    }
    program
});

pub struct Puppet {
    /// The `faasfs` process.
    pub instance: Running,
    socket: BufReader<UnixStream>,
}

impl Sandbox {
    /// An autocommit instance.
    pub fn puppet(&self) -> Puppet {
        self.puppet_with(&[])
    }

    pub fn puppet_with(&self, options: &[&str]) -> Puppet {
        Puppet::start(self.faasfs(&["run", "--autocommit"]), options)
    }

    /// A run that is one transaction, and has taken its snapshot.
    pub fn puppet_in_transaction(&self, options: &[&str]) -> Puppet {
        Puppet::start(self.faasfs(&["run", "--retries", "0"]), options)
    }
}

impl Puppet {
    fn start(mut run: Command, options: &[&str]) -> Puppet {
        let (socket, other_end) = UnixStream::pair().unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        let instance = run.args(options).arg(&*PROGRAM).stdin(OwnedFd::from(other_end)).start();
        drop(run);
        let mut puppet = Puppet { instance, socket: BufReader::new(socket) };
        puppet.does("pid");
        puppet
    }

    /// Takes steps separated by `;`. Each must succeed, or answer with what follows its `=>`.
    #[track_caller]
    pub fn does(&mut self, steps: &str) -> &mut Puppet {
        for step in steps.split(';').map(str::trim).filter(|step| !step.is_empty()) {
            let (step, expected) = match step.split_once("=>") {
                Some((step, expected)) => (step.trim(), Some(expected.trim())),
                None => (step, None),
            };
            let answer = self.ask(step);
            if expected.map_or(answer.contains('!'), |expected| answer != expected) {
                let reason = self.ask("reason");
                panic!("`{step}` gave {answer:?}, not {expected:?}; the reason is {reason:?}");
            }
        }
        self
    }

    #[track_caller]
    pub fn ask(&mut self, step: &str) -> String {
        self.tell(step);
        self.answer(step)
    }

    /// Starts a step that may block.
    pub fn tell(&mut self, step: &str) {
        self.socket.get_mut().write_all(format!("{step}\n").as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn answer(&mut self, step: &str) -> String {
        let mut line = Vec::new();
        let received = self.socket.read_until(b'\n', &mut line);
        assert!(line.ends_with(b"\n"), "no answer to `{step}`: {received:?}, {:?}", self.instance);
        String::from_utf8_lossy(&line).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// Requires the commit to lose, for a reason that includes `cause`.
    #[track_caller]
    pub fn conflicts(&mut self, cause: &str) -> &mut Puppet {
        let reason = self.does("commit => !ECANCELED").ask("reason");
        assert!(reason.contains(cause), "expected {cause:?} in {reason:?}");
        self
    }

    /// Lets the program exit with 0.
    pub fn end(self) -> Running {
        self.socket.get_ref().shutdown(Shutdown::Write).unwrap();
        self.instance
    }
}

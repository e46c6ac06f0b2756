//! An instance and its attempts, as the program that launches them sees them.

mod orders;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use faasfs_ipc::{Inherited, InstanceAddress};
use faasfs_proto::limits::MAX_LABEL_BYTES;
use faasfs_proto::wire::PathChange;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use tokio::sync::watch;

use crate::client::{Client, Interrupt};

use crate::error::{Error, HostResult};
use crate::fs::Ending;
use crate::futex::Futex;
use crate::memory::{self, InstanceMemory, SessionMemory};
use crate::mount::Mount;
use crate::server::{self, Job, Order};
use crate::settings::Config;
use crate::terms::Terms;

/// How long an instance that is ending waits for the backend to take its counts.
const FAREWELL: Duration = Duration::from_millis(100);

/// Programs can write over the words by which the server is woken, so it is told again.
const REMINDER_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Aborted,
    /// With its cause, fit to print.
    Conflict(String),
    /// The session ended inside an explicit transaction, which was aborted.
    LeftOpen,
}

/// A process that outlived the transaction with this file open for writing.
#[derive(Debug, PartialEq, Eq)]
pub struct Straggler {
    pub pid: u32,
    pub path: Vec<u8>,
}

#[derive(Debug)]
pub struct Ended {
    pub result: Result<Outcome, Error>,
    pub stragglers: Vec<Straggler>,
    /// Whether the next attempt will wait its turn at the backend, and so needs no back-off.
    pub has_priority: bool,
    /// Whether a conflict means that a duplicate has committed. The next begin gets its output.
    pub is_key_taken: bool,
    /// What a dry run would have changed, and how many more changes did not fit.
    pub preview: (Vec<PathChange>, u64),
}

impl From<Result<Outcome, Error>> for Ended {
    fn from(result: Result<Outcome, Error>) -> Ended {
        Ended {
            result,
            stragglers: Vec::new(),
            has_priority: false,
            is_key_taken: false,
            preview: Default::default(),
        }
    }
}

/// A local server, with a cache that stays warm from one attempt to the next.
pub struct Instance {
    mount: Mount,
    memory: Arc<InstanceMemory>,
    /// `None` ends the server.
    jobs: Sender<Option<Job>>,
    /// Closes when it has ended.
    finished: Receiver<()>,
    interrupt: watch::Sender<Interrupt>,
    autocommits: bool,
}

impl Instance {
    /// Connects to the backend, but does not wait to hear from it.
    pub fn start(mut config: Config) -> Result<Instance, Error> {
        config.check()?;
        config.label.truncate(MAX_LABEL_BYTES);
        let mount = Mount::survey(&config.mount)?;
        let (interrupt, interrupted) = watch::channel(Interrupt::None);
        let client = Client::connect(config.backend.clone(), interrupted)?;
        let memory = Arc::new(InstanceMemory::create(config.page_bytes())?);
        let ((jobs, queue), (running, finished)) = (bounded(1), bounded(0));
        let (served, autocommits) = (mount.clone(), config.behaviour.autocommit);
        std::thread::Builder::new()
            .name("local-server".into())
            .spawn(move || server::run(client, config, served, &queue, running))
            .when_trying_to("start the local server")?;
        Ok(Instance { mount, memory, jobs, finished, interrupt, autocommits })
    }

    /// Opens a session for one run of a program. Unless the instance autocommits, this begins a
    /// transaction, whose snapshot is fetched while the caller starts the program.
    pub fn attempt(&mut self) -> Result<Attempt<'_>, Error> {
        self.attempt_on(Terms::default())
    }

    /// The same, with terms for that transaction. See [`Attempt::await_begin`].
    pub fn attempt_on(&mut self, terms: Terms) -> Result<Attempt<'_>, Error> {
        let memory = Arc::new(SessionMemory::create(self.memory.clone())?);
        let inherited = memory.inherited()?;
        let header = &memory.shared().session.header;
        header.may_spin.store(has_several_cores(), Relaxed);
        header.sweep_at.store(server::FIRST_SWEEP_AT, Relaxed);
        header.open();
        self.interrupt.send_replace(Interrupt::None);
        let ((orders, taken), (report, ended)) = (unbounded(), bounded(1));
        let job = Job { memory: memory.clone(), terms, orders: taken, report };
        self.jobs.send(Some(job)).map_err(|_| Error::ServerStopped)?;
        let may_have_stale = true.into();
        Ok(Attempt {
            instance: self,
            memory,
            inherited,
            orders,
            ended,
            has_ended: false,
            may_have_stale,
        })
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if self.jobs.try_send(None).is_ok() {
            let _ = self.finished.recv_timeout(FAREWELL);
        }
    }
}

fn has_several_cores() -> bool {
    sched_getaffinity(Pid::from_raw(0)).is_ok_and(|cores| {
        (0..CpuSet::count()).filter(|core| cores.is_set(*core) == Ok(true)).count() > 1
    })
}

/// One run of a program. Dropping it aborts.
pub struct Attempt<'a> {
    instance: &'a Instance,
    memory: Arc<SessionMemory>,
    inherited: [Inherited; 4],
    orders: Sender<Order>,
    ended: Receiver<Ended>,
    has_ended: bool,
    /// As of the last order. It saves waking the server to ask.
    may_have_stale: AtomicBool,
}

impl Attempt<'_> {
    /// Makes `command` and its descendants part of the transaction.
    pub fn prepare(&self, command: &mut Command, library: &Path) {
        command.envs(self.environment(library));
        memory::pass_on(self.inherited, command);
    }

    /// The variables that lead a program of the same user here, even without the descriptors.
    pub fn environment(&self, library: &Path) -> [(&'static str, OsString); 3] {
        let mount = &self.instance.mount;
        let address = InstanceAddress {
            server_pid: std::process::id(),
            inherited: self.inherited,
            geometry: self.memory.instance.geometry,
            process: 0,
            hides_host_files: mount.hides_host_files,
            top_len: mount.top_len as u32,
            mount: &mount.path,
        };
        let mut text = Vec::new();
        address.write(|piece| text.extend_from_slice(piece));
        let mut preload = OsString::new();
        // Last, because sanitizers insist on being first.
        if let Some(others) = std::env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
            preload.extend([others.as_os_str(), OsStr::new(":")]);
        }
        preload.push(library);
        [
            ("LD_PRELOAD", preload),
            ("FAASFS_MOUNT", OsString::from_vec(mount.path.clone())),
            (InstanceAddress::VARIABLE, OsString::from_vec(text)),
        ]
    }

    pub fn autocommits(&self) -> bool {
        self.instance.autocommits
    }

    /// Whether the transaction can no longer commit. [`Attempt::abort`] then says why.
    pub fn has_failed(&self) -> bool {
        !self.memory.shared().session.header.is_open()
    }

    pub fn commit(self) -> Ended {
        self.commit_with(Vec::new())
    }

    /// Stores `output` under the transaction's key.
    pub fn commit_with(mut self, output: Vec<u8>) -> Ended {
        let _ = self.orders.send(Order::Work(Box::new(|fs| fs.set_output(output))));
        self.end(Ending::Commit, Interrupt::Begin)
    }

    /// For a program that has failed. The outcome is a conflict if what it read may be why.
    pub fn fail(mut self) -> Ended {
        self.end(Ending::Fail, Interrupt::Begin)
    }

    /// Waits for the backend for a second at most.
    pub fn abort(mut self) -> Ended {
        self.end(Ending::Abort, Interrupt::Reads)
    }

    fn end(&mut self, ending: Ending, interrupt: Interrupt) -> Ended {
        // If the server has gone, the missing report says so below.
        let _ = self.orders.send(Order::End(ending));
        self.has_ended = true;
        // Under autocommit there is no begin that could turn out to be needless.
        let keeps_waiting = self.instance.autocommits && interrupt == Interrupt::Begin;
        self.instance.interrupt.send_replace(if keeps_waiting {
            Interrupt::None
        } else {
            interrupt
        });
        let ring = &self.memory.shared().session.ring;
        ring.ask_for_attention(&Futex::default());
        let ended = loop {
            match self.ended.recv_timeout(REMINDER_INTERVAL) {
                Err(RecvTimeoutError::Timeout) => ring.insist_on_attention(&Futex::default()),
                ended => break ended,
            }
        };
        ended.unwrap_or_else(|_| Err(Error::ServerStopped).into())
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if !self.has_ended {
            self.end(Ending::Abort, Interrupt::Reads);
        }
    }
}

//! An instance and its attempts, as the program that launches them sees them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, Sender, bounded};
use faasfs_ipc::{Inherited, InstanceAddress};
use faasfs_proto::limits::{MAX_LABEL_BYTES, MAX_VOLUME_NAME_BYTES, is_valid_volume_name};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use tokio::sync::watch;

use crate::client::{Client, Interrupt};
use crate::dial::Dial;
use crate::error::{Error, HostResult};
use crate::futex::Futex;
use crate::memory::{self, InstanceMemory, SessionMemory};
use crate::mount::Mount;
use crate::server::{self, Ending, Job};
use crate::{MAX_CACHE_BYTES, MIN_CACHE_BYTES};

pub struct Config {
    pub backend: Arc<dyn Dial>,
    pub volume: String,
    /// Absolute and normalized, with no symlink in the part that exists.
    pub mount: PathBuf,
    /// For the block cache and the write buffer together.
    pub cache_bytes: u64,
    /// What the history will say ran.
    pub label: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Aborted,
    /// With its cause, fit to print.
    Conflict(String),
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
}

/// A local server, with a cache that stays warm from one attempt to the next.
pub struct Instance {
    mount: Mount,
    memory: Arc<InstanceMemory>,
    jobs: Sender<Job>,
    interrupt: watch::Sender<Interrupt>,
}

impl Instance {
    /// Connects to the backend, but does not wait to hear from it.
    pub fn start(mut config: Config) -> Result<Instance, Error> {
        if !is_valid_volume_name(&config.volume) {
            return Err(Error::Config(format!(
                "the volume name {:?} must be 1 to {MAX_VOLUME_NAME_BYTES} bytes with no control characters",
                config.volume
            )));
        }
        if !(MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&config.cache_bytes) {
            return Err(Error::Config(format!(
                "the cache size must be from {MIN_CACHE_BYTES} to {MAX_CACHE_BYTES} bytes"
            )));
        }
        config.label.truncate(MAX_LABEL_BYTES);
        let mount = Mount::survey(&config.mount)?;
        let (interrupt, interrupted) = watch::channel(Interrupt::None);
        let client = Client::connect(config.backend.clone(), interrupted)?;
        let memory = Arc::new(InstanceMemory::create(config.cache_bytes)?);
        let (jobs, queue) = bounded(1);
        let served = mount.clone();
        std::thread::Builder::new()
            .name("local-server".into())
            .spawn(move || server::run(client, config, served, &queue))
            .when_trying_to("start the local server")?;
        Ok(Instance { mount, memory, jobs, interrupt })
    }

    /// Begins a transaction. The snapshot is fetched while the caller starts its program.
    pub fn attempt(&mut self) -> Result<Attempt<'_>, Error> {
        let memory = Arc::new(SessionMemory::create(self.memory.clone())?);
        let inherited = memory.inherited()?;
        let header = &memory.shared().session.header;
        header.may_spin.store(has_several_cores(), Relaxed);
        header.sweep_at.store(server::FIRST_SWEEP_AT, Relaxed);
        header.open();
        self.interrupt.send_replace(Interrupt::None);
        let ((order, ending), (report, ended)) = (bounded(1), bounded(1));
        let job = Job { memory: memory.clone(), ending, report };
        self.jobs.send(job).map_err(|_| Error::ServerStopped)?;
        Ok(Attempt { instance: self, memory, inherited, order: Some(order), ended })
    }
}

fn has_several_cores() -> bool {
    sched_getaffinity(Pid::from_raw(0)).is_ok_and(|cores| {
        (0..CpuSet::count()).filter(|core| cores.is_set(*core) == Ok(true)).count() > 1
    })
}

/// One run of a program as one transaction. Dropping it aborts.
pub struct Attempt<'a> {
    instance: &'a Instance,
    memory: Arc<SessionMemory>,
    inherited: [Inherited; 3],
    order: Option<Sender<Ending>>,
    ended: Receiver<Ended>,
}

impl Attempt<'_> {
    /// Makes `command` and its descendants part of the transaction.
    pub fn prepare(&self, command: &mut Command, library: &Path) {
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
        command
            .env("LD_PRELOAD", preload)
            .env("FAASFS_MOUNT", OsStr::from_bytes(&mount.path))
            .env(InstanceAddress::VARIABLE, OsString::from_vec(text));
        memory::pass_on(self.inherited, command);
    }

    /// Whether the transaction can no longer commit. [`Attempt::abort`] then says why.
    pub fn has_failed(&self) -> bool {
        !self.memory.shared().session.header.is_open()
    }

    pub fn commit(mut self) -> Ended {
        self.end(Ending::Commit, Interrupt::Begin)
    }

    /// Never waits for the backend.
    pub fn abort(mut self) -> Ended {
        self.end(Ending::Abort, Interrupt::Reads)
    }

    fn end(&mut self, ending: Ending, interrupt: Interrupt) -> Ended {
        // If the server has gone, the missing report says so below.
        let _ = self.order.take().map(|order| order.send(ending));
        self.instance.interrupt.send_replace(interrupt);
        self.memory.shared().session.ring.ask_for_attention(&Futex::new(false));
        self.ended
            .recv()
            .unwrap_or(Ended { result: Err(Error::ServerStopped), stragglers: Vec::new() })
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.order.is_some() {
            self.end(Ending::Abort, Interrupt::Reads);
        }
    }
}

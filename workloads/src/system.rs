//! A file system under measurement, with the servers that it needs. A worker on it is an ordinary
//! process, or for faasfs an autocommit instance of its own.

mod delay;
mod juicefs;

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::unistd::syncfs;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::cluster::{Cluster, Traffic};
use crate::report::figures::{FAASFS, JUICEFS, OTHER};
use crate::setup::Setup;
use crate::testbed::{Testbed, with_default_settings};
use crate::{Job, Result, fleet};
use delay::Link;
use juicefs::JuiceFs;

const VOLUME: &str = "bench";
/// For a job of fixed size.
const JOB_PATIENCE: Duration = Duration::from_secs(600);

pub struct System {
    pub name: &'static str,
    /// Where workers find it.
    pub folder: PathBuf,
    /// Options of `faasfs run`.
    pub options: Vec<String>,
    servers: Servers,
    /// One to each server, or none.
    links: Vec<Link>,
    pub testbed: Testbed,
}

enum Servers {
    Disk,
    Other { _folder: TempDir },
    JuiceFs(JuiceFs),
    Faasfs(Cluster),
}

impl System {
    pub fn start(setup: &Setup, name: &'static str) -> Result<System> {
        let testbed = (setup.testbed)()?;
        let (folder, servers) = match (name, &setup.options.juicefs, &setup.options.other) {
            (FAASFS, ..) => (testbed.mount.clone(), Servers::Faasfs(Cluster::start(&testbed)?)),
            (JUICEFS, Some(binary), _) => {
                (testbed.mount.clone(), Servers::JuiceFs(JuiceFs::start(binary, &testbed)?))
            }
            (OTHER, _, Some(parent)) => {
                let folder = TempDir::with_prefix_in("faasfs-bench-", parent)
                    .map_err(|error| format!("cannot write in {parent:?}: {error}"))?;
                (folder.path().canonicalize()?, Servers::Other { _folder: folder })
            }
            _ => (testbed.disk.clone(), Servers::Disk),
        };
        let mut system =
            System { name, folder, options: Vec::new(), servers, links: Vec::new(), testbed };
        system.connect(Duration::from_millis(setup.options.delay_ms))?;
        Ok(system)
    }

    pub fn is_networked(&self) -> bool {
        matches!(self.servers, Servers::JuiceFs(_) | Servers::Faasfs(_))
    }

    /// JuiceFS takes too long over work of a fixed size to repeat it.
    pub fn rounds(&self, wanted: u32) -> u32 {
        if self.name == JUICEFS { 1 } else { wanted }
    }

    /// Later workers are a new client, with `delay` added to each round trip.
    pub fn connect(&mut self, delay: Duration) -> Result<()> {
        let links = |servers: Vec<_>| -> std::io::Result<_> {
            servers
                .into_iter()
                .filter(|_| !delay.is_zero())
                .map(|to| Link::start(to, delay))
                .collect()
        };
        match &mut self.servers {
            Servers::Faasfs(cluster) => self.links = links(cluster.addresses())?,
            Servers::JuiceFs(juicefs) => {
                juicefs.unmount()?;
                self.links = links(vec![juicefs.address])?;
                juicefs.mount(self.links.first().map_or(juicefs.address, |link| link.address))?;
            }
            Servers::Disk | Servers::Other { .. } => (),
        }
        Ok(())
    }

    /// Connects anew, and takes the stored data out of the kernel's page cache.
    pub fn chill(&mut self, delay: Duration) -> Result<()> {
        self.connect(delay)?;
        let stored = if self.is_networked() { &self.testbed.store } else { &self.folder };
        syncfs(File::open(stored)?)?;
        evict(stored)
    }

    pub fn cluster(&self) -> Result<&Cluster> {
        match &self.servers {
            Servers::Faasfs(cluster) => Ok(cluster),
            _ => Err(format!("{} has no backend", self.name).into()),
        }
    }

    /// What the backend has counted so far, for faasfs.
    pub fn traffic(&mut self) -> Result<Option<Traffic>> {
        match &mut self.servers {
            Servers::Faasfs(cluster) => cluster.traffic(VOLUME).map(Some),
            _ => Ok(None),
        }
    }

    pub fn command(&self, job: &Job) -> Result<Command> {
        let mut command = self.launch(&env::current_exe()?);
        command.args(job.arguments()?);
        Ok(command)
    }

    pub fn launch(&self, program: &Path) -> Command {
        let Servers::Faasfs(cluster) = &self.servers else { return with_default_settings(program) };
        let options = Vec::from_iter(self.options.iter().map(String::as_str));
        let mut launcher = cluster.launcher(VOLUME).with(&["--autocommit"]).with(&options);
        if !self.links.is_empty() {
            launcher =
                launcher.through(&Vec::from_iter(self.links.iter().map(|link| link.address)));
        }
        launcher.launch(program)
    }

    /// Runs a job that reports once, in a new worker.
    pub fn ask<Report: DeserializeOwned>(&self, title: &str, job: &Job) -> Result<Report> {
        let name = &format!("{title}, on {}", self.name);
        let plan = fleet::Plan { name, time_limit: JOB_PATIENCE, ..Default::default() };
        let mut answer = None;
        let outcome = fleet::run(vec![self.command(job)?], &plan, |report| {
            answer = Some(report);
            Ok(())
        });
        outcome.map_err(|error| format!("{title}: {error}"))?;
        Ok(answer.ok_or("a worker ended without a report")?)
    }
}

fn evict(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let kind = entry.file_type()?;
        if kind.is_dir() {
            evict(&entry.path())?;
        } else if kind.is_file() {
            match File::open(entry.path()) {
                Ok(file) => posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?,
                // A live store deletes files as it compacts.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => (),
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(())
}

//! The workload's own servers on loopback, and the commands that use them: one `faasfs serve` on the
//! embedded store, or several on one PostgreSQL.

mod backend;
mod commands;
mod database;
pub mod havoc;

use std::env;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use faasfs_test_servers::Postgres;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::fleet;
use crate::testbed::{Testbed, output_of, with_default_settings};
use crate::{Job, Result};
use backend::Backend;
pub use database::Database;

pub const POLICIES: [&str; 4] = ["eager", "lazy", "adaptive", "stale"];

pub struct Cluster {
    backends: Vec<Backend>,
    database: Option<Database>,
    /// The first backend's.
    pub address: SocketAddr,
    testbed: Testbed,
}

/// What the servers have used so far.
pub struct Usage {
    pub database_ns: u64,
    pub backend_ns: u64,
    pub log_bytes: u64,
}

/// What the backends have counted for a volume.
#[derive(Default, Deserialize)]
pub struct Traffic {
    pub round_trips: u64,
    bytes_sent: u64,
    bytes_received: u64,
}

impl Traffic {
    pub fn bytes(&self) -> u64 {
        self.bytes_sent + self.bytes_received
    }
}

/// How to start an instance.
#[derive(Clone, Serialize, Deserialize)]
pub struct Launcher {
    faasfs: PathBuf,
    mount: PathBuf,
    volume: String,
    pub backend: SocketAddr,
    other_backends: Vec<SocketAddr>,
    options: Vec<String>,
}

impl Cluster {
    pub fn start(testbed: &Testbed) -> Result<Cluster> {
        let database = testbed.backends.map(|_| Database::start(testbed)).transpose()?;
        let store = database.as_ref().map_or(testbed.store.clone().into(), |it| it.url().into());
        let backends = (0..testbed.backends.unwrap_or(1))
            .map(|_| Backend::start(testbed.binary.clone(), OsString::clone(&store)))
            .collect::<Result<Vec<_>>>()?;
        Ok(Cluster { address: backends[0].address, backends, database, testbed: testbed.clone() })
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.backends.iter().map(|backend| backend.address).collect()
    }

    pub fn launcher(&self, volume: &str) -> Launcher {
        Launcher {
            faasfs: self.testbed.binary.clone(),
            mount: self.testbed.mount.clone(),
            volume: volume.into(),
            backend: self.address,
            other_backends: self.addresses().split_off(1),
            options: Vec::new(),
        }
    }

    /// How many calls the backend has answered about a volume.
    pub fn round_trips(&mut self, volume: &str) -> Result<u64> {
        Ok(self.traffic(volume)?.round_trips)
    }

    /// A backend that was killed has forgotten its share.
    pub fn traffic(&mut self, volume: &str) -> Result<Traffic> {
        let mut total = Traffic::default();
        for backend in &mut self.backends {
            backend.check()?;
            let mut stats = with_default_settings(&self.testbed.binary);
            stats.args(["stats", "--json", "--volume", volume]);
            let stats = output_of(stats.arg(format!("--backend=http://{}", backend.address)))?;
            let own: Traffic = serde_json::from_slice(&stats)?;
            total.round_trips += own.round_trips;
            total.bytes_sent += own.bytes_sent;
            total.bytes_received += own.bytes_received;
        }
        Ok(total)
    }

    pub fn postgres(&self) -> Result<&Postgres> {
        Ok(&self.database.as_ref().ok_or("the store is not on PostgreSQL")?.primary)
    }

    pub fn usage(&self) -> Result<Usage> {
        let (postgres, backends) = (self.postgres()?, self.backends.iter());
        Ok(Usage {
            database_ns: postgres.processor_time().as_nanos() as u64,
            backend_ns: backends.map(|it| it.server.processor_time().as_nanos() as u64).sum(),
            log_bytes: postgres.psql("select pg_current_wal_lsn() - '0/0'")?.parse()?,
        })
    }
}

impl Launcher {
    pub fn with(&self, options: &[&str]) -> Launcher {
        let mut launcher = self.clone();
        launcher.options.extend(options.iter().map(|option| option.to_string()));
        launcher
    }

    /// With these backends, of which there is at least one, instead of its own.
    pub fn through(&self, backends: &[SocketAddr]) -> Launcher {
        Launcher { backend: backends[0], other_backends: backends[1..].into(), ..self.clone() }
    }

    /// `job` in an instance of its own.
    pub fn command(&self, job: &Job) -> Result<Command> {
        let mut command = self.launch(&env::current_exe()?);
        command.args(job.arguments()?);
        Ok(command)
    }

    pub fn launch(&self, program: &Path) -> Command {
        let mut command = with_default_settings(&self.faasfs);
        command.args(["run", "--volume", &self.volume]).arg("--mount").arg(&self.mount);
        let backends = [&self.backend].into_iter().chain(&self.other_backends);
        let urls = Vec::from_iter(backends.map(|address| format!("http://{address}")));
        command.args(["--backend", &urls.join(",")]).args(&self.options);
        command.arg("--").arg(program);
        command
    }

    /// Runs a job that reports once as one transaction, with a cold cache.
    pub fn ask<Report: DeserializeOwned>(&self, job: &Job) -> Result<Report> {
        let mut answer = None;
        fleet::run(vec![self.command(job)?], &fleet::Plan::default(), |report| {
            answer = Some(report);
            Ok(())
        })?;
        Ok(answer.ok_or("a worker ended without a report")?)
    }
}

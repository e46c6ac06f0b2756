//! A `faasfs serve` of the workload's own on a loopback port, and the commands that use it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::fleet;
use crate::process::Group;
use crate::testbed::{Testbed, output_of};
use crate::{Job, Result};

pub const POLICIES: [&str; 4] = ["eager", "lazy", "adaptive", "stale"];
const START_PATIENCE: Duration = Duration::from_secs(30);
const START_POLL: Duration = Duration::from_millis(5);

pub struct Cluster {
    server: Group,
    pub address: SocketAddr,
    testbed: Testbed,
}

/// What the backend has counted for a volume.
#[derive(Deserialize)]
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
    options: Vec<String>,
}

impl Cluster {
    pub fn start(testbed: &Testbed) -> Result<Cluster> {
        let mut serve = testbed.faasfs("serve");
        let (mut server, _) = Group::start(serve.args(["--listen", "127.0.0.1:0"]))?;
        let started = Instant::now();
        while server.status()?.is_none() && started.elapsed() < START_PATIENCE {
            let log = server.log()?;
            let mut lines = log.split_inclusive('\n');
            let address = lines.find_map(|line| {
                line.strip_suffix('\n')?.split_once("listening on http://")?.1.parse().ok()
            });
            if let Some(address) = address {
                return Ok(Cluster { server, address, testbed: testbed.clone() });
            }
            thread::sleep(START_POLL);
        }
        Err(format!("faasfs serve did not start:\n{}", server.log()?).into())
    }

    pub fn launcher(&self, volume: &str) -> Launcher {
        Launcher {
            faasfs: self.testbed.binary.clone(),
            mount: self.testbed.mount.clone(),
            volume: volume.into(),
            backend: self.address,
            options: Vec::new(),
        }
    }

    /// How many calls the backend has answered about a volume.
    pub fn round_trips(&mut self, volume: &str) -> Result<u64> {
        Ok(self.traffic(volume)?.round_trips)
    }

    pub fn traffic(&mut self, volume: &str) -> Result<Traffic> {
        if let Some(status) = self.server.status()? {
            return Err(format!("faasfs serve ended ({status}):\n{}", self.server.log()?).into());
        }
        let stats = output_of(self.testbed.faasfs("stats").args(["--json", "--volume", volume]))?;
        Ok(serde_json::from_slice(&stats)?)
    }
}

impl Launcher {
    pub fn with(&self, options: &[&str]) -> Launcher {
        let mut launcher = self.clone();
        launcher.options.extend(options.iter().map(|option| option.to_string()));
        launcher
    }

    /// `job` in an instance of its own.
    pub fn command(&self, job: &Job) -> Result<Command> {
        let mut command = self.launch(&env::current_exe()?);
        command.args(job.arguments()?);
        Ok(command)
    }

    pub fn launch(&self, program: &Path) -> Command {
        let mut command = crate::testbed::with_default_settings(&self.faasfs);
        command.args(["run", "--volume", &self.volume]).arg("--mount").arg(&self.mount);
        command.arg(format!("--backend=http://{}", self.backend)).args(&self.options);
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

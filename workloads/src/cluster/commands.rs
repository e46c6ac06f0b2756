//! What workloads need of a cluster besides `faasfs run`: other subcommands, and a backend's death.

use std::process::Command;
use std::time::Duration;

use super::{Cluster, Launcher};
use crate::Result;
use crate::testbed::with_default_settings;

const LONGEST_OUTAGE_MS: u64 = 300;

impl Cluster {
    /// Kills a random backend, on either store, and returns once it serves again.
    pub fn crash_backend(&mut self, random: &mut fastrand::Rng) -> Result<()> {
        let index = random.usize(..self.backends.len());
        self.backends[index].kill_for(Duration::from_millis(random.u64(..=LONGEST_OUTAGE_MS)))
    }
}

impl Launcher {
    /// A subcommand on the volume, without the launcher's options.
    pub fn subcommand(&self, words: &[&str]) -> Command {
        let backends = [&self.backend].into_iter().chain(&self.other_backends);
        let urls = Vec::from_iter(backends.map(|address| format!("http://{address}")));
        let mut command = with_default_settings(&self.faasfs);
        command.args(words).args(["--volume", &self.volume, "--backend", &urls.join(",")]);
        command
    }

    /// `faasfs consume`, lacking only the handler's words.
    pub fn consumer(&self, inbox: &str) -> Command {
        let mut command = self.subcommand(&["consume"]);
        command.arg("--mount").arg(&self.mount).args(&self.options).args([inbox, "--"]);
        command
    }
}

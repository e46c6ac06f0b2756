//! A PostgreSQL server that can be crashed, frozen, copied into a standby and promoted.

use std::fs;
use std::io::Result;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::server::{Folder, Server, free_port, output_of, processor_time, wait_until};

const USER: &str = "faasfs";

pub struct Postgres {
    server: Option<Server>,
    folder: Folder,
    pub port: u16,
    pub password: String,
}

/// One of PostgreSQL's programs: Debian's newest, or else whichever is on `PATH`.
pub fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.filter_map(|it| it.file_name().to_str()?.parse::<u32>().ok()).max();
    let debian = newest.map(|version| PathBuf::from(format!("/usr/lib/postgresql/{version}/bin")));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut found = debian.into_iter().chain(std::env::split_paths(&path)).map(|it| it.join(name));
    found.find(|path| path.exists()).unwrap_or_else(|| name.into())
}

/// Returns what the statements print: rows as lines, with `|` between columns.
pub fn psql(url: &str, sql: &str) -> Result<String> {
    let mut psql = Command::new(program("psql"));
    psql.env_clear().args(["-XqAt", "-v", "ON_ERROR_STOP=1", "-d", url, "-c", sql]);
    output_of(psql)
}

impl Postgres {
    /// With its defaults, and its files in `parent` if it can reach that.
    pub fn start(parent: &Path) -> Result<Postgres> {
        let (folder, password) = (Folder::new(parent)?, format!("{:032x}", fastrand::u128(..)));
        let mut initdb = folder.command(program("initdb"));
        initdb.args(["-D", "data", "--no-sync", "--no-locale", "-E", "UTF8", "-U", USER]);
        initdb.args(["-A", "scram-sha-256", "--pwfile"]).arg(folder.write("password", &password)?);
        output_of(initdb)?;
        let mut postgres = Postgres { server: None, folder, port: free_port()?, password };
        postgres.restart().map(|()| postgres)
    }

    /// An asynchronous one, on `port`.
    pub fn standby(&self, port: u16) -> Result<Postgres> {
        let folder = Folder::new(self.path().parent().unwrap_or(self.path()))?;
        let mut backup = folder.command(program("pg_basebackup"));
        backup.args(["-D", "data", "--no-sync", "--checkpoint=fast", "-R", "-d", &self.url()]);
        output_of(backup)?;
        let mut standby = Postgres { server: None, folder, port, password: self.password.clone() };
        standby.restart().map(|()| standby)
    }

    /// One that every commit waits for from now on.
    pub fn synchronous_standby(&self, port: u16) -> Result<Postgres> {
        let standby = self.standby(port)?;
        self.set("synchronous_standby_names", "*")?;
        let state = || self.psql("select sync_state from pg_stat_replication");
        wait_until("the standby is synchronous", || state().is_ok_and(|state| state == "sync"))?;
        Ok(standby)
    }

    pub fn promote(&self) -> Result<()> {
        self.psql("select pg_promote(false)")?;
        let is_standby = || self.psql("select pg_is_in_recovery()");
        wait_until("the standby is promoted", || is_standby().is_ok_and(|answer| answer == "f"))
    }

    /// Kills every session and worker, and leaves no checkpoint.
    pub fn crash(&mut self) {
        self.server = None;
    }

    pub fn restart(&mut self) -> Result<()> {
        self.crash();
        let mut postgres = self.folder.command(program("postgres"));
        postgres.args(["-D", "data", "-h", "127.0.0.1", "-p", &self.port.to_string(), "-k"]);
        postgres.arg(self.path()).args(["-c", "dynamic_shared_memory_type=sysv"]);
        let status = self.path().join("data/postmaster.pid");
        let _ = fs::remove_file(&status);
        let is_ready = || fs::read_to_string(&status).is_ok_and(|it| it.contains("\nready"));
        self.server = Some(Server::start(postgres, &self.folder, Signal::SIGQUIT, is_ready)?);
        Ok(())
    }

    pub fn freeze(&mut self) {
        self.server.iter_mut().for_each(|server| server.signal_children(Signal::SIGSTOP));
    }

    pub fn thaw(&mut self) {
        self.server.iter_mut().for_each(Server::thaw);
    }

    /// A setting that needs no restart. It is in force for new sessions when this returns.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        self.psql(&format!("alter system set {name} = '{value}'"))?;
        self.psql("select pg_reload_conf()")?;
        let shown = || self.psql(&format!("show {name}"));
        wait_until("a setting has changed", || shown().is_ok_and(|shown| shown == value))
    }

    pub fn processor_time(&self) -> Duration {
        self.server.as_ref().map_or(Duration::ZERO, |server| processor_time(server.id()))
    }

    /// Where its Unix socket is, and under `data` its files.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn write(&self, name: &str, content: &str) -> Result<PathBuf> {
        self.folder.write(name, content)
    }

    pub fn url(&self) -> String {
        self.url_through(&[self.port])
    }

    /// For its database and user, at these ports of loopback.
    pub fn url_through(&self, ports: &[u16]) -> String {
        let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("postgres://{USER}:{}@{}/postgres", self.password, hosts.join(","))
    }

    /// Through the Unix socket, so that it works whatever is set for TCP.
    pub fn psql(&self, sql: &str) -> Result<String> {
        let Postgres { port, password, .. } = self;
        let host = self.path().display();
        psql(
            &format!("host='{host}' port={port} user={USER} password={password} dbname=postgres"),
            sql,
        )
    }
}

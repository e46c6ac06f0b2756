//! JuiceFS on a Redis or PostgreSQL of its own and local files, on loopback and with its reporting
//! off. The mount stays in the foreground, as a child that can be ended by its id.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Result;
use crate::cluster::Database;
use crate::process::Group;
use crate::testbed::Testbed;

const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

pub struct JuiceFs {
    binary: PathBuf,
    /// The client, its cache, and its output, without which a slow start dies of `SIGPIPE`.
    mounted: Option<(Group, TempDir, ChildStdout)>,
    metadata: Metadata,
    pub address: SocketAddr,
    testbed: Testbed,
}

enum Metadata {
    Redis { _server: Group },
    Postgres(Database),
}

impl Metadata {
    fn start(testbed: &Testbed) -> Result<(Metadata, SocketAddr)> {
        if testbed.backends.is_some() {
            let database = Database::start(testbed)?;
            let address = (Ipv4Addr::LOCALHOST, database.primary.port).into();
            return Ok((Metadata::Postgres(database), address));
        }
        let address = free_address()?;
        let mut redis = Command::new("redis-server");
        redis.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
        redis.args(["--logfile", "/dev/stderr", "--dir"]).arg(&testbed.store);
        let (mut redis, _) = Group::start(&mut redis)?;
        wait_until("redis-server", &mut redis, || TcpStream::connect(address).is_ok())?;
        Ok((Metadata::Redis { _server: redis }, address))
    }

    fn url(&self, address: SocketAddr) -> String {
        match self {
            Metadata::Redis { .. } => format!("redis://{address}/1"),
            Metadata::Postgres(database) => database.primary.url_through(&[address.port()]),
        }
    }
}

impl JuiceFs {
    /// Formats a volume, but does not mount it.
    pub fn start(binary: &Path, testbed: &Testbed) -> Result<JuiceFs> {
        fs::create_dir(&testbed.store)?;
        fs::create_dir(&testbed.mount)?;
        let (metadata, address) = Metadata::start(testbed)?;

        let mut format = Command::new(binary);
        format.args(["--no-agent", "format", "--storage", "file", "--bucket"]);
        format.arg(testbed.store.join("objects/")).args(["--trash-days", "0"]);
        succeed(format.args([&metadata.url(address), "bench"]))?;
        let (binary, testbed) = (binary.into(), testbed.clone());
        Ok(JuiceFs { binary, mounted: None, metadata, address, testbed })
    }

    /// With an empty cache.
    pub fn mount(&mut self, metadata: SocketAddr) -> Result<()> {
        let cache = TempDir::with_prefix_in("cache-", &self.testbed.disk)?;
        let mut mount = Command::new(&self.binary);
        mount.args(["--no-agent", "mount", "--no-usage-report", "--backup-meta", "0"]);
        mount.arg("--cache-dir").arg(cache.path());
        mount.args(["--metrics", &free_address()?.to_string(), &self.metadata.url(metadata)]);
        let (client, output) = Group::start(mount.arg(&self.testbed.mount))?;
        let (client, ..) = self.mounted.insert((client, cache, output));
        let sign_of_life = self.testbed.mount.join(".config");
        wait_until("juicefs mount", client, || sign_of_life.exists())
    }

    pub fn unmount(&mut self) -> Result<()> {
        let Some((mut client, _cache, _output)) = self.mounted.take() else { return Ok(()) };
        if client.status()?.is_some() && !self.testbed.mount.join(".config").exists() {
            // It never got as far as mounting, or has left a dead mount.
            let _ = self.detach();
            return Ok(());
        }
        self.detach()?;
        let started = Instant::now();
        while client.status()?.is_none() && started.elapsed() < PATIENCE {
            thread::sleep(POLL);
        }
        Ok(())
    }

    fn detach(&self) -> Result<()> {
        let mut umount = Command::new(&self.binary);
        succeed(umount.args(["--no-agent", "umount", "--force"]).arg(&self.testbed.mount))
    }
}

impl Drop for JuiceFs {
    fn drop(&mut self) {
        if let Err(error) = self.unmount() {
            crate::report::warn(&format!("{:?} may still be mounted: {error}", self.testbed.mount));
        }
    }
}

fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

fn succeed(command: &mut Command) -> Result<()> {
    let output = command.output().map_err(|error| format!("cannot start {command:?}: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(format!("{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr)).into())
}

fn wait_until(name: &str, server: &mut Group, is_ready: impl Fn() -> bool) -> Result<()> {
    let started = Instant::now();
    while server.status()?.is_none() && started.elapsed() < PATIENCE {
        if is_ready() {
            return Ok(());
        }
        thread::sleep(POLL);
    }
    let end = server.status()?.map_or("timed out".into(), |status| status.to_string());
    Err(format!("{name} did not start ({end}):\n{}", server.log()?).into())
}

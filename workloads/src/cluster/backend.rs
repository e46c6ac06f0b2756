//! One `faasfs serve`, which can be killed and started again at the same address.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use faasfs_test_servers::free_port;

use crate::Result;
use crate::process::Group;
use crate::testbed::with_default_settings;

const START_PATIENCE: Duration = Duration::from_secs(30);
const START_POLL: Duration = Duration::from_millis(5);

pub struct Backend {
    pub server: Group,
    pub address: SocketAddr,
    faasfs: PathBuf,
    store: OsString,
}

impl Backend {
    pub fn start(faasfs: PathBuf, store: OsString) -> Result<Backend> {
        Backend::start_at((Ipv4Addr::LOCALHOST, free_port()?).into(), faasfs, store)
    }

    fn start_at(address: SocketAddr, faasfs: PathBuf, store: OsString) -> Result<Backend> {
        let mut serve = with_default_settings(&faasfs);
        serve.args(["serve", "--listen", &address.to_string(), "--store"]).arg(&store);
        let (mut server, _) = Group::start(&mut serve)?;
        let started = Instant::now();
        while server.status()?.is_none() && started.elapsed() < START_PATIENCE {
            if server.log()?.contains("listening on http://") {
                return Ok(Backend { server, address, faasfs, store });
            }
            thread::sleep(START_POLL);
        }
        Err(format!("faasfs serve did not start:\n{}", server.log()?).into())
    }

    pub fn check(&mut self) -> Result<()> {
        match self.server.status()? {
            Some(status) => {
                Err(format!("faasfs serve ended ({status}):\n{}", self.server.log()?).into())
            }
            None => Ok(()),
        }
    }

    pub fn kill_for(&mut self, time: Duration) -> Result<()> {
        self.check()?;
        self.server.kill();
        thread::sleep(time);
        *self = Backend::start_at(self.address, self.faasfs.clone(), self.store.clone())?;
        Ok(())
    }
}

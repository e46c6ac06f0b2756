//! The PostgreSQL that a cluster's backends share: a primary, and a standby when one is wanted.

use std::fs;
use std::os::unix::fs::MetadataExt;

use faasfs_test_servers::{Postgres, free_port};

use crate::testbed::Testbed;
use crate::{Result, report};

pub struct Database {
    pub primary: Postgres,
    standby: Option<Postgres>,
    /// The other port in the backends' URL.
    spare_port: u16,
}

impl Database {
    pub fn start(testbed: &Testbed) -> Result<Database> {
        fs::create_dir_all(&testbed.store)?;
        let primary = Postgres::start(&testbed.store)?;
        if fs::metadata(primary.path())?.dev() != fs::metadata(&testbed.store)?.dev() {
            report::warn(&format!(
                "PostgreSQL cannot run as root or reach --dir, so it is on the disk of {:?}",
                primary.path()
            ));
        }
        Ok(Database { primary, standby: None, spare_port: free_port()? })
    }

    pub fn url(&self) -> String {
        self.primary.url_through(&[self.primary.port, self.spare_port])
    }

    pub fn add_standby(&mut self) -> Result<()> {
        if self.standby.is_none() {
            self.standby = Some(self.primary.synchronous_standby(self.spare_port)?);
        }
        Ok(())
    }

    /// Kills the primary, and returns as the standby is about to be promoted.
    pub fn lose_primary(&mut self) -> Result<()> {
        let standby = self.standby.take().ok_or("there is no standby")?;
        self.spare_port = std::mem::replace(&mut self.primary, standby).port;
        Ok(())
    }
}

//! A database of a test's own, which is quicker to make than a server.

use std::io::{Error, Result};

use crate::postgres::psql;

const VARIABLE: &str = "FAASFS_TEST_POSTGRES";

pub struct Database {
    pub url: String,
    server: String,
    name: String,
}

impl Database {
    /// On the server whose URL is in `FAASFS_TEST_POSTGRES`.
    pub fn create() -> Result<Database> {
        let server = std::env::var(VARIABLE).map_err(|_| {
            Error::other(format!(
                "{VARIABLE} is not set: use scripts/cluster --database-only -- CMD"
            ))
        })?;
        let name = format!("faasfs_test_{:016x}", fastrand::u64(..));
        psql(&server, &format!("create database {name}"))?;
        let url = format!("{server}{}dbname={name}", if server.contains('?') { '&' } else { '?' });
        Ok(Database { url, server, name })
    }

    pub fn psql(&self, sql: &str) -> Result<String> {
        psql(&self.url, sql)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let _ = psql(&self.server, &format!("drop database {} with (force)", self.name));
    }
}

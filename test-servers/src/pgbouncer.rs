//! pgbouncer in transaction mode, with few server connections so that clients keep changing theirs.

use std::io::Result;

use nix::sys::signal::Signal;

use crate::Postgres;
use crate::server::{Folder, Server, free_port, is_listening};

pub struct PgBouncer {
    _server: Server,
    _folder: Folder,
    pub url: String,
}

impl PgBouncer {
    pub fn start(postgres: &Postgres) -> Result<PgBouncer> {
        let (folder, port) = (Folder::new(&std::env::temp_dir())?, free_port()?);
        folder.write("users", &format!("\"faasfs\" \"{}\"\n", postgres.password))?;
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\n\
             auth_file = users\npool_mode = transaction\ndefault_pool_size = 3\n\
             server_round_robin = 1\nserver_login_retry = 1\n",
            postgres.port
        );
        let mut pgbouncer = folder.command("pgbouncer");
        pgbouncer.arg(folder.write("pgbouncer.ini", &settings)?);
        let server = Server::start(pgbouncer, &folder, Signal::SIGKILL, || is_listening(port))?;
        Ok(PgBouncer { _server: server, _folder: folder, url: postgres.url_through(&[port]) })
    }
}

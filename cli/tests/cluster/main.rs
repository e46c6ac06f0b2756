//! The built binary, as several backends on PostgreSQL and S3.
//! Run them with `scripts/cluster --database-only -- cargo test ...`.

mod backends;
mod blobs;
mod failover;
#[path = "../product"]
#[allow(dead_code, unused_imports, reason = "the product's tests use the rest")]
mod product {
    pub mod sandbox;
}
mod starting;

use std::process::Command;

use faasfs_test_servers::{Postgres, free_port};

use product::sandbox::{Drive, Running, Sandbox, is_alive, wait_until};

struct Backend {
    process: Running,
    url: String,
}

/// `faasfs serve` on `store`, once it is told where to listen.
fn serve(sandbox: &Sandbox, store: &str) -> Command {
    sandbox.faasfs(&["serve", "--store", store])
}

impl Backend {
    fn start(sandbox: &Sandbox, store: &str) -> Backend {
        Backend::run(&mut serve(sandbox, store))
    }

    fn run(serve: &mut Command) -> Backend {
        Backend::run_at(serve, free_port().unwrap())
    }

    fn run_at(serve: &mut Command, port: u16) -> Backend {
        let process = serve.args(["--listen", &format!("127.0.0.1:{port}")]).start();
        wait_until("the backend listens", || {
            assert!(is_alive(process.pid()), "{process:?}");
            process.stderr().contains("listening on")
        });
        Backend { process, url: url_at(port) }
    }

    fn option(&self) -> [&str; 2] {
        ["--backend", &self.url]
    }

    /// A script as one transaction.
    fn script(&self, sandbox: &Sandbox, script: &str) -> Command {
        sandbox.run_with(&self.option(), script)
    }
}

fn url_at(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

fn own_server() -> Postgres {
    Postgres::start(&std::env::temp_dir()).unwrap()
}

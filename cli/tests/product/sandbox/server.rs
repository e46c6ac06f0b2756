//! A `faasfs serve` of the test's own, on the sandbox's store and a free loopback port.

use super::{Drive, Running, Sandbox, is_alive, wait_until};

pub struct Server {
    pub process: Running,
    pub url: String,
}

impl Server {
    pub fn start(sandbox: &Sandbox) -> Server {
        Server::start_with(sandbox, &[])
    }

    pub fn start_with(sandbox: &Sandbox, options: &[&str]) -> Server {
        let process = sandbox.faasfs(&["serve", "--listen", "127.0.0.1:0"]).args(options).start();
        // The store's own socket is announced last.
        wait_until("the server listens", || {
            assert!(is_alive(process.pid()), "{process:?}");
            process.stderr().contains("backend.sock")
        });
        let log = process.stderr();
        let url = log.split_whitespace().find(|word| word.starts_with("http://")).unwrap().into();
        Server { process, url }
    }
}

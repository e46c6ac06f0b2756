//! A sandbox with backends of its own: one on a folder, or two that share a database.

use std::ops::Deref;

use faasfs_test_servers::Database;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::sandbox::{Drive, Running, Sandbox, is_alive, wait_until};

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Embedded,
    Postgres,
}

pub struct Site {
    pub servers: Vec<Running>,
    pub urls: Vec<String>,
    /// What `--store` takes.
    pub location: String,
    options: Vec<String>,
    pub database: Option<Database>,
    sandbox: Sandbox,
}

impl Deref for Site {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Site {
    pub fn new(store: Store) -> Site {
        Site::with(store, &[])
    }

    /// With options for `faasfs serve`.
    pub fn with(store: Store, options: &[&str]) -> Site {
        Site::in_sandbox(Sandbox::new(), store, options)
    }

    pub fn in_sandbox(sandbox: Sandbox, store: Store, options: &[&str]) -> Site {
        let database = (store == Store::Postgres).then(|| Database::create().unwrap());
        let location =
            database.as_ref().map_or(sandbox.store.display().to_string(), |it| it.url.clone());
        let options = options.iter().map(|option| option.to_string()).collect();
        let mut site =
            Site { servers: Vec::new(), urls: Vec::new(), location, options, database, sandbox };
        for _ in 0..if store == Store::Postgres { 2 } else { 1 } {
            let (server, url) = site.serve("127.0.0.1:0");
            site.servers.push(server);
            site.urls.push(url);
        }
        site.sandbox.backends = Some(site.urls.join(","));
        site
    }

    fn serve(&self, address: &str) -> (Running, String) {
        let server = self
            .faasfs(&["serve", "--store", &self.location, "--listen", address])
            .args(&self.options)
            .start();
        let url =
            || Some(server.stderr().split_once("listening on ")?.1.split_once('\n')?.0.to_owned());
        wait_until("the server listens", || {
            assert!(is_alive(server.pid()), "{server:?}");
            url().is_some()
        });
        let url = url().unwrap();
        (server, url)
    }

    /// Kills every backend, and starts another in its place.
    pub fn restart(&mut self) {
        for server in self.servers.drain(..) {
            server.signal(Signal::SIGKILL);
            server.exited();
        }
        self.servers = self.urls.iter().map(|url| self.serve(url).0).collect();
    }

    /// The option that leads to one backend. Where there are two, 0 and 1 are different ones.
    pub fn via(&self, index: usize) -> String {
        format!("--backend={}", self.urls[index % self.urls.len()])
    }

    /// Runs `faasfs` with words that have no spaces.
    #[track_caller]
    pub fn does(&self, words: &str) -> String {
        self.faasfs(&words.split(' ').collect::<Vec<_>>()).succeeds()
    }

    #[track_caller]
    pub fn refuses(&self, words: &str, status: i32, cause: &str) {
        self.faasfs(&words.split(' ').collect::<Vec<_>>()).fails(status, cause);
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.does(&format!("{words} --json"))).unwrap()
    }

    /// A script as one transaction, in the mount.
    #[track_caller]
    pub fn commits(&self, script: &str) -> String {
        self.run(&format!("cd $M; {script}")).succeeds()
    }

    pub fn version(&self) -> u64 {
        self.json("volume list")[0]["version"].as_u64().unwrap()
    }

    pub fn oldest_version(&self) -> u64 {
        self.json("volume list")[0]["oldest_version"].as_u64().unwrap()
    }

    /// Asking keeps the version for a moment, so it does not ask often.
    pub fn wait_until_collected(&self, version: &str) {
        wait_until("the version is collected", || {
            std::thread::sleep(std::time::Duration::from_millis(300));
            self.faasfs(&["diff", version, version])
                .start()
                .finish()
                .stderr
                .contains("has been collected")
        });
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        assert!(self.does("check").contains(": ok: "));
    }
}

/// Lines of changes, without their padding.
pub fn squeezed(text: &str) -> Vec<String> {
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// Everything that can be told of a tree, as a script for the mount.
pub const INVENTORY: &str = r"cd $M; find . ! -type d -printf '%p %y %m %n %s %T@ %l\n' -o -printf '%p %m\n' | sort
    find . -type f -exec cksum {} + | sort";

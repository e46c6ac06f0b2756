//! `faasfs serve`.

use std::fs;
use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;

use crate::sandbox::{Drive, Sandbox, Server};

#[test]
fn every_listener_and_the_stores_socket_serve_one_tree() {
    let sandbox = Sandbox::new();
    drop(UnixListener::bind(sandbox.work.join("stale")).unwrap());
    let server = Server::start_with(&sandbox, &["--listen", "unix:stale"]);
    sandbox.run_with(&["--backend", &server.url], "touch $M/tcp").succeeds();
    sandbox.run_with(&["--backend", "unix:stale"], "touch $M/unix").succeeds();
    assert_eq!(sandbox.listing(), "tcp\nunix\n");
    assert_eq!(sandbox.backend(), Some(server.process.pid()));
}

#[test]
fn a_signal_stops_it_cleanly_even_with_a_client_connected() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let sandbox = Sandbox::new();
        let server = Server::start_with(&sandbox, &["--listen", "unix:socket"]);
        sandbox.run("touch $M/f").succeeds();
        let _client =
            sandbox.run_with(&["--backend", &server.url], "ls $M; pause connected").start();
        sandbox.reached("connected");
        server.process.signal(signal);
        server.process.fails(0, "stopping");
        assert!(!sandbox.work.join("socket").exists());
        assert!(!sandbox.store.join("backend.sock").exists());
        assert_eq!(sandbox.listing(), "f\n");
    }
}

#[test]
fn addresses_beyond_loopback_are_refused_without_tls() {
    let sandbox = Sandbox::new();
    // With a file in the store's place nothing is bound, even if the refusal were to fail.
    fs::write(&sandbox.store, "").unwrap();
    for address in ["0.0.0.0:0", "http://[::]:0"] {
        sandbox.faasfs(&["serve", "--listen", address]).fails(125, "--allow-plaintext");
        sandbox.faasfs(&["serve"]).env("FAASFS_LISTEN", address).fails(125, "--allow-plaintext");
    }
}

#[test]
fn an_address_in_use_is_named_and_left_alone() {
    let sandbox = Sandbox::new();
    let server = Server::start_with(&sandbox, &["--listen", "unix:socket"]);
    fs::write(sandbox.work.join("file"), "precious").unwrap();
    for address in [&server.url, "unix:socket", "unix:file"] {
        sandbox.faasfs(&["serve", "--store", "other", "--listen", address]).fails(125, "in use");
    }
    assert_eq!(fs::read_to_string(sandbox.work.join("file")).unwrap(), "precious");
    sandbox.run_with(&["--backend", "unix:socket"], "touch $M/f").succeeds();
}

#[test]
fn a_store_in_use_is_refused_but_an_idle_backend_makes_way() {
    let sandbox = Sandbox::new();
    let in_use = |pid| format!("in use by another backend (process {pid})");
    let mut run = sandbox.run("touch $M/f; pause running");
    let run = run.env("FAASFS_BACKEND_IDLE", "1h").start();
    sandbox.reached("running");
    sandbox.faasfs(&["serve"]).fails(125, &in_use(sandbox.backend().unwrap()));
    sandbox.release("running");
    run.succeeds();

    let server = Server::start(&sandbox);
    sandbox.faasfs(&["serve"]).fails(125, &in_use(server.process.pid()));
    assert_eq!(sandbox.listing(), "f\n");
}

//! A part that is missing, broken or killed gives an error that names the cause, never a hang.

use std::fs;
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrIn};

use crate::sandbox::{Drive, Sandbox, Server, is_alive};

#[test]
fn an_unreachable_backend_fails_before_the_command_runs() {
    let sandbox = Sandbox::new();
    // A port that is bound but does not listen refuses connections, and stays ours.
    let port = socket::socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None);
    let port = port.unwrap();
    socket::bind(port.as_raw_fd(), &SockaddrIn::new(127, 0, 0, 1, 0)).unwrap();
    let refusing =
        format!("http://{}", socket::getsockname::<SockaddrIn>(port.as_raw_fd()).unwrap());
    let missing = format!("unix:{}/missing", sandbox.work.display());
    let both = format!("{refusing},{missing}");
    for (backend, causes) in [
        (&refusing, [&refusing, "refused"]),
        (&missing, [&missing, "No such file"]),
        (&both, ["refused", "No such file"]),
    ] {
        for cause in causes {
            sandbox.run_with(&["--backend", backend], "touch ran").fails(125, cause);
        }
    }
    assert!(!sandbox.work.join("ran").exists());

    let server = Server::start(&sandbox);
    sandbox.run_with(&["--backend", &format!("{both}, {}", server.url)], "touch $M/f").succeeds();
    assert_eq!(sandbox.listing(), "f\n");
}

#[test]
fn a_backend_that_never_answers_is_no_hang() {
    let sandbox = Sandbox::new();
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", mute.local_addr().unwrap());
    sandbox
        .run_with(&["--backend", &url, "--timeout", "0.2"], "touch $M/f")
        .fails(124, "timed out");
    sandbox.run_with(&["--backend", &url], "touch $M/f").fails(125, &url);
}

#[test]
fn an_unwritable_store_is_named() {
    let sandbox = Sandbox::unprivileged();
    sandbox.shell("mkdir -m 555 locked").succeeds();
    for store in ["locked", "locked/store"] {
        for cause in ["Permission denied", store] {
            sandbox.run_with(&["--store", store], "touch ran").fails(125, cause);
            sandbox.faasfs(&["serve", "--store", store]).fails(125, cause);
        }
    }
    assert!(!sandbox.work.join("ran").exists());
}

#[test]
fn a_file_in_the_stores_way_is_named_and_kept() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.work.join("file"), "precious").unwrap();
    for store in ["file", "file/store"] {
        sandbox.run_with(&["--store", store], "true").fails(125, "Not a directory");
    }
    assert_eq!(fs::read_to_string(sandbox.work.join("file")).unwrap(), "precious");
}

#[test]
fn a_store_in_a_newer_format_is_refused() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    server.process.signal(Signal::SIGTERM);
    server.process.exited();
    sandbox.shell("sed -i -E 's/[0-9]+/9999/' $FAASFS_STORE/FORMAT").succeeds();
    sandbox.run("true").fails(125, "9999");
    sandbox.faasfs(&["serve"]).fails(125, "9999");
}

#[test]
fn a_database_that_is_not_there_is_named_without_showing_its_password() {
    let sandbox = Sandbox::new();
    let url = format!("postgres://me:secret@/db?host={}", sandbox.work.display());
    let finished = sandbox.run_with(&["--store", &url], "true").start().finish();
    assert_eq!(finished.status.code(), Some(125));
    assert!(
        finished.stderr.contains("cannot reach the store postgres://")
            && !finished.stderr.contains("secret")
    );
}

#[test]
fn a_dead_local_server_gives_its_orphans_an_error() {
    let sandbox = Sandbox::new();
    let run = sandbox.run("touch $M/before; pause running; mkdir $M/after").start();
    sandbox.reached("running");
    run.signal(Signal::SIGKILL);
    assert_eq!(run.exited().signal(), Some(libc::SIGKILL));
    sandbox.release("running");
    let stderr = run.finish().stderr;
    assert!(stderr.contains("local server") && stderr.contains("not connected"), "{stderr}");
    assert_eq!(sandbox.listing(), "");
    assert!(!sandbox.mount.exists());
}

#[test]
fn losing_the_backend_for_good_ends_the_run() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    sandbox.run("head -c 10M /dev/zero > $M/uncached").succeeds();
    let script = "touch $M/f; pause before; cat $M/uncached > /dev/null || true; pause after";
    let run = sandbox.run_with(&["--backend", &server.url], script).start();
    let command = sandbox.reached("before");
    let url = server.url.clone();
    drop(server);
    sandbox.release("before");
    run.fails(125, &url);
    assert!(!is_alive(command));
    assert_eq!(sandbox.listing(), "uncached\n");
}

#[test]
fn killing_the_backend_loses_no_acknowledged_commit() {
    let sandbox = Sandbox::new();
    for round in 0..3 {
        let server = Server::start(&sandbox);
        let script = format!(
            r#"for ((n = 0; n < 10000; n++)); do
                faasfs run --backend {} -- sh -c "echo $n > $M/{round}-$n; echo $n > $M/{round}" || exit 0
                echo $n; if ((n == 10)); then reach enough-{round}; fi
            done"#,
            server.url
        );
        let writer = sandbox.shell(&script).start();
        sandbox.reached(&format!("enough-{round}"));
        server.process.signal(Signal::SIGKILL);
        server.process.exited();
        let acknowledged = writer.fails(0, "faasfs: ");

        let _restarted = Server::start(&sandbox);
        let stored = format!("for n in $(seq 0 $(< $M/{round})); do cat $M/{round}-$n; done");
        let stored = sandbox.run(&stored).succeeds();
        assert!(stored.starts_with(&acknowledged), "{stored:?} lacks some of {acknowledged:?}");
        let files = sandbox.run(&format!("ls $M/{round}-*")).succeeds();
        assert_eq!(files.lines().count(), stored.lines().count(), "half a commit survived");
    }
}

#[test]
fn a_backend_that_freezes_during_the_commit_gives_74() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let script = "touch $M/f; pause written";
    let run = sandbox.run_with(&["--backend", &server.url], script).start();
    sandbox.reached("written");
    server.process.signal(Signal::SIGSTOP);
    sandbox.release("written");
    run.fails(74, "outcome of commit");
}

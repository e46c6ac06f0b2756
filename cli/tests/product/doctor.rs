//! `faasfs doctor`.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::sandbox::{Drive, Sandbox, Server};

/// Requires that `check` alone fails, for `cause` and with `advice`.
#[track_caller]
fn finds(doctor: &mut Command, check: &str, cause: &str, advice: &str) {
    let report = doctor.fails(125, "");
    let mut from_failure = report.lines().skip_while(|line| !line.starts_with("FAILED"));
    let (failure, remedy) = (from_failure.next().unwrap(), from_failure.next().unwrap());
    assert!(
        failure.starts_with(&format!("FAILED  {check}: ")) && failure.contains(cause),
        "{report}"
    );
    assert!(remedy.contains(advice) && report.matches("FAILED").count() == 1, "{report}");
}

#[test]
fn a_healthy_machine_passes_and_nothing_is_left_behind() {
    let sandbox = Sandbox::new();
    let tree = || sandbox.shell("find $HOME | sort").succeeds();
    let before = tree();
    let report = sandbox.faasfs(&["doctor"]).env("TMPDIR", &sandbox.work).succeeds();
    let checks =
        report.lines().map(|line| line.split(':').next().unwrap().strip_prefix("ok      "));
    let expected = ["temporary folder", "library", "patching", "shared memory", "store", "backend"];
    assert!(checks.eq(expected.map(Some)), "{report}");
    assert_eq!(tree(), before);
}

#[test]
fn a_running_backend_is_asked_but_no_volume_is_touched() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let cost = sandbox.cost(|| {
        assert!(sandbox.faasfs(&["doctor"]).succeeds().ends_with("/store answers\n"));
        let report = sandbox.faasfs(&["doctor", "--backend", &server.url]).succeeds();
        assert!(report.ends_with(&format!("{} answers\n", server.url)), "{report}");
    });
    assert_eq!(cost.round_trips, 0);
}

#[test]
fn a_missing_temporary_folder_is_found() {
    let sandbox = Sandbox::new();
    let mut doctor = sandbox.faasfs(&["doctor"]);
    finds(doctor.env("TMPDIR", sandbox.work.join("gone")), "temporary folder", "gone", "TMPDIR");
}

#[test]
fn a_program_that_fails_under_the_library_is_found() {
    let sandbox = Sandbox::new();
    let incompatible = r#"#include <stdlib.h>
        #include <string.h>
        __attribute__((constructor)) static void start(void) {
            if (strstr(getenv("LD_PRELOAD"), "libfaasfs")) _Exit(9);
        }"#;
    fs::write(sandbox.work.join("other.c"), incompatible).unwrap();
    sandbox.shell("cc -shared -fPIC other.c -o other.so").succeeds();
    let mut doctor = sandbox.faasfs(&["doctor"]);
    doctor.env("LD_PRELOAD", sandbox.work.join("other.so"));
    finds(&mut doctor, "patching", "status: 9", "LD_PRELOAD");
}

#[test]
fn shared_memory_that_cannot_be_made_is_found() {
    let sandbox = Sandbox::new();
    let _server = Server::start(&sandbox);
    let mut doctor = sandbox.shell("ulimit -f 10000; faasfs doctor");
    finds(&mut doctor, "shared memory", "file size limit", "ulimit -f");
}

#[test]
fn an_unusable_store_is_found() {
    let sandbox = Sandbox::unprivileged();
    sandbox.shell("mkdir -m 555 locked; touch file").succeeds();
    for (store, cause) in [
        ("locked/store", "Permission denied"),
        ("file", "Not a directory"),
        ("../mnt/faasfs/store", "inside the mount"),
    ] {
        finds(&mut sandbox.faasfs(&["doctor", "--store", store]), "store", cause, "--store");
    }
}

#[test]
fn a_store_that_no_backend_can_open_is_found() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    server.process.signal(Signal::SIGTERM);
    server.process.exited();
    sandbox.shell("sed -i -E 's/[0-9]+/9999/' $FAASFS_STORE/FORMAT").succeeds();
    finds(&mut sandbox.faasfs(&["doctor"]), "backend", "format 9999", "newer faasfs");
}

#[test]
fn a_backend_that_is_missing_or_silent_is_found() {
    let sandbox = Sandbox::new();
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    for (backend, cause) in [
        (format!("unix:{}/missing", sandbox.work.display()), "No such file"),
        (format!("http://{}", mute.local_addr().unwrap()), "did not answer"),
    ] {
        finds(&mut sandbox.faasfs(&["doctor", "--backend", &backend]), "backend", cause, "serve");
    }
}

//! Volumes, statistics, metrics, health, stopping, and the files that come with the product.

use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::sandbox::{Drive, Sandbox};
use crate::site::{Site, Store};

on_both_stores!(volumes_are_created_listed_and_deleted);

fn volumes_are_created_listed_and_deleted(store: Store) {
    let site = Site::new(store);
    site.does("volume create b --quota 1G");
    site.refuses("volume create b", 125, "already");
    site.run_with(&["--volume=a"], "echo data > $M/f").succeeds();
    site.does("workflow begin --volume=a");
    let list = site.json("volume list");
    assert_eq!(
        (list.as_array().unwrap().len(), &list[0]["inodes"], &list[1]["quota_bytes"]),
        (2, &2.into(), &(1 << 30).into())
    );
    let late =
        site.run_with(&["--volume=a", &site.via(1)], "echo more >> $M/f; pause late").start();
    site.reached("late");
    site.does(&format!("volume delete a {}", site.via(0)));
    site.release("late");
    late.fails(125, "no volume \"a\"");
    site.refuses("volume delete a", 125, "no volume \"a\"");
    assert_eq!(site.run_with(&["--volume=a", &site.via(1)], "ls $M").succeeds(), "");
    assert_eq!(site.does("log --volume=a"), "");
}

#[test]
fn a_mistyped_store_is_not_created_by_asking_about_it() {
    let sandbox = Sandbox::new();
    for words in
        [&["log"][..], &["check"], &["volume", "list"], &["snapshot", "list"], &["restore", "1"]]
    {
        sandbox.faasfs(words).fails(125, "there is no store in");
    }
    assert!(!sandbox.store.exists());
}

#[test]
fn stats_show_the_hit_rate_and_aborts() {
    let site = Site::new(Store::Embedded);
    site.commits("head -c 400K /dev/zero > f");
    let mut warm = site.puppet();
    for _ in 0..10 {
        warm.does("begin; sh cat f > /dev/null; abort");
    }
    warm.does("get g => !ENOENT");
    let stats = site.json("stats");
    let [read, missed] = ["blocks_read", "blocks_missed"].map(|name| stats[name].as_u64().unwrap());
    assert!((1000..=1100).contains(&read) && (1..=100).contains(&missed), "{stats}");
    assert!(stats["hit_rate"].as_f64().unwrap() >= 0.9 && stats["aborts"] == 10, "{stats}");
}

#[test]
fn metrics_and_health_are_served() {
    let site = Site::with(Store::Embedded, &["--metrics=127.0.0.1:0"]);
    site.run_with(&["--volume", r#"a"b\"#], "touch $M/f").succeeds();
    let log = site.servers[0].stderr();
    let mut stream =
        TcpStream::connect(log.split_once("metrics at ").unwrap().1.split_once('/').unwrap().0)
            .unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    let mut page = String::new();
    stream.read_to_string(&mut page).unwrap();
    for line in [
        "HTTP/1.1 200 OK",
        "# TYPE faasfs_commits_total counter",
        r#"faasfs_commits_total{volume="a\"b\\"} 1"#,
        "faasfs_healthy 1",
    ] {
        assert!(page.lines().any(|found| found == line), "{line} in {page}");
    }
    let health = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let channel = tonic::transport::Endpoint::from_shared(site.urls[0].clone())
            .unwrap()
            .connect()
            .await
            .unwrap();
        HealthClient::new(channel)
            .check(tonic_health::pb::HealthCheckRequest::default())
            .await
            .unwrap()
    });
    assert_eq!(health.into_inner().status(), ServingStatus::Serving);
}

#[test]
fn sigterm_stops_a_backend_cleanly_in_spite_of_idle_and_waiting_clients() {
    let site = Site::new(Store::Embedded);
    let mut idle = site.puppet();
    idle.does("mkdir inbox");
    let watcher = site.faasfs(&["watch", "--from=0"]).start();
    crate::sandbox::wait_until("it watches", || watcher.stdout().contains("inbox"));
    site.servers[0].signal(Signal::SIGTERM);
    assert!(site.servers[0].exited().success());
    assert!(!site.servers[0].stderr().contains("WARN"), "{:?}", site.servers[0]);
}

#[test]
fn completions_offer_the_commands_and_their_options() {
    let sandbox = Sandbox::new();
    let complete = r#"source <(faasfs completions bash)
        offer() { COMP_WORDS=(faasfs "$@"); COMP_CWORD=$#; _faasfs faasfs "${!#}" "${COMP_WORDS[$# - 1]}" || true; echo "${COMPREPLY[*]}"; }
        offer sn; offer snapshot cr; offer run --dry; offer on-"#;
    assert_eq!(sandbox.shell(complete).succeeds(), "snapshot\ncreate\n--dry-run\n\n");
    for shell in ["zsh", "fish"] {
        assert!(sandbox.faasfs(&["completions", shell]).succeeds().contains("until-empty"));
    }
}

#[test]
fn the_systemd_units_command_is_one_that_serves() {
    let unit = include_str!("../../../deploy/faasfs.service");
    let command =
        unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/")).unwrap();
    let sandbox = Sandbox::new();
    let server =
        sandbox.shell(&format!("exec {command}")).env("STATE_DIRECTORY", &sandbox.store).start();
    crate::sandbox::wait_until("it listens", || server.stderr().contains("backend.sock"));
    sandbox.run("touch $M/f").succeeds();
    server.signal(Signal::SIGTERM);
    assert!(server.exited().success());
}

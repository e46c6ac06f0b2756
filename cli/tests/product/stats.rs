//! `faasfs stats`.

use crate::sandbox::{Drive, Sandbox, Server};

#[test]
fn the_counters_of_one_volume_are_shown_as_a_table_or_as_json() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let run = sandbox.run("count_attempt; contend $attempt").start();
    sandbox.defeat("1");
    sandbox.release("2");
    run.succeeds();

    let table = sandbox.faasfs(&["stats"]).succeeds();
    let json = sandbox.faasfs(&["stats", "--json", "--backend", &server.url]).succeeds();
    for (name, count) in table.lines().take(9).map(|line| line.split_once(' ').unwrap()) {
        assert!(json.contains(&format!("\"{name}\":{},", count.trim())), "{name} in {json}");
    }
    assert!(table.ends_with("contended      1 /contended\n"), "{table}");
    assert!(json.contains(r#","begins":3,"commits":2,"conflicts":1,"bytes_sent":"#), "{json}");
    assert!(sandbox.faasfs(&["stats", "--json", "--volume=b"]).succeeds().contains("trips\":0,"));
}

#[test]
fn asking_creates_no_store_and_starts_no_backend() {
    let sandbox = Sandbox::new();
    sandbox.faasfs(&["stats"]).fails(125, "No such file");
    std::fs::create_dir(&sandbox.store).unwrap();
    assert!(sandbox.faasfs(&["stats"]).fails(0, "no backend").starts_with("round_trips    0\n"));
    assert_eq!(std::fs::read_dir(&sandbox.store).unwrap().count(), 0);
}

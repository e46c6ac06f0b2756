//! Collecting old versions.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::sandbox::{Drive, wait_until};
use crate::site::{INVENTORY, Site, Store};

on_both_stores!(
    old_versions_go_and_what_is_needed_stays,
    data_that_was_restored_outlives_its_version,
    the_space_of_overwritten_and_deleted_data_comes_back,
);

const RETAIN: [&str; 1] = ["--retain=1s"];

/// Until a sweep that started after now has ended.
fn collect(site: &Site) {
    for _ in 0..2 {
        site.commits("date +%N > tick");
        let version = site.version();
        wait_until("the newest version is the oldest", || site.oldest_version() == version);
    }
}

fn rewrite(site: &Site) -> String {
    site.commits("head -c 700K /dev/urandom > packed; head -c 9K /dev/urandom > small; rm -f name.*; touch name.$RANDOM; rm -f tick");
    site.commits(INVENTORY)
}

fn old_versions_go_and_what_is_needed_stays(store: Store) {
    let site = Site::with(store, &RETAIN);
    let of_snapshot = rewrite(&site);
    site.does("snapshot create kept");
    let of_workflow = rewrite(&site);
    let workflow = site.does("workflow begin");
    let of_transaction = rewrite(&site);
    let open = site
        .run_with(
            &["--retries=0", &site.via(1)],
            &format!("stat $M > /dev/null; pause open; {INVENTORY}"),
        )
        .start();
    let writer = site
        .run_with(&["--retries=0"], "cat $M/small > /dev/null; touch $M/late; pause writer")
        .start();
    site.reached("open");
    site.reached("writer");
    rewrite(&site);
    rewrite(&site);
    collect(&site);

    site.run_with(&["--at=4"], "true")
        .fails(125, "version 4 of volume \"default\" has been collected");
    site.refuses("watch --from 4", 125, "has been collected");
    site.refuses("watch --from kept", 125, "has been collected");
    assert_eq!(site.does("log"), "");
    site.release("open");
    assert_eq!(open.succeeds(), of_transaction);
    site.release("writer");
    writer.fails(75, "/small");
    assert_eq!(site.run_with(&["--workflow", &workflow], INVENTORY).succeeds(), of_workflow);
    assert_eq!(site.run_with(&["--at=kept"], INVENTORY).succeeds(), of_snapshot);
    site.assert_sound();

    site.faasfs(&["workflow", "abort", &workflow]).succeeds();
    site.does("snapshot delete kept");
    site.wait_until_collected("1");
}

fn data_that_was_restored_outlives_its_version(store: Store) {
    let mut site = Site::with(store, &RETAIN);
    let inventory = rewrite(&site);
    site.does("snapshot create kept");
    site.commits("rm *");
    collect(&site);
    site.does("restore kept");
    site.does("snapshot delete kept");
    collect(&site);
    site.restart();
    assert_eq!(site.commits(&format!("rm tick; {INVENTORY}")), inventory);
    site.assert_sound();
}

fn disk_bytes(path: &Path) -> u64 {
    // fjall's journals have a bound of their own.
    let entries = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
    let inside: u64 = entries
        .filter(|path| path.extension().is_none_or(|it| it != "jnl"))
        .map(|path| disk_bytes(&path))
        .sum();
    inside + path.metadata().map_or(0, |file| file.blocks() * 512)
}

fn stored_bytes(site: &Site) -> u64 {
    let Some(database) = &site.database else { return disk_bytes(&site.store) };
    let tables = database.psql("select format('%I.%I', schemaname, tablename) from pg_tables where schemaname like 'faasfs%'").unwrap();
    let live_bytes = |table| {
        database
            .psql(&format!("select coalesce(sum(pg_column_size(t.*)), 0) from {table} t"))
            .unwrap()
    };
    tables.lines().map(|table| live_bytes(table).trim().parse::<u64>().unwrap()).sum()
}

fn the_space_of_overwritten_and_deleted_data_comes_back(store: Store) {
    const MIB: u64 = 1 << 20;
    let site = Site::with(store, &RETAIN);
    site.does("volume create default");
    site.does("snapshot create empty");
    // Packs that keep one live block, small commits, and a volume.
    site.commits("for n in 1 2 3 4; do head -c 4M /dev/urandom > big$n; done");
    site.run_with(&["--volume=other"], "head -c 16M /dev/urandom > $M/f").succeeds();
    site.does("snapshot create full");
    let overwrite = "for n in $(seq 120); do faasfs begin; head -c 200K /dev/urandom > $M/hot; faasfs commit; done";
    assert!(stored_bytes(&site) > 32 * MIB, "{}", stored_bytes(&site));
    site.run_with(&["--autocommit"], overwrite).succeeds();
    site.commits("truncate -s 4K big*");
    let inventory = site.commits(INVENTORY);
    site.does("volume delete other");
    site.does("snapshot delete full");
    wait_until("the space comes back", || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        stored_bytes(&site) < 10 * MIB
    });
    assert_eq!(site.commits(INVENTORY), inventory);
    site.assert_sound();
}

#[test]
fn the_store_remembers_how_long_to_keep_versions() {
    let sandbox = crate::sandbox::Sandbox::new();
    for (options, kept) in [(&[][..], "1day"), (&["--retain", "30d"], "30days"), (&[], "30days")] {
        let server = crate::sandbox::Server::start_with(&sandbox, options).process;
        assert!(
            server.stderr().contains(&format!("keeping old versions for {kept} and keys for 1day")),
            "{server:?}"
        );
        server.signal(nix::sys::signal::Signal::SIGTERM);
        assert!(server.exited().success());
    }
}

//! Quotas, and the limits on age and on connections.

use std::thread::sleep;
use std::time::Duration;

use crate::sandbox::{Drive, wait_until};
use crate::site::{Site, Store};

on_both_stores!(
    a_quota_is_shown_by_df_and_refuses_writes,
    writers_that_only_fit_apart_do_not_both_commit,
    a_volume_over_its_quota_can_shrink,
);

const FULL: &str = "Disk quota exceeded";

fn a_quota_is_shown_by_df_and_refuses_writes(store: Store) {
    let site = Site::new(store);
    site.does("volume create default --quota 4MiB");
    site.commits("head -c 1M /dev/zero > f; truncate -s 1T sparse");
    for mode in ["--autocommit=no", "--autocommit"] {
        let df = site
            .run_with(&[mode], "df -k --output=size,used,avail $M | tail -1 | xargs")
            .succeeds();
        assert_eq!(df, "4096 1028 3068\n");
    }
    site.run("head -c 4M /dev/zero > $M/g").fails(1, FULL);
    site.run("cd $M; head -c 3060K /dev/zero > g; touch $(seq 30)").fails(1, FULL);
    // A program that makes room goes on, and overwriting takes none.
    site.commits("head -c 4M /dev/zero 2> /dev/null > g || rm g f; for n in 1 2 3; do head -c 3M /dev/zero > h; done");
    site.run_with(&["--autocommit"], "head -c 2M /dev/zero > $M/g").fails(1, FULL);
    site.does("volume quota default none");
    site.commits("head -c 8M /dev/zero > g");
    site.assert_sound();
}

fn writers_that_only_fit_apart_do_not_both_commit(store: Store) {
    let site = Site::new(store);
    site.does("volume create default --quota 3M");
    let slow = site.run_with(&[&site.via(0)], "head -c 2M /dev/zero > $M/slow; pause slow").start();
    site.reached("slow");
    site.run_with(&[&site.via(1)], "head -c 2M /dev/zero > $M/quick").succeeds();
    site.release("slow");
    slow.fails(125, "over its quota of 3145728");
    assert_eq!(site.listing(), "quick\n");
}

fn a_volume_over_its_quota_can_shrink(store: Store) {
    let site = Site::new(store);
    site.commits("head -c 2M /dev/zero | tee a > b");
    let mut warm = site.puppet();
    warm.does("open %a a w");
    site.does("volume quota default 1M");
    warm.does("pwrite %a 3000000 x => !EDQUOT; pwrite %a 5 x; mkdir d => !EDQUOT; rm b");
    site.refuses("restore 1", 125, "over its quota");
    assert_eq!(site.json("volume list")[0]["used_bytes"], (2 << 20) + 2 * 512);
}

#[test]
fn a_transaction_that_is_open_too_long_is_refused() {
    let site = Site::with(Store::Embedded, &["--max-transaction-age=1s"]);
    let slow = site.run("touch $M/f; pause slow").start();
    site.reached("slow");
    sleep(Duration::from_millis(1100));
    site.release("slow");
    slow.fails(125, "open for longer than the limit of 1s");
    assert_eq!(site.listing(), "");
}

#[test]
fn a_connection_over_the_limit_is_told_so() {
    let site = Site::with(Store::Embedded, &["--max-connections=2"]);
    let [mut first, mut second] = [(); 2].map(|()| site.puppet());
    first.does("put f 1");
    second.does("get f => 1");
    site.run("cat $M/f").fails(125, "its limit of 2 connections");
    site.faasfs(&["log", "--store", &site.location]).succeeds();
    first.end().succeeds();
    wait_until("there is room", || site.run("cat $M/f").start().finish().status.success());
}

#[test]
#[ignore = "starts 1,000 processes; run scripts/test"]
fn five_hundred_instances_are_connected_at_once() {
    let site = Site::new(Store::Embedded);
    let script = r#"mkfifo gate; exec 3<> gate
        for n in $(seq 500); do
            faasfs run --cache-size 256K --retries 0 -- sh -c 'echo $0 > $M/$0; : > $W/$0.open; read -r x <&3' $n &
            runs+=($!)
        done
        until (($(find . -name '*.open' | wc -l) == 500)); do sleep 0.2; done
        printf '\n%.0s' $(seq 500) >&3
        for run in "${runs[@]}"; do wait $run; done"#;
    site.shell(script).succeeds();
    assert_eq!(site.commits("cat * | sort -nu | wc -l"), "500\n");
}

/// Enough files to take the heap past the smallest cache's budget, and into its file.
#[test]
fn a_transaction_with_more_names_than_fit_in_memory_commits_whole() {
    let site = Site::new(Store::Embedded);
    let script = r#"cd $M; for n in {1..30000}; do echo $n > $n; done
        grep -c ' rw-s .* /tmp/#' /proc/$PPID/maps; [[ $(< 1) == 1 ]]"#;
    assert_eq!(site.run_with(&["--cache-size=1M"], script).succeeds(), "1\n");
    assert_eq!(site.commits("cat * | sort -n | cksum"), site.shell("seq 30000 | cksum").succeeds());
}

#[test]
fn a_quota_of_nothing_is_not_taken_for_none() {
    Site::new(Store::Embedded).refuses("volume create v --quota 0", 125, "none for no quota");
}

//! `faasfs watch`.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::sandbox::{Drive, Running, wait_until};
use crate::site::{Site, Store};

on_both_stores!(
    each_commit_comes_once_and_in_order_across_restarts,
    a_stopped_watcher_holds_nobody_up,
    a_watcher_ends_with_its_volume
);

fn commits_through(watcher: &Running, last: u64) -> Vec<Value> {
    wait_until("the feed catches up", || {
        assert_eq!(watcher.stderr(), "");
        watcher.stdout().ends_with(&format!("\"version\":{last}}}\n"))
    });
    watcher.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn versions(commits: &[Value]) -> Vec<u64> {
    commits.iter().map(|commit| commit["version"].as_u64().unwrap()).collect()
}

fn each_commit_comes_once_and_in_order_across_restarts(store: Store) {
    let mut site = Site::new(store);
    site.commits("mkdir even odd");
    let [all, even] = [&["watch"][..], &["watch", "even"]]
        .map(|words| site.faasfs(words).args(["--json", "--from=1"]).start());
    for version in 2..=12 {
        site.commits(&format!("echo > {}/{version}", ["even", "odd"][version % 2]));
        if version % 4 == 0 {
            commits_through(&all, version as u64);
            commits_through(&even, version as u64);
            site.restart();
        }
    }
    site.commits("rm even/2");
    assert_eq!(versions(&commits_through(&all, 13)), Vec::from_iter(2..=13));
    let even = commits_through(&even, 13);
    assert_eq!(versions(&even), [2, 4, 6, 8, 10, 12, 13]);
    assert_eq!(
        (&even[6]["changes"][0]["kind"], &even[6]["changes"][0]["path"]),
        (&"deleted".into(), &"/even/2".into())
    );
    site.refuses("watch --from=14", 125, "has no version 14");
}

/// The commits are larger than everything that is buffered on the way.
fn a_stopped_watcher_holds_nobody_up(store: Store) {
    let site = Site::new(store);
    site.commits("mkdir d");
    let watcher = site.faasfs(&["watch", "--json", "--from=0"]).start();
    commits_through(&watcher, 1);
    watcher.signal(Signal::SIGSTOP);
    let deep = "p=d$(printf '/%0250d' $(seq 15)); mkdir -p $p; cd $p";
    for _ in 0..3 {
        site.commits(&format!("{deep}; touch $(seq -f $RANDOM$RANDOM-%g 700)"));
    }
    watcher.signal(Signal::SIGCONT);
    let commits = commits_through(&watcher, 4);
    let counts = commits.iter().map(|commit| commit["changes"].as_array().unwrap().len());
    assert_eq!(Vec::from_iter(counts), [1, 715, 700, 700]);
}

#[test]
fn a_watcher_of_a_quiet_path_resumes_after_collection() {
    let mut site = Site::with(Store::Embedded, &["--retain=1s"]);
    site.commits("touch quiet");
    let watcher = site.faasfs(&["watch", "quiet", "--json", "--from=0"]).start();
    commits_through(&watcher, 1);
    site.commits("touch busy");
    site.wait_until_collected("1");
    site.restart();
    site.commits("rm quiet");
    assert_eq!(versions(&commits_through(&watcher, 3)), [1, 3]);
}

fn a_watcher_ends_with_its_volume(store: Store) {
    let site = Site::new(store);
    site.commits("touch f");
    let watcher = site.faasfs(&["watch", "--json", "--from=0"]).start();
    commits_through(&watcher, 1);
    site.does("volume delete default");
    let finished = watcher.finish();
    assert!(finished.stderr.contains("no volume"), "{finished:?}");
    assert_eq!(site.json("volume list"), Value::Array(Vec::new()));
}

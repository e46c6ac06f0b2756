//! `faasfs run --key`.

use crate::sandbox::{Drive, wait_until};
use crate::site::{Site, Store};

on_both_stores!(
    a_repeat_gets_the_first_output_without_running,
    of_duplicates_that_overlap_one_commits,
    a_failure_does_not_use_up_the_key,
    large_output_is_stored_whole_or_refused,
    keys_expire,
);

const COUNT: &str = "count_attempt; echo x >> $M/count; echo $RANDOM$RANDOM";

fn a_repeat_gets_the_first_output_without_running(store: Store) {
    let mut site = Site::new(store);
    let first = site.run_with(&["--key", "order 1", &site.via(0)], COUNT).succeeds();
    site.restart();
    for policy in ["adaptive", "stale"] {
        let options = ["--key", "order 1", "--retries=0", "--cache-policy", policy, &site.via(1)];
        assert_eq!(site.run_with(&options, COUNT).succeeds(), first);
    }
    assert_eq!(std::fs::read_to_string(site.work.join("attempts")).unwrap(), "\n");
    assert_ne!(site.run_with(&["--key", "order 2"], COUNT).succeeds(), first);
    assert_ne!(site.run_with(&["--key", "order 1", "--volume=other"], COUNT).succeeds(), first);
    assert_eq!(site.commits("cat count"), "x\nx\n");
    let reader = || site.run_with(&["--key=reads"], "echo $RANDOM$RANDOM").succeeds();
    assert_eq!(reader(), reader());
    site.run_with(&["--key="], "true").fails(125, "the key is empty");
    site.run_with(&["--key=k", "--autocommit"], "true").fails(125, "cannot be used with");
}

fn of_duplicates_that_overlap_one_commits(store: Store) {
    let site = Site::new(store);
    // They write different files, so only the key is between them.
    let start = |name: &str, index| {
        let run = site
            .run_with(
                &["--key=k", "--retries=0", &site.via(index)],
                &format!("touch $M/{name}; echo {name}; pause {name}"),
            )
            .start();
        site.reached(name);
        run
    };
    let (slow, quick) = (start("slow", 0), start("quick", 1));
    site.release("quick");
    assert_eq!(quick.succeeds(), "quick\n");
    site.release("slow");
    assert_eq!(slow.succeeds(), "quick\n");
    assert_eq!(site.listing(), "quick\n");
}

fn a_failure_does_not_use_up_the_key(store: Store) {
    let site = Site::new(store);
    assert_eq!(
        site.run_with(&["--key=k"], "touch $M/bad; echo failed; exit 3").fails(3, ""),
        "failed\n"
    );
    site.run_with(&["--key=k", "--dry-run"], "touch $M/dry").fails(0, "/dry");
    assert_eq!(site.run_with(&["--key=k"], "touch $M/good; echo worked").succeeds(), "worked\n");
    assert_eq!(site.listing(), "good\n");
}

fn large_output_is_stored_whole_or_refused(store: Store) {
    let site = Site::new(store);
    let twice = "for copy in a b; do faasfs run --key k -- head -c 5000001 /dev/urandom > $copy; done; cmp a b; wc -c < b";
    assert_eq!(site.shell(twice).succeeds(), "5000001\n");
    site.shell("faasfs run --key big -- sh -c 'touch $M/f; head -c 70M /dev/zero' > /dev/null")
        .fails(125, "at most 64 MiB");
    assert_eq!(site.listing(), "");
}

fn keys_expire(store: Store) {
    let site = Site::with(store, &["--keep-keys=1s"]);
    let run = || site.run_with(&["--key=k"], COUNT).succeeds();
    let first = run();
    wait_until("the key expires", || run() != first);
    assert_eq!(site.commits("cat count"), "x\nx\n");
}

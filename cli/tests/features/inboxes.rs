//! `faasfs consume`.

use std::fs;
use std::io::Write;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::sandbox::{Drive, wait_until};
use crate::site::{Site, Store};

on_both_stores!(
    messages_come_in_commit_order_and_go_with_their_effects,
    consumers_share_the_work_and_conflict_with_no_sender,
    an_ordered_inbox_handles_one_at_a_time,
    a_dead_consumers_message_goes_to_another,
    a_message_that_keeps_failing_is_set_aside,
    conflicts_and_missing_commands_are_not_the_messages_fault,
    a_consumer_waits_without_asking_and_outlives_its_backend,
);

fn consumer(site: &Site, options: &[&str], script: &str) -> Command {
    let mut command = site.faasfs(&["consume", "inbox"]);
    command.args(options).args(["--", "bash", "--norc", "-ec", &format!("cd $M; {script}")]);
    command
}

fn messages_come_in_commit_order_and_go_with_their_effects(store: Store) {
    let site = Site::new(store);
    site.commits("mkdir inbox inbox/folder outbox; echo 4 > inbox/.early; echo 1 > inbox/z; ln -s z inbox/link");
    site.commits("echo 2 > 'inbox/y y'; echo 3 > inbox/a");
    site.commits("mv inbox/.early inbox/b; echo never > inbox/.draft; seq 1000000 > inbox/large");
    let script =
        r#"line=$(tail -1); echo "$FAASFS_MESSAGE $line"; echo $line > "outbox/$FAASFS_MESSAGE""#;
    assert_eq!(
        consumer(&site, &["--until-empty"], script).succeeds().replace("large 1000000\n", ""),
        "z 1\ny y 2\na 3\nb 4\n"
    );
    assert_eq!(site.commits("ls -A inbox; cat outbox/large"), ".draft\nfolder\nlink\n1000000\n");
    assert_eq!(
        (site.version(), site.json("log inbox/z -n 1")[0]["version"].clone()),
        (8, site.json("log outbox/z")[0]["version"].clone())
    );
    site.refuses("consume typo --until-empty true", 125, "no directory \"/typo\"");
    site.refuses("consume inbox --dead-letter inbox/dead true", 125, "outside the inbox");
}

#[test]
fn a_handler_can_keep_its_message_elsewhere_or_send_another_under_its_name() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir inbox; echo 1 > inbox/m");
    let script = "read -r n; echo $n; if ((n < 3)); then echo $((n + 1)) > inbox/m; else mv inbox/m kept; fi";
    assert_eq!(consumer(&site, &["--until-empty"], script).succeeds(), "1\n2\n3\n");
    assert_eq!(site.commits("ls inbox; cat kept"), "3\n");
}

fn consumers_share_the_work_and_conflict_with_no_sender(store: Store) {
    let site = Site::new(store);
    site.commits("mkdir inbox done; touch inbox/{1..3}");
    let script = "touch done/$FAASFS_MESSAGE; ((FAASFS_MESSAGE > 3)) || pause $FAASFS_MESSAGE";
    let consumers: Vec<_> = (0..3)
        .map(|index| consumer(&site, &["--until-empty", &site.via(index)], script).start())
        .collect();
    let slow_sender = site.run("touch $M/inbox/50; pause sender").start();
    ["1", "2", "3", "sender"].iter().for_each(|name| _ = site.reached(name));
    site.commits("touch inbox/{4..40}");
    site.release("2");
    site.release("3");
    wait_until("only the first is left", || site.commits("ls inbox") == "1\n");
    site.release("sender");
    slow_sender.succeeds();
    site.release("1");
    consumers.into_iter().for_each(|consumer| drop(consumer.succeeds()));
    assert_eq!(
        (site.commits("ls inbox; ls done | wc -l"), site.json("stats")["conflicts"].clone()),
        ("41\n".into(), 0.into())
    );
}

fn an_ordered_inbox_handles_one_at_a_time(store: Store) {
    let site = Site::new(store);
    site.commits("mkdir inbox; for n in {30..1}; do echo $n > inbox/$n; done");
    let script = "mkdir $W/busy; cat >> $W/order; sleep 0.01; rmdir $W/busy";
    let start =
        |index| consumer(&site, &["--until-empty", "--ordered", &site.via(index)], script).start();
    (0..3)
        .map(start)
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(|consumer| drop(consumer.succeeds()));
    assert_eq!(
        fs::read_to_string(site.work.join("order")).unwrap(),
        site.shell("seq 30 -1 1").succeeds()
    );
}

fn a_dead_consumers_message_goes_to_another(store: Store) {
    let site = Site::new(store);
    site.commits("mkdir inbox; echo slow > inbox/a; echo lost > inbox/b");
    let slow = consumer(
        &site,
        &["--until-empty", &site.via(0)],
        "cat; [[ $FAASFS_MESSAGE != a ]] || pause slow",
    )
    .start();
    site.reached("slow");
    for (index, signal) in [Signal::SIGTERM, Signal::SIGKILL].into_iter().enumerate() {
        let doomed = consumer(
            &site,
            &["--attempts=1", &site.via(0)],
            &format!("touch half; pause doomed{index}"),
        )
        .start();
        site.reached(&format!("doomed{index}"));
        doomed.signal(signal);
        assert!(!doomed.exited().success());
    }
    // It outwaits a claim's duration, which the living consumer's claim outlasts.
    let heir = consumer(&site, &["--until-empty", &site.via(1)], "cat").start();
    wait_until("the claim lapses", || !heir.stdout().is_empty());
    site.release("slow");
    assert_eq!((slow.succeeds(), heir.succeeds()), ("slow\n".into(), "lost\n".into()));
    assert_eq!(site.commits("find"), ".\n./inbox\n");
}

fn a_message_that_keeps_failing_is_set_aside(store: Store) {
    let site = Site::new(store);
    let script = "read -r word; echo $word >> $W/tries; touch $word; echo $word; case $word in bad) exit 127;; hangs) sleep 100;; esac";
    site.commits("mkdir inbox; echo bad > inbox/m; echo good > inbox/n");
    let said = "bad\nfaasfs: the command failed 3 times on /inbox/m, which is now /inbox.dead/m\n";
    assert_eq!(consumer(&site, &["--until-empty"], script).fails(0, said), "good\n");
    site.commits("echo hangs > inbox/m");
    consumer(&site, &["--until-empty", "--attempts=1", "--timeout=2"], script)
        .fails(0, "which is now /inbox.dead/m.");
    assert_eq!(
        fs::read_to_string(site.work.join("tries")).unwrap(),
        "bad\nbad\nbad\ngood\nhangs\n"
    );
    assert_eq!(
        site.commits("ls . inbox | xargs; cat inbox.dead/*"),
        ".: good inbox inbox.dead inbox:\nbad\nhangs\n"
    );
}

fn conflicts_and_missing_commands_are_not_the_messages_fault(store: Store) {
    let site = Site::new(store);
    site.commits("mkdir inbox; touch inbox/m");
    site.refuses("consume inbox --until-empty no-such-command", 127, "not found");
    let script = "count_attempt; echo try $attempt; ((attempt > 2)) || contend $attempt";
    let contender =
        consumer(&site, &["--until-empty", "--attempts=1", "--retries=1"], script).start();
    site.defeat("1");
    site.defeat("2");
    assert_eq!(contender.succeeds(), "try 3\n");
    assert_eq!(site.commits("ls -d inbox*; ls inbox"), "inbox\n");
}

fn a_consumer_waits_without_asking_and_outlives_its_backend(store: Store) {
    let mut site = Site::new(store);
    site.commits("mkdir inbox; echo 1 > inbox/1");
    let waiting = consumer(&site, &[], "cat").start();
    wait_until("the first is handled", || waiting.stdout() == "1\n");
    std::thread::sleep(std::time::Duration::from_millis(300));
    let begins = site.json("stats")["begins"].clone();
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(site.json("stats")["begins"], begins);
    // Each outage is a new one, with a patience of its own.
    for outages in 1..=2 {
        site.servers.iter().for_each(|server| server.signal(Signal::SIGKILL));
        wait_until("it notices", || waiting.stderr().matches("trying again").count() >= outages);
        site.restart();
        let sent = format!("touch inbox/{outages}.{outages}");
        site.commits(&sent);
        wait_until("it is back", || site.commits("ls inbox").is_empty());
    }
    site.commits("echo 2 > inbox/2");
    wait_until("the second is handled", || waiting.stdout() == "1\n2\n");
    waiting.signal(Signal::SIGTERM);
    assert_eq!(waiting.exited().code(), Some(143));
}

#[test]
fn the_time_out_is_for_each_run_of_the_handler() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir inbox; touch inbox/m lock");
    let mut holder = site.puppet_with(&[]);
    holder.does("open %f lock w; flock %f exclusive");
    let options = ["--until-empty", "--attempts=1", "--timeout=4", "--retries=1000"];
    let script = "reach started; flock lock echo handled";
    let patient = consumer(&site, &options, script).start();
    site.reached("started");
    std::thread::sleep(std::time::Duration::from_millis(4500));
    holder.does("flock %f unlock");
    assert_eq!(patient.succeeds(), "handled\n");
}

#[test]
fn a_message_that_a_sender_changes_is_a_new_one() {
    let replacing = ("echo new > inbox/.new; mv inbox/.new inbox/job", "other\nnew\n");
    for (change, handled) in [replacing, ("echo new > inbox/job", "new\nother\n")] {
        for status in [0, 1] {
            let site = Site::new(Store::Embedded);
            site.commits("mkdir inbox; echo old > inbox/job; echo other > inbox/other");
            let script = format!(
                "read -r word; echo $word; [[ $word != old ]] || {{ pause old; exit {status}; }}"
            );
            let options = ["--until-empty", "--ordered", "--attempts=1", "--cache-policy=stale"];
            let running = consumer(&site, &options, &script).start();
            site.reached("old");
            site.commits(change);
            site.release("old");
            assert_eq!(running.finish().stdout, handled);
            assert_eq!(site.commits("find"), ".\n./inbox\n");
        }
    }
}

#[test]
fn a_sender_that_keeps_appending_to_a_message_does_not_starve_its_consumer() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir inbox; touch inbox/a inbox/b");
    // A write fails if the message has been handled since it was opened.
    let forever =
        "reach busy; until [[ -e $W/done ]]; do echo >> $M/inbox/a || :; sleep 0.05; done 2>&1";
    let busy = site.run_with(&["--autocommit"], forever).start();
    site.reached("busy");
    let slow = consumer(&site, &["--ordered"], "sleep 0.3; echo $FAASFS_MESSAGE").start();
    wait_until("both are handled", || slow.stdout().starts_with("a\nb\n"));
    fs::write(site.work.join("done"), "").unwrap();
    busy.succeeds();
}

#[test]
#[ignore = "needs python3; run scripts/test"]
fn a_message_that_its_handler_writes_through_a_mapping_stays() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir inbox; echo hello > inbox/m");
    let script = r#"read -r word; echo $word; [[ $word != hello ]] ||
        python3 -c 'import mmap, os; mmap.mmap(os.open("inbox/m", os.O_RDWR), 0)[0] = 106'"#;
    assert_eq!(consumer(&site, &["--until-empty"], script).succeeds(), "hello\njello\n");
}

#[test]
fn a_claim_on_an_inbox_that_was_renamed_is_given_up() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir inbox; touch inbox/first");
    let _busy = consumer(&site, &["--ordered"], "pause $FAASFS_MESSAGE").start();
    site.reached("first");
    site.commits("mv inbox old; mkdir inbox; touch inbox/second");
    site.release("first");
    site.reached("second");
    assert_eq!(site.does("consume old --ordered --until-empty printenv FAASFS_MESSAGE"), "first\n");
}

#[test]
#[ignore = "needs script; run scripts/test"]
fn ctrl_c_ends_a_consumer_whatever_its_handler_makes_of_it() {
    let site = Site::new(Store::Embedded);
    site.commits("mkdir inbox; touch inbox/m");
    let (keys, mut keyboard) = std::io::pipe().unwrap();
    let consume = "exec faasfs consume inbox --until-empty --attempts=1 -- bash -c \"$HANDLER\"";
    let mut terminal = site.command("script");
    terminal.args(["-qec", consume, "/dev/null"]).env("FAASFS_BACKEND", &site.urls[0]);
    let terminal = terminal.env("HANDLER", "trap 'exit 3' INT; pause running").stdin(keys).start();
    site.reached("running");
    keyboard.write_all(b"\x03").unwrap();
    terminal.fails(3, "");
    assert_eq!(site.commits("find"), ".\n./inbox\n./inbox/m\n");
}

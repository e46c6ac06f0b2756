//! `faasfs workflow` and `faasfs run --workflow`.

use std::process::Command;

use crate::sandbox::Drive;
use crate::site::{INVENTORY, Site, Store};

on_both_stores!(
    steps_see_each_other_and_commit_together,
    a_conflict_names_its_cause_and_applies_nothing,
    a_failed_step_keeps_its_reads_and_no_writes,
    parallel_steps_are_serializable,
    keys_belong_to_their_workflow,
    a_step_that_ends_too_late_fails,
    appends_are_placed_at_the_commit_unless_a_step_saw_where,
    an_elided_lock_meets_a_real_one,
    abandoned_workflows_expire,
);

struct Workflow(String);

impl Workflow {
    fn begin(site: &Site) -> Workflow {
        Workflow(site.does("workflow begin").trim().into())
    }

    fn step(&self, site: &Site, script: &str) -> Command {
        site.run_with(&["--workflow", &self.0], &format!("cd $M; {script}"))
    }

    fn end(&self, site: &Site, how: &str) -> Command {
        site.faasfs(&["workflow", how, &self.0])
    }
}

fn steps_see_each_other_and_commit_together(store: Store) {
    let mut site = Site::new(store);
    let base =
        "mkdir d; touch $(seq -f d/%g 1500); seq 200000 > big; echo 1 > small; ln small link";
    let steps = [
        "rm $(seq -f d/%g 2 2 1500); touch $(seq -f d/%g.new 1100); echo 2 >> small; mkdir -p t/u; seq 300000 > t/u/f",
        "cat big t/u/f small > joined; echo x | dd of=big bs=1 seek=300000 conv=notrunc status=none; mv d t/d",
        "rm -r t/u link; mv t/d e; rmdir t; truncate -s 1000000 joined; echo end >> joined",
    ];
    let untimed = format!("({INVENTORY}) | sed -E 's/ [0-9]+[.][0-9]{{10}}//'");
    let plain =
        |script: &str| site.run_with(&["--volume=plain"], &format!("cd $M; {script}")).succeeds();
    [base].iter().chain(&steps).for_each(|script| drop(plain(script)));
    let expected = plain(&untimed);

    site.commits(base);
    let (before, workflow) = (site.commits(INVENTORY), Workflow::begin(&site));
    for script in steps {
        workflow.step(&site, script).succeeds();
        site.restart();
    }
    assert_eq!(site.commits(INVENTORY), before);
    site.commits("touch unrelated");
    site.commits("rm unrelated");
    assert_eq!(site.json("workflow list")[0]["steps"], 3);
    for _ in 0..2 {
        workflow.end(&site, "commit").succeeds();
    }
    assert_eq!((site.commits(&untimed), site.version()), (expected, 4));
    assert!(site.does(&format!("log --id {}", workflow.0)).starts_with("4 "));
    workflow.end(&site, "abort").fails(125, "already committed, as version 4");
    assert_eq!(site.does("workflow list --json"), "[]\n");
    site.assert_sound();
}

fn a_conflict_names_its_cause_and_applies_nothing(store: Store) {
    let site = Site::new(store);
    site.commits("echo 5 > stock");
    let workflow = Workflow::begin(&site);
    site.commits("echo 0 > stock");
    assert_eq!(workflow.step(&site, "cat stock").succeeds(), "5\n");
    workflow.step(&site, "touch order").succeeds();
    site.refuses(&format!("log --id {}", workflow.0), 1, "so far");
    for _ in 0..2 {
        workflow.end(&site, "commit").fails(75, "of \"/stock\" changed in version 2");
    }
    workflow.end(&site, "abort").succeeds();
    assert_eq!(site.listing(), "stock\n");
}

fn a_failed_step_keeps_its_reads_and_no_writes(store: Store) {
    let site = Site::new(store);
    for is_disturbed in [false, true] {
        let workflow = Workflow::begin(&site);
        workflow.step(&site, "touch spoiled; test -e funds").fails(1, "");
        workflow.step(&site, "test ! -e spoiled; echo refused >> log").succeeds();
        if is_disturbed {
            site.commits("touch funds");
        }
        workflow
            .end(&site, "commit")
            .fails(if is_disturbed { 75 } else { 0 }, if is_disturbed { "/funds" } else { "" });
    }
    assert_eq!(site.commits("ls; cat log"), "funds\nlog\nrefused\n");
}

#[test]
fn a_step_that_is_stopped_gives_no_answer() {
    let site = Site::new(Store::Embedded);
    let step = Workflow::begin(&site).step(&site, "echo answer; pause waiting").start();
    site.reached("waiting");
    step.signal(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(step.fails(143, ""), "");
}

fn parallel_steps_are_serializable(store: Store) {
    let site = Site::new(store);
    site.commits("echo 0 > n");
    let workflow = Workflow::begin(&site);
    let steps: Vec<_> = (0..8)
        .map(|_| workflow.step(&site, "n=$(cat n); echo $((n + 1)) > n; echo $n").start())
        .collect();
    let mut seen: Vec<_> = steps.into_iter().map(|step| step.succeeds()).collect();
    seen.sort();
    assert_eq!(seen.concat(), "0\n1\n2\n3\n4\n5\n6\n7\n");
    workflow.end(&site, "commit").succeeds();
    assert_eq!(site.commits("cat n"), "8\n");
}

fn keys_belong_to_their_workflow(store: Store) {
    let site = Site::new(store);
    let pay = "echo x >> $M/paid; echo $RANDOM$RANDOM";
    site.run_with(&["--key=pay"], pay).succeeds();
    for ending in ["abort", "commit"] {
        let workflow = Workflow::begin(&site);
        let step = || site.run_with(&["--key=pay", "--workflow", &workflow.0], pay).succeeds();
        assert_eq!(step(), step());
        workflow.end(&site, ending).succeeds();
    }
    assert_eq!(site.commits("cat paid"), "x\nx\n");
}

fn a_step_that_ends_too_late_fails(store: Store) {
    let site = Site::new(store);
    for ending in ["commit", "abort"] {
        let workflow = Workflow::begin(&site);
        let scripts = ["touch late", "ls", "true"].into_iter().enumerate();
        let start = |(index, script)| {
            workflow.step(&site, &format!("{script}; pause {ending}{index}")).start()
        };
        let steps: Vec<_> = scripts.map(start).collect();
        (0..3).for_each(|index| _ = site.reached(&format!("{ending}{index}")));
        workflow.end(&site, ending).succeeds();
        for (index, step) in steps.into_iter().enumerate() {
            site.release(&format!("{ending}{index}"));
            step.fails(125, "has ended");
        }
        workflow.step(&site, "touch $W/ran").fails(125, "has ended");
        assert_eq!((site.listing(), site.work.join("ran").exists()), (String::new(), false));
    }
    Workflow("0".repeat(32)).end(&site, "commit").fails(125, "never began");
}

fn appends_are_placed_at_the_commit_unless_a_step_saw_where(store: Store) {
    let site = Site::new(store);
    site.commits("printf a > log");
    for (look, status) in [("", 0), ("size log", 75)] {
        let workflow = Workflow::begin(&site);
        for step in ["append log 1", look, "append log 2"] {
            let mut puppet = site.puppet_in_transaction(&["--workflow", &workflow.0]);
            puppet.does(step);
            puppet.end().succeeds();
        }
        site.puppet().does("append log b");
        workflow.end(&site, "commit").fails(status, "");
    }
    assert_eq!(site.commits("cat log"), "ab12b");
}

fn an_elided_lock_meets_a_real_one(store: Store) {
    let mut site = Site::new(store);
    site.commits("touch lock");
    let mut holder = site.puppet();
    holder.does("open %l lock w; flock %l exclusive");
    let during = Workflow::begin(&site);
    holder.does("flock %l unlock");
    let after = Workflow::begin(&site);
    for workflow in [&during, &after] {
        workflow.step(&site, "flock lock touch done").succeeds();
    }
    site.restart();
    during.end(&site, "commit").fails(75, "held a lock on \"/lock\"");
    after.end(&site, "commit").succeeds();
}

fn abandoned_workflows_expire(store: Store) {
    let site = Site::with(store, &["--retain=1s"]);
    let workflow = Workflow(site.does("workflow begin --lifetime 1s").trim().into());
    site.commits("touch f");
    site.wait_until_collected("0");
    assert_eq!(site.does("workflow list --json"), "[]\n");
    workflow.step(&site, "true").fails(125, "expired");
    workflow.end(&site, "commit").fails(125, "expired");
    site.refuses("workflow begin --lifetime 2d", 125, "at most");
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn steps_share_a_sqlite_database() {
    let site = Site::new(Store::Embedded);
    site.commits("sqlite3 db 'create table a(v); create table b(v); insert into b values(0)'");
    let workflow = Workflow::begin(&site);
    for sql in [
        "insert into a values(zeroblob(50000))",
        "create table c as select 7 v",
        "insert into a select v from c",
    ] {
        workflow.step(&site, &format!("sqlite3 db '{sql}'")).succeeds();
    }
    workflow.end(&site, "commit").succeeds();
    assert_eq!(
        site.commits("sqlite3 db 'pragma integrity_check; select length(v) from a'"),
        "ok\n50000\n1\n"
    );
}

#[test]
fn bytes_that_a_step_read_cannot_move() {
    let site = Site::new(Store::Embedded);
    site.commits("printf 0123456789 > f");
    let workflow = Workflow::begin(&site);
    workflow.step(&site, "printf abc >> f").succeeds();
    let mut step = site.puppet_in_transaction(&["--workflow", &workflow.0]);
    step.does("open %f f w; truncate %f 32; pread %f 12 1 => c");
    step.end().succeeds();
    site.commits("printf X >> f");
    workflow.end(&site, "commit").fails(75, "/f");
}

#[test]
fn a_key_lasts_as_long_as_its_workflow() {
    let site = Site::with(Store::Embedded, &["--keep-keys=1s"]);
    let workflow = Workflow::begin(&site);
    for _ in 0..2 {
        site.run_with(&["--workflow", &workflow.0, "--key=k"], "echo paid >> $M/f").succeeds();
        std::thread::sleep(std::time::Duration::from_millis(1200));
    }
    workflow.end(&site, "commit").succeeds();
    assert_eq!(site.commits("cat f"), "paid\n");
}

#[test]
fn a_raised_quota_reaches_an_open_workflow() {
    let site = Site::new(Store::Embedded);
    site.does("volume create default --quota 100K");
    let workflow = Workflow::begin(&site);
    workflow.step(&site, "head -c 300K /dev/zero > f").fails(1, "quota");
    site.does("volume quota default none");
    workflow.step(&site, "head -c 300K /dev/zero > f").succeeds();
    workflow.end(&site, "commit").succeeds();
}

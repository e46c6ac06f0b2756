//! `log`, `diff`, `snapshot`, and the options of `run` that commit nothing.

use serde_json::json;

use crate::sandbox::Drive;
use crate::site::{Site, Store, squeezed};

on_both_stores!(
    the_log_says_who_changed_what,
    an_id_is_found_or_barred,
    names_and_commands_stay_text,
    diff_compares_two_trees,
    the_past_can_be_read_and_not_written,
    a_read_only_run_is_refused_every_change,
    a_dry_run_lists_its_changes_and_makes_none,
    snapshots_are_named_listed_and_deleted,
);

const FIRST: &str =
    "mkdir -p d/e; echo 1 > d/a; echo 2 > b; ln b d/link; echo 3 > c; echo 4 > gone";
const SECOND: &str = "echo 5 >> b; mv d/a d/e/moved; chmod 600 c; rm gone; ln -s b new";
const CHANGES: [&str; 6] = [
    "modified /b",
    "attributes /c",
    "renamed /d/a -> /d/e/moved",
    "modified /d/link",
    "deleted /gone",
    "created /new",
];

fn the_log_says_who_changed_what(store: Store) {
    let site = Site::new(store);
    for script in [FIRST, SECOND, "mv d renamed", "echo 6 > renamed/e/moved"] {
        site.commits(script);
    }
    let log = site.json("log");
    assert_eq!(log[2]["command"], format!("bash --norc -ec cd $M; {SECOND}"));
    assert_eq!(
        log[1]["changes"],
        json!([{"kind": "renamed", "from": "/d", "path": "/renamed", "directory": true}])
    );
    assert_eq!(log[0]["changes"][0]["path"], "/renamed/e/moved");
    let time = humantime::parse_rfc3339(log[0]["time"].as_str().unwrap()).unwrap();
    assert!(time.elapsed().unwrap().as_secs() < 600);
    assert_eq!(
        squeezed(&site.does(&format!("log --id {}", log[2]["id"].as_str().unwrap())))[1..],
        CHANGES
    );

    let versions = |words: &str| -> Vec<u64> {
        site.json(words)
            .as_array()
            .unwrap()
            .iter()
            .map(|commit| commit["version"].as_u64().unwrap())
            .collect()
    };
    assert_eq!(versions("log"), [4, 3, 2, 1]);
    assert_eq!(versions("log -n 2"), [4, 3]);
    for path in ["d/e", "/d/e/", "./d//x/../e", &format!("{}/d/e", site.mount.display())] {
        assert_eq!(versions(&format!("log {path}")), [3, 2, 1], "{path}");
    }
    assert_eq!(versions("log gone -n 1"), [2]);
    assert_eq!(versions("log go"), [0; 0]);
    site.refuses("log ../x", 125, "leads out of the volume");
    site.refuses("log --volume=typo", 125, "no volume \"typo\"");
    site.assert_sound();
}

fn an_id_is_found_or_barred(store: Store) {
    let site = Site::new(store);
    site.commits("touch f");
    site.refuses(
        &format!("log --id {}", "AB".repeat(16)),
        1,
        "has not committed, and now it never will",
    );
    site.refuses("log --id abc", 125, "32 hexadecimal digits");
}

fn names_and_commands_stay_text(store: Store) {
    let site = Site::new(store);
    site.commits("touch $'a\\e[2J\\nb\\xff\\\\' $'\\xc2\\x9b\\xe2\\x80\\xae' é # \x1b]0;title\x07");
    for words in ["log", "log --json", "diff 0", "diff 0 --json"] {
        let text = site.does(words);
        assert!(
            !text.contains(|c: char| c.is_control() && c != '\n' || c == '\u{202e}'),
            "{text:?}"
        );
        assert!(text.contains("/é"), "{text}");
    }
    assert_eq!(squeezed(&site.does("diff 0"))[0], r"created /a\u{1b}[2J\nb\xff\\");
    let changes = site.json("diff 0");
    assert_eq!(changes[0]["path_hex"], hex::encode(b"/a\x1b[2J\nb\xff\\"));
    assert_eq!(changes[1]["path"], "/\u{9b}\u{202e}");
}

fn diff_compares_two_trees(store: Store) {
    let site = Site::new(store);
    site.commits(FIRST);
    site.does("snapshot create first");
    site.commits(SECOND);
    site.commits("touch scratch; cp -p c same; mv same c");
    site.commits("rm scratch; rm -r d/e; echo 7 > d/e");
    let expected = [
        "modified /b",
        "attributes /c",
        "deleted /d/a",
        "deleted /d/e/",
        "created /d/e",
        "modified /d/link",
        "deleted /gone",
        "created /new",
    ];
    assert_eq!(squeezed(&site.does("diff first 4")), expected);
    assert_eq!(squeezed(&site.does("diff 2 1 d/e")), ["deleted /d/e/moved"]);
    assert_eq!(site.does("diff 4 4 --json"), "[]\n");
    site.refuses("diff 1 5", 125, "has no version 5");
    site.refuses("diff frist", 125, "no snapshot \"frist\"");
    site.refuses("diff 1 2 typo", 125, "in neither version");
}

fn the_past_can_be_read_and_not_written(store: Store) {
    let site = Site::new(store);
    site.commits("echo old > f");
    site.does("snapshot create before");
    site.commits("echo new > f; touch g");
    for at in ["1", "before"] {
        for mode in ["--autocommit=no", "--autocommit"] {
            assert_eq!(
                site.run_with(&["--at", at, mode], "ls $M; flock -s $M/f cat $M/f").succeeds(),
                "f\nold\n"
            );
            site.run_with(&["--at", at, mode], "echo x > $M/f").fails(1, "Read-only file system");
        }
    }
    assert_eq!(
        site.shell("faasfs export --at before - | tar -xOf - --wildcards '*f'").succeeds(),
        "old\n"
    );
    site.run_with(&["--at=9"], "touch $W/ran").fails(125, "has no version 9");
    assert!(!site.work.join("ran").exists());
}

fn a_read_only_run_is_refused_every_change(store: Store) {
    let site = Site::new(store);
    site.commits("echo 1 > f; mkdir d");
    for change in [
        "echo >> f",
        "touch f",
        "touch g",
        "mkdir e",
        "rmdir d",
        "rm f",
        "mv f g",
        "ln f g",
        "ln -s f g",
        "chmod 0 f",
        "truncate -s 0 f",
        "mkfifo p",
    ] {
        site.run_with(&["--read-only"], &format!("cd $M; {change}"))
            .fails(1, "Read-only file system");
    }
    assert_eq!(
        site.run_with(&["--read-only"], "cd $M; test -w f || cat f; mkdir -p d").succeeds(),
        "1\n"
    );
    assert_eq!(site.version(), 1);
}

fn a_dry_run_lists_its_changes_and_makes_none(store: Store) {
    let site = Site::new(store);
    site.commits(FIRST);
    let script = format!("cd $M; {SECOND}; head -c 5M /dev/zero >> b; readlink new");
    let finished = site.run_with(&["--dry-run"], &script).start().finish();
    assert!(finished.status.success(), "{finished:?}");
    assert_eq!(
        (squeezed(&finished.stderr), finished.stdout),
        (CHANGES.map(String::from).into(), "b\n".into())
    );
    assert_eq!(site.version(), 1);
    site.run_with(&["--dry-run", "--autocommit"], "touch $M/f").fails(125, "cannot be used with");
}

fn snapshots_are_named_listed_and_deleted(store: Store) {
    let site = Site::new(store);
    site.commits("touch a");
    site.faasfs(&["snapshot", "create", "before déploy"]).succeeds();
    site.commits("touch b");
    // Inside a run, it is about that run's volume.
    site.run_with(&["--volume=other"], "faasfs snapshot create elsewhere").start().finish();
    site.does("snapshot create later");
    let list = site.json("snapshot list");
    assert_eq!(
        (&list[0]["name"], &list[0]["version"], &list[1]["version"], &list[2]),
        (&json!("before déploy"), &json!(1), &json!(2), &json!(null))
    );
    site.refuses("snapshot create later", 125, "already");
    site.refuses("snapshot create 2024", 125, "not a number");
    site.does("snapshot delete later");
    site.refuses("snapshot delete later", 125, "no snapshot");
    assert_eq!(site.version(), 2);
}

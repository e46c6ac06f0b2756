//! Warm caches under each policy. Costs are counted by the backend.

use crate::sandbox::{Drive, Puppet, Sandbox};

const POLICIES: [&str; 4] = ["eager", "lazy", "adaptive", "stale"];
const BLOCK: u64 = 4096;

const CHANGE_THREE_BLOCKS: &str =
    "begin; pwrite f 12288 X; pwrite f 81920 Y; pwrite f 163840 Z; commit";

/// A reader that has read all 64 blocks of `%f` in each of `reads` transactions, and a writer.
fn warm_pair(sandbox: &Sandbox, policy: &str, reads: usize) -> (Puppet, Puppet) {
    let mut writer = sandbox.puppet();
    writer.does("put f a*262144; put g old");
    let mut reader = sandbox.puppet_with(&["--cache-policy", policy]);
    reader.does("open %f f w").does(&"begin; get %f => a*262144; commit;".repeat(reads));
    (reader, writer)
}

#[test]
fn eager_brings_every_changed_block_with_the_begin() {
    let sandbox = Sandbox::new();
    let (mut reader, mut writer) = warm_pair(&sandbox, "eager", 1);
    writer.does(CHANGE_THREE_BLOCKS);
    let begin = sandbox.cost(|| reader.does("begin"));
    assert!(begin.round_trips == 1 && begin.bytes_sent / BLOCK == 3, "{begin:?}");
    let reads = sandbox.cost(|| reader.does("pread %f 81920 1 => Y; get %f; commit"));
    assert_eq!(reads.round_trips, 0);
}

#[test]
fn lazy_brings_a_file_up_to_date_on_first_use() {
    let sandbox = Sandbox::new();
    let (mut reader, mut writer) = warm_pair(&sandbox, "lazy", 3);
    writer.does(CHANGE_THREE_BLOCKS);
    let begin = sandbox.cost(|| reader.does("begin"));
    assert!(begin.round_trips == 1 && begin.bytes_sent < BLOCK, "{begin:?}");
    let first = sandbox.cost(|| reader.does("pread %f 81920 1 => Y"));
    assert!(first.round_trips == 1 && first.bytes_sent / BLOCK == 3, "{first:?}");
    let rest = sandbox.cost(|| reader.does("pread %f 12288 1 => X; get %f; commit"));
    assert_eq!(rest.round_trips, 0);
}

#[test]
fn adaptive_pushes_what_is_read_often_and_drops_the_rest_by_block() {
    for (reads, pushed, fetched) in [(3, 3, 0), (1, 0, 1)] {
        let sandbox = Sandbox::new();
        let (mut reader, mut writer) = warm_pair(&sandbox, "adaptive", reads);
        writer.does(CHANGE_THREE_BLOCKS);
        let begin = sandbox.cost(|| reader.does("begin"));
        assert!(begin.round_trips == 1 && begin.bytes_sent / BLOCK == pushed, "{begin:?}");
        let read = sandbox.cost(|| reader.does("pread %f 0 12288; pread %f 81920 1 => Y"));
        assert!(read.round_trips == fetched && read.bytes_sent / BLOCK == fetched, "{read:?}");
    }
}

#[test]
fn stale_begins_without_asking_and_validates_at_the_end() {
    let sandbox = Sandbox::new();
    let (mut reader, mut writer) = warm_pair(&sandbox, "stale", 1);
    writer.does("put g unrelated");
    assert_eq!(sandbox.cost(|| reader.does("begin; get %f")).round_trips, 0);
    assert_eq!(sandbox.cost(|| reader.does("commit")).round_trips, 1);
    assert_eq!(sandbox.cost(|| reader.does("begin; pwrite %f 0 a; commit")).round_trips, 1);

    writer.does(CHANGE_THREE_BLOCKS);
    reader.does("begin; pread %f 81920 1 => a").conflicts("/f\"");
    reader.does("begin; pread %f 81920 1 => Y; commit");
}

#[test]
fn stale_validates_failures_too() {
    let sandbox = Sandbox::new();
    let (mut reader, mut writer) = warm_pair(&sandbox, "stale", 1);
    reader.does("begin; get new => !ENOENT; abort");
    writer.does("put new here");
    reader.does("begin; get new => !ENOENT; put partial p; abort => !ECANCELED");
    assert!(reader.ask("reason").contains("/new\""));
    reader.does("begin; get new => here; find partial => !ENOENT; abort");
}

#[test]
fn autocommit_calls_ignore_the_stale_policy() {
    let sandbox = Sandbox::new();
    let (mut reader, mut writer) = warm_pair(&sandbox, "stale", 1);
    for turn in 0..5 {
        writer.does(&format!("pwrite f 0 {turn}; mkdir {turn}"));
        reader.does(&format!("pread %f 0 1 => {turn}; find {turn}"));
    }
}

/// Each generation rewrites a random part of the state, and the reader visits a random part while
/// further generations commit. All that it sees must belong to one generation.
#[test]
fn no_policy_shows_a_mixed_snapshot() {
    const CELLS: usize = 96;
    let cell = |index: usize| (format!("f{}", index % 3), index / 3 * 3 * BLOCK as usize);
    for (policy, cache) in POLICIES.into_iter().flat_map(|p| [(p, "256K"), (p, "64M")]) {
        let sandbox = Sandbox::new();
        let mut random = fastrand::Rng::with_seed(7);
        let mut writer = sandbox.puppet();
        writer.does("put f0 0*400000; put f1 0*400000; put f2 0*400000; put generation 0; mkdir d");
        let mut history = vec![['0'; CELLS]];
        writer.does("mkdir d/0");
        let mut advance = |history: &mut Vec<[char; CELLS]>, random: &mut fastrand::Rng| {
            let (mut cells, number) = (history[history.len() - 1], history.len());
            writer.does(&format!("begin; put generation {number}; mv d/{} d/{number}", number - 1));
            for _ in 0..random.usize(1..8) {
                let index = random.usize(..CELLS);
                cells[index] = random.lowercase();
                let (file, offset) = cell(index);
                writer.does(&format!("pwrite {file} {offset} {}*5000", cells[index]));
            }
            writer.does("commit");
            history.push(cells);
        };
        let mut reader = sandbox.puppet_with(&["--cache-policy", policy, "--cache-size", cache]);
        reader.does("open %f0 f0 r");
        for _ in 0..25 {
            let newest = history.len() - 1;
            let seen: usize = reader.does("begin").ask("get generation").parse().unwrap();
            for visit in 0..30 {
                if visit % 15 == 5 {
                    advance(&mut history, &mut random);
                }
                let index = random.usize(..CELLS);
                let ((file, offset), byte) = (cell(index), history[seen][index]);
                let file = file.replace("f0", "%f0");
                reader.does(&format!("pread {file} {offset} 5000 => {byte}*5000"));
            }
            let ending = reader.does(&format!("ls d => {seen}")).ask("commit");
            let is_allowed =
                ending == "ok" && seen == newest || ending == "!ECANCELED" && policy == "stale";
            assert!(is_allowed, "{policy}: generation {seen} of {newest} ended with {ending}");
            advance(&mut history, &mut random);
        }
    }
}

#[test]
fn one_changed_block_of_a_cached_100_mib_file_moves_about_one_block() {
    const BYTES: u64 = 100 << 20;
    let sandbox = Sandbox::new();
    let mut writer = sandbox.puppet();
    writer.does(&format!("begin; put f a*{BYTES}; commit"));
    for policy in POLICIES {
        let mut reader = sandbox.puppet_with(&["--cache-policy", policy, "--cache-size", "1G"]);
        let read = format!("begin; pread f 0 {BYTES}");
        reader.does(&format!("{read} => a*{BYTES}; commit"));
        let write = sandbox.cost(|| writer.does("pwrite f 40960000 b*4096"));
        assert!(write.bytes_received + write.bytes_sent < 2 * BLOCK, "{write:?}");
        let cost = sandbox.cost(|| {
            if policy == "stale" {
                reader.does(&read).conflicts("bytes");
            }
            reader.does(&format!("{read} => a*40960000 b*4096 a*63893504; commit"))
        });
        assert_eq!((cost.bytes_sent + cost.bytes_received) / BLOCK, 1, "{policy}: {cost:?}");
        writer.does("pwrite f 40960000 a*4096");
    }
}

#[test]
fn a_warm_read_only_transaction_makes_one_round_trip_and_a_warm_write_two() {
    for policy in ["eager", "lazy", "adaptive"] {
        let sandbox = Sandbox::new();
        let (mut warm, _writer) = warm_pair(&sandbox, policy, 1);
        warm.does("mkdir d; put d/x x");
        let read = "begin; get %f; get d/x; size g; ls d; find none => !ENOENT; commit";
        let write = "begin; get %f; pwrite %f 5 X; put d/x y; append g more; put t t; rm t; commit";
        warm.does(read).does(write).does(read);
        for _ in 0..3 {
            assert_eq!(sandbox.cost(|| warm.does(read)).round_trips, 1, "{policy}");
            assert_eq!(sandbox.cost(|| warm.does(write)).round_trips, 2, "{policy}");
        }
    }
}

#[test]
fn random_look_ups_in_a_wide_directory_are_answered_from_its_listing() {
    let sandbox = Sandbox::new();
    sandbox.run("cd $M; seq -f entry-%g 25000 | xargs touch").succeeds();
    let look_up = "cd $M; seq -f entry-%g 25000 | shuf --random-source=<(yes) | xargs stat -c %s";
    let cost = sandbox.cost(|| sandbox.run_with(&["--cache-size", "64M"], look_up).succeeds());
    assert!(cost.round_trips < 1500, "{cost:?}");
}

#[test]
fn closed_files_cost_nothing_when_a_large_commit_empties_the_cache() {
    let sandbox = Sandbox::new();
    let mut warm = sandbox.puppet();
    let each = |step: &dyn Fn(u32) -> String| (0..300).map(step).collect::<String>();
    warm.does(&format!("begin; {} put f old; commit", each(&|n| format!("put {n} old; "))));
    warm.does("open %f f r");
    sandbox.run("cd $M; printf new | tee f 7; seq -f more-%g 9000 | xargs touch").succeeds();
    let cost = sandbox.cost(|| warm.does("begin"));
    assert!(cost.round_trips < 10, "{cost:?}");
    warm.does("get %f => new; get 7 => new; get 8 => old; commit");
}

#[test]
fn small_files_that_were_listed_first_are_read_in_few_round_trips() {
    let sandbox = Sandbox::new();
    let make = "cd $M; mkdir flat tree tree/{1..50}
        for n in {1..1000}; do for f in flat/{$n,b$n} tree/$((n % 50 + 1))/$n; do echo $n > $f; done; done";
    sandbox.run(make).succeeds();
    for (folder, files) in [("flat", 2000), ("tree", 1000)] {
        let read =
            format!("cd $M; all=$(find {folder} -type f); echo $(($(cat $all | paste -sd+)))");
        let sum = format!("{}\n", 500_500 * files / 1000);
        let cost = sandbox.cost(|| assert_eq!(sandbox.run(&read).succeeds(), sum));
        assert!(cost.round_trips < files / 8, "{folder}: {cost:?}");
    }
}

#[test]
fn a_neighbours_arrival_hides_no_write() {
    let sandbox = Sandbox::new();
    sandbox.run("cd $M; for name in {a..j}; do printf old > $name; done").succeeds();
    let mut reader = sandbox.puppet();
    reader.does("begin; ls .; open %h h w; pwrite %h 0 N; put i new; rm j");
    for name in 'a'..='g' {
        reader.does(&format!("get {name} => old"));
    }
    let own = "get %h => Nld; get i => new; find j => !ENOENT";
    reader.does(own).does("commit").does(own);
}

#[test]
fn more_small_files_than_the_cache_holds_are_still_read_in_few_round_trips() {
    let sandbox = Sandbox::new();
    let make = "cd $M; for n in {1..200}; do mkdir $n; seq 100 | split -l 1 - $n/; done";
    sandbox.run(make).succeeds();
    let read = "cd $M; grep -rh . | wc -l";
    let run = || assert_eq!(sandbox.run_with(&["--cache-size", "8M"], read).succeeds(), "20000\n");
    let cost = sandbox.cost(run);
    assert!(cost.round_trips < 1000, "{cost:?}");
}

#[test]
fn a_file_that_is_read_from_its_end_is_fetched_in_runs() {
    let sandbox = Sandbox::new();
    sandbox.run("seq 1000000 > $M/f").succeeds();
    for size in ["256K", "64M"] {
        let read = "tac $M/f | cmp - <(seq 1000000 | tac)";
        let cost = sandbox.cost(|| sandbox.run_with(&["--cache-size", size], read).succeeds());
        assert!(cost.round_trips < if size == "64M" { 20 } else { 400 }, "{size}: {cost:?}");
    }
}

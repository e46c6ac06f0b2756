//! What commits together and what conflicts. In each case a transaction takes its steps, a rival
//! takes its own and commits, and then the first tries to commit. Every case is played both with an
//! explicit transaction and with a whole run.

use crate::sandbox::{Drive, Sandbox};

const TREE: &str = "put f a*12288; put short abc; mkdir d; mkdir d/e; put d/e/x x; put d/y y;
    mkdir empty; mkdir p; mkdir q; symlink d link; setxattr f old";

enum Then {
    /// Steps that check the volume afterwards.
    BothCommit(&'static str),
    /// Part of the cause, with `$M` for the mount.
    Conflict(&'static str),
}
use Then::{BothCommit, Conflict};

fn play(options: &[&str], first: &str, rival_steps: &str, then: Then) {
    for is_explicit in [true, false] {
        let sandbox = Sandbox::new();
        let mut rival = sandbox.puppet();
        rival.does("begin").does(TREE).does("mkdir witnesses; commit");
        let mut puppet = match is_explicit {
            true => sandbox.puppet_with(options),
            false => sandbox.puppet_in_transaction(options),
        };
        // The witness makes it a writer, since readers never conflict.
        puppet.does(if is_explicit { "begin" } else { "" }).does(first).does("put witnesses/w w");
        rival.does("begin").does(rival_steps).does("commit");
        match then {
            BothCommit(check) => {
                if is_explicit {
                    puppet.does("commit").does(check);
                }
                puppet.end().succeeds();
                rival.does("get witnesses/w => w").does(check);
                sandbox.puppet().does(check);
            }
            Conflict(cause) => {
                let cause = cause.replace("$M", sandbox.mount.to_str().unwrap());
                if is_explicit {
                    puppet.conflicts(&cause).does("find witnesses/w => !ENOENT");
                } else {
                    puppet.end().fails(75, &cause);
                }
                rival.does("find witnesses/w => !ENOENT");
            }
        }
    }
}

macro_rules! cases {
    ($options:expr; $($name:ident: $first:expr, $rival:expr, $then:expr;)*) => {$(
        #[test]
        fn $name() {
            play($options, $first, $rival, $then);
        }
    )*};
}

cases! { &[];
    reads_and_writes_of_different_blocks_commit:
        "pread f 0 4096; pwrite f 0 b*4096", "pread f 4096 4096; pwrite f 4096 c*4096",
        BothCommit("get f => b*4096 c*4096 a*4096");
    a_read_of_bytes_that_another_wrote_conflicts:
        "pread f 5000 10", "pwrite f 5005 X", Conflict("of \"$M/f\" changed");
    a_read_of_bytes_that_another_truncated_conflicts:
        "pread f 9000 10", "truncate f 8192", Conflict("\"$M/f\"");
    a_read_of_bytes_that_were_cut_and_grown_back_conflicts:
        "pread f 9000 10", "truncate f 8192; truncate f 12288", Conflict("\"$M/f\"");
    a_read_below_a_truncation_commits:
        "pread f 0 10", "truncate f 8192", BothCommit("get f => a*8192");
    a_read_of_ones_own_write_commits:
        "pwrite f 0 b*4096; pread f 0 4096 => b*4096", "pwrite f 0 c*4096",
        BothCommit("get f => b*4096 a*8192");

    blind_writes_to_one_block_both_survive:
        "pwrite f 1 X; pwrite f 4 Z", "pwrite f 2 Y", BothCommit("pread f 0 6 => aXYaZa");
    the_later_of_overlapping_blind_writes_wins:
        "pwrite f 1 XX", "pwrite f 2 YY", BothCommit("pread f 0 5 => aXXYa");
    a_blind_write_past_anothers_truncation_commits:
        "pwrite f 100 X", "truncate f 10", BothCommit("get f => a*10 .*90 X");
    a_size_seen_by_stat_conflicts: "size f", "append f X", Conflict("size of \"$M/f\"");
    a_size_seen_by_fstat_conflicts:
        "open %f f r; size %f", "truncate f 1", Conflict("size of \"$M/f\"");
    a_size_seen_by_seeking_conflicts: "end f", "append f X", Conflict("size of \"$M/f\"");
    a_size_seen_by_a_short_read_conflicts:
        "pread f 12280 100 => a*8", "pwrite f 20000 X", Conflict("\"$M/f\"");
    a_read_past_the_end_conflicts_with_growth_past_it:
        "pread f 20000 1 =>", "truncate f 30000", Conflict("\"$M/f\"");
    a_size_that_did_not_change_commits: "size f", "pwrite f 0 X", BothCommit("size f => 12288");

    a_read_inside_a_file_commits_with_its_growth:
        "pread f 8192 4096 => a*4096", "append f X", BothCommit("get f => a*12288 X");
    a_read_past_the_end_commits_with_growth_short_of_it:
        "pread f 50000 1 =>", "append f X", BothCommit("get f => a*12288 X");
    a_name_that_was_missing_conflicts:
        "find d/new => !ENOENT", "put d/new x", Conflict("name \"$M/d/new\"");
    a_name_that_was_removed_conflicts: "find d/y", "rm d/y", Conflict("\"$M/d/y\"");
    a_name_that_was_moved_conflicts: "find d/y", "mv d/y d/z", Conflict("\"$M/d/y\"");
    a_name_that_was_replaced_conflicts: "find d/y", "mv short d/y", Conflict("\"$M/d/y\"");
    a_moved_ancestor_conflicts: "get d/e/x", "mv d moved", Conflict("\"$M/d\"");
    a_missing_ancestor_conflicts: "find d/n/x => !ENOENT", "mkdir d/n", Conflict("\"$M/d/n\"");
    a_changed_symlink_conflicts: "get link/y", "rm link; symlink p link", Conflict("\"$M/link\"");

    appends_are_placed_at_the_commit:
        "append short 12; append short 34", "append short XYZ", BothCommit("get short => abcXYZ1234");
    an_append_commits_with_a_read_before_the_old_end:
        "pread f 0 10; append f 1", "append f 2", BothCommit("get f => a*12288 21");
    an_append_follows_a_truncation:
        "append f 1", "truncate f 2", BothCommit("get f => aa1");
    an_append_that_saw_the_size_conflicts:
        "append short 1; size short => 4", "append short 2", Conflict("\"$M/short\"");
    an_append_that_saw_its_offset_conflicts:
        "open %s short wa; write %s 1; tell %s => 4", "append short 2", Conflict("\"$M/short\"");
    an_append_that_was_read_back_conflicts:
        "append f 1; pread f 12288 1 => 1", "append f 2", Conflict("\"$M/f\"");
    a_listing_conflicts_with_a_create: "ls d => e y", "put d/z z", Conflict("listing of \"$M/d\"");
    a_listing_conflicts_with_a_delete: "ls d", "rm d/y", Conflict("\"$M/d");
    a_listing_commits_with_changes_below_it:
        "ls d", "put d/e/z z; pwrite d/y 0 Y", BothCommit("get d/y => Y");
    an_rmdir_conflicts_with_a_create: "rmdir empty", "put empty/x x", Conflict("\"$M/empty\"");
    a_create_conflicts_with_an_rmdir: "put empty/x x", "rmdir empty", Conflict("\"$M/empty\"");
    a_refused_rmdir_conflicts_with_emptying:
        "rmdir d/e => !ENOTEMPTY", "rm d/e/x", Conflict("\"$M/d/e\"");

    creates_and_deletes_of_different_names_commit:
        "put d/a a; mkdir d/m; rm d/y", "put d/b b; mkdir d/n; rm d/e/x; rmdir d/e",
        BothCommit("ls d => a b m n; links d => 4");
    creates_of_one_name_conflict: "put d/a 1", "put d/a 2", Conflict("name \"$M/d/a\"");
    deletes_of_one_name_conflict: "rm d/y", "rm d/y", Conflict("\"$M/d/y\"");
    renames_that_would_make_a_cycle_conflict: "mv p q/p", "mv q p/q", Conflict("\"$M/");
    renames_that_would_make_a_long_cycle_conflict:
        "mv p d/e/p", "mv d p/d", Conflict("\"$M/");
    unrelated_renames_commit:
        "mv p d/p", "mv q d/q", BothCommit("ls d => e p q y; links d => 5");

    two_users_of_one_scratch_name_commit:
        "put d/tmp 1; get d/tmp => 1; rm d/tmp", "put d/tmp 2; rm d/tmp; put d/z z",
        BothCommit("ls d => e y z");
    a_scratch_name_must_stay_absent:
        "put d/tmp 1; rm d/tmp", "put d/tmp 2", Conflict("name \"$M/d/tmp\"");

    a_mode_that_was_seen_conflicts: "mode f => 644", "chmod f 600", Conflict("\"$M/f\"");
    an_xattr_that_was_seen_conflicts: "getxattr f => old", "setxattr f new", Conflict("\"$M/f\"");
    write_skew_conflicts:
        "get short; pwrite d/y 0 1", "get d/y; pwrite short 0 2", Conflict("\"$M/short\"");

    times_are_not_validated: "mtime f", "pwrite f 0 X", BothCommit("pread f 0 1 => X");
    a_directorys_size_and_links_are_not_validated:
        "size d; links d => 3; mtime d", "mkdir d/n", BothCommit("links d => 4");
}

cases! { &["--validate-times"];
    validated_times_conflict: "mtime f", "pwrite f 0 X", Conflict("times of \"$M/f\"");
    a_directorys_validated_links_conflict: "links d", "mkdir d/n", Conflict("\"$M/d\"");
    a_directorys_validated_size_conflicts: "size d", "put d/n n", Conflict("\"$M/d\"");
    times_that_were_not_read_are_not_validated:
        "put d/a a; pread f 0 1", "put d/b b; pwrite f 5000 X", BothCommit("ls d => a b e y");
}

#[test]
fn a_cycle_is_refused_even_when_no_path_shows_it() {
    let sandbox = Sandbox::new();
    let [mut first, mut second] = [(); 2].map(|()| sandbox.puppet());
    first.does("mkdir p; mkdir p/in; mkdir q; mkdir q/in; cd q/in");
    second.does("cd p/in");
    let mount = sandbox.mount.display();
    first.does(&format!("begin; mv {mount}/p p"));
    second.does(&format!("begin; mv {mount}/q q; commit"));
    first.conflicts("");
    sandbox.puppet().does("ls . => p; ls p/in/q/in =>");
}

#[test]
fn a_read_only_transaction_never_conflicts() {
    let sandbox = Sandbox::new();
    let [mut reader, mut writer] = [(); 2].map(|()| sandbox.puppet_with(&["--validate-times"]));
    writer.does(TREE);
    reader.does("begin; get f; size f; ls d; find new => !ENOENT");
    writer.does("put f x; rm d/y; put new n; put short changed");
    reader.does("get f => a*12288; get d/y => y; get short => abc; commit; get f => x");
}

#[test]
fn scratch_data_never_leaves_the_instance() {
    let sandbox = Sandbox::new();
    let mut puppet = sandbox.puppet();
    let cost = sandbox.cost(|| puppet.does("begin; put tmp s*1000000; rm tmp; put kept k; commit"));
    assert!(cost.commits == 1 && cost.bytes_received < 4096, "{cost:?}");
}

#[test]
fn a_conflict_names_the_path_the_range_and_the_winning_version() {
    let sandbox = Sandbox::new();
    let (mut loser, mut rival) = (sandbox.puppet_with(&["--verbose"]), sandbox.puppet());
    rival.does(TREE);
    let version_in = |reason: &str| reason.rsplit(' ').next().unwrap().parse::<u64>().unwrap();

    loser.does("begin; pread f 4096 4096; put w w");
    rival.does("pwrite f 4096 b*4096; mkdir later; mkdir latest");
    let bytes = loser.conflicts("").ask("reason");
    let (mount, version) = (sandbox.mount.display(), version_in(&bytes));
    assert_eq!(bytes, format!("bytes 4096-8191 of \"{mount}/f\" changed in version {version}"));

    loser.does("begin; find d/e/\x1b[2J => !ENOENT; put w w");
    rival.does("mkdir d/e/\x1b[2J");
    let name = loser.conflicts(&format!("name \"{mount}/d/e/\\u{{1b}}[2J\"")).ask("reason");
    assert_eq!(version_in(&name), version + 3);

    let printed = loser.end().finish().stderr;
    assert_eq!(printed, format!("faasfs: conflict: {bytes}\nfaasfs: conflict: {name}\n"));
}

#[test]
fn a_run_shows_the_cause_of_each_retry_only_when_verbose() {
    for (verbose, lines) in [("Yes", 2), ("off", 0)] {
        let sandbox = Sandbox::new();
        let script = "count_attempt; if ((attempt < 3)); then contend $attempt; fi";
        let run = sandbox.run(script).env("FAASFS_VERBOSE", verbose).start();
        sandbox.defeat("1");
        sandbox.defeat("2");
        let finished = run.finish();
        let names_cause = |line: &str| line.contains("/contended\"") && line.contains("in version");
        assert!(
            finished.status.success() && finished.stderr.lines().all(names_cause),
            "{finished:?}"
        );
        assert_eq!(finished.stderr.lines().count(), lines);
    }
}

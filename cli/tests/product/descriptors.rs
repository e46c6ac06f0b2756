//! Descriptors, mappings and the working directory, from one transaction to the next.

use crate::sandbox::{Puppet, Sandbox};

/// Two instances, and a file `f` of three blocks.
fn pair(sandbox: &Sandbox) -> (Puppet, Puppet) {
    let mut other = sandbox.puppet();
    other.does("put f a*12288");
    (sandbox.puppet(), other)
}

const IS_STALE: &str = "pread %f 0 1 => !ESTALE; pwrite %f 0 x => !ESTALE; size %f => !ESTALE";

#[test]
fn a_descriptor_shows_each_new_snapshot() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("open %f f w; begin; get %f => a*12288");
    other.does("pwrite f 4096 b*4096; append f c; chmod f 600; mv f g");
    own.does("get %f => a*12288; mode %f => 644; commit");
    own.does("begin; get %f => a*4096 b*4096 a*4096 c; size %f => 12289; mode %f => 600; commit");
    other.does("truncate g 2; truncate g 12");
    own.does("get %f => aa .*10; end %f => 12; write %f !; close %f");
    other.does("get g => aa .*10 !");
}

#[test]
fn a_directory_descriptor_and_the_working_directory_show_each_new_snapshot() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("mkdir d; mkdir p; open %d d r; cd d; begin; ls %d =>; pwd => /d");
    other.does("put d/x x; mv d p/e");
    own.does("ls . =>; pwd => /d; commit; begin; ls %d => x; get x => x; pwd => /e; ls .. => e");
    own.does("put y y; commit");
    other.does("ls p/e => x y");
}

#[test]
fn a_mapping_shows_each_new_snapshot_and_its_stores_belong_to_the_transaction() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("map f %m 12288; begin; peek %m 4096 2 => aa");
    other.does("pwrite f 4096 B");
    own.does("peek %m 4096 2 => aa; commit; begin; peek %m 4096 2 => Ba; poke %m 0 no; abort");
    own.does("peek %m 0 3 => aaa; begin; peek %m 0 3 => aaa; poke %m 0 yes; pread f 0 4 => yesa");
    other.does("pread f 0 4 => aaaa");
    own.does("commit");
    other.does("pread f 0 4 => yesa");
}

#[test]
fn under_autocommit_stores_commit_at_msync_at_munmap_and_at_the_end() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("map f %m 4096; poke %m 0 1; msync %m");
    other.does("pread f 0 3 => 1aa");
    own.does("poke %m 1 2; unmap %m");
    other.does("pread f 0 3 => 12a");
    own.does("map f %m 4096; poke %m 2 3");
    own.end().succeeds();
    other.does("pread f 0 3 => 123");
}

#[test]
fn a_live_mapping_counts_as_a_read_of_its_range() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("map f %m 8192; begin; put w 1");
    other.does("pwrite f 8192 X");
    own.does("commit; begin; put w 2");
    other.does("pwrite f 8191 X");
    own.conflicts("/f\"").does("unmap %m; begin; put w 3");
    other.does("pwrite f 0 X");
    own.does("commit");
}

#[test]
fn a_file_deleted_by_another_instance_is_stale() {
    for (deletion, then) in [("rm f", ""), ("rm f; put f new", ""), ("put g g; mv g f", "begin")] {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = pair(&sandbox);
        own.does("open %f f w; begin; pread %f 0 1");
        other.does(deletion);
        own.does("pread %f 9000 1 => a; commit").does(then).does(IS_STALE).does("close %f");
    }
}

#[test]
fn a_file_that_keeps_another_name_is_not_stale() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("open %f f w; name %f g");
    other.does("rm f");
    own.does("links %f => 1; pwrite %f 0 X; pread g 0 2 => Xa");
}

#[test]
fn a_file_created_by_a_transaction_that_did_not_commit_is_stale() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("begin; open %f new wc; write %f data; abort").does(IS_STALE).does("close %f");
    own.does("begin; open %f new wc; write %f data");
    other.does("put new theirs");
    own.conflicts("/new\"").does(IS_STALE).does("begin").does(IS_STALE).does("get new => theirs");
}

#[test]
fn a_working_directory_that_is_gone_takes_no_files() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    let home = format!("cd {}", sandbox.mount.display());
    own.does("begin; mkdir d; cd d; abort; put x x => !ESTALE").does(&home).does("mkdir d; cd d");
    other.does("rmdir d; mkdir d");
    own.does("put x x => !ESTALE").does(&home).does("ls . => d f; ls d =>");
}

#[test]
fn a_carried_lock_makes_its_descriptor_stale_when_another_changes_the_file() {
    for kind in ["flock", "posix", "ofd"] {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = pair(&sandbox);
        own.does(&format!("open %f f w; begin; {kind} %f exclusive; pwrite %f 0 1; commit"));
        other.does("put unrelated u");
        own.does("begin; pread %f 0 1 => 1; commit");
        other.does("pwrite f 9000 X");
        own.does("begin").does(IS_STALE).does("close %f; pread f 9000 1 => X; commit");
    }
}

#[test]
fn a_carried_lock_makes_its_descriptor_stale_when_its_writes_are_aborted() {
    for kind in ["flock", "posix", "ofd"] {
        let sandbox = Sandbox::new();
        let (mut own, _other) = pair(&sandbox);
        own.does(&format!("open %f f w; begin; {kind} %f exclusive; pread %f 0 1; abort"));
        own.does("begin; pwrite %f 0 1; abort").does(IS_STALE).does("pread f 0 1 => a");
    }
}

#[test]
fn a_lock_that_was_released_leaves_its_descriptor_usable() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("open %f f w; begin; flock %f exclusive; pwrite %f 0 1; flock %f unlock; abort");
    other.does("pwrite f 1 X");
    own.does("pread %f 0 2 => aX");
}

#[test]
fn an_abort_or_a_conflict_restores_offsets_and_a_commit_keeps_them() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("open %r f r; open %w f w; open %a f wa; read %r 3; seek %w 100; write %a 1");
    let steps = "begin; read %r 10; write %w 12345; write %a 22";
    let restored = "tell %r => 3; tell %w => 100; tell %a => 12289";
    own.does(steps).does("open %later f r; read %later 7; abort").does(restored);
    own.does("tell %later => 7").does(steps);
    other.does("pwrite f 5 X");
    own.conflicts("bytes").does(restored).does(steps);
    other.does("append f theirs");
    own.does(
        "commit; tell %r => 13; tell %w => 105; tell %a => 12297; pread f 12288 99 => 1theirs22",
    );
}

#[test]
fn a_file_unlinked_while_open_lives_on_across_transactions() {
    for unlink in ["rm f", "begin; rm f; commit", "put g g; begin; mv g f; commit; rm f"] {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = pair(&sandbox);
        own.does("open %f f w").does(unlink);
        other.does("find f => !ENOENT; put f new");
        own.does("links %f => 0; get %f => a*12288; pwrite %f 0 1");
        own.does("begin; pwrite %f 1 2; commit; begin; get %f => 12 a*12286; commit");
        own.does("close %f; get f => new");
    }
}

#[test]
fn an_aborted_unlink_gives_the_file_back() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    own.does("open %f f w; begin; rm f; pwrite %f 0 1; abort; links %f => 1; pwrite %f 1 2");
    other.does("pread f 0 3 => a2a");
}

#[test]
fn a_nameless_file_of_an_earlier_transaction_is_like_memory() {
    for make in ["open %f . wT", "open %f g wc; rm g"] {
        let sandbox = Sandbox::new();
        let mut own = sandbox.puppet();
        own.does(make).does("write %f 1; begin; pwrite %f 1 2; abort; get %f => 12");
    }
}

#[test]
fn a_temporary_file_stays_private_until_it_is_named() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = pair(&sandbox);
    let cost = sandbox.cost(|| {
        own.does("begin; open %t . wT; write %t t*100000; commit; write %t 1");
        own.does("begin; write %t 2; commit; get %t => t*100000 12")
    });
    assert!(cost.commits == 0 && cost.bytes_received < 4096, "{cost:?}");
    own.does("begin; name %t early; abort; find early => !ENOENT; begin; name %t named");
    other.does("ls . => f");
    own.does("commit; write %t 3");
    other.does("ls . => f named; get named => t*100000 123; pwrite named 0 X");
    own.does("pread %t 0 2 => Xt");
}

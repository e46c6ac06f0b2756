//! What a program learns without calling the local server is still validated, and still current.

use crate::sandbox::{Puppet, Sandbox};

/// Two instances. The first has used `d/f` and `d/none` often enough to find them by itself.
fn warmed(sandbox: &Sandbox) -> (Puppet, Puppet) {
    let (mut own, mut other) = (sandbox.puppet(), sandbox.puppet());
    other.does("mkdir d; put d/f aaaa; put d/closed aa; put out x");
    own.does("open %out out w; begin");
    for _ in 0..40 {
        own.does("get d/f => aaaa; get d/none => !ENOENT; size d/closed => 2");
    }
    own.does("commit");
    (own, other)
}

#[test]
fn a_known_path_is_in_the_read_set() {
    for (read, change) in [
        ("get d/none => !ENOENT", "put d/none x"),
        ("pread d/f 0 1 => a", "mv d/f d/g"),
        ("pread d/f 0 1 => a", "mv d e"),
        ("pread d/f 0 1 => a", "chmod d 700"),
        ("pread d/f 0 1 => a", "chmod d/f 600"),
        ("size d/f => 4", "append d/f b"),
        ("size d/closed => 2", "append d/closed b"),
    ] {
        let sandbox = Sandbox::new();
        let (mut own, mut other) = warmed(&sandbox);
        own.does("begin").does(read).does("pwrite %out 0 y");
        other.does(change);
        own.conflicts("/d");
    }
}

#[test]
fn a_known_path_that_was_not_used_is_not() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = warmed(&sandbox);
    own.does("begin; pwrite %out 0 y");
    other.does("put d/none x; append d/closed b; mv d/f d/g");
    own.does("commit");
}

#[test]
fn a_known_path_follows_commits_and_aborts() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = warmed(&sandbox);
    own.does("begin; mv d/f d/none; get d/f => !ENOENT; get d/none => aaaa; truncate d/closed 0");
    own.does("size d/closed => 0; abort");
    own.does("begin; get d/f => aaaa; get d/none => !ENOENT; size d/closed => 2; commit");
    other.does("put d/none new; rm d/f; truncate d/closed 0");
    own.does("begin; get d/f => !ENOENT; get d/none => new; size d/closed => 0; commit");
}

#[test]
fn fstat_of_a_carried_descriptor_reads_the_mode() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = warmed(&sandbox);
    own.does("open %f d/f r; begin; mode %f => 644; pwrite %out 0 y");
    other.does("chmod d/f 600");
    own.conflicts("/d/f");
}

#[test]
fn an_append_stays_in_order_with_an_overwrite_of_what_another_truncated() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = warmed(&sandbox);
    own.does("begin; append d/f A; pwrite d/f 2 B");
    other.does("truncate d/f 0");
    own.conflicts("size");
}

#[test]
fn the_stores_of_a_transaction_that_failed_are_never_committed() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = warmed(&sandbox);
    own.does("map d/f %m 8192; begin; poke %m 0 no; poke %m 4096 beyond; commit => !EIO");
    own.does("get d/f => aaaa; peek %m 0 4 => aaaa");
    other.does("get d/f => aaaa");
}

#[test]
fn a_lock_that_went_to_the_log_is_elided_like_any_other() {
    let sandbox = Sandbox::new();
    let (mut own, mut other) = warmed(&sandbox);
    other.does("open %f d/f w; posix %f exclusive 100 1");
    own.does("open %f d/f w; begin; posix %f exclusive 0 1; posix %f unlock 0 1; commit");
    own.does("begin; posix %f exclusive 0 1; posix %f exclusive 100 1; posix %f unlock 0 0");
    own.conflicts("lock");
}

//! Comparing scripts on the mount with the same scripts on a disk.
//!
//! The disk's turn comes first, in a real folder at the mount's own path, so that no output needs
//! translating. `$M` is that path and the working directory, and `$T` is a folder on the host.

use std::fs;
use std::path::Path;

use crate::sandbox::{Drive, Sandbox};

/// Prints every name, type, mode, link count, link target and checksum below the working directory.
pub const SHOW_TREE: &str = r#"shopt -s globstar dotglob nullglob; files=(); others=(.)
    for path in **; do if [[ -f $path ]]; then files+=("$path"); else others+=("$path"); fi; done
    stat -c '%N %A' -- "${others[@]}"
    if ((${#files[@]})); then stat -c '%N %A %h' -- "${files[@]}"; cksum -- "${files[@]}"; fi"#;

pub fn script(step: &str) -> String {
    format!("set -o pipefail; umask 022; export T=$W/host; mkdir -p $T; cd $M; {step}")
}

/// Each step must succeed, and print the same. On the mount each is a transaction of its own.
#[track_caller]
pub fn same_output_in(sandbox: &Sandbox, steps: &[&str]) {
    sandbox.shell("umask 022; mkdir -p $M").succeeds();
    let on_disk: Vec<_> =
        steps.iter().map(|step| sandbox.shell(&script(step)).succeeds()).collect();
    assert!(on_disk.iter().any(|output| !output.is_empty()), "there is nothing to compare");
    let remove = |path: &Path| fs::remove_dir_all(path).unwrap();
    remove(sandbox.mount.parent().unwrap());
    remove(&sandbox.work.join("host"));
    for (step, on_disk) in steps.iter().zip(on_disk) {
        assert_eq!(sandbox.run(&script(step)).succeeds(), on_disk, "{step}");
    }
}

#[track_caller]
pub fn same_output(steps: &[&str]) {
    same_output_in(&Sandbox::new(), steps);
}

/// The tree that they leave must be the same too.
#[track_caller]
pub fn same_output_and_tree(steps: &[&str]) {
    same_output(&[steps, &[SHOW_TREE]].concat());
}

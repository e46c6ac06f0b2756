//! Stores that earlier versions wrote. They are never regenerated: a new format adds a folder.

use std::fs;
use std::path::Path;

use crate::sandbox::{Drive, Sandbox};
use crate::site::INVENTORY;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/features/released");

fn unpacked(format: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir(&sandbox.store).unwrap();
    sandbox
        .shell(&format!("tar -xzf {FIXTURES}/{format}/store.tar.gz -C $FAASFS_STORE"))
        .succeeds();
    sandbox
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let sandbox = unpacked("1");
    let expected =
        |name: &str| fs::read_to_string(Path::new(FIXTURES).join("1").join(name)).unwrap();
    assert_eq!(sandbox.run(INVENTORY).succeeds(), expected("newest.txt"));
    assert_eq!(sandbox.run_with(&["--at=first"], INVENTORY).succeeds(), expected("first.txt"));
    assert_eq!(sandbox.faasfs(&["log"]).succeeds(), expected("log.txt"));
    assert_eq!(sandbox.run_with(&["--key=order"], "exit 1").succeeds(), "stored output\n");
    assert_eq!(
        sandbox
            .run_with(&["--volume=other", "--token", expected("token.txt").trim()], "cat $M/f")
            .succeeds(),
        "other\n"
    );
    sandbox.faasfs(&["workflow", "commit", expected("workflow.txt").trim()]).succeeds();
    assert_eq!(sandbox.run("cat $M/staged; echo more >> $M/small").succeeds(), "staged\n");
    assert_eq!(sandbox.faasfs(&["check"]).succeeds().matches(": ok: ").count(), 2);
}

#[test]
fn a_store_of_a_newer_format_is_refused_untouched() {
    let sandbox = unpacked("1");
    fs::write(sandbox.store.join("FORMAT"), "faasfs store 999\n").unwrap();
    let contents = || {
        sandbox.shell("cd $FAASFS_STORE; find FORMAT data -type f -printf '%p %T@ ' -exec cksum {} \\; | sort").succeeds()
    };
    let before = contents();
    for words in [&["run", "true"][..], &["serve"], &["check"]] {
        sandbox.faasfs(words).fails(125, "has format 999");
    }
    assert_eq!(contents(), before);
}

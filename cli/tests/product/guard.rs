//! Writes to the host's own mount path. The test itself plays the program that faasfs cannot reach.

use std::fs;

use crate::sandbox::{Drive, Sandbox};

#[test]
fn the_mount_path_or_an_ancestor_appearing_aborts() {
    for levels_up in [0, 1] {
        let sandbox = Sandbox::new();
        let run = sandbox.run("touch $M/f; pause running").start();
        sandbox.reached("running");
        let made = sandbox.mount.ancestors().nth(levels_up).unwrap();
        fs::create_dir_all(made).unwrap();
        sandbox.release("running");
        run.fails(125, &format!("{} appeared on the host", made.display()));
        assert_eq!(sandbox.listing(), "");
    }
}

#[test]
fn an_existing_host_tree_is_hidden_and_must_not_change() {
    let sandbox = Sandbox::new();
    let on_host = sandbox.mount.join("a/b/file");
    fs::create_dir_all(on_host.parent().unwrap()).unwrap();
    fs::write(&on_host, "host").unwrap();
    sandbox.run("mkdir -p $M/a/b; echo volume > $M/a/b/file").succeeds();
    assert_eq!(fs::read_to_string(&on_host).unwrap(), "host");

    let run = sandbox.run("rm -r $M/a; pause running").start();
    sandbox.reached("running");
    fs::write(&on_host, "bypassed").unwrap();
    sandbox.release("running");
    run.fails(125, "a/b/file changed on the host");
    assert_eq!(sandbox.run("cat $M/a/b/file").succeeds(), "volume\n");
}

#[test]
#[ignore = "needs a static libc; run scripts/test"]
fn a_static_program_given_as_the_command_gets_one_warning() {
    let sandbox = Sandbox::new();
    sandbox.shell("echo 'int main(void) { return 0; }' | cc -static -x c - -o static").succeeds();
    let finished = sandbox.faasfs(&["run", "./static"]).start().finish();
    assert!(finished.status.success(), "{finished:?}");
    assert_eq!(finished.stderr.matches("./static is statically linked").count(), 1, "{finished:?}");
}

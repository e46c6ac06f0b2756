//! What the mount hides, whose its files are, and programs that it cannot reach.

use std::fs;

use crate::sandbox::{Drive, Sandbox};

#[test]
fn the_mount_hides_a_host_folder_and_leaves_it_alone() {
    let sandbox = Sandbox::new();
    let prepare =
        "mkdir -p $M/d; echo host > $M/f; echo host > $M/d/g; ln -s $M link; ln -s $M/f file";
    sandbox.shell(prepare).succeeds();
    let script = "ls -A $M link/; cat file $M/d/g 2> /dev/null || echo hidden
        echo one > file; echo two >> link/f; (cd $M/..; echo three >> faasfs/f); mkdir link/d
        cd /; echo four >> ${M#/}/../faasfs//f; cat $M/f; ls $M/d";
    let listing = format!("{}:\n\nlink/:\n", sandbox.mount.display());
    assert_eq!(sandbox.run(script).succeeds(), format!("{listing}hidden\none\ntwo\nthree\nfour\n"));
    assert_eq!(
        sandbox.run("ls; cat ../f").current_dir(sandbox.mount.join("d")).succeeds().len(),
        19
    );
    assert_eq!(sandbox.shell("cat $M/f $M/d/*").succeeds(), "host\nhost\n");
}

#[test]
fn a_host_folder_lists_the_mount_below_it() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.mount.parent().unwrap()).unwrap();
    assert_eq!(sandbox.run("echo text > $M/f; cd $M/..; cat */f").succeeds(), "text\n");
}

#[test]
#[ignore = "needs root; run scripts/test"]
fn as_root_a_tree_belongs_to_whoever_launches_the_instance() {
    assert!(nix::unistd::geteuid().is_root(), "only root can act as two users");
    let (root, other) = (Sandbox::new(), Sandbox::unprivileged());
    let server = crate::sandbox::Server::start(&root);
    let run = |sandbox: &Sandbox, script| sandbox.run_with(&["--backend", &server.url], script);
    run(&root, "cd $M; umask 077; mkdir d; echo secret | tee d/mine theirs; chown 12:34 theirs")
        .succeeds();
    let script = "cd $M; stat -c %u:%g . d d/mine theirs; cat d/mine; echo new > d/new; cat theirs";
    let seen = run(&other, script).fails(1, "theirs: Permission denied");
    assert_eq!(seen, format!("{}12:34\nsecret\n", "65534:65534\n".repeat(3)));
    run(&other, "echo new > $M/d/new").succeeds();
    assert_eq!(run(&root, "stat -c %u:%g $M/d/new").succeeds(), "0:0\n");
    let as_stranger = "chroot --userspec 12:34 --skip-chdir / cat $M/theirs $M/d/mine";
    assert_eq!(run(&root, as_stranger).fails(1, "mine: Permission denied"), "secret\n");
}

/// Makes the folder named by its argument, if it has one.
fn build_static_program(sandbox: &Sandbox) {
    let script = "echo '#include <sys/stat.h>
        int main(int count, char **words) { return count > 1 && mkdir(words[1], 0755); }' |
        cc -static -xc - -o static";
    sandbox.shell(script).succeeds();
}

#[test]
fn a_static_program_gets_one_warning() {
    let sandbox = Sandbox::new();
    build_static_program(&sandbox);
    let repeated = sandbox.run("./static; ./static; echo text > $M/f");
    let from_mount = sandbox.run("cp static $M; $M/static");
    for mut command in [repeated, from_mount, sandbox.faasfs(&["run", "--", "./static"])] {
        let finished = command.start().finish();
        let warnings: Vec<_> = finished.stderr.lines().collect();
        assert!(finished.status.success(), "{finished:?}");
        assert!(
            matches!(warnings[..], [line] if line.contains("static")),
            "{command:?}: {finished:?}"
        );
    }
    assert_eq!(sandbox.listing(), "f\nstatic\n");
}

#[test]
fn a_static_programs_write_to_the_mount_path_fails_the_run() {
    let sandbox = Sandbox::new();
    build_static_program(&sandbox);
    fs::create_dir(sandbox.mount.parent().unwrap()).unwrap();
    let mount = sandbox.mount.to_str().unwrap();
    sandbox.run("echo text > $M/f; ./static $M").fails(125, mount);
    sandbox.run("echo text > $M/f; ./static $M/below").fails(125, mount);
    assert_eq!(sandbox.listing(), "");
}

#[test]
fn a_static_program_cannot_write_where_the_working_directory_pretends_to_be() {
    let sandbox = Sandbox::new();
    build_static_program(&sandbox);
    sandbox.run("cd $M; $W/static folder").fails(1, "static");
    assert!(!sandbox.work.join("folder").exists());
}

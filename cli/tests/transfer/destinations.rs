//! An export overwrites nothing, and one that fails leaves nothing that looks complete.

use std::fs::File;
use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixListener;
use std::thread;

use crate::sandbox::{Drive, Sandbox, Server};

#[test]
fn nothing_is_overwritten() {
    let sandbox = Sandbox::new();
    sandbox
        .run("echo new > $M/f; mkdir full; echo old | tee full/f > a.tar; ln -s x link")
        .succeeds();
    for (destination, cause) in [
        ("full", "is not empty"),
        ("a.tar", "it exists"),
        ("link", "it exists"),
        ("missing/copy", "missing: No such file"),
        ("a.tar.gz", "does not compress"),
        ("a.ZST", "does not compress"),
    ] {
        sandbox.faasfs(&["export", destination]).fails(125, cause);
    }
    assert_eq!(sandbox.shell("cat full/f a.tar; echo *").succeeds(), "old\nold\na.tar full link\n");
}

#[test]
fn a_name_that_is_taken_meanwhile_is_not_overwritten() {
    let sandbox = Sandbox::new();
    // It accepts the export's connection, which shows that DEST has been found free.
    let relay = UnixListener::bind(sandbox.root.join("relay")).unwrap();
    let server = Server::start(&sandbox);
    sandbox.run("touch $M/f").succeeds();
    let (taken, url) = (sandbox.work.join("a.tar"), server.url.clone());
    thread::spawn(move || {
        for mut client in relay.incoming().flatten() {
            let _ = File::create_new(&taken).and_then(|mut file| file.write_all(b"mine\n"));
            let mut backend = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
            let (mut from, mut to) = (backend.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut from, &mut to));
            thread::spawn(move || io::copy(&mut client, &mut backend));
        }
    });
    sandbox.faasfs(&["export", "--backend", "unix:../relay", "a.tar"]).fails(125, "File exists");
    assert_eq!(sandbox.shell("cat *").succeeds(), "mine\n");
}

#[test]
fn a_failure_leaves_nothing_or_a_mark() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir empty; cd $M; echo 1 > a; head -c 8M /dev/urandom > z").succeeds();
    sandbox
        .shell("find $FAASFS_STORE/data/{packs,staged} -type f -exec truncate -s 1M {} +")
        .succeeds();
    for destination in ["new", "new.tar", "empty"] {
        sandbox.faasfs(&["export", destination]).fails(125, "faasfs: ");
    }
    assert_eq!(sandbox.shell("echo *; test -f empty/*.incomplete").succeeds(), "empty\n");
    sandbox.faasfs(&["import", "--volume", "b", "empty"]).fails(125, "an unfinished export");
    let killed = "mkdir faasfs-export-0.incomplete; cd faasfs-*; faasfs import --volume b .";
    sandbox.shell(killed).fails(125, "an unfinished export");
}

#[test]
#[ignore = "needs GNU tar"]
fn a_failed_stream_is_no_archive_even_to_gnu_tar() {
    let sandbox = Sandbox::new();
    sandbox.run("head -c 8M /dev/urandom > $M/z").succeeds();
    sandbox
        .shell("find $FAASFS_STORE/data/{packs,staged} -type f -exec truncate -s 0 {} +")
        .succeeds();
    sandbox.run("cd $M; touch {1..400}").succeeds();
    sandbox.shell("faasfs export - > cut.tar").fails(125, "faasfs: ");
    assert!(sandbox.shell("tar -tf cut.tar").fails(2, "Unexpected EOF").contains("\n100\n"));
    sandbox.faasfs(&["import", "--volume", "b", "cut.tar"]).fails(125, "cut short");
}

#[test]
fn a_stream_that_cannot_be_written_is_a_failure() {
    let sandbox = Sandbox::new();
    sandbox.run("head -c 2M /dev/zero > $M/f").succeeds();
    sandbox.faasfs(&["export", "/dev/full"]).fails(125, "No space left");
    sandbox.shell("set -o pipefail; faasfs export - | true").fails(125, "Broken pipe");
}

#[test]
fn the_hosts_own_mount_path_can_be_imported_but_not_exported_to() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p $M/d; echo host > $M/d/f; cd $M/d; faasfs import . $M/e").succeeds();
    assert_eq!(sandbox.run("cd $M; grep -r .").succeeds(), "e/f:host\n");
    sandbox.shell("faasfs export $M/copy").fails(125, "the mount would hide it");
}

#[test]
#[ignore = "needs script"]
fn a_terminal_shows_progress_and_gets_no_archive() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir src; head -c 3M /dev/zero > src/f").succeeds();
    for (arguments, status, expected) in [
        ("import src", 0, "of 3.00 MiB"),
        ("export copy", 0, "of 3.00 MiB"),
        ("export -", 125, "standard output is a terminal"),
        ("import -", 125, "standard input is a terminal"),
    ] {
        let script = format!("TERM=xterm script -qec 'faasfs {arguments}' /dev/null");
        let shown = sandbox.shell(&script).fails(status, "");
        assert!(shown.contains(expected), "{shown:?}");
    }
}

#[test]
fn a_misspelt_store_or_volume_is_no_empty_backup() {
    let sandbox = Sandbox::new();
    sandbox.run("touch $M/f").succeeds();
    sandbox.faasfs(&["export", "--volume", "typo", "a.tar"]).fails(125, "no volume \"typo\"");
    sandbox.faasfs(&["export", "--store", "typo", "a.tar"]).fails(125, "there is no store");
    assert_eq!(sandbox.shell("ls").succeeds(), "");
}

#[test]
fn a_private_folder_stays_private_and_a_drop_box_takes_an_export() {
    let sandbox = Sandbox::unprivileged();
    sandbox.run("touch $M/f; mkdir -m 700 private; mkdir -m 300 box").succeeds();
    let script = "faasfs export private; faasfs export box/a.tar; faasfs export box/b.tar/
        chmod 700 box; stat -c %a private; ls -p private box";
    let expected = "700\nbox:\na.tar\nb.tar/\n\nprivate:\nf\n";
    assert_eq!(sandbox.shell(script).succeeds(), expected);
}

#[test]
fn a_store_is_not_imported_into_itself() {
    Sandbox::new().faasfs(&["import", "--store", "store", "."]).fails(125, "it holds the store");
}

//! An import is one transaction, an export one snapshot.

use std::fs;

use tar::EntryType::{Regular, XGlobalHeader, XHeader};

use crate::sandbox::{Drive, Sandbox};
use crate::trees::{archive, records};

#[test]
fn an_import_merges_or_does_nothing() {
    let sandbox = Sandbox::new();
    sandbox
        .run("cd $M; mkdir d z; echo old | tee d/kept d/replaced z/f > becomes-folder")
        .succeeds();
    let script =
        "mkdir -p src/{d,becomes-folder}; cd src; echo new | tee d/replaced z > becomes-folder/f";
    sandbox.shell(script).succeeds();
    let contents = || sandbox.run("cd $M; grep -r . | sort | xargs").succeeds();
    let before = contents();
    sandbox.faasfs(&["import", "src"]).fails(125, "cannot copy z: Directory not empty");
    assert_eq!(contents(), before);
    sandbox.shell("rm src/z; faasfs import src").succeeds();
    assert_eq!(contents(), "becomes-folder/f:new d/kept:old d/replaced:new z/f:old\n");
    sandbox.faasfs(&["import", "missing"]).fails(125, "cannot read missing on the host");
}

#[test]
fn an_export_is_one_snapshot_while_writers_go_on() {
    let sandbox = Sandbox::new();
    sandbox.run("cd $M; echo 1 > a; head -c 8M /dev/zero > m; echo 1 > z").succeeds();
    let script = "faasfs export - | { head -c 512; pause begun; cat; } > a.tar";
    let export = sandbox.shell(script).start();
    sandbox.reached("begun");
    sandbox.run("cd $M; echo 2 | tee a y > z; rm m").succeeds();
    sandbox.release("begun");
    export.succeeds();
    sandbox.faasfs(&["import", "a.tar", "old"]).succeeds();
    assert_eq!(sandbox.run("cd $M/old; echo *; cat a z").succeeds(), "a m z\n1\n1\n");
}

#[test]
fn a_piped_import_is_invisible_until_its_end_and_cannot_run_again() {
    let sandbox = Sandbox::new();
    let large = "x".repeat(2 << 20);
    fs::write(sandbox.work.join("a.tar"), archive(&[(Regular, "f", &large)])).unwrap();
    let import = sandbox.shell("{ cat a.tar; pause sent; } | faasfs import -").start();
    sandbox.reached("sent");
    assert_eq!(sandbox.listing(), "");
    sandbox.run("echo winner > $M/f").succeeds();
    sandbox.release("sent");
    import.fails(75, "conflict");
    assert_eq!(sandbox.run("cat $M/f").succeeds(), "winner\n");
}

#[test]
fn an_import_of_a_file_runs_again_after_a_conflict() {
    let sandbox = Sandbox::new();
    let entries = archive(&[(Regular, "f", &"x".repeat(2 << 20))]);
    fs::write(sandbox.work.join("a.tar"), entries).unwrap();
    // This stands in for a decompressor, so that the test can hold the first attempt.
    let gzip = "#!/usr/bin/env bash\ncount_attempt; cat > /dev/null; cat a.tar; pause sent\n";
    let script = r#"mkdir bin; echo "$GZIP" > bin/gzip; chmod +x bin/gzip; printf '\37\213' > a.gz
        PATH=$W/bin:$PATH faasfs import a.gz"#;
    let import = sandbox.shell(script).env("GZIP", gzip).start();
    sandbox.reached("sent");
    sandbox.run("echo first > $M/f").succeeds();
    sandbox.release("sent");
    import.succeeds();
    assert_eq!(sandbox.run("wc -l < attempts; wc -c < $M/f").succeeds(), "2\n2097152\n");
}

#[test]
fn the_exporters_files_become_the_importers_and_other_ids_are_kept() {
    let sandbox = Sandbox::unprivileged();
    let comment = records(&[("comment", "faasfs 1 owner 501:20")]);
    let [own, other] = ["501", "502"].map(|uid| records(&[("uid", uid), ("gid", "20")]));
    let entries = [
        (XGlobalHeader, "g", &*comment),
        (XHeader, "x", &own),
        (Regular, "own", ""),
        (XHeader, "x", &other),
        (Regular, "other", "secret"),
    ];
    fs::write(sandbox.work.join("a.tar"), archive(&entries)).unwrap();
    sandbox.shell("faasfs import a.tar kept; faasfs import --own a.tar taken").succeeds();
    let me = sandbox.shell("echo $(id -u):$(id -g)").succeeds();
    let group = me.split_once(':').unwrap().1;
    let owners = sandbox.run("stat -c %u:%g $M/{kept,taken}/{own,other}").succeeds();
    assert_eq!(owners, format!("{me}502:{group}{me}{me}"));

    sandbox.run("chmod 0 $M/kept").succeeds();
    sandbox.faasfs(&["export", "copy"]).fails(0, "owners could not be kept");
    assert_eq!(sandbox.shell("chmod 700 copy/kept; cat copy/kept/other").succeeds(), "secret");
}

#[test]
fn the_log_names_an_import_and_an_export_can_read_the_past() {
    let sandbox = Sandbox::new();
    let script = "mkdir src; echo 1 > src/f; faasfs import src d; faasfs snapshot create first >&2
        echo 2 > src/f; faasfs import src d; faasfs export --at first copy; cat copy/d/f; faasfs log";
    let shown = sandbox.shell(script).fails(0, "");
    assert!(shown.starts_with("1\n") && shown.contains("faasfs import src d"), "{shown}");
    sandbox.faasfs(&["import", "--read-only", "src"]).fails(125, "Read-only");
}

//! No entry reaches anything outside its target, on the volume or on the host.

use std::fs;

use tar::EntryType::{self, Directory, GNULongName, Link, Regular, Symlink, XHeader};

use crate::sandbox::{Drive, Sandbox};
use crate::trees::{archive, assert_same, describe, records};

const STATE: &str =
    r"cd $M; find . -path ./target -prune -o -printf '%p %M %n %T@ %s\n'; cat outside/*";

/// Imports `entries` to `target`, beside `outside`. The host has an `outside` too.
fn import(sandbox: &Sandbox, entries: &[(EntryType, &str, &str)], refusal: Option<&str>) {
    let on_host = describe(&sandbox.work.join("outside"));
    let on_volume = sandbox.run(STATE).succeeds();
    fs::write(sandbox.work.join("a.tar"), archive(entries)).unwrap();
    let mut import = sandbox.faasfs(&["import", "a.tar", "target"]);
    match refusal {
        Some(cause) => import.fails(125, cause),
        None => import.succeeds(),
    };
    assert_same(&on_host, &describe(&sandbox.work.join("outside")));
    assert_eq!(sandbox.run(STATE).succeeds(), on_volume);
}

fn sandbox_with_victims() -> (Sandbox, [String; 3]) {
    let sandbox = Sandbox::new();
    let script = "mkdir -m 700 outside $M/outside $M/target
        echo precious | tee outside/victim > $M/outside/victim";
    sandbox.run(script).succeeds();
    let absolute = [&sandbox.work, &sandbox.mount].map(|top| format!("{}/outside", top.display()));
    let [host, volume] = absolute;
    (sandbox, [host, volume, "../outside".into()])
}

#[test]
fn dot_dot_is_refused_wherever_a_name_can_stand() {
    let (sandbox, _) = sandbox_with_victims();
    let name = "a/../../outside/victim";
    let (path, linkpath) = (records(&[("path", name)]), records(&[("linkpath", name)]));
    let sparse = records(&[("GNU.sparse.name", name)]);
    for entries in [
        &[(Regular, name, "x")][..],
        &[(Directory, "..", "")],
        &[(Link, "f", name)],
        &[(GNULongName, "L", name), (Regular, "f", "x")],
        &[(XHeader, "x", &path), (Regular, "f", "x")],
        &[(XHeader, "x", &sparse), (Regular, "f", "x")],
        &[(XHeader, "x", &linkpath), (Link, "f", "g")],
    ] {
        import(&sandbox, entries, Some("could lead out of the target"));
    }
}

#[test]
fn an_absolute_name_starts_at_the_target() {
    let (sandbox, [host, volume, _]) = sandbox_with_victims();
    for outside in [host, volume] {
        let victim = format!("{outside}/victim");
        import(&sandbox, &[(Link, "f", &victim)], Some("it is a hard link to"));
        import(&sandbox, &[(Regular, &victim, "x")], None);
        assert_eq!(sandbox.run(&format!("cat $M/target{victim}")).succeeds(), "x");
    }
}

#[test]
fn no_symlink_is_followed() {
    let (sandbox, outsides) = sandbox_with_victims();
    for outside in &outsides {
        let (link, victim) = ((Symlink, "link", outside.as_str()), format!("{outside}/victim"));
        for through in
            [(Regular, "link/victim", "x"), (Directory, "link/d", ""), (Link, "f", "link/victim")]
        {
            import(&sandbox, &[link, through], Some("link is a symlink"));
        }
        // A directory's mode and time are set at the end, when this one has become a symlink.
        import(&sandbox, &[(Directory, "link", ""), link], None);
        import(&sandbox, &[(Regular, "link/victim", "x")], Some("link is a symlink"));
        import(&sandbox, &[(Directory, "link", ""), (Regular, "link/victim", "x")], None);
        import(&sandbox, &[(Symlink, "f", &victim), (Link, "g", "f"), (Regular, "g", "x")], None);
        import(&sandbox, &[(Symlink, ".", outside)], Some("Is a directory"));
        sandbox.run("rm -r $M/target/*").succeeds();
    }
}

#[test]
fn a_file_is_replaced_without_writing_to_its_other_names() {
    let (sandbox, _) = sandbox_with_victims();
    sandbox.run("ln $M/outside/victim $M/target/f").succeeds();
    fs::write(sandbox.work.join("a.tar"), archive(&[(Regular, "f", "new\n")])).unwrap();
    sandbox.faasfs(&["import", "a.tar", "target"]).succeeds();
    assert_eq!(sandbox.run("cat $M/outside/victim $M/target/f").succeeds(), "precious\nnew\n");
}

#[test]
fn the_control_files_are_out_of_reach() {
    let sandbox = Sandbox::new();
    for entry in [(Regular, "./.faasfs/txn", "commit"), (Link, "f", ".faasfs/txn")] {
        fs::write(sandbox.work.join("a.tar"), archive(&[entry])).unwrap();
        sandbox.faasfs(&["import", "a.tar"]).fails(125, "reserved");
    }
    sandbox.faasfs(&["export", "copy", ".faasfs"]).fails(125, "reserved");
}

#[test]
fn path_has_three_spellings_and_stays_in_the_volume() {
    let sandbox = Sandbox::new();
    let script = "mkdir -p src $M/a/b; echo 1 > src/f; cd $M
        ln -s a/b near; ln -s $M/a far; ln -s $W host; ln -s .. up; ln -s loop loop";
    sandbox.run(script).succeeds();
    let script = r#"for path in a/b/1 /a/b/2/ "$M/a/b/3" near/4 far/b/../b/5; do
            faasfs import src "$path"
        done; faasfs export copy near; faasfs export one /near/1/f; echo copy/*/f one/*"#;
    let copied = sandbox.shell(script).succeeds();
    assert_eq!(copied, "copy/1/f copy/2/f copy/3/f copy/4/f copy/5/f one/f\n");
    for (path, cause) in [
        ("..", "leads out"),
        ("host/x", "leads out"),
        ("up", "leads out"),
        ("loop", "symbolic links"),
        ("near/1/f/x", "Not a directory"),
    ] {
        sandbox.faasfs(&["import", "src", path]).fails(125, cause);
        sandbox.faasfs(&["export", "refused", path]).fails(125, cause);
    }
    sandbox.faasfs(&["export", "refused", "missing"]).fails(125, "missing in the volume: No such");
    assert_eq!(sandbox.shell("echo *").succeeds(), "copy one src\n");
}

//! What goes in comes out.

use crate::sandbox::{Drive, Sandbox};
use crate::trees::{Description, assert_same, describe, plant};

/// Without root, a sandbox cannot delete what its read-only folders hold.
struct Unsealing(Sandbox);

impl std::ops::Deref for Unsealing {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.0
    }
}

impl Drop for Unsealing {
    fn drop(&mut self) {
        let _ = self.shell("chmod -R u+w .").status();
    }
}

fn planted() -> (Unsealing, Description) {
    let sandbox = Unsealing(Sandbox::new());
    plant(&sandbox.work.join("tree"));
    let description = describe(&sandbox.work.join("tree"));
    (sandbox, description)
}

#[test]
fn programs_see_an_imported_tree_as_it_was_on_the_host() {
    let (sandbox, _) = planted();
    let list =
        r"find . -printf '%p %M %U:%G %n %T@ %l\n' -type f -printf '%s\n' | sort; cksum large";
    sandbox.faasfs(&["import", "tree/"]).succeeds();
    let on_host = sandbox.shell(&format!("cd tree; {list}")).succeeds();
    assert_eq!(sandbox.run(&format!("cd $M; {list}")).succeeds(), on_host);
}

#[test]
fn a_tree_survives_every_route() {
    let (sandbox, expected) = planted();
    let script = "faasfs import tree; faasfs export direct
        faasfs export all.tar; faasfs import --volume file all.tar; faasfs export --volume file file
        faasfs export - | faasfs import --store ../other - deep/er
        faasfs export --store ../other piped deep/er
        mkdir in-place; cd in-place; faasfs export --store ../../other . deep";
    sandbox.shell(script).succeeds();
    for copy in ["direct", "file", "piped", "in-place/er"] {
        assert_same(&expected, &describe(&sandbox.work.join(copy)));
    }
}

#[test]
#[ignore = "needs GNU tar"]
fn gnu_tar_reads_what_export_writes() {
    let (sandbox, expected) = planted();
    let script = "faasfs import tree; mkdir copy
        faasfs export - | tar -xpC copy --xattrs --warning=no-timestamp";
    sandbox.shell(script).succeeds();
    assert_same(&expected, &describe(&sandbox.work.join("copy")));
}

#[test]
#[ignore = "needs GNU tar and gzip"]
fn import_reads_what_gnu_tar_writes() {
    let (sandbox, mut expected) = planted();
    let pax = ["1.0 -z", "0.1", "0.0"].map(|it| format!("-H pax --xattrs --sparse-version {it}"));
    let gnu = ["-H gnu -V label".into(), "-H oldgnu -g snapshot".into()];
    for (number, options) in pax.iter().chain(&gnu).enumerate() {
        if !options.contains("pax") {
            for described in expected.values_mut() {
                described.modified.1 = 0;
                described.xattrs.clear();
            }
        }
        let script = format!(
            "tar -cSC tree {options} . | faasfs import - {number}; faasfs export {number} {number}"
        );
        match options.contains(" -g ") {
            true => sandbox.shell(&script).fails(0, "the archive is incremental"),
            false => sandbox.shell(&script).succeeds(),
        };
        assert_same(&expected, &describe(&sandbox.work.join(number.to_string())));
    }
}

#[test]
#[ignore = "needs GNU tar"]
fn old_formats_and_a_file_named_twice_are_read() {
    let sandbox = Sandbox::new();
    let script = "long=$(printf %090d 0); mkdir -p $long d; echo 1 > $long/$long; echo 2 > d/f
        tar -cH ustar $long | faasfs import -; ln d/f g; tar -cH v7 d d/f | faasfs import -";
    sandbox.shell(script).succeeds();
    assert_eq!(sandbox.run("cat $M/*/*").succeeds(), "1\n2\n");
}

#[test]
fn access_times_and_paths_longer_than_the_kernels_limit_are_kept() {
    let sandbox = Sandbox::new();
    let script = r"mkdir tree
        (cd tree; for n in {1..30}; do mkdir $(printf %0200d $n); cd 0*; done
         echo bottom > f; ln f g; touch -ad @1234.5 f)
        faasfs import tree; faasfs export - | faasfs import --volume b -; faasfs export --volume b copy
        cd copy; for n in {1..30}; do cd 0*; done; stat -c '%h %.1X' f; cat g";
    assert_eq!(sandbox.shell(script).succeeds(), "2 1234.5\nbottom\n");
}

#[test]
fn a_socket_is_copied_to_a_folder_and_missed_aloud_in_an_archive() {
    let sandbox = Sandbox::new();
    std::os::unix::net::UnixListener::bind(sandbox.work.join("socket")).unwrap();
    sandbox.shell("faasfs import .; faasfs export copy; test -S copy/socket").succeeds();
    sandbox
        .faasfs(&["export", "all.tar"])
        .fails(0, "warning: an archive cannot hold sockets: socket");
}

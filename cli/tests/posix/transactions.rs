//! Stores through mappings, and files without names, belong to the transaction like all else.

use crate::sandbox::{Drive, Sandbox};

/// `store FILE OFFSET TEXT` maps the first page, grows the mapping, stores, and exits at once.
const BUILD_STORE: &str = r#"cc -xc - -o store <<'END'
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
int main(int count, char **words) {
    char *pages = mmap(0, 1, PROT_READ | PROT_WRITE, MAP_SHARED, open(words[1], O_RDWR), 0);
    pages = mremap(pages, 1, atol(words[2]) + strlen(words[3]), MREMAP_MAYMOVE);
    memcpy(pages + atol(words[2]), words[3], strlen(words[3]));
}
END"#;

#[test]
fn stores_commit_and_abort_with_the_transaction() {
    let sandbox = Sandbox::new();
    sandbox.shell(BUILD_STORE).succeeds();
    sandbox.run("truncate -s 1M $M/f; ./store $M/f 0 one-").succeeds();
    let show = "tr -d '\\0' < $M/f";
    let aborted = format!("./store $M/f 0 ONE; ./store $M/f 9000 lost; {show}; exit 3");
    assert_eq!(sandbox.run(&aborted).fails(3, ""), "ONE-lost");
    sandbox.run("./store $M/f 900000 two").succeeds();
    assert_eq!(sandbox.run(show).succeeds(), "one-two");
}

#[test]
fn a_store_does_not_undo_anothers_commit() {
    let sandbox = Sandbox::new();
    sandbox.shell(BUILD_STORE).succeeds();
    sandbox.run("printf .... > $M/f").succeeds();
    let first = sandbox.run("./store $M/f 0 a; pause stored").start();
    sandbox.reached("stored");
    sandbox.run("./store $M/f 3 b").succeeds();
    sandbox.release("stored");
    first.succeeds();
    assert_eq!(sandbox.run("cat $M/f").succeeds(), "a..b");
}

#[test]
fn a_rerun_sees_nothing_of_the_lost_attempt() {
    let sandbox = Sandbox::new();
    sandbox.shell(BUILD_STORE).succeeds();
    sandbox.run("printf .... > $M/f; echo kept > $M/open").succeeds();
    let script = "count_attempt; cat $M/f; ./store $M/f $attempt x; exec 3< $M/open; rm $M/open
        mkfifo $M/pipe; cat <&3; contend first";
    let running = sandbox.run(script).start();
    sandbox.defeat("first");
    assert_eq!(running.succeeds(), "....kept\n");
    assert_eq!(sandbox.run("cat $M/f; ls $M").succeeds(), "..x.contended\ncontender\nf\npipe\n");
}

#[test]
fn a_store_past_the_end_of_the_file_fails_the_transaction() {
    let sandbox = Sandbox::new();
    sandbox.shell(BUILD_STORE).succeeds();
    sandbox.run("printf .... > $M/f").succeeds();
    sandbox.run("./store $M/f 0 a; ./store $M/f 5000 b").fails(125, "past the end");
    assert_eq!(sandbox.run("cat $M/f").succeeds(), "....");
}

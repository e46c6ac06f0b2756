//! Runs every case of the C programs in `calls/` on a disk, which shows that the case is right, and
//! then on the mount. `CASE=NAME` picks one.

use std::path::Path;
use std::{env, fs};

use crate::sandbox::{Drive, Sandbox};

const FRESH_START: &str = "export T=$(mktemp -d $W/host.XXXXXX); cd $M; exec $W/program $0";
const CHECKSUMS: &str = "cd $M; files=(); for f in *; do [[ ! -f $f ]] || files+=($f); done; cksum /dev/null ${files[@]}";

fn cases_hold(name: &str, caches: &[&str]) {
    let sandbox = Sandbox::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/posix/calls/{name}.c"));
    let flags = ["-O1", "-Wall", "-Wextra", "-Werror", "-pthread", "-o", "program"];
    sandbox.command("cc").args(flags).arg(&source).succeeds();

    let text = fs::read_to_string(source).unwrap();
    let cases =
        text.lines().filter_map(|line| line.trim().strip_prefix("CASE(")?.strip_suffix(')'));
    let cases: Vec<_> = cases.collect();
    assert!(!cases.is_empty());
    let mut failures = Vec::new();
    for case in
        cases.into_iter().filter(|case| env::var("CASE").ok().is_none_or(|only| only == *case))
    {
        let on_disk = format!("export ON_DISK=1 M=$W/$0; mkdir $M; {FRESH_START}");
        sandbox.shell(&on_disk).arg(case).succeeds();
        for cache in caches {
            let options =
                ["--volume", &format!("{case}-{cache}"), "--cache-size", cache, "--timeout", "90"];
            let script = format!("({FRESH_START}); {CHECKSUMS}");
            let finished = sandbox.run_with(&options, &script).arg(case).start().finish();
            if !finished.status.success() || !finished.stderr.is_empty() {
                failures.push(format!(
                    "{case}, cache {cache}: {}: {}",
                    finished.status, finished.stderr
                ));
            } else if sandbox.run_with(&options, CHECKSUMS).succeeds() != finished.stdout {
                failures
                    .push(format!("{case}, cache {cache}: the commit differs from what was seen"));
            }
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
fn channels() {
    cases_hold("channels", &["256M"]);
}

#[test]
fn concurrency() {
    cases_hold("concurrency", &["256M", "256K"]);
}

#[test]
fn descriptors() {
    cases_hold("descriptors", &["256M"]);
}

#[test]
fn locks() {
    cases_hold("locks", &["256M"]);
}

#[test]
fn mappings() {
    cases_hold("mappings", &["256M"]);
}

#[test]
fn paths() {
    cases_hold("paths", &["256M"]);
}

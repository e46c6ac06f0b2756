//! A slow transaction against a stream of quick ones that would always beat it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::sandbox::{Drive, Sandbox};

/// Runs `slow`, which adds a million to the counter `n`, while two instances add one every 10 ms.
fn against_quick_writers(sandbox: &Sandbox, slow: impl FnOnce() + Send) {
    let mut writers = [(); 2].map(|()| sandbox.puppet());
    writers[0].does("put n 0");
    let is_over = AtomicBool::new(false);
    let increments: u64 = thread::scope(|scope| {
        let streams = writers.each_mut().map(|writer| {
            scope.spawn(|| {
                let mut committed = 0;
                while !is_over.load(Relaxed) {
                    let next = writer.does("begin").ask("get n").parse::<u64>().unwrap() + 1;
                    match writer.does(&format!("put n {next}")).ask("commit").as_str() {
                        "ok" => committed += 1,
                        other => assert_eq!(other, "!ECANCELED"),
                    }
                    thread::sleep(Duration::from_millis(10));
                }
                committed
            })
        });
        let finished = scope.spawn(slow).join();
        is_over.store(true, Relaxed);
        finished.unwrap();
        streams.map(|stream| stream.join().unwrap()).iter().sum()
    });
    assert!(increments > 0);
    writers[0].does(&format!("get n => {}", 1_000_000 + increments));
}

const SLOW: &str = "n=$(cat $M/n); sleep 2; printf $((n + 1000000)) > $M/n";

#[test]
fn a_two_second_run_finishes_against_10_ms_writers() {
    let sandbox = Sandbox::new();
    against_quick_writers(&sandbox, || {
        let finished = sandbox.run_with(&["--retries=8", "--verbose"], SLOW).start().finish();
        assert!(finished.status.success() && finished.stderr.contains("retry 1"), "{finished:?}");
    });
}

#[test]
fn a_two_second_explicit_transaction_finishes_against_10_ms_writers() {
    let sandbox = Sandbox::new();
    let script = format!("for _ in {{0..8}}; do faasfs begin; {SLOW}; faasfs commit && exit; done");
    against_quick_writers(&sandbox, || {
        sandbox.run_with(&["--autocommit"], &script).fails(0, "conflict");
    });
}

//! The store on real servers. Run them with `scripts/cluster --database-only -- cargo test ...`.

mod conformance;
mod damage;
mod failover;
mod opening;
mod relay;
mod s3;
mod statements;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use faasfs_postgres::{OpenError, Options, open_with};
use faasfs_store::conformance::fixture::Volume;
use faasfs_store::{Store, StoreError, StoreResult};
use faasfs_test_servers::Postgres;

/// None of the caller's variables or files, and objects go as soon as nothing needs them.
fn options() -> Options {
    let environment = [("HOME".into(), "/nonexistent".into())].into();
    Options { environment, grace: Duration::ZERO, ..Options::default() }
}

fn impatient() -> Options {
    Options { patience: Duration::from_millis(400), ..options() }
}

fn try_open(url: &str) -> Result<Arc<dyn Store>, OpenError> {
    open_with(url, None, options())
}

fn open(url: &str) -> Volume {
    Volume::open(try_open(url).unwrap(), "v")
}

fn own_server() -> Postgres {
    Postgres::start(&std::env::temp_dir()).unwrap()
}

#[track_caller]
fn assert_says<T, E: std::fmt::Display>(result: Result<T, E>, words: &str) {
    let message = result.err().expect("it should fail").to_string();
    assert!(message.contains(words), "{message}");
}

#[track_caller]
fn assert_superseded<T>(result: StoreResult<T>) {
    let error = result.err();
    assert!(matches!(error, Some(StoreError::Superseded)), "{error:?}");
}

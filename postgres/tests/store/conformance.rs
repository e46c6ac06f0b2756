use std::sync::Arc;

use faasfs_store::Store;
use faasfs_store::conformance::{blobs, sharing, volumes};
use faasfs_test_servers::{Database, PgBouncer};

use crate::{own_server, try_open};

fn empty() -> impl Fn() -> Arc<dyn Store> {
    let database = Database::create().unwrap();
    move || {
        // The whole of it, so that it lives as long as this closure.
        let database = &database;
        try_open(&database.url).unwrap()
    }
}

faasfs_store::conformance_tests!(
    #[ignore = "needs PostgreSQL"]
    empty
);
faasfs_store::shared_conformance_tests!(
    #[ignore = "needs PostgreSQL"]
    empty
);

#[test]
#[ignore = "needs PostgreSQL and pgbouncer"]
fn pgbouncer_in_transaction_mode_makes_no_difference() {
    let postgres = own_server();
    let pgbouncer = PgBouncer::start(&postgres).unwrap();
    for case in [
        volumes::everything_survives_reopening,
        blobs::only_dead_data_is_removed,
        sharing::racing_backends_lose_no_update,
        sharing::an_id_has_one_fate,
        sharing::another_history_is_superseded,
    ] {
        case(&|| try_open(&pgbouncer.url).unwrap());
        postgres.psql("drop schema faasfs cascade").unwrap();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_databases_own_defaults_make_no_difference() {
    let database = Database::create().unwrap();
    let options = "-c default_transaction_isolation=serializable -c lock_timeout=1 -c search_path=";
    let url = format!("{}&options={}", database.url, options.replace(' ', "%20"));
    sharing::racing_backends_lose_no_update(&|| try_open(&url).unwrap());
}

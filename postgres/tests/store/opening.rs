use std::net::TcpListener;

use faasfs_store::conformance::fixture::{inode, put};
use faasfs_test_servers::{Database, free_port};

use crate::{assert_says, open, try_open};

#[test]
fn an_unreachable_or_silent_database_is_named_without_its_password() {
    let (closed, silent) = (free_port().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let hosts = format!("127.0.0.1:{closed},{}", silent.local_addr().unwrap());
    let error =
        try_open(&format!("postgres://u:secret@{hosts}/d?connect_timeout=1")).err().unwrap();
    let message = error.to_string();
    assert!(message.starts_with(&format!("cannot connect to 127.0.0.1:{closed}: ")));
    assert!(message.contains("Connection refused") && message.contains("no answer in 1 s"));
    assert!(!format!("{error:?}").contains("secret"), "{error:?}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_wrong_password_database_or_schema_is_named() {
    let database = Database::create().unwrap();
    let with = |parameter| try_open(&format!("{}&{parameter}", database.url));
    let message = with("password=secret").err().unwrap().to_string();
    assert!(message.contains("password authentication failed for user"), "{message}");
    assert!(!message.contains("secret"), "{message}");
    assert_says(with("password="), "the server wants a password");
    assert_says(with("dbname=nowhere"), "database \"nowhere\" does not exist");
    assert_says(with("options=-cdefault_transaction_read_only=on"), "it is read-only");

    open(&database.url);
    database.psql("update faasfs.settings set schema_version = 99").unwrap();
    assert_says(try_open(&database.url), "has version 99 of the schema");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn backends_that_start_together_make_one_schema_and_one_volume() {
    let database = Database::create().unwrap();
    let ids = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| open(&database.url).id)).map(|it| it.join().unwrap())
    });
    assert_eq!(ids, [ids[0]; 4]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_role_needs_only_a_schema_of_its_own() {
    let database = Database::create().unwrap();
    let role = database.psql("select current_database()").unwrap();
    database.psql(&format!("create role {role} login password 'plain'")).unwrap();
    let url = format!("{}&user={role}&password=plain", database.url);
    assert_says(try_open(&url), "permission denied for database");
    database.psql(&format!("create schema faasfs authorization {role}")).unwrap();
    open(&url).commit(put(&inode(1), "row"));
    database.psql(&format!("drop owned by {role} cascade; drop role {role}")).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn it_works_in_a_runtimes_blocking_threads_and_can_be_dropped_in_a_task() {
    let database = Database::create().unwrap();
    let volume = open(&database.url);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let other = volume.clone();
        let version = tokio::task::spawn_blocking(move || other.commit(put(&inode(1), "row")));
        assert_eq!(version.await.unwrap().0, 1);
        drop(volume);
    });
}

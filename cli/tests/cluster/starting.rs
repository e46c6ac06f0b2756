//! Getting a backend connected, and a volume into it.

use faasfs_test_servers::{Database, PgBouncer, free_port};

use crate::{Backend, Drive, Sandbox, own_server, serve};

#[track_caller]
fn refused(store: &str, cause: &str) {
    let finished = serve(&Sandbox::new(), store).args(["--listen", "127.0.0.1:0"]).start().finish();
    assert_eq!(finished.status.code(), Some(125), "{finished:?}");
    assert!(finished.stderr.contains(cause) && !finished.stderr.contains("secret"), "{finished:?}");
}

#[test]
fn an_unreachable_database_is_named_without_its_password() {
    let host = format!("127.0.0.1:{}", free_port().unwrap());
    refused(&format!("postgres://u:secret@{host}/d"), &format!("{host}: error connecting"));
    refused(&format!("postgres://u:secret/secret@{host}/d"), "write / as %2F");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_wrong_password_is_named_but_not_shown() {
    let database = Database::create().unwrap();
    refused(&format!("{}&password=secret", database.url), "password authentication failed");
}

#[test]
#[ignore = "needs PostgreSQL and pgbouncer"]
fn backends_meet_through_pgbouncer_and_through_tls_set_up_by_variables() {
    let (sandbox, postgres) = (Sandbox::new(), own_server());
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let root = postgres.write("data/server.crt", &identity.cert.pem()).unwrap();
    postgres.write("data/server.key", &identity.signing_key.serialize_pem()).unwrap();
    postgres.set("ssl", "on").unwrap();
    let pgbouncer = PgBouncer::start(&postgres).unwrap();

    let pooled = Backend::start(&sandbox, &pgbouncer.url);
    let secure = Backend::run(serve(&sandbox, "postgres://").env("PGSSLROOTCERT", root).envs([
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", &postgres.port.to_string()),
        ("PGUSER", "faasfs"),
        ("PGPASSWORD", &postgres.password),
        ("PGDATABASE", "postgres"),
        ("PGSSLMODE", "verify-full"),
        ("PGAPPNAME", "secure"),
    ]));
    let count = "for n in 1 2 3 4; do echo $(($(cat $M/n) + 1)) > $M/n; done";
    pooled.script(&sandbox, "echo 0 > $M/n").succeeds();
    let runs =
        [&pooled, &secure].repeat(4).into_iter().map(|it| it.script(&sandbox, count).start());
    runs.collect::<Vec<_>>().into_iter().for_each(|run| drop(run.succeeds()));
    assert_eq!(secure.script(&sandbox, "cat $M/n").succeeds(), "32\n");

    let sessions =
        "pg_stat_ssl join pg_stat_activity using (pid) where application_name = 'secure'";
    assert_eq!(postgres.psql(&format!("select bool_and(ssl) from {sessions}")).unwrap(), "t");
    assert!(!pooled.process.stderr().contains(&postgres.password));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_volume_moves_to_postgresql_and_back() {
    let (sandbox, database) = (Sandbox::new(), Database::create().unwrap());
    let backend = Backend::start(&sandbox, &database.url);
    let fill = "cd $M; mkdir d; head -c 3M /dev/urandom > d/big; ln d/big hard; ln -s d soft";
    sandbox.run(fill).succeeds();
    let moves = format!(
        "set -o pipefail
         faasfs export - | faasfs import --backend {0} -
         faasfs export --backend {0} - | faasfs import --volume back -",
        backend.url
    );
    sandbox.shell(&moves).succeeds();
    let survey = "cd $M; find * -printf '%p %y %m %n %T@ %l\\n' | sort; cksum hard";
    let original = sandbox.run(survey).succeeds();
    assert_eq!(original.lines().count(), 5);
    assert_eq!(backend.script(&sandbox, survey).succeeds(), original);
    assert_eq!(sandbox.run_with(&["--volume", "back"], survey).succeeds(), original);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_cluster_script_serves_through_each_of_three_backends() {
    let sandbox = Sandbox::new();
    let each = "for backend in ${FAASFS_BACKEND//,/ }; do
        faasfs run --backend $backend -- sh -c 'echo >> $M/f; wc -l < $M/f'
    done";
    let mut cluster = sandbox.command(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/cluster"));
    cluster.arg("--faasfs").arg(&sandbox.binary).args(["--", "bash", "-ec", each]);
    assert_eq!(cluster.succeeds(), "1\n2\n3\n");
}

//! Every `sslmode`, against a server whose certificate and rules change.

use faasfs_test_servers::{Postgres, wait_until};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::{assert_says, own_server, try_open};

fn parameters(subject: &str, names: &[&str]) -> CertificateParams {
    let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
    let mut parameters = CertificateParams::new(names).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, subject);
    parameters
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = parameters(name, &[]);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

/// A certificate and its key.
fn issue(issuer: &CertifiedIssuer<KeyPair>, parameters: CertificateParams) -> [String; 2] {
    let key = KeyPair::generate().unwrap();
    [parameters.signed_by(&key, issuer).unwrap().pem(), key.serialize_pem()]
}

/// `rule` is the one line of `pg_hba.conf` for TCP.
fn serve(postgres: &Postgres, [certificate, key]: &[String; 2], rule: &str) {
    postgres.write("data/server.crt", certificate).unwrap();
    postgres.write("data/server.key", key).unwrap();
    postgres.write("data/pg_hba.conf", &format!("local all all scram-sha-256\n{rule}\n")).unwrap();
    let loaded = || postgres.psql("select pg_conf_load_time()").unwrap();
    let before = loaded();
    postgres.psql("select pg_reload_conf()").unwrap();
    wait_until("the server has reloaded", || loaded() != before).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_sslmode_accepts_and_refuses_what_libpq_does() {
    let postgres = own_server();
    let (ours, theirs) = (authority("ours"), authority("theirs"));
    let path = |name, content: &str| postgres.write(name, content).unwrap().display().to_string();
    let (root, wrong_root) = (path("data/root.crt", &ours.pem()), path("other.crt", &theirs.pem()));
    let url = postgres.url() + "?hostaddr=127.0.0.1&host=db.test";
    let with = |parameters: &str| try_open(&format!("{url}&{parameters}"));
    let rule = |kind| format!("{kind} all all 127.0.0.1/32 scram-sha-256");

    with("sslmode=prefer").unwrap();
    assert_says(with("sslmode=require"), "server does not support TLS");
    let socket = format!("hostaddr=&host={}&sslmode=require", postgres.path().display());
    with(&socket).unwrap();

    let named = issue(&ours, parameters("ignored.test", &["db.test"]));
    serve(&postgres, &named, &rule("hostssl"));
    postgres.set("ssl_ca_file", "root.crt").unwrap();
    postgres.set("ssl", "on").unwrap();
    assert_says(with("sslmode=disable"), "no pg_hba.conf entry");
    for mode in ["allow", "prefer", "require", "require&channel_binding=require"] {
        with(&format!("sslmode={mode}")).unwrap();
    }
    for mode in ["require", "verify-ca", "verify-full"] {
        with(&format!("sslmode={mode}&sslrootcert={root}")).unwrap();
        assert_says(with(&format!("sslmode={mode}&sslrootcert={wrong_root}")), "UnknownIssuer");
    }
    assert_says(with("sslrootcert=system"), "UnknownIssuer");
    let full = format!("sslmode=verify-full&sslrootcert={root}");
    with(&format!("sslmode=verify-ca&sslrootcert={root}&host=other.test")).unwrap();
    assert_says(with(&format!("{full}&host=ignored.test")), "not valid for name");

    serve(&postgres, &named, &rule("hostnossl"));
    with("sslmode=prefer").unwrap();
    assert_says(with("sslmode=require"), "no pg_hba.conf entry");

    let mut expired = parameters("db.test", &["db.test"]);
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    serve(&postgres, &issue(&ours, expired), &rule("hostssl"));
    assert_says(with(&full), "expired");

    // What PostgreSQL's manual makes: one self-signed authority, with the host as its subject.
    let own = authority("db.test");
    serve(&postgres, &[own.pem(), own.key().serialize_pem()], &rule("hostssl"));
    let pinned = format!("sslmode=verify-full&sslrootcert={}", path("own.crt", &own.pem()));
    with(&pinned).unwrap();
    assert_says(with(&format!("{pinned}&host=other.test")), "not valid for name");
    assert_says(with(&full), "invalid peer certificate");

    serve(&postgres, &named, "hostssl all all 127.0.0.1/32 cert");
    assert_says(with(&full), "requires a valid client certificate");
    let [certificate, key] = issue(&ours, parameters("faasfs", &[]));
    let (certificate, key) = (path("client.crt", &certificate), path("client.key", &key));
    with(&format!("{full}&password=&sslcert={certificate}&sslkey={key}")).unwrap();
}

//! Tokens and TLS.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::sandbox::{Drive, Sandbox, wait_until};
use crate::site::{Site, Store};

on_both_stores!(a_token_gives_exactly_its_access, a_revoked_token_stops_working_and_opens_nothing);

/// As the store's owner.
fn create(site: &Site, options: &[&str]) -> String {
    let mut create = site.faasfs(&["token", "create", "--store", &site.location]);
    let token = create.args(options).succeeds().trim().to_owned();
    for index in 0..2 {
        wait_until("tokens are needed", || {
            !site.faasfs(&["stats", &site.via(index)]).start().finish().status.success()
        });
    }
    token
}

fn a_token_gives_exactly_its_access(store: Store) {
    let site = Site::with(store, &["--log-level=debug"]);
    site.commits("echo secret > f");
    let workflow = site.does("workflow begin");
    let [reader, writer, other, admin] =
        [&["--read-only"][..], &[], &["--volume=other"], &["--admin"]]
            .map(|options| create(&site, options));
    let attempt = |token: &str, words: &str| {
        site.faasfs(&words.split(' ').collect::<Vec<_>>())
            .env("FAASFS_TOKEN", token)
            .start()
            .finish()
    };
    let read = format!("run cat {}/f", site.mount.display());
    let write = format!("run touch {}/g", site.mount.display());
    let step = format!("run --workflow {} true", workflow.trim());
    let reads = [
        &read,
        "log",
        "diff 0",
        "check --volume=default",
        "snapshot list",
        "workflow list",
        "stats",
    ];
    let writes = [
        &write,
        &step,
        "run --key k true",
        "snapshot create s",
        "snapshot delete s",
        "restore 1",
        "workflow begin",
    ];
    let admins =
        ["volume create v", "volume quota v 1G", "volume delete v", "token create", "token list"];
    let forged = format!(
        "{}{}",
        &writer[..writer.len() - 4],
        if writer.ends_with("0000") { "1111" } else { "0000" }
    );
    for (rank, commands) in [&reads[..], &writes, &admins].into_iter().enumerate() {
        for words in commands {
            let refusals =
                [("", "a token is needed"), (&forged, "not one of this store's"), (&other, "")];
            let too_weak = [&reader, &writer].into_iter().take(rank).map(|token| (&token[..], ""));
            for (token, cause) in refusals.into_iter().chain(too_weak) {
                let finished = attempt(token, words);
                let is_named = finished.stderr.contains(cause)
                    && ["token", "Read-only"].iter().any(|word| finished.stderr.contains(word));
                assert!(
                    !finished.status.success() && is_named && finished.stdout.is_empty(),
                    "{words}: {finished:?}"
                );
            }
            let finished = attempt([&reader, &writer, &admin][rank], words);
            assert!(finished.status.success(), "{words}: {finished:?}");
        }
    }
    assert!(!attempt(&other, "volume list").stdout.contains("default"));

    let secret = writer.rsplit('_').next().unwrap();
    let told = [
        attempt(&admin, "token list").stdout,
        attempt(&admin, "log").stdout,
        attempt(&format!("{writer}x"), "log").stderr,
    ];
    for text in site.servers.iter().map(|server| server.stderr()).chain(told) {
        assert!(!text.contains(secret), "{text}");
    }
    if store == Store::Embedded {
        site.shell(&format!("grep -rqa -D skip {} {}", &writer[7..23], site.location)).succeeds();
        site.shell(&format!("grep -rqa -D skip {secret} {}", site.location)).fails(1, "");
    }
}

fn a_revoked_token_stops_working_and_opens_nothing(store: Store) {
    let site = Site::new(store);
    let token = create(&site, &["--name=deploy"]);
    for (name, text) in [("lf", "\n"), ("crlf", "\r\n"), ("bare", "")] {
        fs::write(site.work.join(name), format!("{token}{text}")).unwrap();
        site.run_with(&["--token", name], "touch $M/f").succeeds();
    }
    let utf16 = format!("\u{feff}{token}\r\n");
    let utf16 = Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes));
    fs::write(site.work.join("utf16"), utf16).unwrap();
    site.run_with(&["--token=utf16"], "touch $M/f").succeeds();
    site.run_with(&["--token=missing"], "true").fails(125, "nor a file that can be read");
    let mut warm = site.puppet_with(&["--token", &token]);
    warm.does("put f x");
    let owner = |words: &[&str]| site.faasfs(words).args(["--store", &site.location]).succeeds();
    owner(&["token", "revoke", &token[7..23]]);
    wait_until("the token is refused", || warm.ask("put f y") == "!EIO");
    assert!(warm.ask("reason").contains("revoked"));
    site.run("cat $M/f").fails(125, "a token is needed");
    assert!(owner(&["token", "list", "--json"]).contains(r#""name":"deploy","revoked":true"#));
}

fn certify(sandbox: &Sandbox, name: &str, host: &str) {
    let certified = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
    fs::write(sandbox.work.join(format!("{name}.pem")), certified.cert.pem()).unwrap();
    fs::write(sandbox.work.join(format!("{name}.key")), certified.signing_key.serialize_pem())
        .unwrap();
}

#[test]
fn tls_carries_data_and_only_to_the_right_backend() {
    let sandbox = Sandbox::new();
    certify(&sandbox, "right", "127.0.0.1");
    certify(&sandbox, "wrong", "127.0.0.1");
    let site = Site::in_sandbox(
        sandbox,
        Store::Embedded,
        &["--tls-cert=right.pem", "--tls-key=right.key"],
    );
    assert!(site.urls[0].starts_with("https://"));
    let trusting = |pem: &str, script: &str| site.run_with(&["--tls-ca", pem], script);
    trusting("right.pem", "head -c 9M /dev/urandom | tee $W/sent > $M/f").succeeds();
    trusting("right.pem", "cmp $W/sent $M/f").succeeds();
    site.faasfs(&["log"])
        .env("FAASFS_TLS_CA", fs::read_to_string(site.work.join("right.pem")).unwrap())
        .succeeds();
    trusting("wrong.pem", "cat $M/f").fails(125, "invalid peer certificate");
    trusting("right.key", "true").fails(125, "no PEM certificate");
    let by_name = site.urls[0].replace("127.0.0.1", "localhost");
    site.refuses(&format!("log --tls-ca right.pem --backend {by_name}"), 125, "not valid for name");
    let plain = site.urls[0].replace("https", "http");
    site.refuses(&format!("log --backend {plain}"), 125, "cannot reach");
    site.refuses(
        &format!("log --tls-ca right.pem --backend {plain}"),
        125,
        "does not start with https://",
    );
    site.refuses("serve --store other --tls-cert right.pem --tls-key wrong.key", 125, "cannot use");
}

/// What `openssl req -x509` makes.
#[test]
fn a_self_signed_authority_serves_those_who_trust_it() {
    let sandbox = Sandbox::new();
    let key = rcgen::KeyPair::generate().unwrap();
    let mut parameters = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    parameters.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    fs::write(sandbox.work.join("own.pem"), parameters.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(sandbox.work.join("own.key"), key.serialize_pem()).unwrap();
    certify(&sandbox, "other", "127.0.0.1");
    let site =
        Site::in_sandbox(sandbox, Store::Embedded, &["--tls-cert=own.pem", "--tls-key=own.key"]);
    site.run_with(&["--tls-ca", "own.pem"], "echo > $M/f").succeeds();
    site.refuses("log --tls-ca other.pem", 125, "self-signed");
    let by_name = site.urls[0].replace("127.0.0.1", "localhost");
    site.refuses(&format!("log --tls-ca own.pem --backend {by_name}"), 125, "not valid for name");
}

/// The address is one for documentation, so nothing could be bound even if a refusal were to fail.
#[test]
fn beyond_loopback_needs_tokens_and_either_tls_or_plain_words() {
    let sandbox = Sandbox::new();
    certify(&sandbox, "own", "example.com");
    let serve = |options: &[&str]| {
        let mut serve = sandbox.faasfs(&["serve", "--listen=192.0.2.1:0"]);
        serve.args(options);
        serve
    };
    let ways: [&[&str]; 2] = [&["--allow-plaintext"], &["--tls-cert=own.pem", "--tls-key=own.key"]];
    for options in ways {
        serve(options).fails(125, "the store has none");
    }
    sandbox.faasfs(&["token", "create"]).succeeds();
    serve(&[]).fails(125, "--allow-plaintext");
    for options in ways {
        serve(options).fails(125, "Cannot assign requested address");
    }
    sandbox.faasfs(&["serve", "--metrics=192.0.2.1:0"]).fails(125, "anyone could read the metrics");
}

#[test]
fn the_store_and_its_sockets_are_private_whatever_the_umask() {
    let sandbox = Sandbox::new();
    let server = sandbox.shell("umask 0; exec faasfs serve --listen unix:extra.sock").start();
    wait_until("it listens", || server.stderr().contains("backend.sock"));
    sandbox.shell("umask 0; faasfs run -- sh -c 'head -c 1M /dev/zero > $M/f'").succeeds();
    assert_eq!(sandbox.shell("find $FAASFS_STORE extra.sock -perm /077").succeeds(), "");
    assert_eq!(fs::metadata(&sandbox.store).unwrap().permissions().mode() & 0o777, 0o700);
}

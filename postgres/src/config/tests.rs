use std::os::unix::fs::PermissionsExt;

use super::*;

fn config(url: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let variables = [("HOME", "/nonexistent")].iter().chain(variables);
    Config::new(
        url,
        &variables.map(|(name, value)| (name.to_string(), value.to_string())).collect(),
    )
}

/// Each host as `user:password@host/database`.
fn targets(url: &str, variables: &[(&str, &str)]) -> Vec<String> {
    let config = config(url, variables).unwrap();
    let describe = |host| {
        let config = config.for_host(host);
        let password = String::from_utf8_lossy(config.get_password().unwrap_or_default());
        format!("{}:{password}@{host}/{}", config.get_user().unwrap(), config.get_dbname().unwrap())
    };
    config.hosts.iter().map(describe).collect()
}

#[test]
fn urls_are_read_as_libpq_reads_them() {
    for (url, expected) in [
        ("postgres://u@h", &["u:@h:5432/u"][..]),
        (" postgresql://u:p@h:1/d\n", &["u:p@h:1/d"]),
        ("postgres://u:p%40%2F%3a+@h/d%20b", &["u:p@/:+@h:5432/d b"]),
        ("postgres://u:p@s:s?#@h/d", &["u:p@s:s?#@h:5432/d"]),
        ("postgres://u@a:1,b,[::1]:3/d", &["u:@a:1/d", "u:@b:5432/d", "u:@[::1]:3/d"]),
        ("postgres:///d?host=a,b&port=7&user=u", &["u:@a:7/d", "u:@b:7/d"]),
        ("postgres://h?user=me@corp&password=x", &["me@corp:x@h:5432/me@corp"]),
        ("postgres://u@%2Frun%2Fpg:9/d", &["u:@/run/pg/.s.PGSQL.9/d"]),
        ("postgres://u@h/d?dbname=e&host=/run/pg", &["u:@/run/pg/.s.PGSQL.5432/e"]),
        ("postgres://u@/d?hostaddr=127.0.0.2&ssl=true", &["u:@127.0.0.2:5432/d"]),
    ] {
        assert_eq!(targets(url, &[]), expected, "{url}");
    }
}

#[test]
fn the_url_comes_before_the_service_and_that_before_variables() {
    let home = tempfile::tempdir().unwrap();
    let services =
        "[other]\nport=1\n[shop]\n# note\nhost=served\ndbname=served\n\n[last]\nport=2\n";
    std::fs::write(home.path().join(".pg_service.conf"), services).unwrap();
    let variables = [
        ("HOME", home.path().to_str().unwrap()),
        ("PGHOST", "a,b"),
        ("PGPORT", "7,8"),
        ("PGUSER", "u"),
        ("PGPASSWORD", "p"),
        ("PGDATABASE", "d"),
    ];
    assert_eq!(targets("postgres://", &variables), ["u:p@a:7/d", "u:p@b:8/d"]);
    assert_eq!(targets("postgres://:9/own?service=shop", &variables), ["u:p@served:9/own"]);
    assert!(config("postgres://?service=none", &variables).err().unwrap().contains("\"none\""));
}

#[test]
fn the_password_file_gives_each_host_its_first_match_if_it_is_private() {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().join(".pgpass");
    let lines = "#a:*:*:*:no\na:1:*:*:no\n\\*:*:*:*:no\na:*:d:u:x\\:y\\\\\r\n*:*:*:u:rest\n";
    std::fs::write(&path, lines).unwrap();
    let variables = [("HOME", home.path().to_str().unwrap())];
    let with_mode = |mode, url| {
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(mode)).unwrap();
        targets(url, &variables)
    };
    assert_eq!(with_mode(0o600, "postgres://u@a,b/d"), ["u:x:y\\@a:5432/d", "u:rest@b:5432/d"]);
    assert_eq!(with_mode(0o600, "postgres://u:own@a/d"), ["u:own@a:5432/d"]);
    assert_eq!(with_mode(0o644, "postgres://u@a/d"), ["u:@a:5432/d"]);
}

#[test]
fn mistakes_are_named() {
    for (url, expected) in [
        ("mysql://h", "must start with postgres://"),
        ("postgres://h:70000", "port"),
        ("postgres://[::1", "]"),
        ("postgres://h/d?colour=red", "\"colour\" is not supported"),
        ("postgres://h/d?sslmode=yes", "sslmode must be one of"),
        ("postgres://h/d?sslmode=verify-full", "root.crt"),
        ("postgres://h/d?sslmode=require&sslrootcert=system", "verify-full"),
        ("postgres://h/d?target_session_attrs=standby", "target_session_attrs must be"),
        ("postgres://h/d?require_auth=md5", "require_auth is not supported"),
        ("postgres://h/d?connect_timeout=soon", "connect_timeout"),
        ("postgres:///d?host=a,b,c&port=1,2", "2 ports for 3 hosts"),
    ] {
        let error = config(url, &[]).err().unwrap();
        assert!(error.contains(expected), "{url}: {error}");
    }
}

#[test]
fn no_part_of_a_password_is_shown_however_it_is_mistyped() {
    assert_eq!(
        redacted("postgres://u:secret@a:1,b/d?sslmode=require&pass%77ord=secret"),
        "postgres://u:***@a:1,b/d?sslmode=require&password=***"
    );
    assert_eq!(redacted("postgresql:///d?host=/tmp"), "postgresql:///d?host=/tmp");
    for start in ["h/d?sslmode=require?", "h/d&", "h&", "h/d;", "h/d?user=u "] {
        let url = format!("postgres://{start}password=QQ");
        assert!(config(&url, &[]).is_err() && !redacted(&url).contains("QQ"), "{url}");
    }
    let marks = ["", "@", "/", "?", "&", "=", ":", "%", "#", ",", "[", " "];
    for (first, second) in marks.iter().flat_map(|first| marks.map(|second| (first, second))) {
        let password = format!("QQ{first}QQ{second}QQ");
        for url in
            [format!("postgres://u:{password}@h/d"), format!("postgres://h/d?password={password}")]
        {
            let shown = match config(&url, &[]) {
                Ok(config) => config.hosts[0].to_string(),
                Err(error) => error,
            };
            assert!(!(shown + &redacted(&url)).contains("QQ"), "{url}");
        }
    }
}

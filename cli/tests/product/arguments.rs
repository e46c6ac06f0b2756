//! Options, their variables, and usage errors.

use std::fs;

use crate::sandbox::{Drive, Sandbox, Server};

#[test]
fn usage_errors_give_125_and_name_their_cause() {
    let sandbox = Sandbox::new();
    let socket = format!("unix:{}/socket", sandbox.work.display());
    for (options, cause) in [
        (&["--bogus"][..], "--bogus"),
        (&["--retries", "many"], "--retries: 'many'"),
        (&["--timeout", "soon"], "--timeout: 'soon'"),
        (&["--cache-size", "1K"], "--cache-size: '1K' is not between"),
        (&["--cache-policy", "keen"], "--cache-policy: 'keen' is not eager"),
        (&["--lease", "0"], "--lease: '0' is not between"),
        (&["--verbose=maybe"], "--verbose: 'maybe'"),
        (&["--volume", "a\nb"], "--volume"),
        (&["--mount", "/"], "cannot be /"),
        (&["--mount", ".."], "inside the mount"),
        (&["--store", ""], "empty"),
        (&["--backend", "unix:"], "path is missing"),
        (&["--store", "s", "--backend", &socket], "cannot be used with"),
    ] {
        assert_eq!(sandbox.run_with(options, "echo ran").fails(125, cause), "");
    }
    sandbox.faasfs(&["run"]).fails(125, "CMD");
    sandbox.run("true").env("FAASFS_RETRIES", "-1").fails(125, "FAASFS_RETRIES: '-1'");
    for name in ["AUTOCOMMIT", "CACHE_POLICY", "VALIDATE_TIMES", "LEASE", "VERBOSE"] {
        let name = format!("FAASFS_{name}");
        sandbox.run("true").env(&name, "?").fails(125, &format!("{name}: '?'"));
    }
    sandbox.run("true").env("FAASFS_BACKEND", socket).fails(125, "both set");
    assert!(!sandbox.store.exists());
}

#[test]
fn help_and_version_succeed() {
    let sandbox = Sandbox::new();
    assert!(sandbox.faasfs(&["run", "--help"]).succeeds().contains("--cache-size"));
    assert!(sandbox.faasfs(&["--version"]).succeeds().starts_with("faasfs "));
}

#[test]
fn the_commands_arguments_are_its_own() {
    let sandbox = Sandbox::new();
    let script = r#"faasfs run printf '%s|' --store -- '' 'a b' $'\xff' | od -An -c | tr -d ' \n'"#;
    assert_eq!(sandbox.shell(script).succeeds(), "--store|--||ab|377|");
}

#[test]
fn a_flag_beats_a_variable_and_an_empty_variable_is_unset() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let nowhere = sandbox.work.join("nowhere");
    let mut by_flag = sandbox.run_with(&["--backend", &server.url, "--retries=1"], "echo 1 > $M/f");
    by_flag.env("FAASFS_STORE", &nowhere).env("FAASFS_RETRIES", "many").succeeds();

    let mut by_store = sandbox.run_with(&["--store", "../store/"], "cat $M/f");
    by_store.env("FAASFS_BACKEND", format!("unix:{}", nowhere.display()));
    assert_eq!(by_store.succeeds(), "1\n");

    let mut by_variable = sandbox.run("cat $M/f");
    for name in ["STORE", "VOLUME", "RETRIES", "TIMEOUT", "CACHE_SIZE"] {
        by_variable.env(format!("FAASFS_{name}"), "");
    }
    assert_eq!(by_variable.env("FAASFS_BACKEND", &server.url).succeeds(), "1\n");
    assert!(!nowhere.exists());
}

#[test]
fn values_are_taken_as_people_type_them() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.work.join("real")).unwrap();
    std::os::unix::fs::symlink("real", sandbox.work.join("link")).unwrap();
    let options = ["--mount", "./link//data/", "--cache-size", "64MiB", "--timeout", "1.5m"];
    let script = "echo hello > $FAASFS_MOUNT/f; echo $FAASFS_MOUNT";
    let mount = sandbox.run_with(&options, script).succeeds();
    assert_eq!(mount, format!("{}/real/data\n", sandbox.work.display()));
    assert_eq!(sandbox.run("cat $M/f").succeeds(), "hello\n");
}

#[test]
fn volumes_are_independent() {
    let sandbox = Sandbox::new();
    sandbox.run_with(&["--volume", "other"], "touch $M/a").succeeds();
    sandbox.run("touch $M/b").succeeds();
    assert_eq!(sandbox.run("ls $M").env("FAASFS_VOLUME", "other").succeeds(), "a\n");
    assert_eq!(sandbox.run_with(&["--volume", "default"], "ls $M").succeeds(), "b\n");
}

#[test]
fn the_default_store_follows_xdg_data_home() {
    let sandbox = Sandbox::new();
    let mut run = sandbox.run("true");
    run.env_remove("FAASFS_STORE").env("XDG_DATA_HOME", &sandbox.work).succeeds();
    assert!(sandbox.work.join("faasfs/FORMAT").exists());
}

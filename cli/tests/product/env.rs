//! `faasfs env`: a background instance for programs that are preloaded by hand.

use std::fs;
use std::process::Command;

use crate::sandbox::{Drive, Sandbox, Server, is_alive};

/// A script in which `start` evaluates `faasfs env`. The instance cannot outlive the script.
fn script(sandbox: &Sandbox, steps: &str) -> Command {
    sandbox.shell(&format!(
        r#"start() {{
            eval "$(faasfs env "$@")"
            handle=$FAASFS_ENV log=$FAASFS_ENV_LOG
            echo "${{handle%%,*}}" > "$W/instance.reached"
            trap 'FAASFS_ENV=$handle faasfs env --stop &> /dev/null || true; rm -f "$log"' EXIT
        }}
        stop() {{ eval "$(faasfs env --stop)"; }}
        {steps}"#
    ))
}

#[test]
fn programs_reach_the_mount_until_the_instance_is_stopped() {
    let sandbox = Sandbox::new();
    let steps = "before=$(env | sort); start
        basename $LD_PRELOAD; mkdir $M/d; sh -c 'cd $M/d; echo 1 > f'; env -i cat $M/d/f
        faasfs begin; rm -r $M/d; faasfs abort; faasfs begin; touch $M/g; faasfs commit
        pause running; cat $M/other
        stop; [[ $(env | sort) == \"$before\" && ! -e $log ]]; pause stopped";
    let shell = script(&sandbox, steps).start();
    sandbox.reached("running");
    let instance = sandbox.reached("instance");
    sandbox.run("cd $M; echo d/* g* > other").succeeds();
    assert!(is_alive(instance));
    sandbox.release("running");
    sandbox.reached("stopped");
    assert!(!is_alive(instance));
    sandbox.release("stopped");
    assert_eq!(shell.succeeds(), "libfaasfs.so\n1\nd/f g\n");
}

#[test]
fn stopping_frees_a_shell_that_is_itself_preloaded() {
    let steps = r#"start
        bash -ec 'echo 1 > $M/f; eval "$(faasfs env --stop)"; faasfs run -- cat $M/f'"#;
    assert_eq!(script(&Sandbox::new(), steps).succeeds(), "1\n");
}

#[test]
fn the_instance_is_detached_and_holds_none_of_its_starters_descriptors() {
    let sandbox = Sandbox::new();
    let steps = "trap '' TERM; faasfs env 2>&1 7>&1 < <(yes) | cat > exports; . ./exports
        trap stop EXIT; pid=${FAASFS_ENV%%,*}
        ls -l /proc/$pid/fd | grep pipe: || true
        readlink /proc/$pid/cwd; [[ $(cut -d ' ' -f 6 /proc/$pid/stat) == $pid ]]";
    assert_eq!(script(&sandbox, steps).succeeds(), "/\n");
}

#[test]
fn any_mount_path_is_quoted_and_other_settings_are_restored() {
    let sandbox = Sandbox::new();
    let mount = sandbox.root.join("it's a \"$(touch x)\",`touch y`;\n\\");
    let steps = r#"unset FAASFS_MOUNT; export LD_PRELOAD=libm.so.6
        start --mount "$ODD" --store ../store; [[ $FAASFS_MOUNT == "$ODD" ]]; touch "$ODD/f"
        echo "${LD_PRELOAD%%:*}"; stop; echo "$LD_PRELOAD ${FAASFS_MOUNT-unset}""#;
    let output = script(&sandbox, steps).env("ODD", mount).succeeds();
    assert_eq!(output, "libm.so.6\nlibm.so.6 unset\n");
    assert_eq!(sandbox.listing(), "f\n");
    assert!(!sandbox.work.join("x").exists() && !sandbox.work.join("y").exists());
}

#[test]
fn stopping_without_eval_leaves_an_error_on_the_mount_until_it_is_evaluated() {
    let sandbox = Sandbox::new();
    let steps = "start; bash -ec 'cd $M; touch f; faasfs env --stop > /dev/null'
        mkdir -p $M/lost || true; faasfs begin || true; faasfs env || true
        stop; start; ls $M";
    let finished = script(&sandbox, steps).start().finish();
    assert!(finished.status.success() && finished.stdout.ends_with("\nf\n"), "{finished:?}");
    for cause in ["not connected", "the instance has ended", "env --stop", "had already ended"] {
        assert!(finished.stderr.contains(cause), "{finished:?}");
    }
    assert!(!sandbox.mount.exists());
}

#[test]
fn stop_signals_no_other_process() {
    let sandbox = Sandbox::new();
    let bystander = sandbox.command("sleep").arg("600").start();
    let stat = fs::read_to_string(format!("/proc/{}/stat", bystander.pid())).unwrap();
    let handle = format!("{},{},", bystander.pid(), stat.split(' ').nth(21).unwrap());
    let mut stop = sandbox.faasfs(&["env", "--stop"]);
    stop.fails(125, "no instance");
    stop.env("FAASFS_ENV", "junk").fails(125, "damaged");
    stop.env("FAASFS_ENV", handle).fails(0, "had already ended");
    assert!(is_alive(bystander.pid()));

    // An instance that has merely inherited the process id.
    let steps = "start; FAASFS_ENV=${FAASFS_ENV%%,*},1, faasfs env --stop > /dev/null; touch $M/f";
    script(&sandbox, steps).fails(0, "had already ended");
}

#[test]
fn a_failure_to_start_fails_the_eval() {
    let sandbox = Sandbox::new();
    script(&sandbox, "start --backend unix:$W/missing").fails(125, "cannot reach");
    script(&sandbox, "start --lease never").fails(125, "--lease");
    sandbox.run("eval \"$(faasfs env)\"").fails(125, "nested");
}

#[test]
fn stop_reports_a_transaction_left_open_and_writes_to_the_host() {
    for (steps, cause) in [
        ("faasfs begin; touch $M/f", "explicit transaction was open"),
        ("pause bypassing", "appeared on the host"),
    ] {
        let sandbox = Sandbox::new();
        let shell = script(&sandbox, &format!("start; {steps}; stop")).start();
        if steps.contains("pause") {
            sandbox.reached("bypassing");
            fs::create_dir_all(&sandbox.mount).unwrap();
            sandbox.release("bypassing");
        }
        shell.fails(125, cause);
        assert_eq!(sandbox.listing(), "");
    }
}

#[test]
fn failures_go_to_the_log() {
    let sandbox = Sandbox::new();
    let socket = format!("unix:{}/socket", sandbox.work.display());
    let server = Server::start_with(&sandbox, &["--listen", &socket]);
    let steps = "start --backend unix:socket; touch $M/f; pause running
        touch $M/g || cat $FAASFS_ENV_LOG";
    let shell = script(&sandbox, steps).start();
    sandbox.reached("running");
    drop(server);
    sandbox.release("running");
    assert!(
        shell.fails(0, "Input/output error").contains(&format!("faasfs: cannot reach {socket}"))
    );
}

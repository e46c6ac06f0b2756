//! `faasfs shell`, and re-runs at a terminal.

use std::io::{PipeWriter, Write, pipe};

use crate::sandbox::{Drive, Running, Sandbox, is_alive, wait_until};

struct Terminal {
    screen: Running,
    keyboard: PipeWriter,
}

impl Terminal {
    fn start(sandbox: &Sandbox, command: &str) -> Terminal {
        let (keys, keyboard) = pipe().unwrap();
        let mut script = sandbox.command("script");
        Terminal {
            screen: script.args(["-qec", command, "/dev/null"]).stdin(keys).start(),
            keyboard,
        }
    }

    fn types(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        wait_until(&format!("{text:?} is shown"), || self.screen.stdout().contains(text));
    }
}

#[test]
fn the_users_shell_or_sh_runs_under_autocommit() {
    let sandbox = Sandbox::new();
    let script = "echo 'echo $0 > $M/$NAME; exit 4' | faasfs shell";
    sandbox.shell(script).env("NAME", "a").env("SHELL", "bash").fails(4, "");
    sandbox
        .shell(script)
        .env("NAME", "b")
        .env("SHELL", "")
        .env("FAASFS_TIMEOUT", "1ms")
        .fails(4, "");
    assert_eq!(sandbox.run("cat $M/a $M/b").succeeds(), "bash\n/bin/sh\n");
    sandbox.faasfs(&["shell"]).env("SHELL", "no-such-shell").fails(127, "no-such-shell");
    sandbox.run("faasfs shell").fails(125, "nested");
}

#[test]
#[ignore = "needs script; run scripts/test"]
fn job_control_and_ctrl_c_work() {
    for shell in ["bash", "sh"] {
        let sandbox = Sandbox::new();
        let mut terminal =
            Terminal::start(&sandbox, &format!("SHELL={shell} exec faasfs shell --verbose"));
        terminal.types("cd $M; stty tostop; bash -c 'pause job; touch resumed; pause again'\n");
        let job = sandbox.reached("job");
        terminal.types("\x1a");
        terminal.shows("Stopped");
        terminal.types("touch meanwhile; echo prompt$((1 + 1))\n");
        terminal.shows("prompt2");
        assert_eq!(sandbox.listing(), "meanwhile\n");

        sandbox.release("job");
        terminal.types("fg\n");
        sandbox.reached("again");
        terminal.types("\x03");
        wait_until("the job has died", || !is_alive(job));
        terminal.types("faasfs begin; bash -c 'contend open'; faasfs commit; exit\n");
        sandbox.defeat("open");
        assert_eq!(terminal.screen.fails(75, "").matches("faasfs: conflict").count(), 2);
        assert_eq!(sandbox.listing(), "contended\nmeanwhile\nresumed\n");
    }
}

#[test]
#[ignore = "needs script; run scripts/test"]
fn a_re_run_at_a_terminal_says_once_that_it_asks_again() {
    let sandbox = Sandbox::new();
    let script = "count_attempt; read name; touch $M/$name; contend $attempt";
    let mut terminal = Terminal::start(&sandbox, &format!("exec faasfs run -- bash -c '{script}'"));
    terminal.types("first\nsecond\nthird\n");
    sandbox.defeat("1");
    sandbox.defeat("2");
    sandbox.release("3");
    assert_eq!(terminal.screen.succeeds().matches("must be typed again").count(), 1);
    assert_eq!(sandbox.listing(), "contended\ncontender\nthird\n");
}

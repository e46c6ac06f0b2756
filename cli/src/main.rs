//! The `faasfs` command: arguments, process supervision, and the backend's life cycle.

mod admin;
mod args;
mod backends;
mod control;
mod doctor;
mod env;
mod exec;
mod heap;
mod instance;
mod lambda;
mod library;
mod listing;
mod remote;
mod run;
mod serve;
mod stats;
mod status;
mod store;
mod sys;
mod transfer;
mod tree;

use clap::{CommandFactory, Parser};

use args::{Arguments, Subcommand};
use status::{Failure, Status};

fn main() {
    sys::keep_freed_buffers();
    let status = match Arguments::try_parse() {
        Ok(arguments) => dispatch(arguments.subcommand).unwrap_or_else(Failure::report),
        Err(usage) => {
            let _ = usage.print();
            // The customary 2 could be taken for the command's own status.
            if usage.use_stderr() { Status::FAILED } else { Status::SUCCESS }
        }
    };
    status.exit()
}

fn dispatch(subcommand: Subcommand) -> Result<Status, Failure> {
    match subcommand {
        Subcommand::Run(flags) => {
            library::refuse_if_preloaded("run")?;
            run::run(flags.resolve()?)
        }
        Subcommand::Serve(flags) => {
            library::refuse_if_preloaded("serve")?;
            serve::in_foreground(flags.resolve()?).map(|()| Status::SUCCESS)
        }
        Subcommand::Shell(flags) => {
            library::refuse_if_preloaded("shell")?;
            run::run(flags.resolve_for_shell()?)
        }
        Subcommand::Env(flags) if flags.stop => Ok(env::for_eval(env::stop())),
        Subcommand::Env(flags) if flags.detached => {
            run::background::serve(flags.instance.resolve(true)?)
        }
        Subcommand::Env(_) => Ok(env::for_eval(env::start())),
        Subcommand::Doctor(flags) => {
            library::refuse_if_preloaded("doctor")?;
            doctor::examine(&flags.resolve(true)?)
        }
        Subcommand::Consume(flags) => {
            library::refuse_if_preloaded("consume")?;
            let (run, inbox) = flags.resolve()?;
            run::consume::consume(run, inbox)
        }
        Subcommand::Admin(command) => admin::run(command),
        Subcommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut visible_command(), "faasfs", &mut script);
            status::print(script).map(|()| Status::SUCCESS)
        }
        Subcommand::Lambda(flags) => lambda::run(flags),
        Subcommand::Transfer(command) => transfer::run(command),
        Subcommand::Probe { path } => doctor::probe(&path),
        Subcommand::Begin => control::send("begin"),
        Subcommand::Commit => control::send("commit"),
        Subcommand::Abort => control::send("abort"),
        Subcommand::Stats(flags) => stats::show(flags.volume.resolve()?, flags.json),
        Subcommand::OnDemandBackend { store } => serve::on_demand(&store).map(|()| Status::SUCCESS),
        Subcommand::Exec { directory, failure_mark, program, arguments } => {
            let failure = exec::replace_self(directory.as_deref(), &program, &arguments);
            let _ = failure_mark.map(std::fs::File::create);
            Err(failure)
        }
    }
}

/// Completions would offer the hidden subcommands too.
fn visible_command() -> clap::Command {
    let all = Arguments::command();
    let visible = all.get_subcommands().filter(|command| !command.is_hide_set());
    clap::Command::new("faasfs").version(env!("CARGO_PKG_VERSION")).subcommands(visible.cloned())
}

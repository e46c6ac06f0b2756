//! The commands that ask a backend about a volume, or change it, without running a program.

mod check;
mod history;
mod snapshots;
mod tokens;
mod volumes;
mod workflows;

use faasfs_proto::wire::Ending;
use faasfs_proto::wire::ending::Outcome;
use tonic::Code;

use crate::args::{VARIABLES_HELP, VolumeFlags};
use crate::status::{Failure, Status};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List commits, newest first: who made each, when, and what it changed
    #[command(after_help = VARIABLES_HELP)]
    Log(With<history::LogFlags>),
    /// List the paths that differ between two versions
    #[command(after_help = VARIABLES_HELP)]
    Diff(With<history::DiffFlags>),
    /// Print each commit's changes as it happens
    #[command(after_help = VARIABLES_HELP)]
    Watch(With<history::WatchFlags>),
    /// Name versions, which keeps them for good
    #[command(after_help = VARIABLES_HELP)]
    Snapshot(Group<snapshots::Action>),
    /// Make the tree, or one path, what it was in an earlier version, as a new commit
    #[command(after_help = VARIABLES_HELP)]
    Restore(With<snapshots::RestoreFlags>),
    /// Begin and end transactions that span several commands
    #[command(after_help = VARIABLES_HELP)]
    Workflow(Group<workflows::Action>),
    /// Create, list and delete volumes, and set their quotas
    #[command(after_help = VARIABLES_HELP)]
    Volume(Group<volumes::Action>),
    /// Create, list and revoke the tokens that a backend asks for
    #[command(after_help = VARIABLES_HELP)]
    Token(Group<tokens::Action>),
    /// Verify the tree and all checksums, of every volume unless one is named
    #[command(after_help = VARIABLES_HELP)]
    Check(Common),
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    volume: VolumeFlags,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Args)]
pub struct With<T: clap::Args> {
    #[command(flatten)]
    flags: T,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Group<T: clap::Subcommand> {
    #[command(subcommand)]
    action: T,
    #[command(flatten)]
    common: Common,
}

pub fn run(command: Command) -> Result<Status, Failure> {
    match command {
        Command::Log(With { flags, common }) => history::log(flags, common),
        Command::Diff(With { flags, common }) => history::diff(flags, common),
        Command::Watch(With { flags, common }) => history::watch(flags, common),
        Command::Snapshot(Group { action, common }) => snapshots::run(action, common),
        Command::Restore(With { flags, common }) => snapshots::restore(flags, common),
        Command::Workflow(Group { action, common }) => workflows::run(action, common),
        Command::Volume(Group { action, common }) => volumes::run(action, common),
        Command::Token(Group { action, common }) => tokens::run(action, common),
        Command::Check(common) => return check::run(common),
    }
    .map(|()| Status::SUCCESS)
}

/// The version that a commit with this id made, unless it was aborted. `result` is that of a call
/// which has been sent.
fn committed(id: &[u8], result: Result<Ending, Failure>) -> Result<Option<u64>, Failure> {
    match result.map(|ending| ending.outcome) {
        Ok(Some(Outcome::Committed(version))) => Ok(Some(version)),
        Ok(Some(Outcome::Conflict(cause))) => Err(Failure::with_status(
            Status::CONFLICT,
            format_args!("conflict: {cause}; nothing was committed"),
        )),
        Ok(_) => Ok(None),
        Err(failure)
            if failure.is_passing
                || matches!(
                    failure.code,
                    Some(Code::Aborted | Code::Internal | Code::DataLoss)
                ) =>
        {
            let id = hex::encode(id);
            let message = format_args!(
                "the outcome of commit {id} is unknown: {failure}; `faasfs log --id {id}` will tell"
            );
            Err(Failure::with_status(Status::IN_DOUBT, message))
        }
        Err(failure) => Err(failure),
    }
}

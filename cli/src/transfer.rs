//! `faasfs import` and `faasfs export`.

use crate::status::{Failure, Status};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy a folder or a tar stream into the volume, as one transaction
    Import,
}

pub fn run(_command: Command) -> Result<Status, Failure> {
    Err(Failure::new("this build cannot import"))
}

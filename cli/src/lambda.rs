//! `faasfs lambda`.

use crate::args::InstanceFlags;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    instance: InstanceFlags,
}

pub fn run(flags: Flags) -> Result<Status, Failure> {
    flags.instance.resolve(true).and(Err(Failure::new("this build has no Lambda support")))
}

//! `faasfs volume`.

use std::io::{self, IsTerminal};

use faasfs_proto::wire::{
    CreateVolumeRequest, ListVolumesRequest, SetQuotaRequest, VolumeInfo, VolumeRequest,
};

use super::Common;
use crate::args::{self, units};
use crate::listing::print_table;
use crate::remote::Remote;
use crate::status::{Context, Failure, say};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Create an empty volume
    Create {
        #[arg(value_parser = args::volume)]
        name: String,
        /// The most that it may hold, such as 10G
        #[arg(long, value_name = "SIZE", value_parser = quota, default_value = "none")]
        quota: u64,
    },
    /// List the volumes and what they use
    List,
    /// Change the most that a volume may hold
    Quota {
        name: String,
        /// Such as 10G, or none
        #[arg(value_parser = quota)]
        size: u64,
    },
    /// Delete a volume with its history and snapshots, for good
    Delete {
        name: String,
        /// Do not ask first, as it does at a terminal
        #[arg(long, short, alias = "force")]
        yes: bool,
    },
}

fn quota(text: &str) -> Result<u64, String> {
    if text.trim().eq_ignore_ascii_case("none") {
        return Ok(0);
    }
    match units::size(text)? {
        0 => Err("write none for no quota, or 1 to let the volume only shrink".into()),
        bytes => Ok(bytes),
    }
}

/// Those that the caller may see.
pub fn list(remote: &mut Remote) -> Result<Vec<VolumeInfo>, Failure> {
    let mut volumes: Vec<VolumeInfo> = Vec::new();
    loop {
        let request = ListVolumesRequest {
            after: volumes.last().map(|last| last.name.clone()).unwrap_or_default(),
        };
        match remote.ask(async |control| control.list_volumes(request.clone()).await)?.volumes {
            more if more.is_empty() => return Ok(volumes),
            more => volumes.extend(more),
        }
    }
}

pub fn run(action: Action, common: Common) -> Result<(), Failure> {
    let options = common.volume.resolve()?;
    let existing = || Remote::to_existing(&options);
    match action {
        Action::Create { name, quota } => {
            let request = CreateVolumeRequest { volume: name, quota_bytes: quota };
            Remote::to(&options)?
                .call(async |control| control.create_volume(request).await)
                .map(drop)
        }
        Action::Quota { name, size } => {
            let request = SetQuotaRequest { volume: name, quota_bytes: size };
            existing()?.ask(async |control| control.set_quota(request.clone()).await).map(drop)
        }
        Action::Delete { name, yes } => {
            if !yes && io::stdin().is_terminal() && io::stderr().is_terminal() {
                confirm(&name)?;
            }
            existing()?
                .call(async |control| control.delete_volume(VolumeRequest { volume: name }).await)
                .map(drop)
        }
        Action::List => {
            let row = |info: VolumeInfo| {
                let usage = info.usage.unwrap_or_default();
                let quota = (usage.quota_bytes != 0).then_some(usage.quota_bytes);
                [
                    info.name.into(),
                    info.version.into(),
                    info.oldest_version.into(),
                    usage.inodes.into(),
                    usage.bytes.into(),
                    quota.into(),
                ]
            };
            let headings =
                ["name", "version", "oldest_version", "inodes", "used_bytes", "quota_bytes"];
            print_table(headings, list(&mut existing()?)?.into_iter().map(row), common.json)
        }
    }
}

fn confirm(name: &str) -> Result<(), Failure> {
    say(format_args!("delete volume {name:?} with its history and snapshots, for good? [y/N]"));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    if units::boolean(&answer) == Ok(true) {
        Ok(())
    } else {
        Err(Failure::new("nothing was deleted"))
    }
}

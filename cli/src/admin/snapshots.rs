//! `faasfs snapshot` and `faasfs restore`.

use faasfs_proto::wire::{RestoreRequest, Revision, SnapshotInfo, SnapshotRequest, VolumeRequest};

use super::history::PathFlags;
use super::{Common, committed};
use crate::args::revision;
use crate::listing::{print_table, time};
use crate::remote::Remote;
use crate::status::Failure;

#[derive(clap::Subcommand)]
pub enum Action {
    /// Name the newest version
    Create { name: String },
    /// List the snapshots, oldest first
    List,
    /// Forget a name, so that its version can be collected
    Delete { name: String },
}

#[derive(clap::Args)]
pub struct RestoreFlags {
    /// What to go back to
    #[arg(value_name = "SNAPSHOT|VERSION", value_parser = revision)]
    from: Revision,
    #[command(flatten)]
    path: PathFlags,
}

pub fn run(action: Action, common: Common) -> Result<(), Failure> {
    let mut remote = Remote::to_existing(&common.volume.resolve()?)?;
    let volume = remote.volume.clone();
    match action {
        Action::Create { name } => remote
            .call(async |control| control.create_snapshot(SnapshotRequest { volume, name }).await)
            .map(drop),
        Action::Delete { name } => remote
            .call(async |control| control.delete_snapshot(SnapshotRequest { volume, name }).await)
            .map(drop),
        Action::List => {
            let request = VolumeRequest { volume };
            let snapshots = remote
                .ask(async |control| control.list_snapshots(request.clone()).await)?
                .snapshots;
            let row = |info: SnapshotInfo| {
                [info.name.into(), info.version.into(), time(info.created).into()]
            };
            print_table(["name", "version", "created"], snapshots.into_iter().map(row), common.json)
        }
    }
}

pub fn restore(flags: RestoreFlags, common: Common) -> Result<(), Failure> {
    let mut remote = Remote::to_existing(&common.volume.resolve()?)?;
    let id: [u8; 16] = faasfs_backend::random().map_err(Failure::new)?;
    let (volume, path) = (remote.volume.clone(), flags.path.resolve()?.into());
    let request = RestoreRequest { volume, from: Some(flags.from), path, id: id.to_vec().into() };
    remote.connection()?;
    let version =
        committed(&id, remote.ask(async |control| control.restore(request.clone()).await))?;
    version
        .map(drop)
        .ok_or_else(|| Failure::new("the restore's id was barred, so nothing was committed"))
}

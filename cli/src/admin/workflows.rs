//! `faasfs workflow`.

use std::ffi::OsString;
use std::time::Duration;

use faasfs_proto::WorkflowId;
use faasfs_proto::wire::{BeginWorkflowRequest, EndWorkflowRequest, VolumeRequest, WorkflowInfo};

use super::{Common, committed};
use crate::args::{setting, text, units};
use crate::listing::{print_table, time};
use crate::remote::Remote;
use crate::status::{Failure, Status, print};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Take a snapshot and print the id for `faasfs run --workflow`
    Begin {
        /// How long it lasts after its begin and after each step [default: 1h]
        #[arg(long, value_name = "DURATION")]
        lifetime: Option<OsString>,
        /// What the history will say ran
        #[arg(long, value_name = "TEXT", default_value = "faasfs workflow")]
        label: OsString,
    },
    /// Validate and apply all of its steps; the status is 75 if it conflicts
    Commit { id: WorkflowId },
    /// Discard all of its steps
    Abort { id: WorkflowId },
    /// List the workflows that are open
    List,
}

pub fn run(action: Action, common: Common) -> Result<(), Failure> {
    let options = common.volume.resolve()?;
    let volume = options.name.clone();
    match action {
        Action::Begin { lifetime, label } => {
            let millis = |lifetime: Duration| lifetime.as_millis().clamp(1, u64::MAX.into()) as u64;
            let lifetime_ms =
                setting(lifetime, "lifetime", text(units::duration))?.map_or(0, millis);
            let request = BeginWorkflowRequest {
                volume,
                lifetime_ms,
                label: label.into_encoded_bytes().into(),
            };
            // One whose id is lost just expires.
            let info = Remote::to(&options)?
                .ask(async |control| control.begin_workflow(request.clone()).await)?;
            let id = hex::encode(info.id);
            print(if common.json {
                format!("{{\"id\":\"{id}\",\"version\":{}}}\n", info.version)
            } else {
                id + "\n"
            })
        }
        Action::Commit { id } => {
            let version = end(Remote::to_existing(&options)?, id, true)?;
            let aborted = || {
                Failure::new(format_args!(
                    "workflow {id} was aborted or has expired; nothing was committed"
                ))
            };
            version.map(drop).ok_or_else(aborted)
        }
        Action::Abort { id } => match end(Remote::to_existing(&options)?, id, false) {
            Ok(Some(version)) => Err(Failure::new(format_args!(
                "workflow {id} has already committed, as version {version}"
            ))),
            Err(failure) if failure.status != Status::CONFLICT => Err(failure),
            _ => Ok(()),
        },
        Action::List => {
            let request = VolumeRequest { volume };
            let reply = Remote::to_existing(&options)?
                .ask(async |control| control.list_workflows(request.clone()).await)?;
            let row = |info: WorkflowInfo| {
                let [began, expires] = [info.began, info.expires].map(|moment| time(moment).into());
                let label = String::from_utf8_lossy(&info.label).into();
                [
                    hex::encode(&info.id).into(),
                    info.version.into(),
                    info.steps.into(),
                    began,
                    expires,
                    label,
                ]
            };
            print_table(
                ["id", "version", "steps", "began", "expires", "label"],
                reply.workflows.into_iter().map(row),
                common.json,
            )
        }
    }
}

fn end(mut remote: Remote, id: WorkflowId, commit: bool) -> Result<Option<u64>, Failure> {
    let request =
        EndWorkflowRequest { volume: remote.volume.clone(), id: id.0.to_vec().into(), commit };
    remote.connection()?;
    committed(&id.0, remote.ask(async |control| control.end_workflow(request.clone()).await))
}

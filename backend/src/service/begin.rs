//! `Begin`: choosing a transaction's snapshot.

use std::sync::Arc;

use faasfs_proto::wire::{BeginReply, BeginRequest, LockMoment, Priority, Revision};
use faasfs_proto::{Ino, PROTOCOL_VERSION, Version};
use prost::Message;

use super::Service;
use crate::access::{Caller, Right};
use crate::catch_up::{Moment, catch_up};
use crate::commit::check_key;
use crate::error::{CallError, CallResult};
use crate::locks::LockReport;
use crate::turn::Turn;
use crate::volume::Volume;
use crate::{committer, keys, snapshots, workflow};

impl Service {
    pub(super) async fn begin_transaction(
        &self,
        caller: &Caller,
        request: BeginRequest,
    ) -> CallResult<(Arc<Volume>, BeginReply)> {
        let request_bytes = request.encoded_len();
        let BeginRequest { protocol_version, volume: name, lease, key, at, workflow, .. } = request;
        if !(1..=PROTOCOL_VERSION).contains(&protocol_version) {
            return Err(CallError::Mismatch(format!(
                "the client speaks protocol version {protocol_version}, \
                 but this backend speaks versions up to {PROTOCOL_VERSION}"
            )));
        }
        // Even a step that only reads leaves something in its workflow.
        let needed = if workflow.is_empty() { Right::Read } else { Right::Write };
        let may_write = self.allow(caller, &name, needed).await? >= Right::Write;
        check_key(&key)?;
        let volume = match may_write && at.is_none() && workflow.is_empty() {
            true => self.volumes.current_or_new(&name).await?,
            false => self.volumes.current(&name, &workflow).await?,
        };
        workflow::check_takes_steps(&volume, &volume.tip().state)?;
        volume.stats.count_request(request_bytes);
        volume.stats.begins.add(1);
        volume.stats.add_tally(request.tally);
        let cached = volume.cached_version(request.cached)?;
        let turn =
            self.wait_for_turn(&volume, request.priority.filter(|_| may_write), lease).await?;
        let moment = match at {
            Some(at) => volume.work(|volume| past_moment(volume, at)).await?,
            None => committer::moment(&volume, lease),
        };
        let also_reading = request.also_reading.into_iter().map(Version);
        caller.peer.hold_only(&volume, [moment.version].into_iter().chain(also_reading));
        let mut reply = catch_up(volume.clone(), cached, moment, request.push, None).await?;
        reply.read_only = !may_write;
        // After the snapshot: a transaction must not see its key's effects without being told of it.
        if !key.is_empty() {
            reply.recorded = match volume.store.is_shared() {
                true => volume.work(move |volume| Ok(keys::recorded(volume, &key)?)).await?,
                // Almost always a filter in memory answers, which is not worth waking a thread for.
                false => keys::recorded(&volume, &key)?,
            };
        }
        if let Some(turn) = turn {
            turn.hold();
        }
        Ok((volume, reply))
    }

    async fn wait_for_turn(
        &self,
        volume: &Arc<Volume>,
        priority: Option<Priority>,
        lease: u64,
    ) -> CallResult<Option<Turn>> {
        let Some(priority) = priority else { return Ok(None) };
        volume.committer.renew(lease);
        let turn = tokio::select! {
            turn = Turn::wait_for(volume, priority, lease) => turn?,
            () = self.stopping() => None,
        };
        Ok(turn.filter(|_| !*self.is_stopping.borrow()))
    }
}

/// Locks are not part of the history.
fn past_moment(volume: &Volume, at: Revision) -> CallResult<Moment> {
    let version = snapshots::version_of(volume, Some(at))?;
    let root = volume.read_at(version, |view| Ok(view.linked_inode(Ino::ROOT.0)?))?;
    let locks = LockReport {
        moment: LockMoment::default(),
        of_others: Some(Vec::new()),
        lease_lost: false,
    };
    let usage = volume.with_current_quota(volume.tip().state.usage);
    Ok(Moment { version, root, locks, usage, rewound_at: 0 })
}

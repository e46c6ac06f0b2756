//! The gRPC service: finds each call's volume, counts the call, and keeps blocking work off
//! connections' threads.

use std::sync::Arc;

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{
    BeginReply, BeginRequest, CommitPart, CommitReply, GetInodeReply, GetInodeRequest,
    GetStatsReply, GetStatsRequest, ListReply, ListRequest, LookupReply, LookupRequest,
    MapDataReply, MapDataRequest, Priority, ReadReply, ReadRequest, ReleasePriorityReply,
    ReleasePriorityRequest, RenewLeaseReply, RenewLeaseRequest, ResolveReply, ResolveRequest,
    SetLocksReply, SetLocksRequest, Snapshot, backend_server,
};
use faasfs_proto::{PROTOCOL_VERSION, Version};
use prost::Message;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use crate::apply::Rejection;
use crate::catch_up::{OwnCommit, catch_up};
use crate::committer::{self, Decision, Job, Leader, submit};
use crate::error::CallError;
use crate::store::Fate;
use crate::turn::Turn;
use crate::validate::conflict;
use crate::view::View;
use crate::volume::{Volume, Volumes};
use crate::{commit, reads};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub volumes: Arc<Volumes>,
    pub leader: Leader,
    /// Once it is true, no priority is waited for or kept.
    pub is_stopping: watch::Receiver<bool>,
}

fn reply<T: Message>(volume: &Volume, message: T) -> Reply<T> {
    volume.stats.bytes_sent.add(message.encoded_len());
    Ok(Response::new(message))
}

fn undecided() -> Status {
    CallError::Interrupted("the committer gave no answer for the id".into()).into()
}

impl Service {
    async fn volume_at(
        &self,
        snapshot: &Option<Snapshot>,
        request: &impl Message,
    ) -> Result<(Arc<Volume>, Version), CallError> {
        let (volume, version) = self.volumes.at(snapshot.as_ref()).await?;
        volume.stats.count_request(request.encoded_len());
        Ok((volume, version))
    }

    async fn read_at<R: Message + 'static, T: Message + 'static>(
        &self,
        request: Request<R>,
        snapshot: fn(&R) -> &Option<Snapshot>,
        read: fn(View, R) -> Result<T, CallError>,
    ) -> Reply<T> {
        let request = request.into_inner();
        let (volume, version) = self.volume_at(snapshot(&request), &request).await?;
        let read = move || reply(&volume, read(volume.view(version), request)?);
        tokio::task::spawn_blocking(read).await.map_err(CallError::from)?
    }

    async fn wait_for_turn(
        &self,
        volume: &Arc<Volume>,
        priority: Option<Priority>,
        lease: u64,
    ) -> Result<Option<Turn>, CallError> {
        let Some(priority) = priority else { return Ok(None) };
        volume.committer.renew(lease);
        let mut is_stopping = self.is_stopping.clone();
        let turn = tokio::select! {
            turn = Turn::wait_for(volume, priority, lease) => turn?,
            _ = is_stopping.wait_for(|&is_stopping| is_stopping) => None,
        };
        Ok(turn.filter(|_| !*self.is_stopping.borrow()))
    }
}

#[tonic::async_trait]
impl backend_server::Backend for Service {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginReply> {
        let request_bytes = request.get_ref().encoded_len();
        let BeginRequest { protocol_version, volume, cached, push, lease, priority } =
            request.into_inner();
        if !(1..=PROTOCOL_VERSION).contains(&protocol_version) {
            Err(CallError::Mismatch(format!(
                "the client speaks protocol version {protocol_version}, \
                 but this backend speaks versions up to {PROTOCOL_VERSION}"
            )))?;
        }
        let volume = self.volumes.get_or_create(&volume).await?;
        volume.stats.count_request(request_bytes);
        volume.stats.begins.add(1);
        let cached = volume.cached_version(cached)?;
        let turn = self.wait_for_turn(&volume, priority, lease).await?;
        let moment = committer::moment(&volume, lease);
        let caught_up = catch_up(volume.clone(), cached, moment, push, None).await?;
        if let Some(turn) = turn {
            turn.hold();
        }
        reply(&volume, caught_up)
    }

    async fn get_inode(&self, request: Request<GetInodeRequest>) -> Reply<GetInodeReply> {
        self.read_at(request, |request| &request.snapshot, reads::get_inode).await
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Reply<LookupReply> {
        self.read_at(request, |request| &request.snapshot, reads::lookup).await
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListReply> {
        self.read_at(request, |request| &request.snapshot, reads::list).await
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<ReadReply> {
        self.read_at(request, |request| &request.snapshot, reads::read).await
    }

    async fn map_data(&self, request: Request<MapDataRequest>) -> Reply<MapDataReply> {
        self.read_at(request, |request| &request.snapshot, reads::map_data).await
    }

    async fn commit(&self, request: Request<Streaming<CommitPart>>) -> Reply<CommitReply> {
        let (volume, mut commit) = commit::receive(&self.volumes, request.into_inner()).await?;
        let (cached, lease, push) = (commit.snapshot, commit.lease, commit.catch_up.clone());
        let appended_to = std::mem::take(&mut commit.appended_to);
        let at_head = || push.is_some().then(|| committer::moment(&volume, lease));
        let mut own = None;
        let job = Job::Commit(Box::new(commit));
        let (outcome, moment) = match submit(&volume, job, self.leader.try_lead().await).await {
            Ok(Decision::Made(version, moment)) => {
                own = Some(OwnCommit { version, appended_to });
                (Outcome::Committed(version.0), moment.map(|moment| *moment))
            }
            // The locks of that version's moment are no longer known.
            Ok(Decision::Known(Fate::Committed(version))) => (Outcome::Committed(version.0), None),
            Ok(Decision::Valid(version)) => (Outcome::Committed(version.0), at_head()),
            Ok(Decision::Known(Fate::Barred)) => {
                (Outcome::Conflict(conflict(Kind::Barred, 0, Version(0))), at_head())
            }
            Err(Rejection::Conflict(conflict)) => (Outcome::Conflict(conflict), at_head()),
            Err(Rejection::Error(error)) => Err(error)?,
            Ok(Decision::Deferred(_)) => Err(undecided())?,
        };
        volume.stats.conflicts.add(matches!(outcome, Outcome::Conflict(_)).into());
        let caught_up = match moment {
            // A failure here must not hide the outcome.
            Some(moment) => (catch_up(volume.clone(), Some(cached), moment, push, own).await)
                .inspect_err(|error| tracing::error!("{error}"))
                .ok(),
            None => None,
        };
        reply(&volume, CommitReply { outcome: Some(outcome), caught_up })
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveReply> {
        let request = request.into_inner();
        let (volume, _) = self.volume_at(&request.snapshot, &request).await?;
        let job = Job::Resolve(commit::parse_id(&request.id)?);
        let committed = match submit(&volume, job, None).await {
            Ok(Decision::Known(Fate::Committed(version))) => Some(version.0),
            Ok(Decision::Known(Fate::Barred)) => None,
            Err(Rejection::Error(error)) => Err(error)?,
            _ => Err(undecided())?,
        };
        reply(&volume, ResolveReply { committed })
    }

    async fn set_locks(&self, request: Request<SetLocksRequest>) -> Reply<SetLocksReply> {
        let request = request.into_inner();
        let (volume, _) = self.volume_at(&request.snapshot, &request).await?;
        reply(&volume, committer::set_locks(&volume, request.try_into()?).await?)
    }

    async fn renew_lease(&self, request: Request<RenewLeaseRequest>) -> Reply<RenewLeaseReply> {
        let request = request.into_inner();
        let (volume, _) = self.volume_at(&request.snapshot, &request).await?;
        reply(&volume, RenewLeaseReply { lease_lost: !volume.committer.renew(request.lease) })
    }

    async fn release_priority(
        &self,
        request: Request<ReleasePriorityRequest>,
    ) -> Reply<ReleasePriorityReply> {
        let request = request.into_inner();
        let (volume, _) = self.volume_at(&request.snapshot, &request).await?;
        committer::with_priorities(&volume, |line| line.release(request.priority));
        reply(&volume, ReleasePriorityReply {})
    }

    async fn get_stats(&self, request: Request<GetStatsRequest>) -> Reply<GetStatsReply> {
        let volume = self.volumes.if_loaded(&request.get_ref().volume);
        Ok(Response::new(volume.map(|volume| volume.stats.report()).unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests;

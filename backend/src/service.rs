//! The gRPC service: finds each call's volume, and keeps blocking work off connections' threads.

use std::sync::Arc;

use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{
    BeginReply, BeginRequest, CommitPart, CommitReply, GetInodeReply, GetInodeRequest, ListReply,
    ListRequest, LookupReply, LookupRequest, MapDataReply, MapDataRequest, ReadReply, ReadRequest,
    ResolveReply, ResolveRequest, Snapshot, backend_server,
};
use faasfs_proto::{PROTOCOL_VERSION, Version};
use tonic::{Request, Response, Status, Streaming};

use crate::apply::Rejection;
use crate::committer::{Job, submit};
use crate::error::CallError;
use crate::store::Fate;
use crate::validate::conflict;
use crate::view::View;
use crate::volume::Volumes;
use crate::{commit, reads};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub volumes: Arc<Volumes>,
}

impl Service {
    async fn read_at<T: Send + 'static>(
        &self,
        snapshot: Option<Snapshot>,
        read: impl FnOnce(View) -> Result<T, CallError> + Send + 'static,
    ) -> Reply<T> {
        let (volume, version) = self.volumes.at(snapshot.as_ref()).await?;
        let reply = tokio::task::spawn_blocking(move || read(volume.view(version))).await;
        Ok(Response::new(reply.map_err(CallError::from)??))
    }
}

#[tonic::async_trait]
impl backend_server::Backend for Service {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginReply> {
        let BeginRequest { protocol_version, volume, cached, .. } = request.into_inner();
        if !(1..=PROTOCOL_VERSION).contains(&protocol_version) {
            Err(CallError::Mismatch(format!(
                "the client speaks protocol version {protocol_version}, \
                 but this backend speaks versions up to {PROTOCOL_VERSION}"
            )))?;
        }
        Ok(Response::new(self.volumes.get_or_create(&volume).await?.begin(cached).await?))
    }

    async fn get_inode(&self, request: Request<GetInodeRequest>) -> Reply<GetInodeReply> {
        let GetInodeRequest { snapshot, ino } = request.into_inner();
        self.read_at(snapshot, move |view| Ok(GetInodeReply { inode: view.inode(ino)? })).await
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Reply<LookupReply> {
        let mut request = request.into_inner();
        self.read_at(request.snapshot.take(), |view| reads::lookup(view, request)).await
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListReply> {
        let mut request = request.into_inner();
        self.read_at(request.snapshot.take(), |view| reads::list(view, request)).await
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<ReadReply> {
        let mut request = request.into_inner();
        self.read_at(request.snapshot.take(), |view| reads::read(view, request)).await
    }

    async fn map_data(&self, request: Request<MapDataRequest>) -> Reply<MapDataReply> {
        let mut request = request.into_inner();
        self.read_at(request.snapshot.take(), |view| reads::map_data(view, request)).await
    }

    async fn commit(&self, request: Request<Streaming<CommitPart>>) -> Reply<CommitReply> {
        let (volume, commit) = commit::receive(&self.volumes, request.into_inner()).await?;
        let outcome = match submit(volume, Job::Commit(Box::new(commit))).await {
            Ok(Fate::Committed(version)) => Outcome::Committed(version.0),
            Ok(Fate::Barred) => Outcome::Conflict(conflict(Kind::Barred, 0, Version(0))),
            Err(Rejection::Conflict(conflict)) => Outcome::Conflict(conflict),
            Err(Rejection::Error(error)) => Err(error)?,
        };
        Ok(Response::new(CommitReply { outcome: Some(outcome), caught_up: None }))
    }

    async fn set_locks(
        &self,
        _: Request<faasfs_proto::wire::SetLocksRequest>,
    ) -> Reply<faasfs_proto::wire::SetLocksReply> {
        Err(Status::unimplemented("SetLocks"))
    }

    async fn renew_lease(
        &self,
        _: Request<faasfs_proto::wire::RenewLeaseRequest>,
    ) -> Reply<faasfs_proto::wire::RenewLeaseReply> {
        Err(Status::unimplemented("RenewLease"))
    }

    async fn release_priority(
        &self,
        _: Request<faasfs_proto::wire::ReleasePriorityRequest>,
    ) -> Reply<faasfs_proto::wire::ReleasePriorityReply> {
        Err(Status::unimplemented("ReleasePriority"))
    }

    async fn get_stats(
        &self,
        _: Request<faasfs_proto::wire::GetStatsRequest>,
    ) -> Reply<faasfs_proto::wire::GetStatsReply> {
        Err(Status::unimplemented("GetStats"))
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveReply> {
        let ResolveRequest { snapshot, id } = request.into_inner();
        let (volume, _) = self.volumes.at(snapshot.as_ref()).await?;
        let committed = match submit(volume, Job::Resolve(commit::parse_id(&id)?)).await {
            Ok(Fate::Committed(version)) => Some(version.0),
            Ok(Fate::Barred) => None,
            Err(Rejection::Error(error)) => Err(error)?,
            Err(Rejection::Conflict(_)) => {
                Err(CallError::Interrupted("the id could not be resolved".into()))?
            }
        };
        Ok(Response::new(ResolveReply { committed }))
    }
}

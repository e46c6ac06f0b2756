//! The gRPC service for instances: finds each call's volume, checks the caller's right, counts the
//! call, and keeps blocking work off connections' threads.

mod begin;
mod commit;

use std::sync::Arc;

use faasfs_proto::Version;
use faasfs_proto::wire::*;
use prost::Message;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use crate::access::{Caller, Gate, Right};
use crate::commit::Admission;
use crate::committer::{self, Leader};
use crate::error::{CallError, CallResult, refuse};
use crate::paths::Paths;
use crate::view::View;
use crate::volume::Volume;
use crate::volumes::Volumes;
use crate::{keys, line, reads};

pub use commit::bar;

pub type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub volumes: Arc<Volumes>,
    pub gate: Gate,
    pub admission: Admission,
    /// For commits with a priority. Those that wait for one keep their lanes meanwhile.
    pub priority_admission: Admission,
    pub leader: Leader,
    /// Once it is true, nothing is waited for that could take long.
    pub is_stopping: watch::Receiver<bool>,
}

fn reply<T: Message>(volume: &Volume, message: T) -> Reply<T> {
    volume.stats.bytes_sent.add(message.encoded_len());
    Ok(Response::new(message))
}

impl Service {
    pub async fn allow(&self, caller: &Caller, volume: &str, needed: Right) -> CallResult<Right> {
        self.gate.allow(&self.volumes, caller, volume, needed).await
    }

    pub async fn stopping(&self) {
        let _ = self.is_stopping.clone().wait_for(|&is_stopping| is_stopping).await;
    }

    async fn volume_at<R: Message>(
        &self,
        request: &Request<R>,
        snapshot: fn(&R) -> &Option<Snapshot>,
        needed: Right,
    ) -> CallResult<(Arc<Volume>, Version)> {
        let Some(snapshot) = snapshot(request.get_ref()) else {
            refuse!("the request names no snapshot")
        };
        self.allow(&Caller::of(request), &snapshot.volume, needed).await?;
        let (volume, version) = self.volumes.at(snapshot).await?;
        volume.stats.count_request(request.get_ref().encoded_len());
        Ok((volume, version))
    }

    async fn read_at<R: Message + 'static, T: Message + 'static>(
        &self,
        request: Request<R>,
        snapshot: fn(&R) -> &Option<Snapshot>,
        read: fn(View, R) -> CallResult<T>,
    ) -> Reply<T> {
        let (volume, version) = self.volume_at(&request, snapshot, Right::Read).await?;
        Caller::of(&request).peer.hold_too(&volume, version);
        let request = request.into_inner();
        let read = move |volume: &Volume| volume.read_at(version, |view| read(view, request));
        reply(&volume, volume.work(read).await?)
    }
}

#[tonic::async_trait]
impl backend_server::Backend for Service {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginReply> {
        let (volume, begun) =
            self.begin_transaction(&Caller::of(&request), request.into_inner()).await?;
        reply(&volume, begun)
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
        Ok(Response::new(self.take_commit(&Caller::of(&request), request.into_inner()).await?))
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveReply> {
        let (volume, committed) =
            self.resolve_id(&Caller::of(&request), request.into_inner()).await?;
        reply(&volume, ResolveReply { committed, history: volume.id.history })
    }

    async fn set_locks(&self, request: Request<SetLocksRequest>) -> Reply<SetLocksReply> {
        let SetLocksRequest { wanted, test, .. } = request.get_ref();
        let is_exclusive = wanted.iter().flat_map(|file| &file.locks).any(|lock| lock.exclusive);
        let needed = if is_exclusive && !test { Right::Write } else { Right::Read };
        let (volume, _) = self.volume_at(&request, |request| &request.snapshot, needed).await?;
        reply(&volume, committer::set_locks(&volume, request.into_inner().try_into()?).await?)
    }

    async fn renew_lease(&self, request: Request<RenewLeaseRequest>) -> Reply<RenewLeaseReply> {
        let (volume, _) =
            self.volume_at(&request, |request| &request.snapshot, Right::Read).await?;
        let is_held = committer::renew(&volume, request.get_ref().lease).await?;
        reply(&volume, RenewLeaseReply { lease_lost: !is_held })
    }

    async fn release_priority(
        &self,
        request: Request<ReleasePriorityRequest>,
    ) -> Reply<ReleasePriorityReply> {
        let (volume, _) =
            self.volume_at(&request, |request| &request.snapshot, Right::Read).await?;
        let id = request.get_ref().priority;
        match volume.store.is_shared() {
            true => line::leave(&volume, id).await?,
            false => committer::with_priorities(&volume, |line| line.release(id)),
        }
        reply(&volume, ReleasePriorityReply {})
    }

    async fn read_output(&self, request: Request<ReadOutputRequest>) -> Reply<ReadOutputReply> {
        let (volume, _) =
            self.volume_at(&request, |request| &request.snapshot, Right::Read).await?;
        let request = request.into_inner();
        crate::commit::check_key(&request.key)?;
        let output = volume.work(move |volume| keys::read_output(volume, &request)).await?;
        reply(&volume, ReadOutputReply { output })
    }

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportReply> {
        let ReportRequest { volume, tally } = request.get_ref();
        self.allow(&Caller::of(&request), volume, Right::Read).await?;
        self.volumes.if_loaded(volume).inspect(|volume| volume.stats.add_tally(*tally));
        Ok(Response::new(ReportReply {}))
    }

    async fn get_stats(&self, request: Request<GetStatsRequest>) -> Reply<GetStatsReply> {
        let name = &request.get_ref().volume;
        self.allow(&Caller::of(&request), name, Right::Read).await?;
        let Some(volume) = self.volumes.if_loaded(name) else {
            return Ok(Response::new(Default::default()));
        };
        let report = |volume: &Volume| {
            let mut paths = Paths::new(volume.view(volume.newest()));
            let mut report = volume.stats.report();
            for ((ino, name), conflicts) in volume.stats.most_contended() {
                let path = if name.is_empty() {
                    paths.any_of(ino)?
                } else {
                    paths.of_entry(ino, &name)?
                };
                report.contended.push(Contended { path, conflicts });
            }
            Ok::<_, CallError>(report)
        };
        Ok(Response::new(volume.work(report).await?))
    }
}

#[cfg(test)]
mod tests;

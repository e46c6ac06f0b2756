//! The gRPC service for people and tools: checks the caller's right, and passes each call on.

use std::sync::Arc;

use faasfs_proto::wire::ending::Outcome;
use faasfs_proto::wire::*;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use crate::access::{self, Caller, Right};
use crate::apply::Rejection;
use crate::commit::parse_id;
use crate::committer::{Decision, Round, task};
use crate::error::{CallError, CallResult};
use crate::limits::MAX_TOKENS;
use crate::paths::Paths;
use crate::service::{Reply, Service};
use crate::state::VolumeState;
use crate::store::{Fate, Store, StoreError, decode};
use crate::volume::Volume;
use crate::{check, history, inbox, restore, snapshots, volumes, workflow};

const VOLUMES_PER_REPLY: usize = 1024;

type Stream<T> = ReceiverStream<Result<T, Status>>;

pub struct Control(pub Arc<Service>);

fn done() -> Reply<Done> {
    Ok(Response::new(Done {}))
}

impl Control {
    async fn volume<R>(
        &self,
        request: &Request<R>,
        name: fn(&R) -> &String,
        needed: Right,
    ) -> CallResult<Arc<Volume>> {
        self.0.allow(&Caller::of(request), name(request.get_ref()), needed).await?;
        self.0.volumes.current(name(request.get_ref()), &[]).await
    }

    /// The same, for what can come before a volume's first transaction.
    async fn volume_or_new<R>(
        &self,
        request: &Request<R>,
        name: fn(&R) -> &String,
        needed: Right,
    ) -> CallResult<Arc<Volume>> {
        match self.0.allow(&Caller::of(request), name(request.get_ref()), needed).await? {
            Right::Read => self.0.volumes.current(name(request.get_ref()), &[]).await,
            _ => self.0.volumes.current_or_new(name(request.get_ref())).await,
        }
    }

    async fn as_admin<R: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<R>,
        work: fn(&dyn Store, R) -> CallResult<T>,
    ) -> CallResult<T> {
        self.0.allow(&Caller::of(&request), "", Right::Admin).await?;
        let request = request.into_inner();
        self.0.volumes.work(move |store| work(store, request)).await
    }

    async fn change_tokens<R: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<R>,
        change: fn(&dyn Store, R) -> CallResult<T>,
    ) -> CallResult<T> {
        self.0.allow(&Caller::of(&request), "", Right::Admin).await?;
        let (request, service) = (request.into_inner(), self.0.clone());
        // In one piece of work, which goes on even if the caller leaves.
        let work = move |store: &dyn Store| {
            let result = change(store, request);
            service.gate.note_change();
            result
        };
        self.0.volumes.work(work).await
    }

    /// The stream ends with the error of `produce`, if it has one, or when the backend stops.
    fn stream<T: Send + 'static, F: Future<Output = CallResult<()>> + Send + 'static>(
        &self,
        produce: impl FnOnce(mpsc::Sender<Result<T, Status>>) -> F,
    ) -> Reply<Stream<T>> {
        let ((sender, receiver), service) = (mpsc::channel(1), self.0.clone());
        let producing = produce(sender.clone());
        tokio::spawn(async move {
            let result = tokio::select! {
                result = producing => result,
                () = service.stopping() => Err(CallError::Stopping),
                () = sender.closed() => Ok(()),
            };
            if let Err(error) = result {
                let _ = sender.send(Err(error.into())).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}

#[tonic::async_trait]
impl control_server::Control for Control {
    type LogStream = Stream<LogEntry>;
    type WatchStream = Stream<LogEntry>;
    type DiffStream = Stream<LogEntry>;
    type CheckStream = Stream<CheckProgress>;

    async fn create_volume(&self, request: Request<CreateVolumeRequest>) -> Reply<Done> {
        let create = |store: &dyn Store, CreateVolumeRequest { volume, quota_bytes }| {
            volumes::check_name(&volume)?;
            match volumes::create(store, &volume, quota_bytes)? {
                (_, true) => Ok(Done {}),
                (_, false) => {
                    Err(CallError::Invalid(format!("there is a volume {volume:?} already")))
                }
            }
        };
        Ok(Response::new(self.as_admin(request, create).await?))
    }

    async fn set_quota(&self, request: Request<SetQuotaRequest>) -> Reply<Done> {
        let volume = self.volume(&request, |request| &request.volume, Right::Admin).await?;
        let set = move |round: &mut Round| {
            round.state.usage.quota_bytes = request.get_ref().quota_bytes;
            Ok(())
        };
        task(&volume, set).await?;
        done()
    }

    async fn list_volumes(&self, request: Request<ListVolumesRequest>) -> Reply<ListVolumesReply> {
        let (_, only) = self.0.gate.identify(&self.0.volumes, &Caller::of(&request)).await?;
        let after = request.into_inner().after;
        let list = move |store: &dyn Store| {
            let mut records = store.volumes()?;
            records
                .retain(|record| record.name > after && workflow::base_of(&record.name).is_none());
            records.retain(|record| only.as_ref().is_none_or(|only| *only == record.name));
            let mut volumes = Vec::new();
            for name in records.into_iter().map(|record| record.name).take(VOLUMES_PER_REPLY) {
                // Found again, since after a failover that is what gives it its new history.
                let head = match store.find_volume(&name)?.map(|record| store.head(record.id)) {
                    None | Some(Err(StoreError::Superseded)) => continue,
                    Some(head) => head?,
                };
                let usage = Some(decode::<VolumeState>("volume state", &head.state)?.usage);
                volumes.push(VolumeInfo {
                    name,
                    version: head.version.0,
                    oldest_version: head.horizon.0,
                    usage,
                });
            }
            Ok(ListVolumesReply { volumes })
        };
        Ok(Response::new(self.0.volumes.work(list).await?))
    }

    async fn delete_volume(&self, request: Request<VolumeRequest>) -> Reply<Done> {
        let volume = self.volume(&request, |request| &request.volume, Right::Admin).await?;
        self.0.volumes.delete(&volume).await?;
        tracing::info!("deleted volume {:?}", volume.name());
        done()
    }

    async fn create_token(&self, request: Request<TokenInfo>) -> Reply<CreateTokenReply> {
        let created = self.change_tokens(request, access::create).await?;
        created
            .info
            .iter()
            .for_each(|info| tracing::info!("created the token with id {}", info.id));
        Ok(Response::new(created))
    }

    async fn list_tokens(&self, request: Request<ListTokensRequest>) -> Reply<ListTokensReply> {
        let tokens =
            self.as_admin(request, |store, _| Ok(access::list(store, MAX_TOKENS)?)).await?;
        Ok(Response::new(ListTokensReply { tokens }))
    }

    async fn revoke_token(&self, request: Request<RevokeTokenRequest>) -> Reply<Done> {
        let id = self
            .change_tokens(request, |store, request| {
                access::revoke(store, &request.id).map(|()| request.id)
            })
            .await?;
        tracing::info!("revoked the token with id {id}");
        done()
    }

    async fn create_snapshot(&self, request: Request<SnapshotRequest>) -> Reply<SnapshotInfo> {
        let volume = self.volume(&request, |request| &request.volume, Right::Write).await?;
        Ok(Response::new(snapshots::create(&volume, request.into_inner().name).await?))
    }

    async fn list_snapshots(&self, request: Request<VolumeRequest>) -> Reply<ListSnapshotsReply> {
        let volume = self.volume(&request, |request| &request.volume, Right::Read).await?;
        let snapshots = volume.work(|volume| Ok(snapshots::list(volume)?)).await?;
        Ok(Response::new(ListSnapshotsReply { snapshots }))
    }

    async fn delete_snapshot(&self, request: Request<SnapshotRequest>) -> Reply<Done> {
        let volume = self.volume(&request, |request| &request.volume, Right::Write).await?;
        snapshots::delete(&volume, request.into_inner().name).await?;
        done()
    }

    async fn restore(&self, request: Request<RestoreRequest>) -> Reply<Ending> {
        let volume = self.volume(&request, |request| &request.volume, Right::Write).await?;
        let outcome = match restore::restore(&volume, request.into_inner()).await {
            Ok(
                Decision::Made(version, _)
                | Decision::Valid(version)
                | Decision::Known(Fate::Committed(version)),
            ) => Outcome::Committed(version.0),
            Ok(_) => Outcome::Aborted(true),
            Err(Rejection::Conflict(lost)) => {
                let path = volume
                    .work(move |volume| {
                        Ok(Paths::new(volume.view(volume.newest())).any_of(lost.ino)?)
                    })
                    .await?;
                Outcome::Conflict(lost.explain(&[b"/", &path[..]].concat()))
            }
            Err(Rejection::Error(error)) => Err(error)?,
        };
        Ok(Response::new(Ending { outcome: Some(outcome) }))
    }

    async fn log(&self, request: Request<LogRequest>) -> Reply<Self::LogStream> {
        let volume = self.volume(&request, |request| &request.volume, Right::Read).await?;
        let may_write =
            self.0.allow(&Caller::of(&request), volume.name(), Right::Write).await.is_ok();
        self.stream(|feed| async move {
            history::log(volume, request.into_inner(), may_write, &feed).await
        })
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        // One that resumes must not bring a deleted volume back.
        let volume = match request.get_ref().history.is_empty() {
            true => self.volume_or_new(&request, |request| &request.volume, Right::Read).await?,
            false => self.volume(&request, |request| &request.volume, Right::Read).await?,
        };
        let (service, caller, name) =
            (self.0.clone(), Caller::of(&request), volume.name().to_owned());
        self.stream(|feed| async move {
            let is_allowed =
                || async { service.allow(&caller, &name, Right::Read).await.map(drop) };
            history::watch(volume, request.into_inner(), is_allowed, &feed).await
        })
    }

    async fn diff(&self, request: Request<DiffRequest>) -> Reply<Self::DiffStream> {
        let volume = self.volume(&request, |request| &request.volume, Right::Read).await?;
        self.stream(|feed| async move { history::diff(volume, request.into_inner(), &feed).await })
    }

    async fn check(&self, request: Request<VolumeRequest>) -> Reply<Self::CheckStream> {
        let volume = self.volume(&request, |request| &request.volume, Right::Read).await?;
        self.stream(|sender| async move {
            volume
                .work(move |volume| {
                    check::check(volume, &mut |progress| sender.blocking_send(Ok(progress)).is_ok())
                })
                .await
        })
    }

    async fn begin_workflow(&self, request: Request<BeginWorkflowRequest>) -> Reply<WorkflowInfo> {
        let volume = self.volume_or_new(&request, |request| &request.volume, Right::Write).await?;
        Ok(Response::new(workflow::begin(&volume, request.into_inner()).await?))
    }

    async fn list_workflows(&self, request: Request<VolumeRequest>) -> Reply<ListWorkflowsReply> {
        let volume = self.volume(&request, |request| &request.volume, Right::Read).await?;
        Ok(Response::new(ListWorkflowsReply {
            workflows: workflow::list(&self.0.volumes, &volume).await?,
        }))
    }

    async fn end_workflow(&self, request: Request<EndWorkflowRequest>) -> Reply<Ending> {
        let volume = self.volume(&request, |request| &request.volume, Right::Write).await?;
        let (id, commits, volumes) =
            (parse_id(&request.get_ref().id)?, request.get_ref().commit, self.0.volumes.clone());
        // It goes on if the caller dies.
        let ending =
            tokio::spawn(async move { workflow::end(&volumes, &volume, id, commits).await });
        Ok(Response::new(ending.await.map_err(CallError::from)??))
    }

    async fn claim_message(
        &self,
        request: Request<ClaimMessageRequest>,
    ) -> Reply<ClaimMessageReply> {
        let volume = self.volume(&request, |request| &request.volume, Right::Write).await?;
        let caller = Caller::of(&request);
        let (ino, name) = tokio::select! {
            message = inbox::claim(&volume, request.into_inner()) => message?.unwrap_or_default(),
            () = self.0.stopping() => Err(CallError::Stopping)?,
        };
        // The wait may have been long.
        self.0.allow(&caller, volume.name(), Right::Write).await?;
        Ok(Response::new(ClaimMessageReply {
            name,
            ino,
            snapshot: Some(volume.snapshot(volume.newest())),
        }))
    }
}

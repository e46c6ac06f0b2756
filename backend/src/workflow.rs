//! Workflows: one transaction made of several.
//!
//! A workflow has a volume of its own, laid over one version of its base. Its steps are ordinary
//! transactions there, so they are durable and serializable among themselves, and have keys of their
//! own. Each also leaves a journal of what it read and did. To commit, the journals are replayed as
//! one transaction of the base under the workflow's id, whose fate is what decides the outcome.

mod ending;
mod journal;
mod overlay;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::limits::MAX_LABEL_BYTES;
use faasfs_proto::wire::{BeginWorkflowRequest, Ending, FileLocks, LockMoment, WorkflowInfo};
use prost::Message;

use crate::clock::{millis, passed_ms, stamp_ms, time_of};
use crate::committer::{Round, task};
use crate::error::{CallError, CallResult, refuse};
use crate::limits::MAX_OPEN_WORKFLOWS;
use crate::snapshots::facts;
use crate::state::{FactKind, Progress, VolumeState};
use crate::store::{
    CommitId, Head, Rows, StoreError, StoreResult, VolumeId, VolumeRecord, decode, random,
};
use crate::volume::Volume;
use crate::volumes::{Volumes, new_history};
pub use ending::{end, expire};
pub use journal::{Journal, add_step};
use overlay::Overlay;

/// Starts the name of a workflow's volume. No user's has a control character.
const MARK: char = '\u{1}';

const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);

pub struct Origin {
    pub base: Arc<Volume>,
    pub version: Version,
    pub id: CommitId,
}

/// A fact of the base, which keeps its version from being collected until it has ended.
#[derive(Clone, Message)]
pub struct Record {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(uint64, tag = "2")]
    began_ms: u64,
    #[prost(uint64, tag = "3")]
    lifetime_ms: u64,
    #[prost(bytes = "bytes", tag = "4")]
    label: Bytes,
    #[prost(message, required, tag = "5")]
    lock_moment: LockMoment,
    /// The real locks at its snapshot, which the backend may have forgotten by its commit.
    #[prost(message, repeated, tag = "6")]
    locks: Vec<FileLocks>,
    #[prost(bool, tag = "7")]
    locks_complete: bool,
    #[prost(message, optional, tag = "8")]
    ending: Option<Ending>,
    #[prost(uint64, tag = "9")]
    ended_ms: u64,
}

fn fact_key(id: CommitId) -> Vec<u8> {
    FactKind::Workflow.key(&[&id.0])
}

pub fn stored_name(base: VolumeId, id: CommitId) -> String {
    format!("{MARK}{}/{}", base.number, hex::encode(id.0))
}

/// The number of the base, if this is the name of a workflow's volume.
pub fn base_of(stored_name: &str) -> Option<u64> {
    stored_name.strip_prefix(MARK)?.split_once('/')?.0.parse().ok()
}

pub fn is_over(id: CommitId) -> CallError {
    CallError::Mismatch(format!(
        "workflow {} has ended, has expired or never began",
        hex::encode(id.0)
    ))
}

/// Blocks, as do the next three.
pub fn find(base: &Volume, id: CommitId) -> StoreResult<Option<Record>> {
    base.store
        .fact(Some(base.id), &fact_key(id))?
        .map(|value| decode("workflow", &value))
        .transpose()
}

fn records(base: &Volume) -> StoreResult<Vec<(CommitId, Record)>> {
    let id_of = |key: Vec<u8>| CommitId(key.last_chunk().copied().unwrap_or_default());
    Ok(facts(base, FactKind::Workflow)?
        .into_iter()
        .map(|(key, record)| (id_of(key), record))
        .collect())
}

pub fn open_versions(base: &Volume) -> StoreResult<impl Iterator<Item = Version>> {
    let open = records(base)?.into_iter().filter(|(_, record)| record.ending.is_none());
    Ok(open.map(|(_, record)| Version(record.version)))
}

pub fn load(base: &Arc<Volume>, stored: VolumeRecord) -> StoreResult<Option<Volume>> {
    // Another backend may have begun it, at a version that this one has not seen.
    base.refresh()?;
    let mut id = CommitId::default();
    let digits = stored.name.rsplit('/').next().unwrap_or_default();
    hex::decode_to_slice(digits, &mut id.0)
        .map_err(|_| StoreError::Damaged("a workflow has no id".into()))?;
    let Some(record) = find(base, id)?.filter(|record| record.ending.is_none()) else {
        return Ok(None);
    };
    let version = Version(record.version);

    let overlay = Arc::new(Overlay { store: base.store.clone(), base: base.id, version });
    let origin = Origin { base: base.clone(), version, id };
    Volume::load(overlay, stored, base.shared_settings.clone(), Some(origin)).map(Some)
}

pub fn check_takes_steps(volume: &Volume, state: &VolumeState) -> CallResult<()> {
    match (&volume.origin, state.workflow) {
        (Some(origin), Some(progress))
            if progress.is_sealed || progress.expires_ms <= passed_ms() =>
        {
            Err(is_over(origin.id))
        }
        _ => Ok(()),
    }
}

pub fn check_open(round: &Round) -> CallResult<()> {
    check_takes_steps(round.volume, &round.state)
}

fn info(id: CommitId, record: &Record, expires_ms: u64, steps: u64) -> WorkflowInfo {
    WorkflowInfo {
        id: id.0.to_vec().into(),
        version: record.version,
        began: Some(time_of(record.began_ms)),
        expires: Some(time_of(expires_ms)),
        steps,
        label: record.label.clone(),
    }
}

pub async fn begin(base: &Arc<Volume>, request: BeginWorkflowRequest) -> CallResult<WorkflowInfo> {
    let BeginWorkflowRequest { lifetime_ms, label, .. } = request;
    let max_age = base.settings().max_transaction_age;
    let lifetime_ms =
        if lifetime_ms == 0 { millis(DEFAULT_LIFETIME.min(max_age)) } else { lifetime_ms };
    if lifetime_ms > millis(max_age) {
        refuse!(
            "a workflow's lifetime is at most {max_age:?}, not {:?}",
            Duration::from_millis(lifetime_ms)
        );
    }
    if label.len() > MAX_LABEL_BYTES {
        refuse!("the workflow's label is longer than {MAX_LABEL_BYTES} bytes");
    }
    let id = CommitId(random()?);
    let (record, usage) = task(base, move |round| {
        if round.state.open_workflows >= MAX_OPEN_WORKFLOWS {
            return Err(CallError::TooLarge(format!(
                "a volume can have at most {MAX_OPEN_WORKFLOWS} open workflows"
            )));
        }
        let locks = round.with_locks(|locks| locks.report(0, std::time::Instant::now()));
        let record = Record {
            version: round.newest().0,
            began_ms: stamp_ms(),
            lifetime_ms,
            label: label.clone(),
            lock_moment: locks.moment,
            locks_complete: locks.of_others.is_some(),
            locks: locks.of_others.unwrap_or_default(),
            ..Record::default()
        };
        round.state.open_workflows += 1;
        round.set_fact(fact_key(id), &record);
        Ok((record, round.state.usage))
    })
    .await?;
    let (expires_ms, last_ms) = (record.began_ms + lifetime_ms, record.began_ms + millis(max_age));
    let workflow = Some(Progress { is_sealed: false, expires_ms, lifetime_ms, last_ms });
    let state = VolumeState { usage, workflow, ..VolumeState::default() }.encode_to_vec().into();
    let head = Head { version: Version(record.version), state, ..Head::default() };
    base.work(move |base| {
        Ok(base.store.create_volume(
            &stored_name(base.id, id),
            new_history()?,
            &head,
            Rows::new(),
        )?)
    })
    .await?;
    Ok(info(id, &record, expires_ms, 0))
}

/// The volume of a workflow that has not ended, with all of its steps so far.
async fn volume_of(
    volumes: &Volumes,
    base: &Volume,
    id: CommitId,
) -> CallResult<Option<Arc<Volume>>> {
    match volumes.current(base.name(), &id.0).await {
        Err(CallError::Mismatch(_)) => Ok(None),
        result => result.map(Some),
    }
}

/// When it expires, and how many steps it has.
async fn standing(
    volumes: &Volumes,
    base: &Volume,
    id: CommitId,
    record: &Record,
) -> CallResult<(u64, u64)> {
    let tip = volume_of(volumes, base, id).await?.map(|volume| volume.tip());
    let progress = tip.and_then(|tip| {
        Some((tip.state.workflow?.expires_ms, tip.head.version.0 - record.version))
    });
    Ok(progress.unwrap_or((record.began_ms + record.lifetime_ms, 0)))
}

/// Those that are open, oldest first.
pub async fn list(volumes: &Volumes, base: &Arc<Volume>) -> CallResult<Vec<WorkflowInfo>> {
    let mut records = base.work(|base| Ok(records(base)?)).await?;
    records.sort_by_key(|(_, record)| record.began_ms);
    let mut open = Vec::new();
    for (id, record) in records.into_iter().filter(|(_, record)| record.ending.is_none()) {
        let (expires_ms, steps) = standing(volumes, base, id, &record).await?;
        // A label is cut so that a full list fits one reply.
        let record = Record { label: record.label.slice(..record.label.len().min(256)), ..record };
        open.extend((expires_ms > passed_ms()).then(|| info(id, &record, expires_ms, steps)));
    }
    Ok(open)
}

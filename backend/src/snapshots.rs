//! Snapshots: names for versions, which keep them from being collected.

use std::ops::ControlFlow;
use std::sync::Arc;

use faasfs_proto::Version;
use faasfs_proto::limits::is_valid_snapshot_name;
use faasfs_proto::wire::revision::By;
use faasfs_proto::wire::{Revision, SnapshotInfo};
use prost::Message;

use crate::clock::{stamp_ms, time_of};
use crate::committer::task;
use crate::error::{CallError, CallResult, refuse};
use crate::limits::MAX_SNAPSHOTS;
use crate::state::FactKind;
use crate::store::{StoreResult, decode};
use crate::volume::Volume;

fn fact_key(name: &str) -> CallResult<Vec<u8>> {
    if !is_valid_snapshot_name(name) {
        refuse!(
            "a snapshot's name is 1 to 128 bytes, with no control character, and is not a number"
        );
    }
    Ok(FactKind::Snapshot.key(&[name.as_bytes()]))
}

fn unknown(volume: &Volume, name: &str) -> CallError {
    CallError::NotFound(format!("volume {:?} has no snapshot {name:?}", volume.name()))
}

/// Blocks. All the facts of one kind, with their keys.
pub fn facts<M: Message + Default>(
    volume: &Volume,
    kind: FactKind,
) -> StoreResult<Vec<(Vec<u8>, M)>> {
    let mut facts = Vec::new();
    volume.store.scan_facts(Some(volume.id), &kind.key(&[]), &mut |key, value| {
        facts.push((key.to_vec(), decode("fact", value)?));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(facts)
}

/// Blocks. Oldest first.
pub fn list(volume: &Volume) -> StoreResult<Vec<SnapshotInfo>> {
    let mut snapshots: Vec<SnapshotInfo> =
        facts(volume, FactKind::Snapshot)?.into_iter().map(|(_, info)| info).collect();
    snapshots.sort_by_key(|info| info.version);
    Ok(snapshots)
}

pub async fn create(volume: &Arc<Volume>, name: String) -> CallResult<SnapshotInfo> {
    let key = fact_key(&name)?;
    task(volume, move |round| {
        if round.fact(&key)?.is_some() {
            refuse!("volume {:?} has a snapshot {name:?} already", round.volume.name());
        }
        if round.state.snapshots >= MAX_SNAPSHOTS {
            return Err(CallError::TooLarge(format!(
                "a volume can have at most {MAX_SNAPSHOTS} snapshots"
            )));
        }
        let info = SnapshotInfo {
            name: name.clone(),
            version: round.newest().0,
            created: Some(time_of(stamp_ms())),
        };
        round.state.snapshots += 1;
        round.set_fact(key.clone(), &info);
        Ok(info)
    })
    .await
}

pub async fn delete(volume: &Arc<Volume>, name: String) -> CallResult<()> {
    let key = fact_key(&name)?;
    task(volume, move |round| {
        round.fact(&key)?.ok_or_else(|| unknown(round.volume, &name))?;
        round.state.snapshots = round.state.snapshots.saturating_sub(1);
        round.group.facts.insert(key.clone(), None);
        Ok(())
    })
    .await
}

/// Blocks. With no revision, the newest.
pub fn version_of(volume: &Volume, revision: Option<Revision>) -> CallResult<Version> {
    let version = match revision.and_then(|revision| revision.by) {
        None => volume.newest(),
        Some(By::Version(version)) => Version(version),
        Some(By::Snapshot(name)) => {
            let value = volume.store.fact(Some(volume.id), &fact_key(&name)?)?;
            Version(
                decode::<SnapshotInfo>("snapshot", &value.ok_or_else(|| unknown(volume, &name))?)?
                    .version,
            )
        }
    };
    volume.check_has(version).map(|()| version)
}

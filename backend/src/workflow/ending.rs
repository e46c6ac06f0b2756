//! Committing, aborting and expiring workflows. Every stage can be repeated, by any backend.

use std::sync::Arc;

use faasfs_proto::Version;
use faasfs_proto::wire::Ending;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::ending::Outcome;

use super::{Record, fact_key, find, is_over, journal, records, standing, stored_name, volume_of};
use crate::apply::Rejection;
use crate::clock::{millis, passed_ms, stamp_ms};
use crate::commit::Commit;
use crate::committer::{Decision, Job, Round, Verdict, submit, task};
use crate::error::CallResult;
use crate::locks::LockSet;
use crate::paths::Paths;
use crate::service::bar;
use crate::store::{CommitId, Fate, decode};
use crate::validate::conflict;
use crate::volume::Volume;
use crate::volumes::Volumes;

pub async fn end(
    volumes: &Volumes,
    base: &Arc<Volume>,
    id: CommitId,
    commits: bool,
) -> CallResult<Ending> {
    let (record, fate) =
        base.work(move |base| Ok((find(base, id)?, base.store.fate(base.id, id)?))).await?;
    let record = match (record, fate) {
        (Some(Record { ending: Some(ending), .. }), _) => return Ok(ending),
        (Some(record), _) => record,
        (None, Some(Fate::Committed(version))) => {
            return Ok(Ending { outcome: Some(Outcome::Committed(version.0)) });
        }
        (None, _) => return Err(is_over(id)),
    };
    let volume = volume_of(volumes, base, id).await?;
    let is_in_time = match &volume {
        Some(volume) => seal(volume).await?,
        None => true,
    };
    let refused = |cause: &str| Outcome::Conflict(cause.into());
    // This one stands if the id turns out to have been barred by a caller that did not say why.
    let mut refusal = if commits && is_in_time {
        refused("an earlier try to end it did not commit")
    } else {
        Outcome::Aborted(true)
    };
    let volume = volume.filter(|_| commits && is_in_time);
    if volume.as_ref().is_some_and(|volume| !volume.record.ancestors.is_empty()) {
        refusal = refused("the database has restarted or failed over, and may have lost steps");
    } else if let Some(volume) = volume {
        match commit(base, &volume, &record).await {
            Err(Rejection::Conflict(lost)) => {
                base.stats.count_conflict(&lost);
                let path = volume
                    .work(move |volume| {
                        Ok(Paths::new(volume.view(volume.newest())).any_of(lost.ino)?)
                    })
                    .await;
                refusal = Outcome::Conflict(
                    lost.explain(&[b"/", &path.unwrap_or_default()[..]].concat()),
                );
            }
            // Unless another caller has ended it meanwhile, it can be tried again.
            Err(Rejection::Error(error)) if !volume.is_superseded() || base.is_superseded() => {
                return Err(error);
            }
            Ok(Decision::Made(version, _)) => {
                return conclude(volumes, base, id, Outcome::Committed(version.0)).await;
            }
            _ => {}
        }
    }
    let outcome = match bar(base, id).await? {
        Fate::Committed(version) => Outcome::Committed(version.0),
        Fate::Barred => refusal,
    };
    conclude(volumes, base, id, outcome).await
}

/// Refuses any further step. Says whether it had not expired.
async fn seal(volume: &Arc<Volume>) -> CallResult<bool> {
    let seal = |round: &mut Round| {
        let progress = round.state.workflow.get_or_insert_default();
        progress.is_sealed = true;
        let is_in_time = progress.expires_ms > passed_ms();
        if is_in_time {
            // So that it does not expire while it is being committed.
            progress.expires_ms =
                progress.last_ms.min(stamp_ms() + progress.lifetime_ms.max(60_000));
        }
        Ok(is_in_time)
    };
    task(volume, seal).await
}

async fn commit(base: &Arc<Volume>, volume: &Arc<Volume>, record: &Record) -> Verdict {
    let label = record.label.clone();
    let mut commit = volume.work(move |volume| journal::replay(volume, label)).await?;
    let since = base.committer.with_locks(|locks| locks.no_earlier_than_start(record.lock_moment));
    commit.lock_moment = Some(since);
    if let Some(ino) = lock_at_snapshot(&commit, record)? {
        return Err(Rejection::Conflict(conflict(Kind::Lock, ino, Version(0))));
    }
    submit(base, Job::Commit(commit), None).await
}

/// A file on which a step elided a lock that was really held when the workflow began.
fn lock_at_snapshot(commit: &Commit, record: &Record) -> CallResult<Option<u64>> {
    if !record.locks_complete && commit.lock_moment != Some(record.lock_moment) {
        return Ok(commit.elided.keys().next().copied());
    }
    for file in &record.locks {
        let mut held = LockSet::default();
        held.add(file)?;
        if commit.elided.get(&file.ino).is_some_and(|elided| held.obstacle_to(elided).is_some()) {
            return Ok(Some(file.ino));
        }
    }
    Ok(None)
}

/// Deletes its volume and records the outcome, unless another caller has recorded one. The id's
/// fate has been decided, so the outcome stands even if this fails.
async fn conclude(
    volumes: &Volumes,
    base: &Arc<Volume>,
    id: CommitId,
    outcome: Outcome,
) -> CallResult<Ending> {
    let ending = Ending { outcome: Some(outcome) };
    let name = stored_name(base.id, id);
    volumes.if_loaded(&name).inspect(|volume| volume.supersede());
    let delete = move |base: &Volume| {
        Ok(base.store.find_volume(&name)?.map_or(Ok(()), |it| base.store.delete_volume(&it))?)
    };
    let proposed = ending.clone();
    let record = move |round: &mut Round| {
        let Some(value) = round.fact(&fact_key(id))? else { return Ok(proposed.clone()) };
        if let Record { ending: Some(first), .. } = decode("workflow", &value)? {
            return Ok(first);
        }
        round.state.open_workflows = round.state.open_workflows.saturating_sub(1);
        round.set_fact(
            fact_key(id),
            &Record { ending: Some(proposed.clone()), ended_ms: stamp_ms(), ..Record::default() },
        );
        Ok(proposed.clone())
    };
    let recorded = async {
        base.work(delete).await?;
        task(base, record).await
    };
    Ok(recorded.await.unwrap_or_else(|error| {
        tracing::warn!("a workflow stays until it expires: {error}");
        ending
    }))
}

/// Aborts the workflows that have been abandoned, and forgets those that ended long ago.
pub async fn expire(volumes: &Volumes, base: &Arc<Volume>) -> CallResult<()> {
    let (mut forgotten, remembered_ms) = (Vec::new(), millis(base.settings().keep_keys));
    for (id, record) in base.work(|base| Ok(records(base)?)).await? {
        if record.ending.is_some() {
            forgotten.extend(
                (record.ended_ms + remembered_ms <= passed_ms()).then(|| (fact_key(id), None)),
            );
        } else if standing(volumes, base, id, &record).await?.0 <= passed_ms() {
            end(volumes, base, id, false).await?;
        }
    }
    if forgotten.is_empty() {
        return Ok(());
    }
    let forget = move |round: &mut Round| {
        round.group.facts.extend(forgotten.clone());
        Ok(())
    };
    task(base, forget).await
}

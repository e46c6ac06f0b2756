//! `Commit` and `Resolve`: getting a transaction's outcome, and getting it again.

use std::sync::Arc;
use std::time::Instant;

use faasfs_proto::Version;
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{
    CommitHeader, CommitPart, CommitReply, PathChange, ResolveRequest, Snapshot,
};
use prost::Message;
use tonic::Streaming;

use super::Service;
use crate::access::{Caller, Right};
use crate::apply::Rejection;
use crate::catch_up::{OwnCommit, catch_up};
use crate::commit::{Commit, first_part, parse_id};
use crate::committer::{self, Decision, Job, submit};
use crate::error::{CallError, CallResult, refuse};
use crate::limits::MAX_REPLY_BYTES;
use crate::store::{CommitId, Fate, StoreError, random};
use crate::validate::conflict;
use crate::volume::Volume;
use crate::workflow::Journal;

fn right_for(header: &CommitHeader, snapshot: &Snapshot) -> Right {
    if header.validate_only && snapshot.workflow.is_empty() { Right::Read } else { Right::Write }
}

fn undecided() -> CallError {
    CallError::Interrupted("the committer gave no answer for the id".into())
}

impl Service {
    pub(super) async fn take_commit(
        &self,
        caller: &Caller,
        mut parts: Streaming<CommitPart>,
    ) -> CallResult<CommitReply> {
        let (header, part) = first_part(&mut parts).await?;
        let Some(snapshot) = header.snapshot.clone() else {
            refuse!("the request names no snapshot")
        };
        self.allow(caller, &snapshot.volume, right_for(&header, &snapshot)).await?;
        match self.decide(caller, &snapshot, header, part, parts).await {
            // The sender can start again in the volume's new history, if it has one.
            Err(CallError::Gone(_) | CallError::Store(StoreError::Superseded)) => {
                let volume = self.volumes.current(&snapshot.volume, &snapshot.workflow).await?;
                if volume.record.ancestors.iter().all(|(history, _)| *history != snapshot.history) {
                    volume.version_of(&snapshot)?;
                }
                let outcome = Some(Outcome::Conflict(conflict(Kind::SnapshotGone, 0, Version(0))));
                Ok(CommitReply { outcome, ..CommitReply::default() })
            }
            result => result,
        }
    }

    async fn decide(
        &self,
        caller: &Caller,
        snapshot: &Snapshot,
        header: CommitHeader,
        part: CommitPart,
        parts: Streaming<CommitPart>,
    ) -> CallResult<CommitReply> {
        let started = Instant::now();
        let (volume, cached) = self.volumes.at(snapshot).await?;
        caller.peer.hold_too(&volume, cached);
        volume
            .stats
            .count_request(prost::encoding::message::encoded_len(1, &header) + part.encoded_len());
        volume.stats.add_tally(header.tally);
        let needed = right_for(&header, snapshot);
        let mut commit = Box::new(Commit::new(volume.store.clone(), cached, header)?);
        if volume.origin.is_some() {
            commit.journal = Some(Journal::new(volume.store.clone())?);
            commit.id = if commit.validate_only { CommitId(random()?) } else { commit.id };
        }
        let admission =
            if commit.priority == 0 { &self.admission } else { &self.priority_admission };
        let is_allowed = || self.allow(caller, &snapshot.volume, needed);
        let permits = admission.receive(&volume, &mut commit, part, parts, is_allowed).await?;
        let (lease, push) = (commit.lease, commit.catch_up.clone());
        let (appended_to, only_validates) =
            (std::mem::take(&mut commit.appended_to), commit.validate_only);
        let at_head = || push.is_some().then(|| committer::moment(&volume, lease));
        let mut own = None;
        let mut reply = CommitReply { history: volume.id.history, ..CommitReply::default() };
        let verdict = submit(&volume, Job::Commit(commit), self.leader.try_lead().await).await;
        drop(permits);
        let (outcome, moment) = match verdict {
            Ok(Decision::Made(version, moment)) => {
                own = (!only_validates).then_some(OwnCommit { version, appended_to });
                (Outcome::Committed(version.0), moment.map(|moment| *moment))
            }
            // The locks of that version's moment are no longer known.
            Ok(Decision::Known(Fate::Committed(version))) => (Outcome::Committed(version.0), None),
            Ok(Decision::Valid(version)) => (Outcome::Committed(version.0), at_head()),
            Ok(Decision::Preview(version, changes)) => {
                (reply.changes, reply.changes_left_out) = as_many_as_fit(changes);
                (Outcome::Committed(version.0), None)
            }
            Ok(Decision::Known(Fate::Barred)) => {
                (Outcome::Conflict(conflict(Kind::Barred, 0, Version(0))), at_head())
            }
            Err(Rejection::Conflict(conflict)) => (Outcome::Conflict(conflict), at_head()),
            Err(Rejection::Error(error)) => return Err(error),
            Ok(_) => return Err(undecided()),
        };
        if let Outcome::Conflict(conflict) = &outcome {
            volume.stats.count_conflict(conflict);
        }
        reply.outcome = Some(outcome);
        if let Some(moment) = moment {
            caller.peer.hold_too(&volume, moment.version);
            // A failure here must not hide the outcome.
            let caught_up = catch_up(volume.clone(), Some(cached), moment, push, own).await;
            reply.caught_up = caught_up.inspect_err(|error| tracing::error!("{error}")).ok();
        }
        volume.stats.bytes_sent.add(reply.encoded_len());
        volume.stats.decisions.add(1);
        volume.stats.decision_micros.add(started.elapsed().as_micros() as usize);
        Ok(reply)
    }

    pub(super) async fn resolve_id(
        &self,
        caller: &Caller,
        request: ResolveRequest,
    ) -> CallResult<(Arc<Volume>, Option<u64>)> {
        let Some(snapshot) = &request.snapshot else { refuse!("the request names no snapshot") };
        self.allow(caller, &snapshot.volume, Right::Write).await?;
        let volume = self.volumes.current(&snapshot.volume, &snapshot.workflow).await?;
        // Ids outlive a failover, even one that lost the snapshot.
        if volume.shared_with(snapshot.history).is_none() {
            volume.version_of(snapshot)?;
        }
        volume.stats.count_request(request.encoded_len());
        match bar(&volume, parse_id(&request.id)?).await? {
            Fate::Committed(version) => Ok((volume, Some(version.0))),
            Fate::Barred if snapshot.version < volume.tip().state.log_start => {
                Err(CallError::Gone("the ids of commits that old have been collected".into()))
            }
            Fate::Barred => Ok((volume, None)),
        }
    }
}

/// Sees to it that an id which has not committed never will.
pub async fn bar(volume: &Arc<Volume>, id: CommitId) -> CallResult<Fate> {
    match submit(volume, Job::Resolve(id), None).await? {
        Decision::Known(fate) => Ok(fate),
        _ => Err(undecided()),
    }
}

fn as_many_as_fit(mut changes: Vec<PathChange>) -> (Vec<PathChange>, u64) {
    let mut bytes = 0;
    let fits = |change: &&PathChange| {
        bytes += prost::encoding::message::encoded_len(1, *change);
        bytes <= MAX_REPLY_BYTES
    };
    let count = changes.iter().take_while(fits).count();
    let left_out = changes.split_off(count).len() as u64;
    (changes, left_out)
}

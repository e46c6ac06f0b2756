//! Beginning and ending transactions.
//!
//! Ending one takes three steps: absorb what programs have done in shared memory, decide the
//! outcome with the backend, and settle the cache and the open files on the new snapshot.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use faasfs_ipc::Token;

use faasfs_proto::wire::commit_reply::Outcome as Reply;
use faasfs_proto::wire::conflict::Kind;
use faasfs_proto::wire::{BeginReply, BeginRequest, CommitHeader, Conflict};

use super::Fs;
use crate::error::{CallResult, Error};
use crate::instance::Outcome;
use crate::settings::CachePolicy;
use crate::terms::Terms;
use crate::tree::Concluded;

const CARRIED_BYTES_PER_WEIGHT: u64 = 1 << 20;

/// Which transaction is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    None,
    /// It lasts as long as the session.
    Session,
    /// The control file began it.
    Explicit,
    /// For the one call that the server is serving.
    Call,
    /// For one read or write, which this process is making by itself.
    Transfer(Token),
}

impl Scope {
    /// Whether all processes share it. Only then are locks elided.
    pub fn is_shared(self) -> bool {
        matches!(self, Scope::Session | Scope::Explicit)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Commit,
    /// Discard the writes, but report a conflict if what was read may be why.
    Fail,
    /// Discard everything, without waiting for the backend.
    Abort,
}

pub struct Transaction {
    pub scope: Scope,
    /// Something has failed, and it can only be aborted.
    pub is_doomed: bool,
    started: Instant,
    /// Whether the snapshot was the newest at some time since the begin was asked for.
    is_fresh: bool,
    priority: u64,
    pub terms: Terms,

    /// What to store under its key.
    pub output: Bytes,
}

impl Transaction {
    pub fn new(scope: Scope) -> Transaction {
        Transaction {
            scope,
            is_doomed: false,
            started: Instant::now(),
            is_fresh: true,
            priority: 0,
            terms: Terms::default(),
            output: Bytes::new(),
        }
    }
}

#[derive(Default)]
struct Decision {
    conflict: Option<Conflict>,
    made_version: bool,
    caught_up: Option<BeginReply>,
}

impl Fs<'_> {
    pub(super) fn begin(&mut self, scope: Scope) -> CallResult<()> {
        self.begin_on(scope, Terms::default())
    }

    pub(super) fn begin_on(&mut self, scope: Scope, terms: Terms) -> CallResult<()> {
        self.check_lease()?;
        let priority = self.contention.of(scope).priority()?;
        let mut transaction = Transaction::new(scope);
        transaction.priority = priority.as_ref().map_or(0, |priority| priority.id);
        transaction.is_fresh = self.behaviour.cache_policy != CachePolicy::Stale
            || !scope.is_shared()
            || self.contention.of(scope).has_lost()
            || self.lease.has_changed
            || terms.key.is_some()
            || terms.workflow.is_some()
            || !self.tree.snapshot.is_reusable();
        if transaction.is_fresh {
            let request = BeginRequest {
                push: Some(self.push()),
                lease: self.lease.id(),
                priority,
                key: terms.key_on_the_wire(),
                workflow: terms.workflow_on_the_wire(),
                at: self.behaviour.at.clone(),
                ..Default::default()
            };
            let mut reply = self.tree.snapshot.begin(request)?;
            self.recorded =
                reply.recorded.take().map(|recorded| (terms.key_on_the_wire(), recorded));
            self.tree.is_read_only =
                reply.read_only || self.behaviour.read_only || self.behaviour.at.is_some();
            self.lease.has_changed = false;
            self.lease.note_reply(std::mem::take(&mut reply.lease_lost));
            self.move_to(reply, false)?;
            let must_store = terms.key.as_ref().is_some_and(|key| key.even_if_read_only);
            if must_store && self.tree.is_read_only && self.recorded.is_none() {
                return Err(Error::Config("a read-only token cannot store a key".into()).into());
            }
        }
        self.refresh()?;
        self.check_lease()?;
        if self.recorded.is_some() && scope == Scope::Explicit {
            if transaction.priority != 0 {
                self.tree.snapshot.release_priority(transaction.priority);
            }
            self.contention.of(scope).note_end();
            return Ok(());
        }
        self.tree.forget_reads();
        self.transaction = Transaction { started: Instant::now(), terms, ..transaction };
        self.publish_space();
        if scope.is_shared() {
            self.sqlite.renew_all();
            self.handles.note_begin(self.shared.session);
            self.observe_mappings()?;
            self.observe_carried_locks(|_, _| true)?;
            self.shared.session.header.set_in_transaction(true);
        }
        Ok(())
    }

    /// No program may be in the middle of a write.
    pub(super) fn end(&mut self, ending: Ending) -> Result<Outcome, Error> {
        self.recall_lock_logs();
        let ending = if self.transaction.is_doomed { Ending::Abort } else { ending };
        let Transaction { scope, is_fresh, started, .. } = self.transaction;
        // When the session ends in a failure, only a validation has any use for all this.
        let is_needed = scope != Scope::Session
            || ending == Ending::Commit
            || ending == Ending::Fail && (!is_fresh || self.transaction.terms.workflow.is_some());
        let absorbed = if is_needed { self.absorb_all().map_err(Error::from) } else { Ok(()) };
        let is_intact = absorbed.is_ok() && !self.transaction.is_doomed;
        let mut result = absorbed.and_then(|()| self.decide(ending));
        let decision = result.as_mut().map(std::mem::take).unwrap_or_default();

        let outcome = match &decision.conflict {
            Some(conflict) => Outcome::Conflict(self.explain(conflict)),
            None if ending == Ending::Commit && result.is_ok() => Outcome::Committed,
            None => Outcome::Aborted,
        };
        match &decision.conflict {
            Some(conflict) => self.contention.of(scope).note_loss(
                conflict,
                self.tree.files_read(),
                started.elapsed(),
            ),
            None if self.is_hosted && ending == Ending::Abort => (),
            None => self.contention.of(scope).note_end(),
        }
        if self.transaction.priority != 0 {
            self.tree.snapshot.release_priority(self.transaction.priority);
        }
        self.heat.note_transaction(self.tree.files_read());
        let is_known = is_intact && !matches!(result, Err(Error::OutcomeUnknown { .. }));
        if outcome == Outcome::Aborted && scope.is_shared() && ending != Ending::Commit && is_intact
        {
            self.tree.snapshot.tally.aborts += 1;
        }
        self.settle(outcome == Outcome::Committed && !self.behaviour.dry_run, is_known, decision);
        result.map(|_| outcome)
    }

    fn decide(&mut self, ending: Ending) -> Result<Decision, Error> {
        if ending == Ending::Abort {
            return Ok(Decision::default());
        }
        if !self.transaction.scope.is_shared() {
            self.observe_carried_locks(|tree, ino| tree.has_touched(ino))?;
        }
        let elided = self.lease.elided_locks();
        let held_at_snapshot = self.tree.snapshot.lock_in_the_way(&elided);
        if let Some(Some(conflict)) = held_at_snapshot {
            return Ok(Decision { conflict: Some(conflict), ..Decision::default() });
        }
        if ending == Ending::Commit && self.transaction.scope.is_shared() {
            self.check_for_blind_sqlite()?;
        }
        let Transaction { terms, output, is_fresh, started, .. } = &self.transaction;
        let stores_anyway = terms.key.as_ref().is_some_and(|key| key.even_if_read_only);
        let writes = ending == Ending::Commit
            && !self.tree.is_read_only
            && (self.tree.has_writes() || stores_anyway);
        // A workflow keeps the reads of every step.
        let is_proven = held_at_snapshot.is_some()
            && terms.workflow.is_none()
            && (*is_fresh || elided.is_empty() && !self.tree.has_reads());
        if !writes && is_proven {
            return Ok(Decision::default());
        }
        if let Some(limit) = self.tree.snapshot.max_age.filter(|limit| started.elapsed() > *limit) {
            return Err(Error::TooOld(limit));
        }
        let key = if writes { terms.key_on_the_wire() } else { Bytes::new() };
        let output = if key.is_empty() { Bytes::new() } else { output.clone() };
        let header = CommitHeader {
            validate_only: !writes,
            dry_run: writes && self.behaviour.dry_run,
            lease: self.lease.id(),
            priority: self.transaction.priority,
            catch_up: self.behaviour.autocommit.then(|| self.push()),
            key,
            label: terms.label.clone().unwrap_or_default().into(),
            ..Default::default()
        };
        let reply = self.tree.commit(header, &elided, &output)?;
        self.preview = (reply.changes, reply.changes_left_out);
        self.transaction.priority = 0;
        let conflict = match reply.outcome {
            Some(Reply::Conflict(conflict)) => Some(conflict),
            _ => None,
        };
        self.lease.note_reply(
            conflict.as_ref().is_some_and(|conflict| conflict.kind() == Kind::LeaseLost),
        );
        if conflict.is_some() {
            self.check_lease()?;
            self.tree.choose_inode_numbers()?;
        }
        Ok(Decision {
            made_version: writes && conflict.is_none() && !self.behaviour.dry_run,
            conflict,
            caught_up: reply.caught_up,
        })
    }

    /// `is_known`: whether the write set was whole, and it is certain what became of it.
    fn settle(&mut self, is_committed: bool, is_known: bool, decision: Decision) {
        let scope = std::mem::replace(&mut self.transaction, Transaction::new(Scope::None)).scope;
        self.lease.forget_elided();
        self.shared.cache.take_marks(|_| ());
        self.note_name_reads();
        if !is_committed {
            self.sqlite.renew_all();
            if scope == Scope::Explicit {
                self.handles.restore_offsets(self.shared.session);
                self.retire_undone_schemas(is_known);
                if !is_known {
                    // Those that never reached the write set would pass for new ones. Undoing them only writes to
                    // pages that exist, and so cannot fail.
                    let _ = self.undo_unseen_stores();
                }
            }
        }
        self.clear_open_files();
        self.mappings.note_end(is_committed || scope.is_shared());

        let keeps_writes = decision.made_version && decision.caught_up.is_some();
        let opened = &self.handles.opened;
        let concluded = self.tree.conclude(is_committed, keeps_writes, |ino| {
            scope != Scope::Session && opened.contains_key(&ino)
        });
        // Only a collection finds out that a file which was kept has been closed.
        self.handles.new_weight += (self.tree.carried_bytes() / CARRIED_BYTES_PER_WEIGHT) as usize;
        for file in &concluded {
            self.settle_file(file, is_committed, keeps_writes, scope);
        }
        let moved = match decision.caught_up {
            Some(reply) => self.move_to(reply, decision.made_version).is_ok(),
            None => !decision.made_version,
        };
        self.withdraw_rebound_names();
        concluded.iter().for_each(|file| self.republish_node(file.ino));
        if !moved || !is_known {
            self.forget_snapshot();
        } else if scope != Scope::Session && self.refresh().is_ok() && keeps_writes {
            // A refresh that failed is made again by the next begin.
            concluded.iter().for_each(|file| self.follow_appends(file));
        }
    }

    fn settle_file(
        &mut self,
        file: &Concluded,
        is_committed: bool,
        keeps_writes: bool,
        scope: Scope,
    ) {
        let outdated = match file.appended_from {
            _ if !keeps_writes || file.is_deleted => file.ranges.clone(),
            // Others may have appended first.
            Some(from) => Vec::from_iter(Some(from..u64::MAX)),
            None => Vec::new(),
        };
        // No cached page reaches further than the end of the last block.
        let end = file.size.next_multiple_of(faasfs_proto::limits::BLOCK_BYTES);
        outdated.iter().for_each(|range| self.evict(file.ino, range.start..range.end.min(end)));
        if let Some(change) = self.outdated_entry(file.ino) {
            change.is_gone |= file.is_new && !is_committed;
            change.was_undone |= !is_committed && scope.is_shared() && !file.ranges.is_empty();
            change.ranges.extend(outdated);
        }
    }

    /// Moves the offsets of appenders to where their bytes really went.
    fn follow_appends(&mut self, file: &Concluded) {
        let Some(from) = file.appended_from else { return };
        let Ok(now) = self.tree.peek(file.ino) else { return };
        for id in self.handles.descriptions_of(file.ino) {
            let offset = &self.shared.session.description(id).offset;
            let moved = |at: u64| {
                (from < at && at <= file.size).then(|| (at + now.size).saturating_sub(file.size))
            };
            let _ = offset.fetch_update(Relaxed, Relaxed, moved);
        }
    }

    /// Leaves the cache ready for another session.
    pub(super) fn unpin_open_files(&mut self) {
        self.handles.opened.keys().for_each(|ino| self.residents.unpin(*ino));
        for file in self.tree.conclude(true, false, |_| false) {
            self.evict(file.ino, 0..u64::MAX);
        }
    }
}

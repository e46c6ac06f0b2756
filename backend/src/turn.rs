//! One priority's life in time: the bounded wait for it, and its end.

use std::sync::{Arc, Weak};
use std::time::Duration;

use faasfs_proto::limits::{MAX_PRIORITY_INODES, MAX_PRIORITY_MS};
use faasfs_proto::wire::Priority;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::committer::with_priorities;
use crate::error::{CallError, refuse};
use crate::limits::{MAX_PRIORITY_LOCK_WAIT, MAX_PRIORITY_WAIT};
use crate::line;
use crate::priorities::Ticket;
use crate::volume::Volume;

/// A place in the line of priorities, given up when this is dropped.
pub struct Turn {
    volume: Weak<Volume>,
    ticket: Ticket,
    is_granted: watch::Receiver<bool>,
    duration: Duration,
}

impl Turn {
    /// Gives nothing if the wait was too long, or the priority was released meanwhile.
    pub async fn wait_for(
        volume: &Arc<Volume>,
        priority: Priority,
        lease: u64,
    ) -> Result<Option<Turn>, CallError> {
        let Priority { id, inodes, duration_ms } = priority;
        if id == 0 {
            refuse!("the priority has no id");
        }
        if inodes.len() > MAX_PRIORITY_INODES {
            refuse!("a priority covers at most {MAX_PRIORITY_INODES} inodes");
        }
        if !(1..=MAX_PRIORITY_MS).contains(&duration_ms) {
            refuse!("a priority lasts 1 to {MAX_PRIORITY_MS} ms, not {duration_ms}");
        }
        if volume.store.is_shared() {
            let priority = Priority { id, inodes, duration_ms };
            return line::wait_for_front(volume, priority, lease).await.map(|()| None);
        }
        let inodes = inodes.into_iter().collect();
        let claim = with_priorities(volume, |line| line.claim(id, lease, inodes));
        let Some((ticket, is_granted)) = claim else { return Ok(None) };
        let duration = Duration::from_millis(duration_ms.into());
        let mut turn = Turn { volume: Arc::downgrade(volume), ticket, is_granted, duration };
        if !turn.is_granted_within(MAX_PRIORITY_LOCK_WAIT).await {
            with_priorities(volume, |line| line.stop_waiting_for_locks(ticket));
        }
        let rest = MAX_PRIORITY_WAIT - MAX_PRIORITY_LOCK_WAIT;
        Ok(turn.is_granted_within(rest).await.then_some(turn))
    }

    async fn is_granted_within(&mut self, limit: Duration) -> bool {
        matches!(
            timeout(limit, self.is_granted.wait_for(|&is_granted| is_granted)).await,
            Ok(Ok(_))
        )
    }

    /// Keeps the priority for its duration, unless something ends it sooner.
    pub fn hold(mut self) {
        tokio::spawn(async move {
            let _ = timeout(self.duration, self.is_granted.wait_for(|_| false)).await;
            drop(self);
        });
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(volume) = self.volume.upgrade() {
            with_priorities(&volume, |line| line.end(self.ticket));
        }
    }
}

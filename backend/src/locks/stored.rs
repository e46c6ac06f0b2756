//! The locks as a shared store holds them.
//!
//! They have no deadlines there, so backends need not agree on the time. Each ends a lease whose
//! count of renewals it has seen unchanged for the lease's duration.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use faasfs_proto::wire::{FileLocks, LockMoment, SetLocksReply};
use prost::Message;

use super::receipts::Receipt;
use super::{Lease, LockSet, Locks};
use crate::store::{StoreError, StoreResult};

#[derive(Clone, PartialEq, Message)]
pub struct StoredLocks {
    #[prost(message, required, tag = "1")]
    moment: LockMoment,
    #[prost(message, repeated, tag = "2")]
    leases: Vec<Record>,
    #[prost(message, repeated, tag = "3")]
    released: Vec<Record>,
    #[prost(message, repeated, tag = "4")]
    newer_receipts: Vec<Record>,
    #[prost(message, repeated, tag = "5")]
    older_receipts: Vec<Record>,
    #[prost(map = "uint32, uint64", tag = "6")]
    forgotten: HashMap<u32, u64>,
}

/// A lease, a receipt, or locks that were released.
#[derive(Clone, PartialEq, Message)]
struct Record {
    #[prost(fixed64, tag = "1")]
    lease: u64,
    #[prost(uint64, tag = "2")]
    sequence: u64,
    #[prost(message, optional, tag = "3")]
    reply: Option<SetLocksReply>,
    #[prost(message, repeated, tag = "4")]
    files: Vec<FileLocks>,
    #[prost(uint64, tag = "5")]
    renewals: u64,
    #[prost(uint32, tag = "6")]
    duration_ms: u32,
}

impl Record {
    fn of(lease: u64, receipt: Receipt) -> Record {
        Record {
            lease,
            sequence: receipt.sequence,
            reply: Some(receipt.reply),
            ..Record::default()
        }
    }

    fn receipt(&self) -> Receipt {
        Receipt { sequence: self.sequence, reply: self.reply.unwrap_or_default() }
    }
}

fn file(ino: u64, locks: &LockSet) -> FileLocks {
    FileLocks { ino, locks: locks.iter().collect() }
}

fn set_of(file: &FileLocks) -> StoreResult<LockSet> {
    let mut set = LockSet::default();
    set.add(file).map_err(|error| StoreError::Damaged(error.to_string()))?;
    Ok(set)
}

impl Locks {
    pub fn to_stored(&self) -> StoredLocks {
        let lease = |(&id, lease): (&u64, &Lease)| Record {
            files: lease
                .files
                .iter()
                .filter_map(|&ino| Some(file(ino, self.held.get(&(ino, id))?)))
                .collect(),
            renewals: lease.renewals,
            duration_ms: lease.duration.as_millis() as u32,
            ..Record::of(id, lease.last)
        };
        let released = self.history.released.iter().map(|released| Record {
            lease: released.lease,
            sequence: released.sequence,
            files: vec![file(released.ino, &released.locks)],
            ..Record::default()
        });
        let [newer_receipts, older_receipts] =
            [&self.receipts.newer, &self.receipts.older].map(|receipts| {
                receipts.iter().map(|(&id, &receipt)| Record::of(id, receipt)).collect()
            });
        StoredLocks {
            moment: self.moment,
            leases: self.leases.iter().map(lease).collect(),
            released: released.collect(),
            newer_receipts,
            older_receipts,
            forgotten: self
                .history
                .forgotten
                .iter()
                .map(|(&bucket, &at)| (bucket.into(), at))
                .collect(),
        }
    }

    /// The stored locks, with the deadlines that still hold.
    pub fn adopt(&self, stored: Option<&StoredLocks>) -> StoreResult<Locks> {
        let mut locks = Locks::shared(self.moment.incarnation);
        let Some(stored) =
            stored.filter(|stored| stored.moment.incarnation == self.moment.incarnation)
        else {
            return Ok(locks);
        };
        locks.moment = stored.moment;
        for record in &stored.leases {
            let duration = Duration::from_millis(record.duration_ms.into());
            let known =
                self.leases.get(&record.lease).filter(|known| known.renewals == record.renewals);
            let mut lease = Lease {
                renewals: record.renewals,
                duration,
                deadline: known.map_or_else(|| Instant::now() + duration, |known| known.deadline),
                files: record.files.iter().map(|file| file.ino).collect(),
                lock_count: 0,
                last: record.receipt(),
            };
            for file in &record.files {
                let set = set_of(file)?;
                lease.lock_count += set.len();
                locks.held.insert((file.ino, record.lease), set);
            }
            locks.lock_count += lease.lock_count;
            locks.deadlines.insert((lease.deadline, record.lease));
            locks.leases.insert(record.lease, lease);
        }
        locks.history.forgotten =
            stored.forgotten.iter().map(|(&bucket, &at)| (bucket as u16, at)).collect();
        for record in &stored.released {
            for file in &record.files {
                locks.history.record(record.sequence, file.ino, record.lease, set_of(file)?);
            }
        }
        [locks.receipts.newer, locks.receipts.older] =
            [&stored.newer_receipts, &stored.older_receipts].map(|records| {
                records.iter().map(|record| (record.lease, record.receipt())).collect()
            });
        Ok(locks)
    }

    /// Makes a renewal show in the store.
    pub fn count_renewal(&mut self, id: u64) {
        self.leases.entry(id).and_modify(|lease| lease.renewals += 1);
    }
}

//! The last answer to each lease that holds nothing, so that a repeated request gets it again.
//!
//! Only the newest are kept. Without its receipt, a repeated release is told that the lease was
//! lost, and a late first request makes a lease that nobody renews.

use std::collections::HashMap;

use faasfs_proto::wire::SetLocksReply;

use crate::limits::MIN_LEASE_RECEIPTS;

#[derive(Clone, Copy)]
pub struct Receipt {
    pub sequence: u64,
    pub reply: SetLocksReply,
}

#[derive(Default)]
pub struct Receipts {
    newer: HashMap<u64, Receipt>,
    older: HashMap<u64, Receipt>,
}

impl Receipts {
    pub fn get(&self, lease: u64) -> Option<Receipt> {
        self.newer.get(&lease).or_else(|| self.older.get(&lease)).copied()
    }

    pub fn insert(&mut self, lease: u64, receipt: Receipt) {
        if self.newer.len() == MIN_LEASE_RECEIPTS {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(lease, receipt);
    }
}

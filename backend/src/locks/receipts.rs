//! The last answer to each lease that holds nothing, so that a repeated request gets it again.
//!
//! Only the newest are kept. Without its receipt, a repeated release is told that the lease was
//! lost, and a late first request makes a lease that nobody renews.

use std::collections::HashMap;

use faasfs_proto::wire::SetLocksReply;

#[derive(Clone, Copy)]
pub struct Receipt {
    pub sequence: u64,
    pub reply: SetLocksReply,
}

#[derive(Clone)]
pub struct Receipts {
    pub newer: HashMap<u64, Receipt>,
    pub older: HashMap<u64, Receipt>,
    generation: usize,
}

impl Receipts {
    pub fn new(generation: usize) -> Receipts {
        Receipts { newer: HashMap::new(), older: HashMap::new(), generation }
    }

    pub fn get(&self, lease: u64) -> Option<Receipt> {
        self.newer.get(&lease).or_else(|| self.older.get(&lease)).copied()
    }

    pub fn insert(&mut self, lease: u64, receipt: Receipt) {
        if self.newer.len() >= self.generation {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(lease, receipt);
    }
}

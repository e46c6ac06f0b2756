//! What a launcher can ask of one transaction.

use bytes::Bytes;
use faasfs_proto::WorkflowId;
use ring::digest::{SHA256, digest};

#[derive(Clone, Default)]
pub struct Terms {
    /// What the history will say ran, if not the instance's label.
    pub label: Option<Vec<u8>>,
    pub key: Option<Key>,
    /// The workflow that it is a step of.
    pub workflow: Option<WorkflowId>,
}

/// Until it expires, at most one transaction with this key commits.
#[derive(Clone)]
pub struct Key {
    pub name: Vec<u8>,
    /// Whether to commit, and so store the output, when nothing was written.
    pub even_if_read_only: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Begun {
    Open,
    /// The key has committed, with this output. No transaction is open.
    Recorded(Vec<u8>),
}

pub enum Finish {
    /// With the output to store under the key.
    Commit(Vec<u8>),
    /// For a program that has failed. The outcome is a conflict if what it read may be why.
    Fail,
    Abort,
}

impl Terms {
    pub(crate) fn key_on_the_wire(&self) -> Bytes {
        let hashed = |key: &Key| Bytes::copy_from_slice(digest(&SHA256, &key.name).as_ref());
        self.key.as_ref().map(hashed).unwrap_or_default()
    }

    pub(crate) fn workflow_on_the_wire(&self) -> Bytes {
        self.workflow.map(|id| Bytes::copy_from_slice(&id.0)).unwrap_or_default()
    }
}

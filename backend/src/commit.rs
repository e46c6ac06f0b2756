//! A commit in the making: checks all that can be checked without the tree, and stages
//! file data so that only pointers to it stay in memory.

pub mod attributes;
mod intake;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::limits::{COMMIT_ID_BYTES, KEY_BYTES, MAX_LABEL_BYTES, MAX_OUTPUT_BYTES};
use faasfs_proto::wire::mutation::Change;
use faasfs_proto::wire::{
    CommitHeader, CommitPart, Inode, LockMoment, Mutation, Observed, Push, SetAttributes,
};
use faasfs_proto::{Version, is_valid_name};
use prost::Message;

use crate::error::{CallError, refuse};
use crate::limits::{MAX_COMMIT_METADATA_BYTES, RECORD_OVERHEAD_BYTES};
use crate::locks::LockSet;
use crate::packer::Packer;
use crate::store::{CommitId, Span, Store};
use crate::validate::ReadSet;
use crate::workflow::Journal;
pub use intake::{Admission, first_part};

/// A mutation that is well formed in itself.
pub enum Edit {
    Create(Box<Inode>),
    SetAttributes(Box<SetAttributes>),
    Bind {
        name: Bytes,
        target: Option<u64>,
    },
    /// With no offset, at the end of the file.
    Write {
        offset: Option<u64>,
        data: Span,
    },
    Truncate(u64),
    Punch(Range<u64>),
    AddToCounter(u32),
    /// The data that an inode had at an earlier version. No client can send this.
    Copy {
        from: u64,
        at: Version,
    },
}

pub struct Commit {
    pub snapshot: Version,
    pub id: CommitId,
    pub label: Bytes,
    pub validate_only: bool,
    /// Zero for none, as is `priority`.
    pub lease: u64,
    pub priority: u64,
    pub lock_moment: Option<LockMoment>,
    pub catch_up: Option<Push>,
    pub elided: HashMap<u64, LockSet>,
    pub appended_to: HashSet<u64>,
    pub reads: ReadSet,
    pub edits: Vec<(u64, Edit)>,
    pub packer: Packer,
    pub dry_run: bool,
    /// Empty for none.
    pub key: Bytes,
    pub output: Vec<u8>,
    /// For a step of a workflow, its parts as they came.
    pub journal: Option<Journal>,
    /// In a shared store's line, it waits only for the priorities up to this one.
    pub waits_through: Option<u64>,
    metadata_bytes: usize,
}

pub fn parse_id(id: &[u8]) -> Result<CommitId, CallError> {
    match id.try_into() {
        Ok(id) => Ok(CommitId(id)),
        Err(_) => refuse!("a commit id is {COMMIT_ID_BYTES} bytes long, not {}", id.len()),
    }
}

pub fn check_key(key: &[u8]) -> Result<(), CallError> {
    if ![0, KEY_BYTES].contains(&key.len()) {
        refuse!("a key is {KEY_BYTES} bytes long, not {}", key.len());
    }
    Ok(())
}

impl Commit {
    pub fn new(
        store: Arc<dyn Store>,
        snapshot: Version,
        header: CommitHeader,
    ) -> Result<Commit, CallError> {
        if header.label.len() > MAX_LABEL_BYTES {
            refuse!("the commit's label is longer than {MAX_LABEL_BYTES} bytes");
        }
        check_key(&header.key)?;
        Ok(Commit {
            snapshot,
            id: if header.validate_only { CommitId::default() } else { parse_id(&header.id)? },
            label: detach(&header.label),
            validate_only: header.validate_only,
            lease: header.lease,
            priority: header.priority,
            lock_moment: header.lock_moment,
            catch_up: header.catch_up,
            elided: HashMap::new(),
            appended_to: HashSet::new(),
            reads: ReadSet::default(),
            edits: Vec::new(),
            packer: Packer::new(store)?,
            metadata_bytes: 0,
            dry_run: header.dry_run,
            key: detach(&header.key),
            output: Vec::new(),
            journal: None,
            waits_through: None,
        })
    }

    pub fn add(&mut self, part: CommitPart) -> Result<(), CallError> {
        if part.header.is_some() {
            refuse!("only the commit's first part may have a header");
        }
        self.metadata_bytes += part.encoded_len() + part.mutations.len() * RECORD_OVERHEAD_BYTES;
        self.output.extend_from_slice(&part.output);
        if self.output.len() > if self.key.is_empty() { 0 } else { MAX_OUTPUT_BYTES } {
            let most = MAX_OUTPUT_BYTES >> 20;
            return Err(CallError::TooLarge(format!(
                "a commit can store at most {most} MiB of output, under a key"
            )));
        }
        for observed in &part.reads {
            let records = 1 + observed.names.len() + observed.ranges.len();
            self.metadata_bytes += records * RECORD_OVERHEAD_BYTES;
            self.reads.add(observed)?;
        }
        for file in part.elided.iter().filter(|file| !file.locks.is_empty()) {
            self.metadata_bytes += (1 + file.locks.len()) * RECORD_OVERHEAD_BYTES;
            self.elided.entry(file.ino).or_default().add(file)?;
        }
        if self.validate_only && !part.mutations.is_empty() {
            refuse!("a commit that only validates cannot have mutations");
        }
        for mutation in part.mutations {
            let ino = mutation.ino;
            let edit = self.edit(mutation)?;
            self.edits.push((ino, edit));
        }
        if self.metadata_bytes > MAX_COMMIT_METADATA_BYTES {
            return Err(CallError::TooLarge(format!(
                "the commit's reads and changes, file data aside, exceed {} MiB",
                MAX_COMMIT_METADATA_BYTES >> 20
            )));
        }
        Ok(())
    }

    fn edit(&mut self, Mutation { ino, change }: Mutation) -> Result<Edit, CallError> {
        Ok(match change {
            None => refuse!("a mutation of inode {ino} is empty or of an unknown kind"),
            Some(Change::Create(inode)) => Edit::Create(attributes::new_inode(ino, inode)?.into()),
            Some(Change::SetAttributes(set)) => {
                Edit::SetAttributes(attributes::checked(ino, set)?.into())
            }
            Some(Change::Bind(binding)) if is_valid_name(&binding.name) => Edit::Bind {
                name: detach(&binding.name),
                target: Some(binding.ino).filter(|&target| target != 0),
            },
            Some(Change::Bind(binding)) => {
                refuse!("{} is not a valid name, in directory {ino}", quoted(&binding.name))
            }
            Some(Change::Write(extent)) => self.write(Some(extent.offset), &extent.data),
            Some(Change::Append(data)) => {
                self.appended_to.insert(ino);
                self.write(None, &data)
            }
            Some(Change::AddToCounter(amount)) => {
                // So that validation notes who resized the file, should it be too short.
                self.reads.add(&Observed { ino, ..Observed::default() })?;
                Edit::AddToCounter(amount)
            }
            Some(Change::Truncate(size)) => Edit::Truncate(size),
            Some(Change::Punch(range)) if range.start <= range.end => Edit::Punch(range.into()),
            Some(Change::Punch(_)) => refuse!("a hole in inode {ino} ends before it starts"),
        })
    }

    fn write(&mut self, offset: Option<u64>, data: &[u8]) -> Edit {
        self.metadata_bytes -= data.len();
        Edit::Write { offset, data: self.packer.push(data) }
    }
}

/// A copy. A decoded field is a slice of its message, and would keep the file data there alive.
fn detach(field: &[u8]) -> Bytes {
    Bytes::copy_from_slice(field)
}

/// A name for a message: escaped, and short enough for a status.
pub fn quoted(name: &[u8]) -> String {
    const SHOWN_BYTES: usize = 255;
    match name.get(..SHOWN_BYTES).filter(|shown| shown.len() < name.len()) {
        Some(shown) => format!("\"{}\"... ({} bytes)", shown.escape_ascii(), name.len()),
        None => format!("\"{}\"", name.escape_ascii()),
    }
}

#[cfg(test)]
mod tests;

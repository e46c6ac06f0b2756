//! The steps of a workflow as they were sent, and their replay as one commit of the base.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::{CommitHeader, CommitPart, Observed};
use prost::Message;

use crate::clock::stamp_ms;
use crate::commit::Commit;
use crate::committer::Round;
use crate::error::{CallResult, refuse};
use crate::packer::{Packer, SealedPack};
use crate::state::FactKind;
use crate::store::{BlobId, PackId, Span, Store, StoreError, StoreResult, decode, decode_numbers};
use crate::view::View;
use crate::volume::Volume;

/// The parts of a step that is coming in.
pub struct Journal {
    pub packer: Packer,
    parts: Vec<Span>,
}

#[derive(Message)]
struct Step {
    #[prost(message, repeated, tag = "1")]
    parts: Vec<Part>,
}

/// An encoded `CommitPart`: here, or in a pack.
#[derive(Message)]
struct Part {
    #[prost(bytes = "bytes", tag = "1")]
    bytes: Bytes,
    #[prost(bytes = "vec", tag = "2")]
    pack: Vec<u8>,
    #[prost(uint32, tag = "3")]
    offset: u32,
    #[prost(uint32, tag = "4")]
    len: u32,
}

impl Journal {
    pub fn new(store: Arc<dyn Store>) -> StoreResult<Journal> {
        Ok(Journal { packer: Packer::new(store)?, parts: Vec::new() })
    }

    pub fn add(&mut self, part: &CommitPart) {
        let part = CommitPart { output: Bytes::new(), ..part.clone() };
        self.parts.push(self.packer.push(&part.encode_to_vec()));
    }
}

pub fn add_step(round: &mut Round, journal: &Journal, version: Version) {
    let part = |&span: &Span| match (journal.packer.unwritten(span), span.blob) {
        (None, BlobId::Pack(id)) => Part {
            pack: id.0.to_be_bytes().into(),
            offset: span.offset,
            len: span.len,
            bytes: Bytes::new(),
        },
        (bytes, _) => {
            Part { bytes: Bytes::copy_from_slice(bytes.unwrap_or_default()), ..Part::default() }
        }
    };
    let step = Step { parts: journal.parts.iter().map(part).collect() };
    round.set_fact(FactKind::Step.key(&[&version.0.to_be_bytes()]), &step);
    if let Some(progress) = &mut round.state.workflow {
        progress.expires_ms = progress.last_ms.min(stamp_ms() + progress.lifetime_ms);
    }
}

/// Blocks. The workflow has been sealed.
pub fn replay(volume: &Volume, label: Bytes) -> CallResult<Box<Commit>> {
    let Some(origin) = &volume.origin else { refuse!("the volume is not a workflow's") };
    let header = CommitHeader { id: origin.id.0.to_vec().into(), label, ..CommitHeader::default() };
    let mut commit = Box::new(Commit::new(origin.base.store.clone(), origin.version, header)?);
    let (base, mut replayed, mut result) =
        (origin.base.view(origin.version), origin.version, Ok(()));
    volume.store.scan_facts(Some(volume.id), &FactKind::Step.key(&[]), &mut |key, value| {
        if decode_numbers("step", &key[1..])? != [replayed.0 + 1] {
            return Ok(ControlFlow::Break(()));
        }
        let before = volume.view(replayed);
        let mut parts = decode::<Step>("step", value)?.parts.into_iter();
        result = parts.try_for_each(|part| replay_part(&mut commit, part, base, before));
        replayed.0 += 1;
        Ok(if result.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    volume.check_has(replayed).and(result)?;
    if replayed != volume.newest() {
        return Err(StoreError::Damaged("a step of the workflow is missing".into()).into());
    }
    commit.packer.seal_unless_small()?.map_or(Ok(()), SealedPack::write)?;
    Ok(commit)
}

fn replay_part(commit: &mut Commit, part: Part, base: View, before: View) -> CallResult<()> {
    let bytes = match part.pack.try_into().map(u128::from_be_bytes) {
        Ok(id) => before.read(Span {
            blob: BlobId::Pack(PackId(id)),
            offset: part.offset,
            len: part.len,
        })?,
        Err(_) => part.bytes,
    };
    let mut part: CommitPart = decode("step", &bytes)?;
    let reads = std::mem::take(&mut part.reads).into_iter();
    part.reads = reads
        .filter_map(|observed| of_base(observed, base, before).transpose())
        .collect::<StoreResult<_>>()?;
    commit.add(part)?;
    Ok(commit.packer.seal_if_full()?.map_or(Ok(()), SealedPack::write)?)
}

/// What a step learned of the base, given that it saw the steps `before` it.
fn of_base(mut observed: Observed, base: View, before: View) -> StoreResult<Option<Observed>> {
    let Some(original) = base.inode(observed.ino)? else { return Ok(None) };
    // Bytes that it read may be an earlier step's append, which moves with the size.
    let knows_size =
        observed.min_size > 0 || observed.max_size.is_some() || !observed.ranges.is_empty();
    // A size that earlier steps changed is only the same again if they start from the same.
    if knows_size && before.inode(observed.ino)?.is_none_or(|seen| seen.size != original.size) {
        (observed.min_size, observed.max_size) = (original.size, Some(original.size));
    }
    Ok(Some(observed))
}

//! Keys: each commits at most once until it expires, and its output is stored with that commit.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_proto::wire::{ReadOutputRequest, Recorded};
use prost::Message;

use crate::clock::{millis, passed_ms, stamp_ms};
use crate::commit::Commit;
use crate::committer::{Round, task};
use crate::error::{CallError, CallResult};
use crate::state::FactKind;
use crate::store::{StoreResult, decode};
use crate::volume::Volume;

/// An output is stored in pieces of this size, the first in its key's record.
const PIECE_BYTES: usize = 1 << 20;
const EXPIRED_AT_ONCE: usize = 512;

#[derive(Message)]
pub struct KeyRecord {
    #[prost(uint64, tag = "1")]
    pub version: u64,
    #[prost(uint64, tag = "2")]
    expires_ms: u64,
    #[prost(uint64, tag = "3")]
    output_bytes: u64,
    #[prost(bytes = "bytes", tag = "4")]
    first_piece: Bytes,
}

impl KeyRecord {
    pub fn has_expired(&self) -> bool {
        self.expires_ms <= passed_ms()
    }

    /// All of its facts, apart from the one that leads here when it is due.
    fn facts(&self, key: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let pieces =
            (1..self.output_bytes.div_ceil(PIECE_BYTES as u64)).map(|index| piece(key, index));
        pieces.chain([FactKind::Key.key(&[key])])
    }
}

fn piece(key: &[u8], index: u64) -> Vec<u8> {
    FactKind::Output.key(&[key, &index.to_be_bytes()])
}

/// Nothing for an empty key.
pub fn find(
    fact: impl FnOnce(&[u8]) -> StoreResult<Option<Bytes>>,
    key: &[u8],
) -> StoreResult<Option<KeyRecord>> {
    let value = if key.is_empty() { None } else { fact(&FactKind::Key.key(&[key]))? };
    value.map(|value| decode("key", &value)).transpose()
}

/// `expired` is the key's last record, if that is still there.
pub fn record(round: &mut Round, commit: &Commit, version: Version, expired: Option<KeyRecord>) {
    let key = &commit.key[..];
    if key.is_empty() {
        return;
    }
    let workflow_end_ms = round.state.workflow.as_ref().map_or(0, |progress| progress.last_ms);
    let expires_ms = workflow_end_ms.max(stamp_ms() + millis(round.volume.settings().keep_keys));
    let mut pieces = commit.output.chunks(PIECE_BYTES).map(Bytes::copy_from_slice);
    let (output_bytes, first_piece) =
        (commit.output.len() as u64, pieces.next().unwrap_or_default());
    let facts = &mut round.group.facts;
    facts.extend(expired.iter().flat_map(|old| old.facts(key)).map(|fact| (fact, None)));
    facts.extend((1..).zip(pieces).map(|(index, bytes)| (piece(key, index), Some(bytes))));
    facts.insert(
        FactKind::KeyExpiry.key(&[&expires_ms.to_be_bytes(), key]),
        Some(Bytes::from_static(&[1])),
    );
    let record = KeyRecord { version: version.0, expires_ms, output_bytes, first_piece };
    round.set_fact(FactKind::Key.key(&[key]), &record);
}

/// Blocks.
pub fn recorded(volume: &Volume, key: &[u8]) -> StoreResult<Option<Recorded>> {
    let record = find(|key| volume.store.fact(Some(volume.id), key), key)?;
    Ok(record.filter(|record| !record.has_expired()).map(|record| Recorded {
        version: record.version,
        output_bytes: record.output_bytes,
        output: record.first_piece,
    }))
}

/// Blocks.
pub fn read_output(volume: &Volume, request: &ReadOutputRequest) -> CallResult<Bytes> {
    let fact = |key: &[u8]| volume.store.fact(Some(volume.id), key);
    let piece = fact(&piece(&request.key, request.offset / PIECE_BYTES as u64))?;
    // Afterwards, since the key may have expired and been used again meanwhile.
    let is_same = find(fact, &request.key)?.is_some_and(|record| record.version == request.version);
    let gone = || CallError::NotFound("the key expired while its output was being read".into());
    piece.filter(|_| is_same && request.offset.is_multiple_of(PIECE_BYTES as u64)).ok_or_else(gone)
}

/// Removes the keys that have expired.
pub async fn expire(volume: &Arc<Volume>) -> CallResult<()> {
    loop {
        let due = volume.work(|volume| Ok(due(volume)?)).await?;
        if due.is_empty() {
            return Ok(());
        }
        task(volume, move |round| {
            let mut removed = due.clone();
            for key in due.iter().filter_map(|fact| fact.get(9..)) {
                let record = find(|key| round.fact(key), key)?.filter(KeyRecord::has_expired);
                removed.extend(record.iter().flat_map(|record| record.facts(key)));
            }
            round.group.facts.extend(removed.into_iter().map(|fact| (fact, None)));
            Ok(())
        })
        .await?;
    }
}

fn due(volume: &Volume) -> StoreResult<Vec<Vec<u8>>> {
    let (mut due, end) = (Vec::new(), FactKind::KeyExpiry.key(&[&passed_ms().to_be_bytes()]));
    volume.store.scan_facts(Some(volume.id), &FactKind::KeyExpiry.key(&[]), &mut |fact, _| {
        if fact >= &end[..] || due.len() == EXPIRED_AT_ONCE {
            return Ok(ControlFlow::Break(()));
        }
        due.push(fact.to_vec());
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(due)
}

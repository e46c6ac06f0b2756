//! A volume's head as a value: its version and count of appends, and then the rest as a message.

use bytes::Bytes;
use faasfs_proto::Version;
use prost::Message;

use crate::store::{Head, StoreResult, decode_numbers, encode_numbers};

#[derive(Message)]
struct Rest {
    #[prost(uint64, tag = "1")]
    horizon: u64,
    #[prost(uint64, repeated, tag = "2")]
    kept: Vec<u64>,
    #[prost(bytes = "bytes", tag = "3")]
    state: Bytes,
}

pub fn encode(head: &Head) -> Vec<u8> {
    let kept = head.kept.iter().map(|version| version.0).collect();
    let rest = Rest { horizon: head.horizon.0, kept, state: head.state.clone() };
    [encode_numbers([head.version.0, head.appends]), rest.encode_to_vec()].concat()
}

pub fn decode(value: &[u8]) -> StoreResult<Head> {
    let (numbers, rest) = value.split_at(value.len().min(16));
    let [version, appends] = decode_numbers("head", numbers)?;
    let Rest { horizon, kept, state } = crate::store::decode("head", rest)?;
    let kept = kept.into_iter().map(Version).collect();
    Ok(Head { version: Version(version), appends, horizon: Version(horizon), kept, state })
}

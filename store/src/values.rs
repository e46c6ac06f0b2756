//! Helpers for the values that a store holds.

use crate::{StoreError, StoreResult};

pub fn random<const BYTES: usize>() -> StoreResult<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes)
        .map_err(|error| StoreError::Io(format!("no random numbers: {error}")))?;
    Ok(bytes)
}

/// Decodes a value that a store returned.
pub fn decode<M: prost::Message + Default>(what: &str, bytes: &[u8]) -> StoreResult<M> {
    M::decode(bytes).map_err(|error| StoreError::Damaged(format!("unreadable {what}: {error}")))
}

/// Decodes a value that is `N` big-endian numbers.
pub fn decode_numbers<const N: usize>(what: &str, bytes: &[u8]) -> StoreResult<[u64; N]> {
    let (numbers, rest) = bytes.as_chunks();
    match <[[u8; 8]; N]>::try_from(numbers) {
        Ok(numbers) if rest.is_empty() => Ok(numbers.map(u64::from_be_bytes)),
        _ => Err(StoreError::Damaged(format!("unreadable {what}: {} bytes long", bytes.len()))),
    }
}

pub fn encode_numbers<const N: usize>(numbers: [u64; N]) -> Vec<u8> {
    numbers.map(u64::to_be_bytes).concat()
}

//! The keys of the index. Numbers are big-endian, so keys sort as their parts do.

use faasfs_proto::Version;

use crate::store::{CommitId, PackId, RowKey, StoreError, StoreResult, Table, encode_numbers};

pub const BATCHES: &[u8] = b"b";
pub const DELETED: &[u8] = b"d";
pub const PACKS: &[u8] = b"p";
pub const VOLUMES: &[u8] = b"v";

const ROW_PREFIX_BYTES: usize = 17;

pub fn volume(name: &str) -> Vec<u8> {
    [VOLUMES, name.as_bytes()].concat()
}

pub fn head(volume: u64) -> Vec<u8> {
    [b"h", &volume.to_be_bytes()[..]].concat()
}

pub fn fate(volume: u64, id: CommitId) -> Vec<u8> {
    [&fates(volume)[..], &id.0].concat()
}

/// What the keys of a volume's commit ids begin with.
pub fn fates(volume: u64) -> Vec<u8> {
    [b"i", &volume.to_be_bytes()[..]].concat()
}

/// Volume zero is the store itself.
pub fn fact(volume: u64, key: &[u8]) -> Vec<u8> {
    [b"f", &volume.to_be_bytes()[..], key].concat()
}

/// A volume that has been deleted, but still takes space.
pub fn deleted(volume: u64) -> Vec<u8> {
    [DELETED, &volume.to_be_bytes()[..]].concat()
}

pub fn pack(id: PackId) -> Vec<u8> {
    [PACKS, &id.0.to_be_bytes()[..]].concat()
}

/// A commit's log page or small blob.
pub fn numbered(volume: u64, version: Version, number: u64) -> Vec<u8> {
    encode_numbers([volume, version.0, number])
}

/// What all rows of the key's table and inode begin with.
pub fn row_prefix(volume: u64, key: &RowKey) -> Vec<u8> {
    [&volume.to_be_bytes()[..], &[key.table as u8], &key.ino.to_be_bytes()].concat()
}

pub fn row(volume: u64, key: &RowKey, version: Version) -> Vec<u8> {
    item_at(&row_prefix(volume, key), &key.item, version)
}

/// The version is inverted, so the first key from here on is the newest that `version` can see.
pub fn item_at(prefix: &[u8], item: &[u8], version: Version) -> Vec<u8> {
    [prefix, item, &[0], &(!version.0).to_be_bytes()].concat()
}

/// Sorts after every version of `item`, and before the next item.
pub fn past_item(prefix: &[u8], item: &[u8]) -> Vec<u8> {
    [prefix, item, &[1]].concat()
}

/// Sorts after every row with this prefix, since no item starts with this many such bytes.
pub fn past_prefix(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[0xff; 256]].concat()
}

pub fn split_row(key: &[u8]) -> StoreResult<(&[u8], Version)> {
    match key.get(ROW_PREFIX_BYTES..).and_then(<[u8]>::split_last_chunk) {
        Some(([item @ .., 0], inverted)) => Ok((item, Version(!u64::from_be_bytes(*inverted)))),
        _ => Err(StoreError::Damaged(format!("unreadable row key {key:02x?}"))),
    }
}

pub fn parse_row(key: &[u8]) -> StoreResult<(RowKey, Version)> {
    let (item, version) = split_row(key)?;
    let [ino] = crate::store::decode_numbers("row key", &key[9..ROW_PREFIX_BYTES])?;
    Ok((RowKey { table: Table::numbered(key[8])?, ino, item: item.to_vec().into() }, version))
}

//! Checksums. Each covers a value and the place where it belongs, so that good bytes in the wrong
//! place fail too.

use bytes::Bytes;
use faasfs_proto::Version;
use faasfs_store::{CommitId, Head, PackId, StoreError, StoreResult};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const CHECKSUM_BYTES: usize = 8;

/// The first number is a volume's.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    /// Its state, which is the value, is left out.
    Head(u64, &'a Head),
    Row(u64, &'a [u8], Version),
    Page(u64, Version, u32),
    Fate(u64, CommitId, Option<Version>),
    Fact(u64, &'a [u8]),
    Blob(u64, Version, u32),
    Frame(PackId, u32),
}

impl Place<'_> {
    pub fn seal(self, value: &[u8]) -> Vec<u8> {
        [value, &self.checksum(value)].concat()
    }

    pub fn unseal(self, sealed: &[u8]) -> StoreResult<&[u8]> {
        match sealed.split_last_chunk() {
            Some((value, checksum)) if *checksum == self.checksum(value) => Ok(value),
            _ => Err(StoreError::Damaged(format!("{self} fails its checksum"))),
        }
    }

    /// A copy, so that a cached value does not keep a whole reply alive.
    pub fn unseal_bytes(self, sealed: &[u8]) -> StoreResult<Bytes> {
        self.unseal(sealed).map(Bytes::copy_from_slice)
    }

    fn checksum(self, value: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let mix = |seed, number: u64| xxh3_64_with_seed(&number.to_be_bytes(), seed);
        let seed = |key: &[u8], numbers: &[u64]| {
            numbers.iter().copied().fold(xxh3_64_with_seed(key, 0), mix)
        };
        let seed = match self {
            Place::Head(volume, head) => {
                let numbers = [1, volume, head.version.0, head.appends, head.horizon.0];
                head.kept.iter().map(|version| version.0).fold(seed(&[], &numbers), mix)
            }
            Place::Row(volume, key, version) => seed(key, &[2, volume, version.0]),
            Place::Page(volume, version, page) => seed(&[], &[3, volume, version.0, page.into()]),
            Place::Fate(volume, id, at) => {
                seed(&id.0, &[4, volume, at.map_or(u64::MAX, |it| it.0)])
            }
            Place::Fact(volume, key) => seed(key, &[5, volume]),
            Place::Blob(volume, version, index) => seed(&[], &[6, volume, version.0, index.into()]),
            Place::Frame(pack, number) => seed(&pack.0.to_be_bytes(), &[7, number.into()]),
        };
        xxh3_64_with_seed(value, seed).to_be_bytes()
    }
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Place::Head(volume, _) => write!(out, "the head of volume {volume}"),
            Place::Row(volume, key, Version(version)) => {
                write!(
                    out,
                    "row \"{}\" of version {version} of volume {volume}",
                    key.escape_ascii()
                )
            }
            Place::Page(volume, Version(version), page) => {
                write!(out, "log page {page} of version {version} of volume {volume}")
            }
            Place::Fate(volume, id, _) => {
                write!(out, "commit id {:032x} of volume {volume}", u128::from_be_bytes(id.0))
            }
            Place::Fact(volume, key) => {
                write!(out, "fact \"{}\" of volume {volume}", key.escape_ascii())
            }
            Place::Blob(volume, Version(version), index) => {
                write!(out, "blob {index} of version {version} of volume {volume}")
            }
            Place::Frame(pack, number) => write!(out, "frame {number} of pack {:032x}", pack.0),
        }
    }
}

//! Tar archives. The `tar` crate gives the layout of a header. Its reader is not used, because it
//! takes a missing end for the end, splits binary attributes at newlines, and fills in holes.

mod decompress;
mod input;
mod pax;
mod reader;
mod sparse;
mod writer;

pub use reader::read;
pub use writer::Writer;

const BLOCK_BYTES: usize = 512;

/// Starts a comment for the whole archive, which goes on with `UID:GID`. Those ids stand for the
/// volume's owner, who may have others where the archive is imported.
const OWNER_COMMENT: &str = "faasfs 1 owner ";

fn padding(bytes: u64) -> usize {
    (bytes.wrapping_neg() % BLOCK_BYTES as u64) as usize
}

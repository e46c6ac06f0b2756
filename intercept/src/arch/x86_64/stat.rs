//! The structures of the file API whose layout depends on the processor.

/// x86-64's `struct stat`.
#[inline]
pub fn stat_words(
    status: &faasfs_ipc::Status,
    device: u64,
    block_bytes: u64,
    blocks: u64,
) -> [u64; 18] {
    let mut words = [0; 18];
    words[..9].copy_from_slice(&[
        device,
        status.ino,
        status.nlink.into(),
        u64::from(status.mode) | u64::from(status.uid) << 32,
        status.gid.into(),
        status.rdev,
        status.size,
        block_bytes,
        blocks,
    ]);
    let times = [status.atime, status.mtime, status.ctime]
        .map(|time| [time.seconds as u64, time.nanos.into()]);
    words[9..15].copy_from_slice(times.as_flattened());
    words
}

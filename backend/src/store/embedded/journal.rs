//! fjall's journals as files, while fjall is closed.
//!
//! fjall takes any damage for a torn last write, and cuts the journal there as it opens. So the
//! journals are checked first, without writing, and an unreadable end is copied aside and cut here.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use xxhash_rust::xxh3::xxh3_64;

use super::{file_error, keys};
use crate::store::{StoreError, StoreResult};

const CUT_FOLDER: &str = "cut";
// The framing of fjall's disk format 3, whose numbers are little-endian.
const START_TAG: u8 = 1;
const ITEM_TAG: u8 = 2;
const END_TAG: u8 = 3;
const TRAILER: [u8; 4] = *b"FJL\x03";
const START_BYTES: usize = 13;
/// Its start, the item with its count, and its end.
const MIN_BATCH_BYTES: usize = 55;
/// fjall panics at 2^63, and no store comes near this.
const MAX_SEQUENCE: u64 = 1 << 62;

/// Oldest first. The last is the one that fjall writes to.
pub struct Journals {
    folder: PathBuf,
    numbers: Vec<u64>,
}

impl Journals {
    pub fn find(folder: &Path) -> StoreResult<Journals> {
        let names: Vec<_> = fs::read_dir(folder)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect())
            .map_err(|error| file_error("list", folder, error))?;
        let number = |name: &str| name.strip_suffix(".jnl")?.parse().ok();
        let mut numbers: Vec<u64> = names.iter().filter_map(|it| number(it.to_str()?)).collect();
        numbers.sort_unstable();
        if numbers.is_empty() {
            return Err(StoreError::Damaged(format!("{folder:?} has no journal")));
        }
        Ok(Journals { folder: folder.into(), numbers })
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number}.jnl"))
    }

    pub fn newest(&self) -> PathBuf {
        self.path(self.numbers.last().copied().unwrap_or_default())
    }

    /// Refuses journals that have lost a batch, and leaves them as they are. Otherwise it cuts off
    /// an unfinished write, and makes durable all that the last backend may have left unsynced.
    pub fn check(&self, data: &Path, acknowledged: u64) -> StoreResult<()> {
        let mut newest: Option<u64> = None;
        let (mut in_doubt, mut least_sequence) = (None, 0);
        for (index, &number) in self.numbers.iter().enumerate() {
            let path = self.path(number);
            let bytes = read_written(&path).map_err(|error| file_error("read", &path, error))?;
            let (mut last, mut rest) = (0, &bytes[..]);
            while let Some((batch, after)) = split_batch(rest)
                && newest.is_none_or(|newest| newest.checked_add(1) == Some(batch.count))
            {
                (newest, last, rest) = (Some(batch.count), bytes.len() - rest.len(), after);
                // Each batch takes at least one number, from 0.
                let least = batch.count.saturating_sub(1).max(least_sequence);
                if !(least..MAX_SEQUENCE).contains(&batch.sequence) {
                    return Err(unreadable(&path, last));
                }
                least_sequence = batch.sequence + 1;
            }
            let offset = bytes.len() - rest.len();
            if offset > 0 {
                let is_in_doubt = newest > Some(acknowledged);
                in_doubt = is_in_doubt.then(|| (path.clone(), last, bytes[last..offset].to_vec()));
            }
            let torn = &rest[..rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
            if split_batch(rest).is_some() {
                let cause = format!("writes are missing before byte {offset} of {path:?}");
                return Err(StoreError::Damaged(cause));
            }
            match self.numbers.get(index + 1) {
                Some(_) if !torn.is_empty() => return Err(unreadable(&path, offset)),
                // A power cut can bring back a journal that was done with.
                Some(&next) => newest = newest.filter(|_| next - number == 1),
                None => {
                    newest.map_or(Ok(()), |newest| check_count(newest, acknowledged))?;
                    if !torn.is_empty() {
                        self.cut(data, number, offset, torn, newest)?;
                    }
                }
            }
        }
        if let Some((path, offset, batch)) = in_doubt {
            // If its sync failed, Linux still shows it but will never write it of its own accord.
            change(&path, |file| file.write_all_at(&batch, offset as u64))?;
        }
        self.sync_names().map_err(|error| file_error("sync", &self.folder, error))
    }

    /// fjall would refuse a last write of which a power cut has kept the end but not the middle.
    fn cut(
        &self,
        data: &Path,
        number: u64,
        offset: usize,
        torn: &[u8],
        newest: Option<u64>,
    ) -> StoreResult<()> {
        let path = self.path(number);
        let kept = keep_cut(data, &format!("{number}-{offset}"), torn);
        // A batch is only written once the one before it is synced, so this is no unfinished write.
        let mut later =
            (own_bytes(torn).max(1)..torn.len()).filter_map(|at| split_batch(&torn[at..]));
        if later.any(|(batch, _)| newest.is_none_or(|newest| batch.count > newest)) {
            return Err(unreadable(&path, offset));
        }
        match kept {
            // A full disk is the usual cause of an unfinished write, and the store must still open.
            Err(StoreError::Full(_)) => {
                tracing::warn!("{path:?} ends in an unfinished write; there is no room for a copy");
            }
            kept => kept?,
        }
        change(&path, |file| file.set_len(offset as u64))
    }

    /// A backend may have died between making a journal or a manifest and syncing its name. fjall
    /// would build on either, and a power cut could still take it away.
    fn sync_names(&self) -> io::Result<()> {
        for keyspace in fs::read_dir(self.folder.join("keyspaces"))? {
            File::open(keyspace?.path())?.sync_all()?;
        }
        File::open(&self.folder)?.sync_all()
    }

    /// The bytes that opening would replay, at most.
    pub fn bytes(&self) -> u64 {
        use std::os::unix::fs::MetadataExt;
        let files = self.numbers.iter().filter_map(|&number| fs::metadata(self.path(number)).ok());
        files.map(|file| file.blocks() * 512).sum()
    }

    /// Only when fjall's tables have everything. What a crash leaves is still the newest batches.
    pub fn empty(&self) -> io::Result<()> {
        let Some((&active, sealed)) = self.numbers.split_last() else { return Ok(()) };
        for &number in sealed {
            fs::remove_file(self.path(number))?;
        }
        File::open(&self.folder)?.sync_all()?;
        let active = File::options().write(true).open(self.path(active))?;
        active.set_len(0)?;
        active.sync_all()
    }
}

pub fn check_count(batches: u64, acknowledged: u64) -> StoreResult<()> {
    if batches < acknowledged {
        return Err(StoreError::Damaged(format!(
            "its journal has {batches} of the {acknowledged} writes that were acknowledged"
        )));
    }
    Ok(())
}

fn unreadable(path: &Path, offset: usize) -> StoreError {
    StoreError::Damaged(format!("{path:?} is unreadable from byte {offset}"))
}

fn change(path: &Path, edit: impl FnOnce(&File) -> io::Result<()>) -> StoreResult<()> {
    (File::options().write(true).open(path))
        .and_then(|file| edit(&file).and_then(|()| file.sync_all()))
        .map_err(|error| file_error("write", path, error))
}

/// Leaves out a final hole, which is most of a new journal.
fn read_written(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut end = 0;
    let end = loop {
        match lseek(&file, end, Whence::SeekData) {
            Ok(data) => end = lseek(&file, data, Whence::SeekHole)?,
            Err(Errno::ENXIO) => break end as u64,
            Err(_) => break file.metadata()?.len(),
        }
    };
    let mut bytes = vec![0; end as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

struct Batch {
    /// Its place in the count of batches.
    count: u64,
    /// fjall's own number, which no checksum covers. It skips a batch whose number is too low.
    sequence: u64,
}

/// If `rest` starts with an intact batch: that, and what follows it.
fn split_batch(mut rest: &[u8]) -> Option<(Batch, &[u8])> {
    let [START_TAG] = take(&mut rest)? else { return None };
    let item_count = u32::from_le_bytes(take(&mut rest)?);
    let sequence = u64::from_le_bytes(take(&mut rest)?);
    let (items, mut batch) = (rest, None);
    for _ in 0..item_count {
        let item = take_item_head(&mut rest)?;
        let key = rest.split_off(..item.key_bytes)?;
        let value = rest.split_off(..item.value_bytes)?;
        if key == keys::BATCHES {
            batch = value.try_into().ok().map(u64::from_be_bytes);
        }
    }
    let checksum = xxh3_64(&items[..items.len() - rest.len()]);
    let end = (take(&mut rest)?, take(&mut rest)?, take(&mut rest)?);
    (end == ([END_TAG], checksum.to_le_bytes(), TRAILER))
        .then_some((Batch { count: batch?, sequence }, rest))
}

/// How far the items at the start of a torn batch reach. What looks like a batch in there is a
/// user's data, such as a copy of a journal.
fn own_bytes(torn: &[u8]) -> usize {
    let mut rest = torn;
    let mut reached = 0;
    if let Some([START_TAG, ..]) = take::<START_BYTES>(&mut rest) {
        // A length counts if both of its copies agree, and the item ends where something may start.
        while let Some(item) =
            take_item_head(&mut rest).filter(|it| it.plain_bytes == it.value_bytes)
        {
            rest = rest.get(item.key_bytes + item.value_bytes..).unwrap_or_default();
            match rest.first() {
                Some(&(ITEM_TAG | END_TAG)) => reached = torn.len() - rest.len(),
                None if item.value_bytes >= MIN_BATCH_BYTES => return torn.len(),
                _ => break,
            }
        }
    }
    reached
}

struct ItemHead {
    key_bytes: usize,
    plain_bytes: usize,
    value_bytes: usize,
}

fn take_item_head(rest: &mut &[u8]) -> Option<ItemHead> {
    let [ITEM_TAG, _value_type, _compression] = take(rest)? else { return None };
    let _keyspace: [u8; 8] = take(rest)?;
    let key_bytes = u16::from_le_bytes(take(rest)?).into();
    let plain_bytes = u32::from_le_bytes(take(rest)?) as usize;
    Some(ItemHead { key_bytes, plain_bytes, value_bytes: u32::from_le_bytes(take(rest)?) as usize })
}

fn take<const BYTES: usize>(rest: &mut &[u8]) -> Option<[u8; BYTES]> {
    rest.split_off(..BYTES)?.try_into().ok()
}

fn keep_cut(data: &Path, place: &str, torn: &[u8]) -> StoreResult<()> {
    let folder = data.join(CUT_FOLDER);
    let path = folder.join(format!("{place}-{:016x}", xxh3_64(torn)));
    let write = || {
        fs::create_dir_all(&folder)?;
        let mut file = File::create(&path)?;
        file.write_all(torn)?;
        file.sync_all()?;
        [&folder, data].into_iter().try_for_each(|folder| File::open(folder)?.sync_all())
    };
    write().map_err(|error| file_error("write", &path, error))?;
    tracing::warn!("the journal ends in an unfinished or damaged write, now kept in {path:?}");
    Ok(())
}

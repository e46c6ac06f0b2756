//! Plans kept on disk, so that a library is decoded once and not in every process.
//!
//! A plan's key picks two numbered files in `/tmp/faasfs-UID/plans`, either of which may hold it,
//! so the folder never grows past [`FILES_MAX`]. A file is the edits and then a [`Trailer`]. Plans
//! become code, so nothing is read that another user could have written. Failures only cost time.

use linux_raw_sys::elf::PT_LOAD;
use linux_raw_sys::general::{O_CREAT, O_DIRECTORY, O_EXCL, O_PATH, O_RDONLY, O_WRONLY};

use super::file::{self, File};
use super::image::PT_GNU_EH_FRAME;
use super::loader::Object;
use super::pages::{List, bytes_of};
use super::path::Path;
use crate::arch::PAGE_BYTES;
use crate::arch::edit::Edit;
use crate::report::Digits;

/// Raise this whenever the layout of a file, or the planner's choices, change.
const FORMAT_VERSION: u64 = 1;
const FILES_MAX: u64 = 4096;
/// A plan with more edits than this is not kept.
const EDITS_MAX: usize = 8192;
const NT_GNU_BUILD_ID: u32 = 3;

/// The edits' checksum, the key and the format version.
type Trailer = [u64; 3];

/// A quick hash, for telling accidents apart. Four lanes keep the multiplier busy.
pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    let mix =
        |state: u64, word: u64| (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    let (blocks, rest) = bytes.as_chunks::<32>();
    let mut lanes = [1, 2, 3, 4];
    for block in blocks {
        for (lane, word) in lanes.iter_mut().zip(block.as_chunks().0) {
            *lane = mix(*lane, u64::from_le_bytes(*word));
        }
    }
    let words = lanes.into_iter().chain(rest.iter().map(|&byte| byte.into()));
    words.fold(mix(seed, bytes.len() as u64), mix)
}

/// Names an object's build and the set of routed calls, or returns `None` if nothing reliably does.
pub fn key(object: &Object, routed_hash: u64) -> Option<u64> {
    let mut key = routed_hash ^ FORMAT_VERSION;
    for header in object.image.headers(PT_LOAD) {
        key = hash(key, bytes_of(&[header.p_vaddr, header.p_filesz, header.p_flags as usize]));
    }
    if let Some(build_id) = object.image.note(b"GNU\0", NT_GNU_BUILD_ID) {
        return Some(hash(key, build_id));
    }
    // The path may not lead to what was loaded: a relative one is not tried, and `/proc/self/exe`
    // may be the loader. The table of functions tells such files apart.
    for header in object.image.headers(PT_GNU_EH_FRAME) {
        let table = object.image.bytes_from(header.p_vaddr);
        key = hash(key, table.get(..header.p_filesz.min(PAGE_BYTES))?);
    }
    let status = file::status_of(object.path()).filter(|_| object.path().starts_with(b"/"))?;
    let (size, changed) = (status.st_size as u64, [status.st_ctime, status.st_ctime_nsec]);
    Some(hash(hash(key, bytes_of(&[status.st_dev, status.st_ino, size])), bytes_of(&changed)))
}

pub struct Cache {
    folder: File,
    user: u32,
}

impl Cache {
    pub fn open() -> Option<Self> {
        let user = file::effective_user();
        Self::open_at(
            &Path::join(&[b"/tmp/faasfs-", Digits::decimal(user as usize).as_bytes()])?,
            user,
        )
    }

    fn open_at(path: &Path, user: u32) -> Option<Self> {
        let open = || File::WORKING_DIRECTORY.open(path, O_PATH | O_DIRECTORY);
        let folder = open().or_else(|| {
            File::WORKING_DIRECTORY.make_directory(path, 0o755);
            open()
        })?;
        trusted_size(&folder, user)?;
        Some(Self { folder, user })
    }

    /// Opens the plan in one place, and returns it with its number of edits and its trailer.
    fn open_plan(&self, place: u64) -> Option<(File, usize, Trailer)> {
        let file = self.folder.open(&name(b"plans/", place)?, O_RDONLY)?;
        let edit_bytes = trusted_size(&file, self.user)?.checked_sub(size_of::<Trailer>())?;
        let mut trailer = [[0; 8]; 3];
        file.read_at(trailer.as_flattened_mut(), edit_bytes)?;
        Some((file, edit_bytes / size_of::<Edit>(), trailer.map(u64::from_ne_bytes)))
    }

    pub fn load(&self, key: u64) -> Option<List<Edit>> {
        places(key).into_iter().find_map(|place| {
            let (file, count, [checksum, found_key, version]) = self.open_plan(place)?;
            if (version, found_key) != (FORMAT_VERSION, key) || count > EDITS_MAX {
                return None;
            }
            let edits = List::from_file(file.0, count).ok()?;
            (hash(key, bytes_of(&edits)) == checksum).then_some(edits)
        })
    }

    pub fn store(&self, key: u64, edits: &[Edit]) -> Option<()> {
        let bytes = bytes_of(edits);
        if edits.len() > EDITS_MAX
            || file::size_limit()? < (size_of::<Trailer>() + bytes.len()) as u64
        {
            return None;
        }
        self.folder.make_directory(&Path::join(&[b"plans"])?, 0o700);
        let places = places(key);
        let is_vacant =
            |&place: &u64| self.open_plan(place).is_none_or(|(_, _, [_, found, _])| found == key);
        // With both places taken, the stack's random address chooses which to give up.
        let victim = hash(&raw const places as u64, &[]) as usize % places.len();
        let place = places.into_iter().find(is_vacant).unwrap_or(places[victim]);

        // Drafts are named by place too, so that killed writers cannot pile them up. Two writers
        // at once may publish half a file, which its trailer gives away.
        let draft = name(b"plans/draft-", place)?;
        self.folder.remove(&draft);
        let file = self.folder.open(&draft, O_WRONLY | O_CREAT | O_EXCL)?;
        let trailer: Trailer = [hash(key, bytes), key, FORMAT_VERSION];
        let written = file.write_all(bytes).and_then(|()| file.write_all(bytes_of(&trailer)));
        let published = written.and_then(|()| self.folder.rename(&draft, &name(b"plans/", place)?));
        if published.is_none() {
            self.folder.remove(&draft);
        }
        published
    }
}

fn places(key: u64) -> [u64; 2] {
    [key % FILES_MAX, (key >> 32) % FILES_MAX]
}

fn name(prefix: &[u8], place: u64) -> Option<Path> {
    Path::join(&[prefix, Digits::hex(place as usize).as_bytes()])
}

/// The size of a file that only `user` can write to.
fn trusted_size(file: &File, user: u32) -> Option<usize> {
    let status = file.status()?;
    (status.st_uid == user && status.st_mode & 0o022 == 0).then_some(status.st_size as usize)
}

/// Whether a debugger may have put breakpoints in the code, which would spoil a plan for others.
pub fn is_traced() -> bool {
    let mut text = [0; 512];
    let path = Path::join(&[b"/proc/self/status"]);
    let file = path.and_then(|path| File::WORKING_DIRECTORY.open(&path, O_RDONLY));
    file.and_then(|file| file.read_at(&mut text, 0));
    let mut lines = text.split(|&byte| byte == b'\n');
    lines.any(|line| line.strip_prefix(b"TracerPid:\t").is_some_and(|tracer| tracer != b"0"))
}

#[cfg(test)]
mod tests;

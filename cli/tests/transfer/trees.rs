//! A tree with everything that is easy to lose, a description of any tree, and archives made by hand.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, SeekFrom, Timespec, Timestamps, XattrFlags};
use tar::{EntryType, Header};

pub fn plant(top: &Path) {
    let at = |name: &[u8]| top.join(OsStr::from_bytes(name));
    let long = format!("{}/{}", "d".repeat(200), "f".repeat(255));
    for directory in ["empty", "sealed/inner", "sticky", &long[..200]] {
        fs::create_dir_all(top.join(directory)).unwrap();
    }
    let names = [long.as_bytes(), b"caf\xe9 \xff", "naïve".as_bytes(), b"a\nb=\x1b[2J", b"-rf"];
    for name in names.into_iter().chain([&b"sealed/inner/file"[..], b"setuid", b"foreign"]) {
        fs::write(at(name), name).unwrap();
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = |bytes| (0..bytes).map(|_| random.u8(1..)).collect::<Vec<u8>>();
    fs::write(top.join("large"), noise(700_001)).unwrap();
    fs::write(top.join("nothing"), "").unwrap();
    // More extents than a GNU header and its first continuation hold, and a map of two blocks.
    let holey = File::create(top.join(format!("{}holey", &long[..201]))).unwrap();
    for number in 1..60 {
        holey.write_all_at(&noise(4096), number << 16).unwrap();
    }
    holey.set_len(10 << 30).unwrap();
    File::create(top.join("hole")).unwrap().set_len(1 << 20).unwrap();
    File::create(top.join("tail")).unwrap().write_all_at(b"end", 1 << 20).unwrap();
    for (target, name) in [("large", "near"), ("/nowhere", "dangling"), (&long, "far")] {
        symlink(target, top.join(name)).unwrap();
    }
    for (first, name) in [("large", "sealed/large"), (&long, "twin"), ("near", "near-twin")] {
        fs::hard_link(top.join(first), top.join(name)).unwrap();
    }
    rustix::fs::mknodat(CWD, top.join("fifo"), FileType::Fifo, 0o640.into(), 0).unwrap();
    for (name, key, value) in [
        ("large", "user.binary", &b"\0\n12 x=y\n\xff"[..]),
        ("large", "user.a=b%3D", b""),
        ("sealed", "user.on-directory", b"1"),
    ] {
        rustix::fs::setxattr(top.join(name), key, value, XattrFlags::empty()).unwrap();
    }
    if nix::unistd::geteuid().is_root() {
        for name in ["foreign", "setuid", "dangling", "empty"] {
            lchown(top.join(name), Some(3_000_000), Some(4321)).unwrap();
        }
    }
    for (name, mode) in [("setuid", 0o6755), ("sticky", 0o1777), ("sealed", 0o555), ("", 0o750)] {
        fs::set_permissions(top.join(name), Permissions::from_mode(mode)).unwrap();
    }
    for (number, path) in (0..).zip(describe(top).keys()) {
        let tv_sec = [1_700_000_000, -86_400, 9_000_000_000][number as usize % 3] + number;
        let time = Timespec { tv_sec, tv_nsec: 123_456_789 + number };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, top.join(path), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
}

#[derive(Debug, PartialEq)]
pub struct Described {
    mode: u32,
    owner: (u32, u32),
    pub modified: (i64, i64),
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The first of the file's names.
    first_name: PathBuf,
    target: Option<PathBuf>,
    /// The size, and the offset and hash of each run of data.
    content: Option<(u64, Vec<(u64, u64)>)>,
}

pub type Description = BTreeMap<PathBuf, Described>;

pub fn describe(top: &Path) -> Description {
    let (mut description, mut first_names) = (Description::new(), HashMap::new());
    let mut waiting = std::collections::BTreeSet::from([PathBuf::new()]);
    while let Some(name) = waiting.pop_first() {
        let path = top.join(&name);
        let found = path.symlink_metadata().unwrap();
        if found.is_dir() {
            waiting
                .extend(fs::read_dir(&path).unwrap().map(|it| name.join(it.unwrap().file_name())));
        }
        let described = Described {
            mode: found.mode(),
            owner: (found.uid(), found.gid()),
            modified: (found.mtime(), found.mtime_nsec()),
            xattrs: xattrs(&path),
            first_name: first_names.entry(found.ino()).or_insert(name.clone()).clone(),
            target: fs::read_link(&path).ok(),
            content: found.is_file().then(|| (found.len(), data_runs(&path))),
        };
        description.insert(name, described);
    }
    description
}

#[track_caller]
pub fn assert_same(expected: &Description, found: &Description) {
    assert_eq!(expected.keys().collect::<Vec<_>>(), found.keys().collect::<Vec<_>>());
    for (name, described) in expected {
        assert_eq!(described, &found[name], "{name:?}");
    }
}

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut list = [0; 1024];
    let length = rustix::fs::llistxattr(path, &mut list).unwrap();
    let names = list[..length].split(|&byte| byte == 0).filter(|name| name.starts_with(b"user."));
    let read = |name: &[u8]| {
        let mut value = [0; 1024];
        let length = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_vec(), value[..length].to_vec())
    };
    names.map(read).collect()
}

fn data_runs(path: &Path) -> Vec<(u64, u64)> {
    let (file, mut runs, mut end) = (File::open(path).unwrap(), Vec::new(), 0);
    while let Ok(start) = rustix::fs::seek(&file, SeekFrom::Data(end)) {
        end = rustix::fs::seek(&file, SeekFrom::Hole(start)).unwrap();
        assert!(end - start < 100 << 20, "a hole of {path:?} was filled in");
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start).unwrap();
        runs.push((start, BuildHasherDefault::<DefaultHasher>::default().hash_one(bytes)));
    }
    runs
}

/// Each entry is a type, a name, and a link's target or else the data. Nothing is checked.
pub fn archive(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(kind, name, content) in entries {
        let is_link = kind.is_symlink() || kind.is_hard_link();
        let (link, data) = if is_link { (content, "") } else { ("", content) };
        let mut header = Header::new_gnu();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_link_name_literal(link).unwrap();
        header.set_entry_type(kind);
        header.set_size(data.len() as u64);
        header.set_mode(0o755);
        header.set_uid(nix::unistd::geteuid().as_raw().into());
        header.set_gid(nix::unistd::getegid().as_raw().into());
        header.set_cksum();
        builder.append(&header, data.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

/// The data of an extended header.
pub fn records(pairs: &[(&str, &str)]) -> String {
    let record = |(key, value): &(&str, &str)| {
        let mut texts = (1..).map(|length| (length, format!("{length} {key}={value}\n")));
        texts.find(|(length, text)| text.len() == *length).unwrap().1
    };
    pairs.iter().map(record).collect()
}

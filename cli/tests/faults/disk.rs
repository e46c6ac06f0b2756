//! What a disk holds after a power cut, worked out from the traces that `disk.c` writes.
//!
//! It promises only what POSIX does: a sync covers one file's data or one directory's names. Of the
//! rest, any sectors and any names may survive. A rename between directories is atomic. The one
//! favour is to fjall, which never syncs the directory of its blob files: their sync covers their name.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::CStr;
use std::fs::{self, File};
use std::io::Write;
use std::mem;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

pub struct Record<'a> {
    pub kind: u8,
    pub inode: u64,
    number: u64,
    bytes: &'a [u8],
}

/// A kill from outside may cut the last record short.
pub fn records(mut trace: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let (head, _) = trace.split_off(..32)?.as_chunks();
        let [kind, inode, number, length] = [0, 1, 2, 3].map(|at| u64::from_ne_bytes(head[at]));
        Some(Record { kind: kind as u8, inode, number, bytes: trace.split_off(..length as usize)? })
    })
}

enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Default)]
struct Node {
    is_directory: bool,
    /// Durable. Zeros follow the bytes, up to the size.
    bytes: Vec<u8>,
    size: usize,
    names: BTreeMap<String, usize>,
    unsynced: Vec<Change>,
    name_to_sync: Option<Move>,
}

impl Node {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        self.bytes.resize(self.bytes.len().max(end), 0);
        self.bytes[offset..end].copy_from_slice(bytes);
        self.size = self.size.max(end);
    }

    fn resize(&mut self, size: usize) {
        self.bytes.truncate(size);
        self.size = size;
    }

    /// Makes durable those sectors and changes of size that `survives` picks.
    fn settle(&mut self, mut survives: impl FnMut() -> bool) {
        for change in mem::take(&mut self.unsynced) {
            match change {
                Change::Resize(size) if survives() => self.resize(size),
                Change::Resize(_) => {}
                Change::Write(mut offset, bytes) => {
                    let first = (SECTOR_BYTES - offset % SECTOR_BYTES).min(bytes.len());
                    let (first, rest) = bytes.split_at(first);
                    for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                        if survives() {
                            self.write(offset, sector);
                        }
                        offset += sector.len();
                    }
                }
            }
        }
    }
}

struct Move {
    node: usize,
    directory: usize,
    name: String,
}

pub struct Disk {
    root: PathBuf,
    /// The first is the root.
    nodes: Vec<Node>,
    by_inode: HashMap<u64, usize>,
    unsynced_moves: Vec<Move>,
    /// Makes this a disk that only pretends to sync the data of files.
    pub ignores_syncs: bool,
}

impl Disk {
    /// All that `root` holds now counts as durable.
    pub fn new(root: &Path) -> Disk {
        let (nodes, by_inode, unsynced_moves) = Default::default();
        let mut disk =
            Disk { root: root.into(), nodes, by_inode, unsynced_moves, ignores_syncs: false };
        disk.load(root);
        disk
    }

    fn add(&mut self, inode: u64, is_directory: bool) -> usize {
        self.by_inode.insert(inode, self.nodes.len());
        self.nodes.push(Node { is_directory, ..Node::default() });
        self.nodes.len() - 1
    }

    fn load(&mut self, path: &Path) -> usize {
        let node = self.add(path.metadata().unwrap().ino(), path.is_dir());
        if path.is_dir() {
            for (name, _) in listing(path) {
                let child = self.load(&path.join(&name));
                self.nodes[node].names.insert(name, child);
            }
        } else {
            self.nodes[node].write(0, &fs::read(path).unwrap());
        }
        node
    }

    fn node(&self, inode: u64) -> usize {
        *self.by_inode.get(&inode).expect("a file was made by a call that disk.c does not see")
    }

    /// Returns whether the trace ends in a kill by `disk.c`. One from outside can come between a
    /// call and its record, after which only a power cut makes the files agree with the traces.
    pub fn replay(&mut self, trace: &[u8]) -> bool {
        for Record { kind, inode, number, bytes } in records(trace) {
            if kind == b'K' {
                return true;
            }
            if let b'C' | b'D' = kind {
                let node = self.add(inode, kind == b'D');
                if str::from_utf8(bytes).unwrap().contains("/blobs/") {
                    self.nodes[node].name_to_sync = Some(self.naming(node, number, bytes));
                }
                continue;
            }
            let (index, at) = (self.node(inode), number as usize);
            let node = &mut self.nodes[index];
            match kind {
                b'W' => node.unsynced.push(Change::Write(at, bytes.into())),
                b'T' => node.unsynced.push(Change::Resize(at)),
                b'S' if self.ignores_syncs => {}
                b'S' => {
                    node.settle(|| true);
                    node.resize(at);
                    if let Some(Move { node, directory, name }) = node.name_to_sync.take() {
                        self.nodes[directory].names.insert(name, node);
                    }
                }
                // Linux marks the pages clean: they can still be read, but no sync will write them.
                b'F' => node.unsynced.retain(|change| matches!(change, Change::Resize(_))),
                b'R' => self.unsynced_moves.push(self.naming(index, number, bytes)),
                b'L' => self.sync_directory(index, bytes),
                _ => panic!("unknown record {kind}"),
            }
        }
        false
    }

    fn naming(&self, node: usize, directory: u64, path: &[u8]) -> Move {
        let (_, name) = str::from_utf8(path).unwrap().rsplit_once('/').unwrap();
        Move { node, directory: self.node(directory), name: name.into() }
    }

    /// `entries` are as `getdents64` gives them.
    fn sync_directory(&mut self, directory: usize, mut entries: &[u8]) {
        for moved in mem::take(&mut self.unsynced_moves) {
            let was_here = self.nodes[directory].names.values().any(|&node| node == moved.node);
            if was_here || moved.directory == directory {
                self.complete(moved);
            } else {
                self.unsynced_moves.push(moved);
            }
        }
        let mut names = BTreeMap::new();
        while let Some(length) = entries.get(16..18) {
            let length = u16::from_ne_bytes(length.try_into().unwrap());
            let entry = entries.split_off(..length.into()).unwrap();
            let name = CStr::from_bytes_until_nul(&entry[19..]).unwrap().to_str().unwrap();
            if is_data(name) {
                let inode = u64::from_ne_bytes(entry[..8].try_into().unwrap());
                names.insert(name.into(), self.node(inode));
            }
        }
        self.nodes[directory].names = names;
    }

    fn complete(&mut self, moved: Move) {
        self.nodes.iter_mut().for_each(|node| node.names.retain(|_, node| *node != moved.node));
        self.nodes[moved.directory].names.insert(moved.name, moved.node);
    }

    /// Replaces the files with what a power cut might leave of them.
    pub fn cut_power(&mut self, random: &mut Rng) {
        let mut moving = BTreeSet::new();
        for moved in mem::take(&mut self.unsynced_moves) {
            moving.insert(moved.node);
            if random.bool() {
                self.complete(moved);
            }
        }
        if random.bool() {
            self.keep_some_names(&self.root.clone(), &moving, random);
        }
        for node in &mut self.nodes {
            // Nothing, a torn start, or all but a few sectors, or any half of them.
            let mut left = random.u32(..1 << 13) >> random.u32(..13);
            match random.u8(..5) {
                0 | 1 => node.settle(|| false),
                2 => node.settle(|| left.checked_sub(1).map(|fewer| left = fewer).is_some()),
                3 => node.settle(|| random.u8(..16) > 0),
                _ => node.settle(|| random.bool()),
            }
        }
        fs::remove_dir_all(&self.root).unwrap();
        self.by_inode.clear();
        let old = mem::take(&mut self.nodes);
        self.restore(&old, 0, &self.root.clone());
    }

    fn keep_some_names(&mut self, path: &Path, moving: &BTreeSet<usize>, random: &mut Rng) {
        let directory = self.node(path.metadata().unwrap().ino());
        // A kill from outside may come between a file's making and its record.
        let known = |(name, inode)| Some((name, *self.by_inode.get(&inode)?));
        let now: BTreeMap<String, usize> = listing(path).into_iter().filter_map(known).collect();
        let names = &mut self.nodes[directory].names;
        names.retain(|name, node| now.contains_key(name) || moving.contains(node) || random.bool());
        for (name, node) in now {
            if !moving.contains(&node) && random.bool() {
                self.nodes[directory].names.insert(name.clone(), node);
            }
            if path.join(&name).is_dir() {
                self.keep_some_names(&path.join(name), moving, random);
            }
        }
    }

    fn restore(&mut self, old: &[Node], index: usize, path: &Path) -> usize {
        let Node { is_directory, bytes, size, names, .. } = &old[index];
        if *is_directory {
            fs::create_dir(path).unwrap();
        } else {
            let mut file = File::create_new(path).unwrap();
            file.write_all(bytes).and_then(|()| file.set_len(*size as u64)).unwrap();
        }
        let node = self.add(path.metadata().unwrap().ino(), *is_directory);
        (self.nodes[node].bytes, self.nodes[node].size) = (bytes.clone(), *size);
        for (name, child) in names.clone() {
            let child = self.restore(old, child, &path.join(&name));
            self.nodes[node].names.insert(name, child);
        }
        node
    }

    /// Requires that the traces account for every byte of every file.
    pub fn assert_complete(mut self) {
        let real = Disk::new(&self.root);
        for (&inode, &index) in &real.by_inode {
            let traced = self.node(inode);
            let traced = &mut self.nodes[traced];
            traced.settle(|| true);
            traced.bytes.resize(traced.size, 0);
            assert!(traced.bytes == real.nodes[index].bytes, "disk.c missed a write to {inode}");
        }
    }
}

fn is_data(name: &str) -> bool {
    !matches!(name, "." | "..") && !name.starts_with("backend.")
}

fn listing(path: &Path) -> BTreeMap<String, u64> {
    let entries = fs::read_dir(path).unwrap().map(Result::unwrap);
    let entries = entries.map(|entry| (entry.file_name().into_string().unwrap(), entry.ino()));
    entries.filter(|(name, _)| is_data(name)).collect()
}

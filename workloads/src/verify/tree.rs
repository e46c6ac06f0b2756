//! Steps as system calls on the mount, and a record of what they read and wrote.
//! Logs, tables and slots stay open from one transaction to the next.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use super::history::{Access, FIRST_TOKEN, Key, Seen, Token};
use super::payload::{decode, encode, entry_bytes};
use super::step::{self, CELL_BYTES, CELLS, FOLDERS, NAMES, Step};

const RECORD_BYTES: usize = 100;
const SLOT_BYTES: usize = 50;
const PAUSE: Duration = Duration::from_millis(2);

pub struct Tree {
    mount: PathBuf,
    files: HashMap<PathBuf, File>,
    last_token: Token,
    /// What the instance's own badge says.
    badge: Token,
    pub accesses: Vec<Access>,
}

/// The offset and the length of a cell or a slot.
fn extent(key: Key) -> (u64, usize) {
    let (index, length) = match key {
        Key::Cell { table, index } => (index, CELL_BYTES[table as usize]),
        Key::Slot(index) => (index, SLOT_BYTES),
        _ => (0, 0),
    };
    (u64::from(index) * length as u64, length)
}

/// `None` if it failed in the one way that is expected.
fn unless<T>(expected: ErrorKind, result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == expected { Ok(None) } else { Err(error) })
}

fn presence(is_present: bool) -> Seen {
    if is_present { Seen::Present } else { Seen::Absent }
}

impl Tree {
    /// Its writes will have the tokens after `last_token`.
    pub fn new(mount: PathBuf, last_token: Token) -> Tree {
        Tree { mount, files: HashMap::new(), last_token, badge: FIRST_TOKEN, accesses: Vec::new() }
    }

    pub fn plant(&mut self, instances: u32) -> io::Result<()> {
        fs::create_dir(self.path(Key::Badge(0)))?;
        (0..FOLDERS).try_for_each(|folder| fs::create_dir(self.folder(folder)))?;
        for key in step::keys(instances) {
            match key {
                Key::Entry { .. } => (),
                Key::Badge(owner) => drop(File::create(self.badge_path(owner, FIRST_TOKEN))?),
                Key::Log(_) => drop(File::create(self.path(key))?),
                Key::Cell { .. } | Key::Slot(_) => {
                    let (offset, length) = extent(key);
                    let mut file =
                        File::options().create(true).append(true).open(self.path(key))?;
                    debug_assert_eq!(file.metadata()?.len(), offset);
                    file.write_all(&encode(FIRST_TOKEN, length))?;
                }
            }
        }
        Ok(())
    }

    pub fn records(&self, log: Key) -> io::Result<Vec<Token>> {
        let bytes = fs::read(self.path(log))?;
        bytes.chunks(RECORD_BYTES).map(|record| decode(record, |_| RECORD_BYTES)).collect()
    }

    pub fn has_written(&self, key: Option<Key>) -> bool {
        let mut accesses = self.accesses.iter();
        accesses.any(|it| matches!(*it, Access::Write(it, _) if key.is_none_or(|key| key == it)))
    }

    pub fn take(&mut self, step: Step) -> io::Result<()> {
        match step {
            Step::Read(key) => self.read(key).map(drop)?,
            Step::Stat(key) => match unless(ErrorKind::NotFound, fs::metadata(self.path(key)))? {
                Some(status) if matches!(key, Key::Log(_)) => self.saw_size(key, status.len())?,
                status => self.saw(key, presence(status.is_some())),
            },
            Step::List(folder) => self.list(folder)?,
            Step::Scan(table) => {
                let length = CELL_BYTES[table as usize];
                let bytes = fs::read(self.path(Key::Cell { table, index: 0 }))?;
                let mut cells = bytes.chunks(length);
                for index in 0..CELLS {
                    let token = decode(cells.next().unwrap_or_default(), |_| length)?;
                    self.saw(Key::Cell { table, index }, Seen::Token(token));
                }
            }
            // One version of a log is one record.
            Step::Write(key @ Key::Log(_)) if self.has_written(Some(key)) => (),
            Step::Write(key) => self.write(key)?,
            Step::Update(key) => self.read(key).and_then(|_| self.write(key))?,
            Step::Create(key) => {
                let file = unless(ErrorKind::AlreadyExists, File::create_new(self.path(key)))?;
                self.saw(key, presence(file.is_none()));
                if let Some(mut file) = file {
                    let token = self.note_write(key);
                    file.write_all(&encode(token, entry_bytes(token)))?;
                }
            }
            Step::Remove(key) => {
                let was_there = unless(ErrorKind::NotFound, fs::remove_file(self.path(key)))?;
                self.saw(key, presence(was_there.is_some()));
                self.accesses.extend(was_there.map(|()| Access::Write(key, None)));
            }
            Step::Rename(from, to) => {
                if let Some(token) = self.read(from)?.filter(|_| from != to) {
                    fs::rename(self.path(from), self.path(to))?;
                    self.accesses
                        .extend([Access::Write(from, None), Access::Write(to, Some(token))]);
                }
            }
            Step::Pause => thread::sleep(PAUSE),
        }
        Ok(())
    }

    fn read(&mut self, key: Key) -> io::Result<Option<Token>> {
        let token = match key {
            Key::Cell { .. } | Key::Slot(_) => Some(self.read_at(key, extent(key))?),
            Key::Log(_) => {
                let size = self.file(key)?.metadata()?.len();
                self.saw_size(key, size)?;
                let last = size.checked_sub(RECORD_BYTES as u64);
                last.map(|offset| self.read_at(key, (offset, RECORD_BYTES))).transpose()?
            }
            Key::Entry { .. } => unless(ErrorKind::NotFound, fs::read(self.path(key)))?
                .map(|bytes| decode(&bytes, entry_bytes))
                .transpose()?,
            Key::Badge(owner) => {
                let (names, prefix) = (names_in(self.path(key))?, format!("{owner}-"));
                let tokens = names.iter().filter_map(|it| it.strip_prefix(&prefix)?.parse().ok());
                match Vec::from_iter(tokens)[..] {
                    [token] => Some(token),
                    _ => return Err(io::Error::other(format!("the listing is {names:?}"))),
                }
            }
        };
        self.saw(key, token.map_or(Seen::Absent, Seen::Token));
        Ok(token)
    }

    fn read_at(&mut self, key: Key, (offset, length): (u64, usize)) -> io::Result<Token> {
        let mut bytes = vec![0; length];
        let count = self.file(key)?.read_at(&mut bytes, offset)?;
        decode(&bytes[..count], |_| length)
    }

    fn list(&mut self, folder: u32) -> io::Result<()> {
        let mut names = names_in(self.folder(folder))?;
        for name in 0..NAMES {
            let found = names.iter().position(|it| *it == name.to_string());
            self.saw(Key::Entry { folder, name }, presence(found.is_some()));
            found.map(|index| names.swap_remove(index));
        }
        match names.is_empty() {
            true => Ok(()),
            false => Err(io::Error::other(format!("the listing also has {names:?}"))),
        }
    }

    fn write(&mut self, key: Key) -> io::Result<()> {
        let token = self.note_write(key);
        match key {
            Key::Cell { .. } | Key::Slot(_) => {
                let (offset, length) = extent(key);
                self.file(key)?.write_all_at(&encode(token, length), offset)
            }
            Key::Log(_) => self.file(key)?.write_all(&encode(token, RECORD_BYTES)),
            Key::Entry { .. } => fs::write(self.path(key), encode(token, entry_bytes(token))),
            Key::Badge(owner) => {
                let old = std::mem::replace(&mut self.badge, token);
                fs::rename(self.badge_path(owner, old), self.badge_path(owner, token))
            }
        }
    }

    /// Comes before the call, since one that fails may still have committed.
    fn note_write(&mut self, key: Key) -> Token {
        self.last_token += 1;
        self.accesses.push(Access::Write(key, Some(self.last_token)));
        self.last_token
    }

    fn saw(&mut self, key: Key, seen: Seen) {
        self.accesses.push(Access::Read(key, seen));
    }

    fn saw_size(&mut self, log: Key, size: u64) -> io::Result<()> {
        let records = (size / RECORD_BYTES as u64).checked_sub(self.has_written(Some(log)).into());
        let records = records.filter(|_| size.is_multiple_of(RECORD_BYTES as u64));
        let records = records.ok_or_else(|| io::Error::other(format!("the size is {size}")))?;
        self.saw(log, Seen::Length(records));
        Ok(())
    }

    fn file(&mut self, key: Key) -> io::Result<&File> {
        let path = self.path(key);
        if !self.files.contains_key(&path) {
            let appends = matches!(key, Key::Log(_));
            let file = File::options().read(true).write(true).append(appends).open(&path)?;
            self.files.insert(path.clone(), file);
        }
        Ok(&self.files[&path])
    }

    fn path(&self, key: Key) -> PathBuf {
        self.mount.join(key.path())
    }

    fn folder(&self, folder: u32) -> PathBuf {
        let mut path = self.path(Key::Entry { folder, name: 0 });
        path.pop();
        path
    }

    fn badge_path(&self, owner: u32, token: Token) -> PathBuf {
        self.path(Key::Badge(owner)).join(format!("{owner}-{token}"))
    }
}

fn names_in(folder: PathBuf) -> io::Result<Vec<String>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
}

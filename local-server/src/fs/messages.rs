//! Taking a message out of an inbox, as part of the transaction that handles it.

use std::fs::File;
use std::io::{Seek, Write};

use faasfs_proto::limits::{MAX_NAME_BYTES, MAX_READ_BYTES};
use faasfs_proto::wire::{Inode, Time};
use faasfs_proto::{FileKind, Ino};
use nix::errno::Errno;

use super::Fs;
use super::conflicts::quoted;
use crate::error::{CallResult, Error, HostResult, random};

pub struct Message {
    inbox: Ino,
    name: Vec<u8>,
    ino: Ino,
}

/// Tells a message from another that takes its name, and from itself once it is rewritten.
#[derive(Clone, Copy, PartialEq)]
pub struct Edition {
    pub ino: u64,
    changed: Option<Time>,
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
}

impl Fs<'_> {
    /// Comes before anything else in the transaction.
    pub fn read_message(
        &mut self,
        inbox: &[u8],
        name: &[u8],
    ) -> CallResult<Option<(File, Edition)>> {
        let (mut directory, mut ino) = (Ino::ROOT, Ino::ROOT);
        for name in names(inbox).chain([name]) {
            let Some(found) = self.tree.lookup(ino, name)? else { return Ok(None) };
            (directory, ino) = (ino, found);
        }
        let inode = self.tree.inode(ino)?;
        if !inode.is(FileKind::Regular) {
            return Ok(None);
        }
        self.tree.observe_whole(ino)?;
        self.message = Some(Message { inbox: directory, name: name.into(), ino });
        let action = "copy the message to the temporary folder (TMPDIR)";
        let mut copy = tempfile::tempfile().when_trying_to(action)?;
        for start in (0..inode.size).step_by(MAX_READ_BYTES as usize) {
            let end = inode.size.min(start + MAX_READ_BYTES);
            let mut bytes = vec![0; (end - start) as usize];
            self.tree.snapshot.read_into(ino, start..end, start, &mut bytes)?;
            copy.write_all(&bytes).when_trying_to(action)?;
        }
        self.take_arrivals();
        copy.rewind().when_trying_to(action)?;
        Ok(Some((copy, Edition { ino: ino.0, changed: inode.ctime })))
    }

    pub fn remove_message(&mut self) -> CallResult<()> {
        let Message { inbox, name, ino } = self.message.take().ok_or(Errno::ENOENT)?;
        // A handler that has written it has sent another under the same name.
        let is_rewritten = self.with_file(ino, |fs| {
            fs.flush_mapping(ino)?;
            Ok(fs.tree.content(ino).is_some())
        })?;
        if !is_rewritten && self.tree.lookup(inbox, &name)? == Some(ino) {
            self.tree.bind(inbox, &name, None, Time::now())?;
            self.note_unlinked(ino)?;
        }
        self.publish_edits()
    }

    pub fn move_message(&mut self, path: &[u8]) -> CallResult<Vec<u8>> {
        let Message { inbox, name, ino } = self.message.take().ok_or(Errno::ENOENT)?;
        let directory = self.make_directories(path)?;
        let mut new_name = name.clone();
        while self.tree.lookup(directory, &new_name)?.is_some() {
            let suffix = format!(".{:08x}", random()? as u32);
            new_name = [&name[..name.len().min(MAX_NAME_BYTES - suffix.len())], suffix.as_bytes()]
                .concat();
        }
        self.tree.bind(directory, &new_name, Some(ino), Time::now())?;
        self.tree.bind(inbox, &name, None, Time::now())?;
        self.publish_edits()?;
        Ok(new_name)
    }

    fn make_directories(&mut self, path: &[u8]) -> CallResult<Ino> {
        let mut directory = Ino::ROOT;
        for name in names(path) {
            directory = match self.tree.lookup(directory, name)? {
                Some(ino) if self.tree.inode(ino)?.is(FileKind::Directory) => ino,
                Some(_) => {
                    let action = format!("make the directory {}", quoted(path));
                    return Err(Error::Host { action, cause: Errno::ENOTDIR.into() }.into());
                }
                None => {
                    let (mode, now) = (FileKind::Directory as u32 | 0o755, Some(Time::now()));
                    let times = Inode {
                        atime: now,
                        mtime: now,
                        ctime: now,
                        btime: now,
                        ..Inode::default()
                    };
                    let ino = self.tree.create(Inode { mode, nlink: 2, ..times })?;
                    self.tree.bind(directory, name, Some(ino), Time::now())?;
                    ino
                }
            };
        }
        Ok(directory)
    }
}

//! A file that is about to be run, and what its first bytes say about it.

mod elf;

use core::iter::once;

use faasfs_ipc::Call;

use linux_raw_sys::general::*;

use super::arena::Arena;
use crate::calls::open::open_on_mount;
use crate::calls::{Opened, Trap, status};
use crate::errno::{EACCES, EIO, ENOENT, ENOEXEC, Result, TO_KERNEL, require};
use crate::fast_path::Position;
use crate::route::{self, Path};
use crate::scratch::{Scratch, Text};
use crate::sys;

/// How much of a script's first line the kernel reads.
const HEAD_BYTES: usize = 256;
/// The longest name of a memfd, with its NUL.
const COPY_NAME_BYTES: usize = 250;

pub enum Format {
    /// With the addresses of C strings.
    Script {
        interpreter: usize,
        option: Option<usize>,
    },
    Other,
}

enum Source {
    Mount(u32, Opened),
    Host(u32),
    /// The kernel will say whether it can run it.
    Unreadable,
}

pub struct Program {
    source: Source,
    /// The address of the name that it was asked for by.
    pub name: usize,
    /// On the mount, its inode number.
    pub identity: u64,
    changes_ids: bool,
    head: [u8; HEAD_BYTES],
}

impl Program {
    /// `needed` is the permission that a file on the mount must give, besides reading.
    pub fn open(trap: &Trap, path: &mut Path, name: usize, needed: u32) -> Result<Program> {
        let mut program = Program {
            source: Source::Unreadable,
            name,
            identity: 0,
            changes_ids: false,
            head: [0; HEAD_BYTES],
        };
        let mut on_mount = None;
        let on_host =
            |paths: &[Path]| paths.first().map_or(Ok(0), |path| program.open_on_host(path));
        let routed =
            route::route(trap.context, core::slice::from_mut(path), on_host, &mut |mount| {
                mount.tell(Call::Access { mode: needed, real_ids: false })?;
                let status = status::status(mount)?;
                require(status.mode & S_IFMT == S_IFREG, EACCES)?;
                on_mount = Some((
                    open_on_mount(mount, O_RDONLY | O_CLOEXEC, 0, 0)?.ok_or(EACCES)?,
                    status.ino,
                ));
                Ok(0)
            });
        if routed != Err(TO_KERNEL) {
            routed?;
        }
        if let Some((fd, ino)) = on_mount {
            (program.source, program.identity) =
                (Source::Mount(fd, trap.classify(fd as usize)?.ok_or(EIO)?), ino);
        }
        let mut head = [0; HEAD_BYTES];
        program.read(0, &mut head)?;
        program.head = head;
        Ok(program)
    }

    fn open_on_host(&mut self, path: &Path) -> Result<usize> {
        // Opening a FIFO or a device could wait, or do something.
        let status = match sys::status_at(path.directory, path.address, path.follow) {
            Ok(status) if status.st_mode & S_IFMT == S_IFREG => status,
            result => return require(result.err() != Some(ENOENT), ENOENT).map(|()| 0),
        };
        let ids = [path.directory as usize, path.address, X_OK as usize];
        if sys::call(__NR_faccessat, ids).is_ok()
            && let Ok(fd) = sys::open(path.directory, path.address, O_RDONLY | O_CLOEXEC)
        {
            self.source = Source::Host(fd);
        }
        let differs =
            |bit, id: u32, own| status.st_mode & bit != 0 && sys::call(own, []) != Ok(id as usize);
        self.changes_ids = differs(S_ISUID, status.st_uid, __NR_getuid)
            || differs(S_ISGID, status.st_gid, __NR_getgid);
        self.identity = status.st_ino ^ status.st_dev.rotate_left(40);
        Ok(0)
    }

    pub fn is_on_mount(&self) -> bool {
        matches!(self.source, Source::Mount(..))
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        let (address, len) = (into.as_mut_ptr() as usize, into.len());
        match &self.source {
            Source::Mount(_, opened) => {
                opened.read(once((address, len)), Position::At(offset.min(i64::MAX as u64)))
            }
            Source::Host(fd) => {
                sys::call(__NR_pread64, [*fd as usize, address, len, offset as usize]).or(Ok(0))
            }
            Source::Unreadable => Ok(0),
        }
    }

    pub fn format(&self, arena: &mut Arena) -> Result<Format> {
        let Some(line) = self.head.strip_prefix(b"#!") else { return Ok(Format::Other) };
        let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
        let trim = |text: &'_ [u8]| -> (usize, usize) {
            let start = text.iter().position(|byte| !is_blank(byte)).unwrap_or(text.len());
            (start, text.iter().rposition(|byte| !is_blank(byte)).map_or(start, |last| last + 1))
        };
        let line = line.split(|byte| matches!(byte, b'\n' | 0)).next().unwrap_or_default();
        let (start, end) = trim(line);
        let words = &line[start..end];
        let (interpreter, option) =
            words.split_at(words.iter().position(is_blank).unwrap_or(words.len()));
        // A name that runs to the end of what was read may have been cut short.
        require(!interpreter.is_empty() && start + interpreter.len() < HEAD_BYTES - 2, ENOEXEC)?;
        let option = &option[trim(option).0..];
        let option = (!option.is_empty()).then(|| arena.text(&[option])).transpose()?;
        Ok(Format::Script { interpreter: arena.text(&[interpreter])?, option })
    }

    /// Of a program on the mount.
    fn path<'a>(&self, space: &'a mut [u8]) -> Result<&'a [u8]> {
        let Source::Mount(_, opened) = &self.source else { return Err(EIO) };
        let len = opened
            .member
            .ask(Call::PathOf, opened.id, &[])?
            .copy_to((space.as_mut_ptr() as usize, space.len()))?;
        Ok(&space[..len])
    }

    /// For a program on the mount, a memfd that holds it. Its name gives the original's path.
    pub fn into_copy(self) -> Result<Option<u32>> {
        if !self.is_on_mount() {
            return Ok(None);
        }
        let mut scratch = Scratch::new()?;
        let (name, path) = scratch.split_at_mut(COPY_NAME_BYTES);
        let name = Text::of(name, &[b"faasfs:", self.path(path)?])
            .map_or(c"faasfs-program".as_ptr() as usize, |name| name.address());
        let create =
            |flags: u32| sys::call(__NR_memfd_create, [name, (MFD_CLOEXEC | flags) as usize]);
        let copy = create(MFD_EXEC).or_else(|_| create(0))?;
        self.copy_to(copy, &mut scratch).inspect_err(|_| sys::close(copy as u32))?;
        Ok(Some(copy as u32))
    }

    fn copy_to(&self, fd: usize, buffer: &mut [u8]) -> Result<()> {
        let mut offset = 0;
        while let len @ 1.. = self.read(offset, buffer)? {
            offset +=
                sys::call(__NR_pwrite64, [fd, buffer.as_ptr() as usize, len, offset as usize])?
                    as u64;
        }
        Ok(())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if let Source::Mount(fd, opened) = &self.source {
            // Not by a call to the server, for which a close releases the process's locks.
            opened.member.process.set_descriptor(opened.member.tables, *fd, None);
            opened.member.park(opened.id);
        }
        if let Source::Mount(fd, _) | Source::Host(fd) = self.source {
            sys::close(fd);
        }
    }
}

//! Following a path through the host, name by name, to see whether it arrives at the mount.
//!
//! The result is only used if it does. A path that stays on the host goes to the kernel as the
//! program wrote it.

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::PATH_BYTES;
use faasfs_ipc::{Base, DescriptionId, decimal, digits};
use linux_raw_sys::general::*;

use super::{Path, Place};
use crate::context::Context;
use crate::errno::{EINVAL, ELOOP, ENAMETOOLONG, ENOENT, EXDEV, Result, require};
use crate::member::Member;
use crate::scratch::{Scratch, Text};
use crate::{instance, sys};

const MAX_SYMLINKS: usize = 40;

/// The path on the mount of a program that was run from a copy, given its `/proc/PID/exe`.
pub fn program_on_mount(link: &[u8]) -> Option<&[u8]> {
    link.strip_prefix(b"/memfd:faasfs:")?.strip_suffix(b" (deleted)")
}

/// What is left to walk, kept at the end of its buffer so that symlinks can be put before it.
struct Pending<'a> {
    space: &'a mut [u8],
    start: usize,
}

impl Pending<'_> {
    fn rest(&self) -> &[u8] {
        &self.space[self.start..self.space.len() - 1]
    }

    fn address(&self) -> usize {
        self.rest().as_ptr() as usize
    }

    fn prepend(&mut self, text: &[u8]) -> Result<()> {
        self.start = self.start.checked_sub(text.len()).ok_or(ENAMETOOLONG)?;
        self.space[self.start..self.start + text.len()].copy_from_slice(text);
        Ok(())
    }

    fn next_name(&mut self) -> Option<&[u8]> {
        let from = self.start + self.rest().iter().position(|byte| *byte != b'/')?;
        let name = self.space[from..].split(|byte| matches!(byte, b'/' | 0)).next()?;
        self.start = from + name.len();
        Some(name)
    }
}

impl Path {
    #[cold]
    pub(super) fn walk(&mut self, context: &'static Context) -> Result<()> {
        (self.place, self.is_walked) = (Place::Host, true);
        let mut scratch = Scratch::new()?;
        let (resolved, rest) = scratch.split_at_mut(PATH_BYTES);
        let (link, space) = rest.split_at_mut(PATH_BYTES);
        let mut pending = Pending { start: space.len(), space };
        pending.prepend(&[0])?;
        pending.prepend(self.text()?)?;
        let mut resolved = Text::new(resolved);
        let Ok(place) = self.follow_names(context, &mut resolved, &mut pending, link) else {
            return Ok(());
        };
        if matches!(place, Place::Mount { .. }) {
            require(self.resolve & RESOLVE_NO_XDEV == 0, EXDEV)?;
            // The address is not used again before a redirection replaces it.
            self.scratch = Some(scratch);
        }
        self.place = place;
        Ok(())
    }

    /// Any error means that the path is the kernel's to judge.
    fn follow_names(
        &self,
        context: &'static Context,
        resolved: &mut Text,
        pending: &mut Pending,
        link: &mut [u8],
    ) -> Result<Place> {
        let instance = instance::get();
        // openat2's restrictions are not imitated here: only a plain path gets through them.
        let is_confined = self.resolve & (RESOLVE_BENEATH | RESOLVE_IN_ROOT) != 0;
        if pending.rest().starts_with(b"/") && self.resolve & RESOLVE_IN_ROOT == 0 {
            require(!is_confined, EXDEV)?;
        } else {
            let start = directory_path(self.directory, link)?;
            if let Some(inside) = instance.strip_top(start) {
                pending.prepend(b"/")?;
                pending.prepend(inside)?;
                return Ok(Place::Mount { base: Base::Top, rest: pending.address() });
            }
            resolved.push(start.strip_suffix(b"/").unwrap_or(start))?;
        }
        let mut symlinks = 0;
        while let Some(name) = pending.next_name() {
            let parent_len = resolved.len();
            match name {
                b"." => continue,
                b".." => {
                    require(!is_confined, EXDEV)?;
                    // There is no way back out of a file, or of a directory that cannot be searched.
                    resolved.push(b"/.")?;
                    sys::status_at(AT_FDCWD, resolved.address(), false)?;
                    resolved.truncate(parent_len);
                    resolved.truncate(resolved.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
                    continue;
                }
                _ => resolved.push(b"/").and_then(|()| resolved.push(name))?,
            }
            if **resolved == *instance.top {
                return Ok(Place::Mount { base: Base::Top, rest: pending.address() });
            }
            let follows = self.follow || !pending.rest().is_empty();
            match proc_link(context, resolved) {
                Some(id) if !follows => return Ok(Place::ProcLink(id)),
                Some(id)
                    if self.resolve & (RESOLVE_NO_MAGICLINKS | RESOLVE_NO_SYMLINKS) == 0
                        && !is_confined =>
                {
                    return Ok(Place::Mount {
                        base: Base::Description(id),
                        rest: pending.address(),
                    });
                }
                _ if !follows => break,
                _ => (),
            }
            let target = match sys::read_link(resolved.address(), link) {
                Err(EINVAL) => continue,
                len => link.get(..len?).ok_or(EINVAL)?,
            };
            symlinks += 1;
            require(
                symlinks <= MAX_SYMLINKS && self.resolve & RESOLVE_NO_SYMLINKS == 0 && !is_confined,
                ELOOP,
            )?;
            resolved.truncate(if target.starts_with(b"/") { 0 } else { parent_len });
            pending.prepend(target)?;
        }
        Ok(Place::Host)
    }
}

fn directory_path(directory: i32, space: &mut [u8]) -> Result<&[u8]> {
    let len = if directory == AT_FDCWD {
        sys::call(__NR_getcwd, [space.as_mut_ptr() as usize, space.len()])?.saturating_sub(1)
    } else {
        let (mut number, mut link) = ([0; 20], [0; 40]);
        let link = Text::of(
            &mut link,
            &[b"/proc/self/fd/", digits(directory as u32 as u64, &mut number)],
        )?;
        sys::read_link(link.address(), space)?
    };
    space.get(..len).filter(|path| path.starts_with(b"/")).ok_or(ENOENT)
}

/// What `/proc/PID/fd/N` or `/proc/PID/cwd` stands for, if that is on the mount.
fn proc_link(context: &'static Context, path: &[u8]) -> Option<DescriptionId> {
    let mut names = path.strip_prefix(b"/proc/")?.split(|byte| *byte == b'/');
    let pid = decimal(names.next()?)? as u32;
    let mut name = names.next()?;
    if name == b"task" {
        name = names.nth(1)?;
    }
    let fd = match (name, names.next()) {
        (b"cwd", None) => None,
        (b"fd", Some(number)) => Some(decimal(number)? as u32),
        _ => return None,
    };
    let (process, tables) = if pid == sys::pid() {
        Member::of(context).map(|member| (member.process, member.tables))?
    } else {
        let session = instance::get().attach(context).ok()?.session;
        let records = (0..session.header.process_limit.load(Relaxed) as usize)
            .map_while(|index| session.process(index));
        // A child that has not started yet bears its parent's pid.
        records
            .filter(|(process, _)| process.pid.load(Relaxed) == pid)
            .max_by_key(|(process, _)| process.life() as u32)?
    };
    fd.map_or_else(|| process.working_directory(), |fd| process.descriptor(tables, fd))
}

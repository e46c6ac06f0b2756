//! Resolving a path, one component at a time.

use std::borrow::Cow;
use std::rc::Rc;

use faasfs_ipc::{Base, Target};
use faasfs_proto::limits::MAX_NAME_BYTES;
use faasfs_proto::wire::Inode;
use faasfs_proto::{FileKind, Ino};
use libc::{RESOLVE_BENEATH, RESOLVE_IN_ROOT, RESOLVE_NO_SYMLINKS, RESOLVE_NO_XDEV};
use nix::errno::Errno;

use super::Fs;
use super::caller::{Caller, EXECUTE};
use crate::error::{CallResult, Fault, require};
use crate::tree::{Name, control};

const MAX_SYMLINKS: usize = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    /// The file that the path leads to.
    File,
    /// The same, but it may be created, so a trailing slash is an error.
    FileOrNew,
    /// The last name itself, to make or remove it.
    Entry,
}

#[derive(Clone, Copy)]
pub struct Route {
    pub intent: Intent,
    /// Which of the call's targets this is.
    pub target: usize,
    /// openat2's restrictions.
    pub resolve: u64,
}

impl Route {
    pub fn to(intent: Intent, target: usize) -> Route {
        Route { intent, target, resolve: 0 }
    }

    fn forbids(self, flags: u64) -> bool {
        self.resolve & flags != 0
    }
}

/// How a path ended.
#[derive(PartialEq, Eq)]
pub enum Last {
    /// It had no components.
    Base,
    Dot,
    DotDot,
    Name(Name),
}

pub struct Place {
    /// Meaningful when `last` is a name.
    pub directory: Ino,
    pub last: Last,
    pub ino: Option<Ino>,
    pub has_trailing_slash: bool,
}

impl Place {
    /// The last name, or `errno` if the path ended otherwise.
    pub fn name(&self, errno: Errno) -> CallResult<&[u8]> {
        match &self.last {
            Last::Name(name) => Ok(name),
            _ => Err(errno.into()),
        }
    }
}

impl Fs<'_> {
    /// The existing file that `target` names.
    pub(super) fn find(
        &mut self,
        caller: &Caller,
        target: &Target,
    ) -> CallResult<(Ino, Rc<Inode>)> {
        let place = self.walk(caller, target, Route::to(Intent::File, 0))?;
        self.existing(&place)
    }

    pub(super) fn existing(&mut self, place: &Place) -> CallResult<(Ino, Rc<Inode>)> {
        let ino = place.ino.ok_or(Errno::ENOENT)?;
        let inode = self.tree.inode(ino)?;
        require(!place.has_trailing_slash || inode.is(FileKind::Directory), Errno::ENOTDIR)?;
        Ok((ino, inode))
    }

    pub(super) fn walk(
        &mut self,
        caller: &Caller,
        target: &Target,
        route: Route,
    ) -> CallResult<Place> {
        let start = match target.base {
            Base::Top => self.tree.top(),
            Base::Description(_) => self.handle(target)?.ino,
        };
        let (mut here, mut path, mut at) = (start, Cow::Borrowed(target.path), 0);
        let publishes = route.intent != Intent::Entry
            && self.transaction.scope.is_shared()
            && self.known.note_walk();
        let mut symlinks = 0;
        loop {
            let Some((name, rest)) = split_component(&path[at..]) else {
                let has_trailing_slash = !path.is_empty();
                return Ok(Place {
                    directory: here,
                    last: Last::Base,
                    ino: Some(here),
                    has_trailing_slash,
                });
            };
            let is_last = rest.iter().all(|byte| *byte == b'/');
            let has_trailing_slash = !rest.is_empty();
            // The way to the control files must not need a snapshot.
            let is_open_to_all = here == Ino::ROOT && name == control::NAME;
            let directory =
                self.tree.inode(if is_open_to_all { control::DIRECTORY } else { here })?;
            require(directory.is(FileKind::Directory), Errno::ENOTDIR)?;
            caller.check(&directory, EXECUTE)?;
            let stops_here = is_last && route.intent == Intent::Entry;
            let found = match name {
                b"." => Some(here),
                b".." if stops_here => Some(here),
                b".." => Some(self.parent_within(here, start, rest, route)?),
                _ => {
                    require(
                        !(is_last && has_trailing_slash && route.intent == Intent::FileOrNew),
                        Errno::EISDIR,
                    )?;
                    require(directory.nlink > 0, Errno::ENOENT)?;
                    require(name.len() <= MAX_NAME_BYTES, Errno::ENAMETOOLONG)?;
                    let found = self.tree.lookup(here, name)?;
                    // A name that is about to be made would only be withdrawn again.
                    if publishes && (found.is_some() || route.intent == Intent::File) {
                        self.publish_step(here, name, found)?;
                    }
                    found
                }
            };
            let follows = !stops_here && (has_trailing_slash || target.follow);
            if let Some(ino) = found.filter(|ino| follows && *ino != Ino::ROOT) {
                let link = self.tree.peek(ino)?;
                if link.is(FileKind::Symlink) {
                    symlinks += 1;
                    require(
                        symlinks <= MAX_SYMLINKS && !route.forbids(RESOLVE_NO_SYMLINKS),
                        Errno::ELOOP,
                    )?;
                    let expanded;
                    (here, expanded) = self.through_symlink(
                        here,
                        start,
                        [&link.symlink_target[..], rest].concat(),
                        route,
                    )?;
                    (path, at) = (Cow::Owned(expanded), 0);
                    continue;
                }
            }
            if is_last {
                let last = match name {
                    b"." => Last::Dot,
                    b".." => Last::DotDot,
                    _ => Last::Name(name.into()),
                };
                return Ok(Place { directory: here, last, ino: found, has_trailing_slash });
            }
            (here, at) = (found.ok_or(Errno::ENOENT)?, path.len() - rest.len());
        }
    }

    fn parent_within(
        &mut self,
        here: Ino,
        start: Ino,
        rest: &[u8],
        route: Route,
    ) -> CallResult<Ino> {
        if here == start && route.forbids(RESOLVE_IN_ROOT) {
            return Ok(here);
        }
        require(here != start || !route.forbids(RESOLVE_BENEATH), Errno::EXDEV)?;
        require(here != Ino::ROOT || !route.forbids(RESOLVE_NO_XDEV), Errno::EXDEV)?;
        match self.tree.place_of(here)? {
            Some((parent, _)) => Ok(parent),
            None => Err(leave([self.tree.mount.above_top(), b".", rest].concat(), route)),
        }
    }

    /// Where to go on from, and with what path, after a symlink.
    fn through_symlink(
        &self,
        here: Ino,
        start: Ino,
        path: Vec<u8>,
        route: Route,
    ) -> CallResult<(Ino, Vec<u8>)> {
        if !path.starts_with(b"/") {
            return Ok((here, path));
        }
        if route.forbids(RESOLVE_IN_ROOT) {
            return Ok((start, path));
        }
        require(!route.forbids(RESOLVE_BENEATH | RESOLVE_NO_XDEV), Errno::EXDEV)?;
        match self.tree.mount.strip_top(&path) {
            Some(inside) => Ok((self.tree.top(), inside.to_vec())),
            None => Err(leave(path, route)),
        }
    }
}

fn leave(path: Vec<u8>, route: Route) -> Fault {
    match () {
        () if route.forbids(RESOLVE_NO_XDEV) => Errno::EXDEV.into(),
        () if path.len() >= faasfs_ipc::limits::PATH_BYTES => Errno::ENAMETOOLONG.into(),
        () => Fault::Redirect { target: route.target, path },
    }
}

/// The first component, and what follows it from its slash on.
fn split_component(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let path = &path[path.iter().position(|byte| *byte != b'/')?..];
    Some(path.split_at(path.iter().position(|byte| *byte == b'/').unwrap_or(path.len())))
}

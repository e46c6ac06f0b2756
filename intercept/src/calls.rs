//! Decides what becomes of each system call. The list itself is in `table`.

mod attributes;
mod control;
mod descriptors;
mod directories;
mod exec;
mod io;
mod locks;
mod mapping;
mod names;
mod open;
mod processes;
mod sockets;
mod status;
mod table;
mod transfer;
mod xattrs;

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{Base, Description, DescriptionId};
use linux_raw_sys::general::{
    AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, O_ACCMODE, O_PATH, O_RDONLY, O_RDWR, O_WRONLY,
};

pub use self::table::is_routed;
use crate::arch::Syscall;
use crate::context::Context;
use crate::errno::{self, EBADF, EINVAL, Result, TO_KERNEL, require};
use crate::fast_path::Stream;
use crate::member::Member;
use crate::route::{self, OnMount, Path, Place};
use crate::sys;

/// `None`: the kernel is to run it.
#[inline]
pub fn dispatch(raw: &Syscall) -> Option<isize> {
    match table::run(&Trap { raw, context: Context::current() }) {
        Err(TO_KERNEL) => None,
        result => Some(errno::encode(result)),
    }
}

/// A system call that has been intercepted.
pub struct Trap<'a> {
    raw: &'a Syscall,
    context: &'static Context,
}

/// A descriptor on the mount.
pub struct Opened {
    member: Member,
    id: DescriptionId,
    description: &'static Description,
}

/// Which arguments of a call name a file.
#[derive(Clone, Copy)]
pub struct Subject {
    directory: Option<usize>,
    path: Option<usize>,
    follow: bool,
    may_be_empty: bool,
    /// Flags that the call does not know.
    has_bad_flags: bool,
}

impl Subject {
    /// The path in this argument.
    const fn path(index: usize) -> Subject {
        Subject {
            directory: None,
            path: Some(index),
            follow: true,
            may_be_empty: false,
            has_bad_flags: false,
        }
    }

    /// The directory in this argument, and the path in the next.
    const fn at(index: usize) -> Subject {
        Subject { directory: Some(index), ..Subject::path(index + 1) }
    }

    /// The descriptor in the first argument, which must not be `O_PATH`.
    const DESCRIPTOR: Subject = Subject { path: None, may_be_empty: true, ..Subject::at(0) };

    const fn no_follow(self) -> Subject {
        Subject { follow: false, ..self }
    }

    /// Applies the usual `AT_` flags, of which `others` are the call's own.
    fn with_flags(self, flags: usize, others: u32) -> Subject {
        let flags = flags as u32;
        Subject {
            follow: flags & AT_SYMLINK_NOFOLLOW == 0,
            may_be_empty: flags & AT_EMPTY_PATH != 0,
            has_bad_flags: flags & !(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | others) != 0,
            ..self
        }
    }
}

impl Trap<'_> {
    #[inline]
    fn arg(&self, index: usize) -> usize {
        self.raw.args.get(index).copied().unwrap_or(0)
    }

    /// Runs the call here, in order to act on its result.
    #[inline]
    fn forward(&self) -> Result<usize> {
        sys::call(self.raw.number, self.raw.args)
    }

    /// `None` for a host descriptor. The library's own do not exist, as far as programs can tell.
    #[inline]
    fn classify(&self, fd: usize) -> Result<Option<Opened>> {
        if let Some(member) = Member::of(self.context)
            && let Some(id) = member.descriptor(fd as u32)
        {
            return Ok(Some(Opened {
                member,
                id,
                description: member.shared.session.description(id),
            }));
        }
        require(self.context.region_at(fd as u32).is_none(), EBADF).map(|()| None)
    }

    /// The first argument, if it is a descriptor on the mount.
    #[inline]
    fn any_opened(&self) -> Result<Opened> {
        self.classify(self.arg(0))?.ok_or(TO_KERNEL)
    }

    /// The same, for a call that an `O_PATH` descriptor does not allow.
    #[inline]
    fn opened(&self) -> Result<Opened> {
        let opened = self.any_opened()?;
        require(opened.flags() & O_PATH == 0, EBADF)?;
        opened.member.check_fresh(opened.id).map(|()| opened)
    }

    #[inline]
    fn path(&self, subject: Subject) -> Path {
        let directory = subject.directory.map_or(AT_FDCWD, |index| self.arg(index) as i32);
        let address = subject
            .path
            .map(|index| self.arg(index))
            .filter(|address| *address != 0 || !subject.may_be_empty);
        let mut path =
            Path::new(directory, address.unwrap_or(c"".as_ptr() as usize), subject.follow);
        path.may_be_empty = subject.may_be_empty;
        path
    }

    /// Runs the call on the host, with the paths as they now stand.
    #[inline]
    fn forward_with(&self, subjects: &[Subject], paths: &[Path]) -> Result<usize> {
        let mut args = self.raw.args;
        for (subject, path) in subjects.iter().zip(paths) {
            if let Some(arg) = subject.path.and_then(|index| args.get_mut(index)) {
                *arg = path.address;
            }
        }
        sys::blocking(self.raw, self.raw.number, args)
    }

    /// Runs `on_mount` if the subject is on the mount, and otherwise the call itself.
    #[inline]
    fn on(
        &self,
        subject: Subject,
        mut on_mount: impl FnMut(&mut OnMount) -> Result<usize>,
    ) -> Result<usize> {
        self.on_subject(subject, &mut on_mount)
    }

    fn on_subject(
        &self,
        subject: Subject,
        on_mount: &mut dyn FnMut(&mut OnMount) -> Result<usize>,
    ) -> Result<usize> {
        if subject.path.is_none() {
            return self.opened()?.as_path(on_mount);
        }
        route::route(
            self.context,
            &mut [self.path(subject)],
            |paths| self.forward_with(&[subject], paths),
            &mut |mount| require(!subject.has_bad_flags, EINVAL).and_then(|()| on_mount(mount)),
        )
    }

    fn umask(&self) -> u32 {
        self.context.umask.load(Relaxed)
    }
}

impl Opened {
    /// Lets a call that is written for paths work on this descriptor.
    fn as_path(&self, on_mount: &mut dyn FnMut(&mut OnMount) -> Result<usize>) -> Result<usize> {
        let mut path = Path::new(AT_FDCWD, c"".as_ptr() as usize, false);
        path.place = Place::Mount { base: Base::Description(self.id), rest: path.address };
        on_mount(&mut OnMount { member: self.member, paths: &mut [path] })
    }

    #[inline]
    fn flags(&self) -> u32 {
        self.description.flags.load(Relaxed)
    }

    #[inline]
    fn is_readable(&self) -> bool {
        matches!(self.flags() & (O_ACCMODE | O_PATH), O_RDONLY | O_RDWR)
    }

    #[inline]
    fn is_writable(&self) -> bool {
        matches!(self.flags() & (O_ACCMODE | O_PATH), O_WRONLY | O_RDWR)
    }

    /// `None` for a directory or an `O_PATH` descriptor.
    #[inline]
    fn stream(&self) -> Option<Stream<'_>> {
        let file_id = self.description.file()?;
        let file = self.member.shared.session.file(file_id);
        Some(Stream {
            member: &self.member,
            id: self.id,
            description: self.description,
            file,
            file_id,
        })
    }
}

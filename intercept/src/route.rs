//! Deciding whether a path is the host's or the mount's.
//!
//! Most paths show it at a glance. One that might enter the mount by a detour is walked first.
//! A symlink on the host cannot be seen at a glance, but if it leads into the mount the kernel
//! finds nothing there: so a host call that fails with `ENOENT` is walked afterwards.

mod walk;

use faasfs_ipc::limits::PATH_BYTES;
use faasfs_ipc::{Answer, Base, Call, DescriptionId, Target, decimal};
use linux_raw_sys::general::*;

pub use self::walk::program_on_mount;
use crate::context::Context;
use crate::errno::{EBADF, EISDIR, ELOOP, ENOENT, EXDEV, Errno, REROUTED, Result, TO_KERNEL};
use crate::member::Member;
use crate::scratch::{SCRATCH_BYTES, Scratch};
use crate::server::{Reply, Span};
use crate::{instance, sys, user};

/// How often a path may pass between the host and the mount.
const MAX_CROSSINGS: usize = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Host,
    /// `rest` is the address of what is left of the path.
    Mount {
        base: Base,
        rest: usize,
    },
    /// A link in `/proc` to something on the mount, which is not to be followed.
    ProcLink(DescriptionId),
    /// The string is unreadable or too long.
    Nowhere(Errno),
}

pub struct Path {
    pub directory: i32,
    /// The address of the C string: the program's, or one in `scratch`.
    pub address: usize,
    pub follow: bool,
    /// Whether the empty string means `directory` itself.
    pub may_be_empty: bool,
    /// openat2's restrictions.
    pub resolve: u32,
    pub place: Place,
    is_walked: bool,
    scratch: Option<Scratch>,
}

impl Path {
    #[inline]
    pub fn new(directory: i32, address: usize, follow: bool) -> Path {
        Path {
            directory,
            address,
            follow,
            may_be_empty: false,
            resolve: 0,
            place: Place::Host,
            is_walked: false,
            scratch: None,
        }
    }

    #[inline]
    fn text(&self) -> Result<&[u8]> {
        user::c_string(self.address, PATH_BYTES - 1)
    }

    #[inline]
    pub fn is_on_mount(&self) -> bool {
        matches!(self.place, Place::Mount { .. })
    }

    /// Sets `place` from the look of the path, walking it if that leaves a doubt.
    #[inline]
    fn locate(&mut self, context: &'static Context) -> Result<()> {
        let (instance, member) = (instance::get(), Member::of(context));
        let text = match self.text() {
            Ok(text) => text,
            Err(errno) => {
                (self.place, self.is_walked) = (Place::Nowhere(errno), true);
                return Ok(());
            }
        };
        let is_absolute =
            text.starts_with(b"/") && self.resolve & (RESOLVE_IN_ROOT | RESOLVE_BENEATH) == 0;
        let base = match member {
            _ if is_absolute => None,
            Some(member) if self.directory == AT_FDCWD => member.process.working_directory(),
            member => member.and_then(|member| member.descriptor(self.directory as u32)),
        };
        self.place = match (base, instance.strip_top(text).filter(|_| is_absolute)) {
            (Some(_), _) if text.is_empty() && !self.may_be_empty => return Err(ENOENT),
            (Some(_), _) if text.starts_with(b"/") && self.resolve & RESOLVE_BENEATH != 0 => {
                return Err(EXDEV);
            }
            (Some(base), _) => Place::Mount { base: Base::Description(base), rest: self.address },
            (None, Some(_)) if self.resolve & RESOLVE_NO_XDEV != 0 => return Err(EXDEV),
            (None, Some(_)) => {
                Place::Mount { base: Base::Top, rest: self.address + instance.top.len() }
            }
            (None, None) if text.is_empty() => {
                return Err(if context.region_at(self.directory as u32).is_some() {
                    EBADF
                } else {
                    TO_KERNEL
                });
            }
            (None, None)
                if instance.address.hides_host_files
                    || may_take_a_detour(text, member.as_ref()) =>
            {
                return self.walk(context);
            }
            (None, None) => Place::Host,
        };
        Ok(())
    }

    /// After a host call has failed: whether a symlink was hiding the mount.
    #[cold]
    fn leads_to_mount(&mut self, context: &'static Context) -> Result<bool> {
        let mut how = [
            (O_PATH | O_CLOEXEC | if self.follow { 0 } else { O_NOFOLLOW }).into(),
            0,
            u64::from(RESOLVE_NO_SYMLINKS),
        ];
        if self.is_walked || !self.follow && !self.text()?.contains(&b'/') {
            return Ok(false);
        }
        match sys::call(
            __NR_openat2,
            [self.directory as usize, self.address, sys::address_of(&mut how), size_of_val(&how)],
        ) {
            Ok(fd) => sys::close(fd as u32),
            Err(ENOENT) => (),
            Err(_) => self.walk(context)?,
        }
        Ok(self.place != Place::Host)
    }

    /// Goes on from the absolute path that the server gave.
    pub fn redirect(&mut self, (address, len): Span) -> Result<()> {
        let scratch = match &mut self.scratch {
            Some(scratch) => scratch,
            none => none.insert(Scratch::new()?),
        };
        let len = len.min(PATH_BYTES);
        let space = &mut scratch[SCRATCH_BYTES - len - 1..];
        user::read(address, &mut space[..len])?;
        space[len] = 0;
        (self.directory, self.address, self.is_walked) = (AT_FDCWD, space.as_ptr() as usize, false);
        Ok(())
    }

    fn target(&self) -> Result<Target<'_>> {
        match self.place {
            Place::Mount { base, rest } => Ok(Target {
                base,
                path: user::c_string(rest, PATH_BYTES - 1)?,
                follow: self.follow,
            }),
            _ => Ok(Target::NONE),
        }
    }
}

/// Whether a path that does not plainly start on the mount could still get there without a symlink
/// of the user's own.
#[inline]
fn may_take_a_detour(path: &[u8], member: Option<&Member>) -> bool {
    let top_name = instance::get().top_name;
    let is_special = path.starts_with(b"/proc/") || path.starts_with(b"/dev/");
    let mut names = path.split(|byte| *byte == b'/');
    names.any(|name| name == top_name || is_special && matches!(name, b"fd" | b"cwd" | b"stdin" | b"stdout" | b"stderr"))
        // As when listing /proc/self/fd through a descriptor.
        || member.is_some_and(|member| decimal(path).is_some_and(|fd| member.descriptor(fd as u32).is_some()))
}

/// The paths of a call that are all on the mount.
pub struct OnMount<'a> {
    pub member: Member,
    pub paths: &'a mut [Path],
}

impl<'a> OnMount<'a> {
    pub fn ask(&mut self, call: Call, payload: &[Span]) -> Result<Reply> {
        let reply = self.exchange(call, payload)?;
        reply.value().map(|_| reply)
    }

    pub fn tell(&mut self, call: Call) -> Result<usize> {
        self.ask(call, &[]).map(|_| 0)
    }

    /// Like [`Member::exchange`], but a redirection is [`REROUTED`].
    pub fn exchange(&mut self, call: Call, payload: &[Span]) -> Result<Reply> {
        let target = |index| self.paths.get(index).map_or(Ok(Target::NONE), Path::target);
        let reply = self.member.exchange(call, &[target(0)?, target(1)?], payload)?;
        match reply.answer {
            Answer::Redirect(index) => {
                self.paths.get_mut(index).ok_or(ELOOP)?.redirect(reply.bytes()?)?;
                Err(REROUTED)
            }
            _ => Ok(reply),
        }
    }

    /// What the first path names.
    #[inline]
    pub fn target(&self) -> Result<Target<'_>> {
        self.paths.first().map_or(Ok(Target::NONE), Path::target)
    }
}

/// Runs a call on whichever side its paths are. `on_host` must use the addresses in the paths.
#[inline]
pub fn route(
    context: &'static Context,
    paths: &mut [Path],
    mut on_host: impl FnMut(&[Path]) -> Result<usize>,
    on_mount: &mut dyn FnMut(&mut OnMount) -> Result<usize>,
) -> Result<usize> {
    for _ in 0..MAX_CROSSINGS {
        for path in paths.iter_mut().filter(|path| !path.is_walked) {
            path.locate(context)?;
        }
        let result = if paths.iter().any(Path::is_on_mount) {
            run_on_mount(context, paths, on_mount)
        } else {
            match on_host(paths) {
                // EISDIR is what writing to a link to one of our placeholders gives.
                Err(ENOENT | EISDIR) if any_leads_to_mount(context, paths)? => Err(REROUTED),
                result => result,
            }
        };
        if result != Err(REROUTED) {
            return result;
        }
    }
    Err(ELOOP)
}

#[cold]
fn any_leads_to_mount(context: &'static Context, paths: &mut [Path]) -> Result<bool> {
    paths.iter_mut().try_fold(false, |found, path| Ok(path.leads_to_mount(context)? || found))
}

fn run_on_mount(
    context: &'static Context,
    paths: &mut [Path],
    on_mount: &mut dyn FnMut(&mut OnMount) -> Result<usize>,
) -> Result<usize> {
    let member = Member::join(context)?;
    for path in paths.iter_mut().filter(|path| !path.is_on_mount() && !path.is_walked) {
        path.walk(context)?;
    }
    if paths.iter().all(Path::is_on_mount) {
        return on_mount(&mut OnMount { member, paths });
    }
    // One of two paths is the host's. The other may yet lead there too.
    for path in paths.iter_mut() {
        let found = match path.place {
            Place::Nowhere(errno) => return Err(errno),
            Place::Mount { .. } => OnMount { member, paths: core::slice::from_mut(path) }
                .tell(Call::Access { mode: 0, real_ids: false }),
            _ => sys::status_at(path.directory, path.address, false).map(|_| 0),
        };
        // What is wrong with a path comes before its being on the other side.
        found.or_else(|errno| if errno == ENOENT { Ok(0) } else { Err(errno) })?;
    }
    Err(EXDEV)
}

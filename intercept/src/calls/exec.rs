//! Starting a program: from the mount or the host, and always under the preload.
//!
//! The kernel cannot see the mount. So a script there is started through its interpreter, as the
//! kernel would have done, and a binary there is run from a copy in a memfd.

mod arena;
mod environment;
mod loader;
mod program;

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::digits;
use faasfs_ipc::limits::PATH_BYTES;
use linux_raw_sys::general::*;

use self::arena::{Arena, List};
use self::environment::Handover;
use self::program::{Format, Program};
use super::{Subject, Trap};
use crate::errno::{EINVAL, ELOOP, ENOEXEC, Result, require};
use crate::member::Member;
use crate::{fault, instance, report, sys, user};

/// How many interpreters the kernel follows.
const MAX_INTERPRETERS: usize = 5;

/// What to give `execveat`.
#[derive(Clone, Copy)]
struct Launch {
    directory: i32,
    path: usize,
    flags: u32,
    arguments: List,
}

/// The arguments are in argument `first`, and the environment in the next.
pub fn exec(trap: &Trap, subject: Subject, first: usize) -> Result<usize> {
    require(!subject.has_bad_flags, EINVAL)?;
    let (arguments, variables) = (List::at(trap.arg(first))?, List::at(trap.arg(first + 1))?);
    let pointers = arguments.len * (MAX_INTERPRETERS + 1) + variables.len;
    let mut arena = Arena::new(trap.context, pointers, environment::text_bytes(&variables)?)?;
    let (mut launch, program) = prepare(trap, subject, arguments, &mut arena)?;
    let obstacle = program.obstacle();
    if let Some(obstacle) = obstacle {
        warn_once(trap, &program, obstacle);
    }
    let guest = (!program.is_on_mount() && program.is_loader())
        .then(|| loader::guest(trap, launch.arguments))
        .flatten();
    let (guest_index, program) =
        guest.map_or((None, program), |(index, guest)| (Some(index), guest));

    let member = Member::of(trap.context);
    let handover = Handover {
        // A program out of reach could rearrange the descriptors unseen, so its heirs get none.
        token: member.filter(|_| obstacle.is_none()).map_or(0, |member| member.token.0.get()),
        library_path: program.library_path(&mut arena)?,
        is_on_mount: member.is_some_and(|member| member.process.working_directory().is_some()),
    };
    let variables = environment::rewrite(trap.context, &variables, &handover, &mut arena)?;
    let ino = if program.is_on_mount() { program.identity } else { 0 };
    let name = user::c_string(trap.path(subject).address, PATH_BYTES)?;
    let copy = program.into_copy()?;
    let mut start = || {
        match (copy, guest_index) {
            (Some(copy), Some(index)) => {
                launch.arguments = loader::substitute(launch.arguments, index, copy, &mut arena)?
            }
            (Some(copy), None) => {
                launch = Launch {
                    directory: copy as i32,
                    path: c"".as_ptr() as usize,
                    flags: AT_EMPTY_PATH,
                    ..launch
                }
            }
            (None, _) => (),
        }
        let is_renamed = user::c_string(launch.path, PATH_BYTES)? != name;
        let name =
            name.rsplit(|byte| *byte == b'/').next().filter(|_| is_renamed).unwrap_or_default();
        let exec = || fault::around_exec(|| launch.run(variables));
        member.map_or_else(exec, |member| member.around_exec(ino, name, exec))
    };
    let result = start();
    copy.into_iter().for_each(sys::close);
    result
}

impl Launch {
    fn run(&self, variables: usize) -> Result<usize> {
        let Launch { directory, path, flags, arguments: List { address: arguments, .. } } = *self;
        match (directory, flags) {
            (AT_FDCWD, 0) => sys::call(__NR_execve, [path, arguments, variables]),
            _ => sys::call(
                __NR_execveat,
                [directory as usize, path, arguments, variables, flags as usize],
            ),
        }
    }
}

/// Follows the interpreters to the binary that will run.
fn prepare(
    trap: &Trap,
    subject: Subject,
    mut arguments: List,
    arena: &mut Arena,
) -> Result<(Launch, Program)> {
    let mut path = trap.path(subject);
    let mut name = script_name(path.directory, path.address, arena)?;
    let mut flags = if subject.follow { 0 } else { AT_SYMLINK_NOFOLLOW }
        | if subject.may_be_empty { AT_EMPTY_PATH } else { 0 };
    // The kernel is left to do as much as it can: from the last file on the mount onwards.
    let mut launch = None;
    for _ in 0..=MAX_INTERPRETERS {
        let program = Program::open(trap, &mut path, name, X_OK)?;
        let here = Launch {
            directory: path.directory,
            path: arena.text(&[user::c_string(path.address, PATH_BYTES)?])?,
            flags,
            arguments,
        };
        let was_redirected =
            user::c_string(here.path, PATH_BYTES)? != user::c_string(name, PATH_BYTES)?;
        let chosen = launch.filter(|_| !program.is_on_mount() && !was_redirected).unwrap_or(here);
        let Format::Script { interpreter, option } = program.format(arena)? else {
            require(!program.is_on_mount() || program.is_elf(), ENOEXEC)?;
            return Ok((chosen, program));
        };
        launch = (!program.is_on_mount()).then_some(chosen);
        let leading = [Some(interpreter), option, Some(name)].into_iter().flatten();
        arguments = arena.list(leading.map(Ok).chain(arguments.iter().skip(1)))?;
        (path, name, flags) =
            (crate::route::Path::new(AT_FDCWD, interpreter, true), interpreter, 0);
    }
    Err(ELOOP)
}

/// The name by which an interpreter is to open its script.
fn script_name(directory: i32, path: usize, arena: &mut Arena) -> Result<usize> {
    let text = user::c_string(path, PATH_BYTES - 1)?;
    if directory == AT_FDCWD || text.starts_with(b"/") {
        return Ok(path);
    }
    let slash: &[u8] = if text.is_empty() { b"" } else { b"/" };
    arena.text(&[b"/dev/fd/", digits(directory as u32 as u64, &mut [0; 20]), slash, text])
}

/// Once for each program in a run.
fn warn_once(trap: &Trap, program: &Program, obstacle: &[u8]) {
    let instance = instance::get();
    let Ok(shared) = instance.attach(trap.context) else { return };
    let identity = program.identity.max(1);
    let mut slots = shared.session.header.warned_of.iter();
    let found = slots.find_map(|slot| match slot.compare_exchange(0, identity, Relaxed, Relaxed) {
        Ok(_) => Some(false),
        Err(other) => (other == identity).then_some(true),
    });
    if found != Some(true) {
        let name = user::c_string(program.name, PATH_BYTES).unwrap_or_default();
        report::warn(&[
            b"warning: ",
            name,
            b" ",
            obstacle,
            b", so it cannot see ",
            instance.address.mount,
        ]);
    }
}

//! The dynamic loader run as a program, as `ldd` runs it. It opens its argument before the
//! library is loaded, so one on the mount is replaced by a copy.

use faasfs_ipc::digits;
use linux_raw_sys::general::{AT_FDCWD, F_OK, F_SETFD};

use super::arena::{Arena, List};
use super::program::Program;
use crate::calls::Trap;
use crate::errno::Result;
use crate::route::Path;
use crate::{sys, user};

const OPTIONS_WITH_VALUES: [&[u8]; 7] = [
    b"--argv0",
    b"--audit",
    b"--glibc-hwcaps-mask",
    b"--glibc-hwcaps-prepend",
    b"--inhibit-rpath",
    b"--library-path",
    b"--preload",
];

/// The place among `arguments` of the program to load, and that program, if it is on the mount.
pub fn guest(trap: &Trap, arguments: List) -> Option<(usize, Program)> {
    let mut rest = arguments.iter().map_while(Result::ok).enumerate().skip(1);
    while let Some((index, address)) = rest.next() {
        match user::c_string(address, usize::MAX).ok()? {
            option if OPTIONS_WITH_VALUES.contains(&option) => {
                rest.next()?;
            }
            option if option.starts_with(b"--") => (),
            _ => {
                let program =
                    Program::open(trap, &mut Path::new(AT_FDCWD, address, true), address, F_OK)
                        .ok()?;
                return program.is_on_mount().then_some((index, program));
            }
        }
    }
    None
}

/// Returns arguments that name `copy` at `index`. The new program inherits the descriptor.
pub fn substitute(arguments: List, index: usize, copy: u32, arena: &mut Arena) -> Result<List> {
    sys::fcntl(copy, F_SETFD, 0)?;
    let path = arena.text(&[b"/proc/self/fd/", digits(copy.into(), &mut [0; 20])])?;
    // First, so that one which the caller gave overrides it.
    let naming = [arena.text(&[b"--argv0"]), arguments.iter().nth(index).unwrap_or(Ok(path))];
    let replaced = arguments
        .iter()
        .enumerate()
        .map(|(at, argument)| if at == index { Ok(path) } else { argument });
    arena.list(arguments.iter().take(1).chain(naming).chain(replaced.skip(1)))
}

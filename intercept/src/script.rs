//! Recognizing the descriptor from which a shell reads its commands.
//!
//! An abort moves descriptors back to where they were at the begin. For a script on the mount,
//! that would run the aborted commands a second time, outside any transaction.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::member::Member;
use crate::user;

const SHELLS: [&[u8]; 8] = [b"sh", b"bash", b"dash", b"ash", b"ksh", b"mksh", b"zsh", b"rbash"];

/// The address of the script's path among the arguments, until it has been opened.
static PATH: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, PartialEq, Eq)]
enum Commands<'a> {
    File(&'a [u8]),
    Input,
}

/// Where a program with these arguments takes commands from, if it is a shell that reads them.
fn commands<'a>(mut arguments: impl Iterator<Item = &'a [u8]>) -> Option<Commands<'a>> {
    SHELLS
        .contains(&arguments.next()?.rsplit(|byte| matches!(byte, b'/' | b'-')).next()?)
        .then_some(())?;
    while let Some(argument) = arguments.next() {
        match argument {
            b"--rcfile" | b"--init-file" => arguments.next().map(drop)?,
            [b'-', b'-', ..] => (),
            [b'-' | b'+', letters @ ..] if letters.contains(&b'c') => return None,
            [b'-' | b'+', letters @ ..] if letters.contains(&b's') => break,
            [b'-' | b'+', .., b'o' | b'O'] => arguments.next().map(drop)?,
            [b'-' | b'+', ..] => (),
            path => return Some(Commands::File(path)),
        }
    }
    Some(Commands::Input)
}

/// At start-up.
pub fn note_arguments(member: Option<Member>, arguments: impl Iterator<Item = &'static [u8]>) {
    match commands(arguments) {
        Some(Commands::File(path)) => PATH.store(path.as_ptr() as usize, Relaxed),
        Some(Commands::Input) => member.into_iter().for_each(|member| mark(&member, 0)),
        None => (),
    }
}

/// After the path at `address` has been opened, on the mount or not. True the first time that it
/// is the script's, for which a shell may have searched `PATH`.
#[inline]
pub fn note_open(address: usize) -> bool {
    let text = |address| user::c_string(address, usize::MAX).ok();
    let folder = text(PATH.load(Relaxed)).and_then(|script| text(address)?.strip_suffix(script));
    let is_script = matches!(folder, Some([] | [.., b'/']));
    if is_script {
        PATH.store(0, Relaxed);
    }
    is_script
}

pub fn mark(member: &Member, fd: u32) {
    if let Some(description) = member.descriptor(fd).map(|id| member.shared.session.description(id))
    {
        description.share();
        description.is_script.store(true, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_script_is_found_among_the_options() {
        let of = |line: &'static str| commands(line.split(' ').map(str::as_bytes));
        for line in ["sh a b", "/bin/bash -eu -o pipefail a", "bash --norc -eo pipefail -- a -c"] {
            assert_eq!(of(line), Some(Commands::File(b"a")), "{line}");
        }
        for line in ["-bash", "dash -e", "sh -s a"] {
            assert_eq!(of(line), Some(Commands::Input), "{line}");
        }
        for line in ["bash -ec a b", "python3 a", "push a"] {
            assert_eq!(of(line), None, "{line}");
        }
    }
}

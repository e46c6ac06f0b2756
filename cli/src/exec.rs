//! Starting CMD. This process is not under the library, so `faasfs exec` does it from inside the
//! transaction. There the mount can be seen, and a program out of reach gets its warning.

mod host;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::status::{Context, Failure, Status};

/// A command that runs this very binary, even if its file has since been replaced.
pub fn own_binary() -> Command {
    let on_disk = env::current_exe().ok().filter(|path| path.exists());
    Command::new(on_disk.unwrap_or_else(|| "/proc/self/exe".into()))
}

/// CMD by way of `faasfs exec`.
pub fn under_library(program: &OsStr, arguments: &[OsString], mount: &Path) -> Command {
    marking_failure(program, arguments, mount, None)
}

/// The same. If CMD cannot be started, which its status alone does not prove, `mark` is created.
pub fn marking_failure(
    program: &OsStr,
    arguments: &[OsString],
    mount: &Path,
    mark: Option<&Path>,
) -> Command {
    let mut command = own_binary();
    command.arg("exec");
    if let Some(mark) = mark {
        command.arg("--failure-mark").arg(mark);
    }
    if let Some(directory) = hidden_working_directory(mount) {
        command.current_dir("/").arg("--directory").arg(directory);
    }
    command.arg("--").arg(program).args(arguments);
    command
}

/// CMD without the detour, if the kernel will find and start the same program by itself. It gets
/// no warning, so this is for a program that has been started before.
pub fn directly(program: &OsStr, arguments: &[OsString], mount: &Path) -> Option<Command> {
    if hidden_working_directory(mount).is_some() {
        return None;
    }
    let mut command = Command::new(host::binary(program, env::var_os("PATH").as_deref(), mount)?);
    command.arg0(program).args(arguments);
    Some(command)
}

/// The body of `faasfs exec`. It returns only if CMD could not be started.
pub fn replace_self(directory: Option<&Path>, program: &OsStr, arguments: &[OsString]) -> Failure {
    if let Some(directory) = directory
        && let Err(failure) = env::set_current_dir(directory).context(format_args!(
            "the mount hides the working directory {}, and the volume's cannot be entered",
            directory.display()
        ))
    {
        return failure;
    }
    let error = Command::new(program).args(arguments).exec();
    let name = program.display();
    match error.kind() {
        ErrorKind::NotFound => {
            Failure::with_status(Status::NOT_FOUND, format_args!("{name}: command not found"))
        }
        _ => Failure::with_status(Status::NOT_EXECUTABLE, format_args!("{name}: {error}")),
    }
}

fn hidden_working_directory(mount: &Path) -> Option<PathBuf> {
    env::current_dir().ok().filter(|directory| directory.starts_with(mount))
}

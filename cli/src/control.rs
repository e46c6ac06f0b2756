//! `faasfs begin`, `commit` and `abort`: each writes one word to the instance's control file.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use crate::args::variable;
use crate::status::{Failure, Status};

pub fn send(command: &str) -> Result<Status, Failure> {
    let Some(mount) = variable("FAASFS_INSTANCE").and(variable("FAASFS_MOUNT")) else {
        return Err(Failure::new(format_args!(
            "`faasfs {command}` is not running in an instance; use it under \
             `faasfs run --autocommit`, `faasfs shell` or `faasfs env`"
        )));
    };
    let folder = Path::new(&mount).join(".faasfs");
    let control = folder.join("txn");
    let mut file = File::options().write(true).open(&control).map_err(|error| {
        Failure::new(match error.raw_os_error() {
            Some(libc::ENOTCONN) => format!("cannot {command}: the instance has ended"),
            _ => format!("cannot {command}: cannot open {}: {error}", control.display()),
        })
    })?;
    let Err(error) = file.write_all(command.as_bytes()) else { return Ok(Status::SUCCESS) };

    let reason = fs::read(folder.join("reason")).unwrap_or_default();
    let cause = match String::from_utf8_lossy(&reason).trim_end() {
        "" => error.to_string(),
        reason => reason.into(),
    };
    Err(match error.raw_os_error() {
        Some(libc::ECANCELED) => Failure::with_status(
            Status::CONFLICT,
            format_args!("conflict: {cause}; the transaction was aborted"),
        ),
        Some(libc::ETIMEDOUT) => Failure::with_status(Status::IN_DOUBT, cause),
        _ => Failure::new(format_args!("cannot {command}: {cause}")),
    })
}

//! Changing modes, owners and times.

use faasfs_ipc::Call;
use linux_raw_sys::general::{AT_FDCWD, UTIME_NOW, UTIME_OMIT};

use super::{Subject, Trap};
use crate::errno::{EINVAL, Result, TO_KERNEL, require};
use crate::user;

/// How a call gives its two times.
#[derive(Clone, Copy)]
pub enum Precision {
    Seconds,
    Micros,
    Nanos,
}

pub fn chmod(trap: &Trap, subject: Subject, mode: usize) -> Result<usize> {
    trap.on(subject, |mount| mount.tell(Call::Chmod { mode: mode as u32 }))
}

/// The uid is in argument `first`, and the gid in the next.
pub fn chown(trap: &Trap, subject: Subject, first: usize) -> Result<usize> {
    trap.on(subject, |mount| {
        mount.tell(Call::Chown { uid: trap.arg(first) as u32, gid: trap.arg(first + 1) as u32 })
    })
}

/// `utimensat` and `futimesat`, in which no path means the descriptor itself.
pub fn set_times_at(trap: &Trap, flags: usize, precision: Precision) -> Result<usize> {
    if trap.arg(1) != 0 {
        return set_times(trap, Subject::at(0).with_flags(flags, 0), trap.arg(2), precision);
    }
    require(trap.arg(0) as i32 != AT_FDCWD && flags as u32 == 0, TO_KERNEL)?;
    set_times(trap, Subject::DESCRIPTOR, trap.arg(2), precision)
}

pub fn set_times(
    trap: &Trap,
    subject: Subject,
    address: usize,
    precision: Precision,
) -> Result<usize> {
    // The kernel answers all of these without looking at the file.
    let [atime, atime_nanos, mtime, mtime_nanos] =
        read_times(address, precision).or(Err(TO_KERNEL))?;
    require([atime_nanos, mtime_nanos] != [UTIME_OMIT.into(); 2], TO_KERNEL)?;
    trap.on(subject, |mount| {
        let nanos = |nanos: i64| u32::try_from(nanos).unwrap_or(u32::MAX);
        mount.tell(Call::SetTimes {
            atime,
            atime_nanos: nanos(atime_nanos),
            mtime,
            mtime_nanos: nanos(mtime_nanos),
        })
    })
}

fn read_times(address: usize, precision: Precision) -> Result<[i64; 4]> {
    Ok(match precision {
        _ if address == 0 => [0, UTIME_NOW.into(), 0, UTIME_NOW.into()],
        Precision::Nanos => user::read_value(address)?,
        Precision::Seconds => {
            user::read_value(address).map(|[atime, mtime]: [i64; 2]| [atime, 0, mtime, 0])?
        }
        Precision::Micros => {
            let [atime, atime_micros, mtime, mtime_micros]: [i64; 4] = user::read_value(address)?;
            require(
                [atime_micros, mtime_micros].iter().all(|micros| (0..1_000_000).contains(micros)),
                EINVAL,
            )?;
            [atime, atime_micros * 1000, mtime, mtime_micros * 1000]
        }
    })
}

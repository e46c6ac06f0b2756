//! What the preload costs a program for work that has nothing to do with the mount.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::sys::stat::stat;

use super::Times;
use super::stopwatch::{check, median_of_batches, time};
use crate::Result;
use crate::report::median;

/// `lseek` is the cheapest descriptor call, so it shows the overhead at its worst.
pub const DESCRIPTOR: &str = "host file: lseek";
pub const PATH: &str = "host file: stat";
pub const MISSING: &str = "host file: stat, ENOENT";
pub const START: &str = "start /bin/true";

const STARTS: usize = 60;

pub fn measure(folder: &Path) -> Result<Times> {
    const CONTENTS: &str = "on the host";
    let (present, missing) = (folder.join("present"), folder.join("missing"));
    fs::write(&present, CONTENTS)?;
    let mut file = File::open(&present)?;

    let descriptor = median_of_batches(|index| {
        check(file.seek(SeekFrom::Start(index as u64))? == index as u64, "lseek")
    })?;
    let path =
        median_of_batches(|_| check(stat(&present)?.st_size == CONTENTS.len() as i64, "stat"))?;
    let no_path =
        median_of_batches(|_| check(stat(&missing).err() == Some(Errno::ENOENT), "stat"))?;

    let mut command = Command::new("/bin/true");
    let starts = (0..STARTS).map(|_| {
        let (status, nanoseconds) = time(|| command.status())?;
        check(status.success(), "/bin/true").map(|()| nanoseconds)
    });
    let start = median(starts.collect::<Result<_>>()?);

    let times = [(DESCRIPTOR, descriptor), (PATH, path), (MISSING, no_path), (START, start)];
    Ok(times.into_iter().map(|(name, nanoseconds)| (name.into(), nanoseconds)).collect())
}

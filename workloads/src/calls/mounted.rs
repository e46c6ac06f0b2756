//! Calls on a file in the folder under test. Every result is compared with a model of the file.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use nix::sys::stat::fstat;
use nix::unistd::close;

use super::Times;
use super::stopwatch::{
    BATCH_CALLS, BATCHES, batch, check, clock_cost_ns, median_of_batches, time,
};
use crate::Result;
use crate::report::median;

pub const LOOP: [&str; 6] = [
    "loop: open",
    "loop: lseek",
    "loop: read 1 KiB",
    "loop: write 1 KiB",
    "loop: fsync",
    "loop: close",
];
pub const READ: &str = "warm: read 1 KiB";
pub const WRITE: &str = "warm: write 1 KiB";
pub const LSEEK: &str = "warm: lseek";
pub const FSTAT: &str = "warm: fstat";

const RECORD_BYTES: usize = 1024;
const FILE_BYTES: usize = BATCH_CALLS * RECORD_BYTES;
const LOOP_TURNS: usize = 500;

pub fn measure(path: &Path, seed: u64) -> Result<Times> {
    let mut random = fastrand::Rng::with_seed(seed);
    // After the first round the file exists, and is read as committed data before it is written.
    if !path.exists() {
        fs::write(path, vec![0; FILE_BYTES])?;
    }
    let mut model = fs::read(path)?;
    check(model.len() == FILE_BYTES, "reading the whole file")?;

    let mut times = tight_loops(path, &mut model, &mut random)?;
    times.extend(papers_loop(path, &mut model, &mut random)?);
    check(fs::read(path)? == model, "reading the whole file")?;
    Ok(times)
}

fn open(path: &Path) -> std::io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn tight_loops(path: &Path, model: &mut [u8], random: &mut fastrand::Rng) -> Result<Times> {
    let record = |index: usize| index * RECORD_BYTES..(index + 1) * RECORD_BYTES;
    let mut file = open(path)?;
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    let mut found = vec![0; FILE_BYTES];
    for _ in 0..BATCHES {
        found.fill(0xff);
        file.rewind()?;
        reads.push(batch(|index| Ok(file.read_exact(&mut found[record(index)])?))?);
        check(found == model, "read")?;
    }
    for _ in 0..BATCHES {
        random.fill(model);
        file.rewind()?;
        writes.push(batch(|index| Ok(file.write_all(&model[record(index)])?))?);
        check(fs::read(path)? == model, "write")?;
    }
    let lseek = median_of_batches(|index| {
        let offset = record(index).start as u64;
        check(file.seek(SeekFrom::Start(offset))? == offset, "lseek")
    })?;
    let fstat = median_of_batches(|_| check(fstat(&file)?.st_size == FILE_BYTES as i64, "fstat"))?;
    let times = [(READ, median(reads)), (WRITE, median(writes)), (LSEEK, lseek), (FSTAT, fstat)];
    Ok(times.into_iter().map(|(name, nanoseconds)| (name.into(), nanoseconds)).collect())
}

/// The loop of the FaaSFS paper's figure 4, timed call by call.
fn papers_loop(path: &Path, model: &mut [u8], random: &mut fastrand::Rng) -> Result<Times> {
    let mut turns = Vec::new();
    let mut found = [0; RECORD_BYTES];
    for _ in 0..LOOP_TURNS {
        let offset = random.usize(..BATCH_CALLS - 1) * RECORD_BYTES;
        let (expected, written) = model[offset..][..2 * RECORD_BYTES].split_at_mut(RECORD_BYTES);
        random.fill(written);
        let (mut file, open_ns) = time(|| open(path))?;
        turns.push([
            open_ns,
            time(|| file.seek(SeekFrom::Start(offset as u64)))?.1,
            time(|| file.read_exact(&mut found))?.1,
            time(|| file.write_all(written))?.1,
            time(|| file.sync_all())?.1,
            time(|| close(file))?.1,
        ]);
        check(found == expected, "read")?;
    }
    let clock_ns = clock_cost_ns()?;
    let of = |call: usize| median(turns.iter().map(|turn| turn[call]).collect()) - clock_ns;
    Ok(LOOP.iter().enumerate().map(|(call, &name)| (name.into(), of(call).max(0.0))).collect())
}

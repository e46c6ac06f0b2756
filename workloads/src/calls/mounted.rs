//! Calls on a file in the folder under test. Every result is compared with a model of the file.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_UNLCK, F_WRLCK, c_int, flock};
use nix::sys::stat::{fstat, stat};
use nix::unistd::close;

use super::Times;
use super::stopwatch::{
    BATCH_CALLS, batch, check, clock_cost_ns, median_of_batches, time, warm_median,
};
use crate::Result;
use crate::report::median;
use crate::session::Session;

const LOOP: [&str; 8] =
    ["begin", "open", "lseek", "read 1 KiB", "write 1 KiB", "fsync", "close", "commit"];
pub const READ: &str = "warm: read 1 KiB";
pub const WRITE: &str = "warm: write 1 KiB";
pub const LSEEK: &str = "warm: lseek";
pub const FSTAT: &str = "warm: fstat";
pub const LOCK: &str = "warm: lock + unlock";
pub const STAT: &str = "warm: stat, 4 deep";
pub const OPEN: &str = "warm: open + close";
const REOPEN: &str = "warm: open + close, once locked";

const RECORD_BYTES: usize = 1024;
const FILE_BYTES: usize = BATCH_CALLS * RECORD_BYTES;

/// Also returns what the file must now hold.
pub fn measure(
    session: &mut Session,
    path: &Path,
    seed: u64,
    turns: u32,
) -> Result<(Times, Vec<u8>)> {
    let mut random = fastrand::Rng::with_seed(seed);
    if !path.exists() {
        fs::create_dir_all(path.parent().ok_or("the file has no folder")?)?;
        fs::write(path, vec![0; FILE_BYTES])?;
    }
    let mut model = fs::read(path)?;
    check(model.len() == FILE_BYTES, "reading the whole file")?;

    session.send("begin")?;
    let mut times = tight_loops(path, &mut model, &mut random)?;
    session.send("commit")?;
    times.extend(papers_loop(session, path, &mut model, &mut random, turns)?);
    // Last, since a lock can change what later closes cost.
    times.extend(session.transact(|| locks(path))?);
    Ok((times, model))
}

fn open(path: &Path) -> std::io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn tight_loops(path: &Path, model: &mut [u8], random: &mut fastrand::Rng) -> Result<Times> {
    let record = |index: usize| index * RECORD_BYTES..(index + 1) * RECORD_BYTES;
    let mut file = open(path)?;
    let mut found = vec![0; FILE_BYTES];
    let read = warm_median(|| {
        found.fill(0xff);
        file.rewind()?;
        let nanoseconds = batch(|index| Ok(file.read_exact(&mut found[record(index)])?))?;
        check(found == model, "read").map(|()| nanoseconds)
    })?;
    let write = warm_median(|| {
        random.fill(model);
        file.rewind()?;
        let nanoseconds = batch(|index| Ok(file.write_all(&model[record(index)])?))?;
        check(fs::read(path)? == model, "write").map(|()| nanoseconds)
    })?;
    let lseek = median_of_batches(|index| {
        let offset = record(index).start as u64;
        check(file.seek(SeekFrom::Start(offset))? == offset, "lseek")
    })?;
    let fstat = median_of_batches(|_| check(fstat(&file)?.st_size == FILE_BYTES as i64, "fstat"))?;
    let stat = median_of_batches(|_| check(stat(path)?.st_size == FILE_BYTES as i64, "stat"))?;
    drop(file);
    let open = median_of_batches(|_| Ok(close(open(path)?)?))?;
    let times =
        [(READ, read), (WRITE, write), (LSEEK, lseek), (FSTAT, fstat), (STAT, stat), (OPEN, open)];
    Ok(times.into_iter().map(|(name, nanoseconds)| (name.into(), nanoseconds)).collect())
}

fn locks(path: &Path) -> Result<Times> {
    let file = open(path)?;
    let lock =
        median_of_batches(|_| set_lock(&file, F_WRLCK).and_then(|()| set_lock(&file, F_UNLCK)))?;
    drop(file);
    let reopen = median_of_batches(|_| Ok(close(open(path)?)?))?;
    Ok(vec![(LOCK.into(), lock), (REOPEN.into(), reopen)])
}

fn set_lock(file: &File, kind: c_int) -> Result<()> {
    let whole_file = flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    Ok(fcntl(file, FcntlArg::F_SETLK(&whole_file)).map(drop)?)
}

/// The loop of the FaaSFS paper's figure 4, timed call by call.
fn papers_loop(
    session: &Session,
    path: &Path,
    model: &mut [u8],
    random: &mut fastrand::Rng,
    count: u32,
) -> Result<Times> {
    let mut turns = Vec::new();
    let mut found = [0; RECORD_BYTES];
    for _ in 0..count {
        let offset = random.usize(..BATCH_CALLS - 1) * RECORD_BYTES;
        let (expected, written) = model[offset..][..2 * RECORD_BYTES].split_at_mut(RECORD_BYTES);
        random.fill(written);
        let begin_ns = time(|| session.send("begin"))?.1;
        let (mut file, open_ns) = time(|| open(path))?;
        turns.push([
            begin_ns,
            open_ns,
            time(|| file.seek(SeekFrom::Start(offset as u64)))?.1,
            time(|| file.read_exact(&mut found))?.1,
            time(|| file.write_all(written))?.1,
            time(|| file.sync_all())?.1,
            time(|| close(file))?.1,
            time(|| session.send("commit"))?.1,
        ]);
        check(found == expected, "read")?;
    }
    let clock_ns = clock_cost_ns()?;
    let of = |call: usize| median(turns.iter().map(|turn| turn[call]).collect()) - clock_ns;
    let calls = if session.is_transactional() { 0..LOOP.len() } else { 1..LOOP.len() - 1 };
    let mut times =
        Times::from_iter(calls.map(|call| (format!("loop: {}", LOOP[call]), of(call).max(0.0))));
    let whole = median(turns.iter().map(|turn| turn.iter().sum()).collect());
    times.push(("loop: all of it".into(), whole - clock_ns * LOOP.len() as f64));
    Ok(times)
}

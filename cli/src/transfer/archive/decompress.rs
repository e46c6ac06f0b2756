//! A compressed archive goes through the program that its first bytes call for, as in GNU tar.

use std::io::{self, Cursor, Read};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::{self, JoinHandle};

use super::BLOCK_BYTES;
use super::input::has_valid_checksum;

const PROGRAMS: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "gzip"),
    (b"BZh", "bzip2"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    // pzstd starts with a frame that zstd skips.
    (b"\x50\x2a\x4d\x18", "zstd"),
];

pub fn if_compressed(mut input: impl Read + Send + 'static) -> io::Result<Box<dyn Read>> {
    let mut start = Vec::new();
    input.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut start)?;
    let is_plain =
        start.len() == BLOCK_BYTES && has_valid_checksum(tar::Header::from_byte_slice(&start));
    let found = PROGRAMS.into_iter().find(|(magic, _)| !is_plain && start.starts_with(magic));
    let mut input = Cursor::new(start).chain(input);
    let Some((_, program)) = found else { return Ok(Box::new(input)) };

    let child =
        Command::new(program).arg("-dc").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| {
        io::Error::other(format!("it is compressed, and {program} cannot be started: {error}"))
    })?;
    let (Some(mut feed), Some(output)) = (child.stdin.take(), child.stdout.take()) else {
        return Err(io::ErrorKind::BrokenPipe.into());
    };
    let feeder = thread::Builder::new().spawn(move || io::copy(&mut input, &mut feed))?;
    Ok(Box::new(Decompressor { program, child, output, feeder: Some(feeder) }))
}

struct Decompressor {
    program: &'static str,
    child: Child,
    output: ChildStdout,
    feeder: Option<JoinHandle<io::Result<u64>>>,
}

impl Read for Decompressor {
    /// The end is only reported once the program has vouched for all that came before it.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.output.read(buffer)?;
        if count == 0 && !buffer.is_empty() {
            if !self.child.wait()?.success() {
                return Err(io::Error::other(format!("{} found it damaged", self.program)));
            }
            if let Some(Ok(fed)) = self.feeder.take().map(JoinHandle::join) {
                fed?;
            }
        }
        Ok(count)
    }
}

impl Drop for Decompressor {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

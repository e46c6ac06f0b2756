//! The blocks of a tar stream.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use tar::Header;

use super::pax::Records;
use super::{BLOCK_BYTES, padding};
use crate::transfer::entry::PIECE_BYTES;

/// Some old programs summed signed bytes.
pub fn has_valid_checksum(header: &Header) -> bool {
    let mut blank = header.clone();
    blank.as_old_mut().cksum.fill(b' ');
    let unsigned: i64 = blank.as_bytes().iter().map(|&byte| i64::from(byte)).sum();
    let signed: i64 = blank.as_bytes().iter().map(|&byte| i64::from(byte as i8)).sum();
    header.cksum().is_ok_and(|stated| [unsigned, signed].contains(&stated.into()))
}

/// The stream, in which any end before the end mark is an error.
pub struct Input {
    bytes: BufReader<Box<dyn Read>>,
    pub offset: u64,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(buffer)?;
        if count == 0 && !buffer.is_empty() {
            return Err(io::Error::other(match self.offset {
                0 => "it is empty".into(),
                1..512 => "it is not a tar archive".into(),
                offset => format!("the archive is cut short at byte {offset}"),
            }));
        }
        self.offset += count as u64;
        Ok(count)
    }
}

impl Input {
    pub fn new(bytes: Box<dyn Read>) -> Input {
        Input { bytes: BufReader::with_capacity(PIECE_BYTES, bytes), offset: 0 }
    }

    /// Nothing at the first block of the end mark.
    pub fn header(&mut self) -> io::Result<Option<Header>> {
        let mut header = Header::new_old();
        self.read_exact(header.as_mut_bytes())?;
        if header.as_bytes() == &[0; BLOCK_BYTES] {
            return Ok(None);
        }
        match has_valid_checksum(&header) {
            true => Ok(Some(header)),
            false if self.offset == BLOCK_BYTES as u64 => {
                Err(io::Error::other("it is not a tar archive"))
            }
            false => Err(self.damaged("header")),
        }
    }

    /// The data of a header that describes what follows. It is added to `total`.
    pub fn extension(
        &mut self,
        header: &Header,
        total: &mut u64,
        most: u64,
    ) -> io::Result<Vec<u8>> {
        let length = header.entry_size()?;
        *total = total.saturating_add(length);
        if *total > most {
            let (offset, most) = (self.offset, most >> 10);
            let message = format!("the extended headers at byte {offset} have over {most} KiB");
            return Err(io::Error::other(message));
        }
        let mut bytes = vec![0; length as usize];
        self.read_exact(&mut bytes)?;
        self.skip(0).map(|()| bytes)
    }

    pub fn records(&self, bytes: &[u8]) -> io::Result<Records> {
        Records::parse(bytes).ok_or_else(|| self.damaged("extended header"))
    }

    /// Skips `length` bytes, and then to the next block.
    pub fn skip(&mut self, length: u64) -> io::Result<()> {
        io::copy(&mut self.by_ref().take(length), &mut io::sink())?;
        self.read_exact(&mut [0; BLOCK_BYTES][..padding(self.offset)])
    }

    /// A header that was wiped looks like the end, so nothing but zeros may follow.
    pub fn check_end(&mut self) -> io::Result<()> {
        let mark = self.offset - BLOCK_BYTES as u64;
        let mut second = [0; BLOCK_BYTES];
        self.read_exact(&mut second)?;
        let mut is_blank = second == [0; BLOCK_BYTES];
        while is_blank {
            let rest = match self.bytes.fill_buf() {
                Ok([]) => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                rest => rest?,
            };
            is_blank = rest.iter().all(|&byte| byte == 0);
            let count = rest.len();
            self.bytes.consume(count);
        }
        Err(io::Error::other(format!(
            "data follows the end mark at byte {mark}: it is damaged, or several archives in one"
        )))
    }

    pub fn damaged(&self, what: &str) -> io::Error {
        io::Error::other(format!("the {what} before byte {} is damaged", self.offset))
    }
}

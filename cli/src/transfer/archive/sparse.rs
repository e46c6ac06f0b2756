//! Maps of files with holes. GNU tar has four formats for them; the newest, 1.0, is the one written.

use std::io::{self, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuHeader, GnuSparseHeader};

use super::pax::{Records, number};
use super::{BLOCK_BYTES, padding};
use crate::transfer::entry::Kind;

/// The decimal digits of the largest number.
const MAX_DIGITS: usize = 20;

/// Format 1.0: lines of decimal numbers before the data, the count and then offsets and lengths.
pub fn encode(size: u64, extents: &[Range<u64>]) -> Vec<u8> {
    // GNU tar takes the size from the last extent.
    let end = (extents.last().map_or(0, |last| last.end) < size).then_some(size..size);
    let mut map = format!("{}\n", extents.len() + end.iter().len());
    for extent in extents.iter().chain(&end) {
        map += &format!("{}\n{}\n", extent.start, extent.end - extent.start);
    }
    let mut map = map.into_bytes();
    map.resize(map.len() + padding(map.len() as u64), 0);
    map
}

/// The map in a header of type `S`, and in the blocks that continue it.
pub fn from_gnu_header(header: &GnuHeader, input: &mut impl Read) -> io::Result<Kind> {
    let mut numbers = Vec::new();
    let mut add = |slots: &[GnuSparseHeader]| {
        for slot in slots.iter().filter(|slot| !slot.is_empty()) {
            numbers.extend([slot.offset()?, slot.length()?]);
        }
        io::Result::Ok(())
    };
    add(&header.sparse)?;
    let mut is_extended = header.is_extended();
    while is_extended {
        let mut more = GnuExtSparseHeader::new();
        input.read_exact(more.as_mut_bytes())?;
        add(more.sparse())?;
        is_extended = more.is_extended();
    }
    file(header.real_size()?, &numbers)
}

/// The map of formats 0.0 and 0.1 in `records`, or of 1.0 at the start of `data`, if there is one.
pub fn from_records(records: &Records, data: &mut impl Read) -> io::Result<Option<Kind>> {
    let version = (records.get("GNU.sparse.major"), records.get("GNU.sparse.minor"));
    let Some(size) = records.get("GNU.sparse.realsize").or(records.get("GNU.sparse.size")) else {
        return if version.0.is_some() { Err(malformed()) } else { Ok(None) };
    };
    let numbers = match (version, records.get("GNU.sparse.map")) {
        ((Some(b"1"), Some(b"0")), _) => Some(read_lines(data)?),
        ((Some(b"0") | None, _), Some(map)) => {
            map.split(|&byte| byte == b',').map(number).collect()
        }
        ((Some(b"0") | None, _), None) => (records.iter())
            .filter(|(key, _)| matches!(*key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes"))
            .map(|(_, value)| number(value))
            .collect(),
        _ => return Err(io::Error::other("a file has holes in an unknown format")),
    };
    file(number(size).ok_or_else(malformed)?, &numbers.ok_or_else(malformed)?).map(Some)
}

fn read_lines(data: &mut impl Read) -> io::Result<Vec<u64>> {
    let (mut count, mut numbers, mut line) = (None, Vec::new(), Vec::new());
    loop {
        let mut block = [0; BLOCK_BYTES];
        data.read_exact(&mut block)?;
        for byte in block {
            if byte != b'\n' && line.len() < MAX_DIGITS {
                line.push(byte);
                continue;
            }
            let value: u64 = number(&line).filter(|_| byte == b'\n').ok_or_else(malformed)?;
            line.clear();
            match count {
                None => count = Some(value),
                Some(_) => numbers.push(value),
            }
            if count == Some(numbers.len() as u64 / 2) {
                return Ok(numbers);
            }
        }
    }
}

/// `numbers` are offsets and lengths in turn.
fn file(size: u64, numbers: &[u64]) -> io::Result<Kind> {
    let (pairs, []) = numbers.as_chunks() else { return Err(malformed()) };
    let (mut extents, mut end) = (Vec::new(), 0);
    for &[offset, length] in pairs {
        let next_end = offset.checked_add(length).filter(|&next| offset >= end && next <= size);
        end = next_end.ok_or_else(malformed)?;
        extents.extend((length > 0).then_some(offset..end));
    }
    Ok(Kind::File { size, extents })
}

pub fn malformed() -> io::Error {
    io::Error::other("a file's map of holes is damaged")
}

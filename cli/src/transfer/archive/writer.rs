//! A pax archive as a sink.
//!
//! GNU tar accepts a stream that stops between two entries. So output is only passed on where a
//! header has promised more, and the stream of an export that fails is plainly cut short.

use std::io::{self, Read, Write};

use nix::sys::stat::{SFlag, major, minor};
use tar::{EntryType, Header};

use super::pax::{self, Records};
use super::{BLOCK_BYTES, OWNER_COMMENT, padding, sparse};
use crate::status::{Context, Failure};
use crate::transfer::entry::{Entry, Kind, Owner, PIECE_BYTES, Sink, data_bytes, pieces};
use crate::transfer::omissions::Omissions;

/// The largest numbers that the octal fields of a header hold.
const MAX_ID: u64 = 0o7777777;
const MAX_SIZE_OR_TIME: u64 = 0o77777777777;
const UNWRITABLE: &str = "cannot write the archive";

pub struct Writer<W> {
    output: W,
    /// It starts on a block.
    held: Vec<u8>,
    omissions: Omissions,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> Writer<W> {
        let Owner { uid, gid } = Owner::launcher();
        let mut records = Records::default();
        records.push("comment", format!("{OWNER_COMMENT}{uid}:{gid}"));
        let records = records.to_bytes();
        let header = extension_header(EntryType::XGlobalHeader, &records);
        let held = [&header.as_bytes()[..], &records].concat();
        let mut writer = Writer { output, held, omissions: Omissions::default() };
        writer.pad();
        writer
    }

    pub fn finish(mut self) -> io::Result<Omissions> {
        self.held.extend([0; 2 * BLOCK_BYTES]);
        self.output.write_all(&self.held).map(|()| self.omissions)
    }

    /// Call this only where more bytes are owed.
    fn pass_on(&mut self) -> Result<(), Failure> {
        if self.held.len() >= PIECE_BYTES {
            self.output.write_all(&self.held).context(UNWRITABLE)?;
            self.held.clear();
        }
        Ok(())
    }

    fn pad(&mut self) {
        self.held.resize(self.held.len() + padding(self.held.len() as u64), 0);
    }
}

impl<W: Write> Sink for Writer<W> {
    fn add(&mut self, entry: Entry, data: &mut dyn Read) -> Result<(), Failure> {
        if let Kind::Node { format: SFlag::S_IFSOCK, .. } = entry.kind {
            self.omissions.note("an archive cannot hold sockets", &entry.name);
            return Ok(());
        }
        let (map, length) = match &entry.kind {
            Kind::File { size, extents } if data_bytes(extents) < *size => {
                (sparse::encode(*size, extents), data_bytes(extents))
            }
            Kind::File { size, .. } => (Vec::new(), *size),
            _ => (Vec::new(), 0),
        };
        let unreadable = format_args!("cannot copy {}", entry.name);
        let (header, records) = describe(&entry, map.len() as u64, length).context(unreadable)?;
        self.held.extend(extension_header(EntryType::XHeader, &records).as_bytes());
        self.pass_on()?;
        self.held.extend(records);
        self.pad();
        self.held.extend(header.as_bytes());
        self.held.extend(map);
        for (_, count) in pieces(0..length) {
            self.pass_on()?;
            let start = self.held.len();
            self.held.resize(start + count, 0);
            data.read_exact(&mut self.held[start..]).context(unreadable)?;
        }
        self.pad();
        Ok(())
    }
}

/// An entry's header, and the records for all that does not fit in that.
fn describe(entry: &Entry, map_bytes: u64, length: u64) -> io::Result<(Header, Vec<u8>)> {
    let Entry { name, kind, attributes } = entry;
    let (mut header, mut records) = (Header::new_ustar(), Records::default());
    let mut path = if name.is_top() { b".".to_vec() } else { name.as_bytes().to_vec() };
    let mut link: &[u8] = b"";
    let entry_type = match kind {
        Kind::Directory => {
            path.push(b'/');
            EntryType::Directory
        }
        Kind::File { size, .. } if map_bytes > 0 => {
            records.push("GNU.sparse.major", "1");
            records.push("GNU.sparse.minor", "0");
            records.push("GNU.sparse.name", &path);
            records.push("GNU.sparse.realsize", size.to_string());
            // A reader that knows no holes must not take the map and the data for the file.
            path.splice(..0, *b"GNUSparseFile.0/");
            path.truncate(header.as_old().name.len());
            EntryType::Regular
        }
        Kind::File { .. } => EntryType::Regular,
        Kind::Symlink(target) => {
            link = target;
            EntryType::Symlink
        }
        Kind::HardLink(first) => {
            link = first.as_bytes();
            EntryType::Link
        }
        &Kind::Node { format, device } => {
            header.set_device_major(major(device) as u32)?;
            header.set_device_minor(minor(device) as u32)?;
            match format {
                SFlag::S_IFCHR => EntryType::Char,
                SFlag::S_IFBLK => EntryType::Block,
                _ => EntryType::Fifo,
            }
        }
    };
    let old = header.as_old_mut();
    for (key, text, field) in
        [("path", &path[..], &mut old.name), ("linkpath", link, &mut old.linkname)]
    {
        let fitting = text.len().min(field.len());
        field[..fitting].copy_from_slice(&text[..fitting]);
        if fitting < text.len() {
            records.push(key, text);
        }
    }
    let mut number = |key, value: u64, most| {
        if value > most {
            records.push(key, value.to_string());
        }
        value.min(most)
    };
    header.set_size(number("size", map_bytes + length, MAX_SIZE_OR_TIME));
    header.set_uid(number("uid", attributes.owner.uid.into(), MAX_ID));
    header.set_gid(number("gid", attributes.owner.gid.into(), MAX_ID));
    header.set_mtime(attributes.modified.tv_sec().clamp(0, MAX_SIZE_OR_TIME as i64) as u64);
    header.set_mode(attributes.mode);
    header.set_entry_type(entry_type);
    header.set_cksum();
    records.push("mtime", pax::format_time(attributes.modified));
    if let Some(accessed) = attributes.accessed {
        records.push("atime", pax::format_time(accessed));
    }
    for (name, value) in &attributes.xattrs {
        records.push_xattr(name, value);
    }
    Ok((header, records.to_bytes()))
}

fn extension_header(entry_type: EntryType, records: &[u8]) -> Header {
    const NAME: &[u8] = b"PaxHeader";
    let mut header = Header::new_ustar();
    header.as_old_mut().name[..NAME.len()].copy_from_slice(NAME);
    header.set_entry_type(entry_type);
    header.set_size(records.len() as u64);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header.set_cksum();
    header
}

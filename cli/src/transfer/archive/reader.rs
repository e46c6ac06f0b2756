//! A tar stream as a source of entries: V7, ustar, GNU or pax. It must be whole, end mark included.

use std::io::{self, Read};

use nix::sys::stat::{SFlag, makedev};
use nix::sys::time::TimeSpec;
use tar::Header;

use super::input::Input;
use super::pax::{self, Records};
use super::{OWNER_COMMENT, decompress, sparse};
use crate::status::{Context, Failure};
use crate::transfer::entry::{Attributes, Entry, Kind, Name, Owner, Sink, data_bytes, dense};
use crate::transfer::omissions::Omissions;

/// How much of extended headers and long names may precede one entry.
const MAX_EXTENSION_BYTES: u64 = 64 << 20;
/// Headers for the whole archive apply to each entry anew, so they must stay small.
const MAX_GLOBAL_BYTES: u64 = 64 << 10;

/// `unreadable` starts the message if the fault is the archive's.
pub fn read(
    input: impl Read + Send + 'static,
    unreadable: &str,
    sink: &mut dyn Sink,
) -> Result<Omissions, Failure> {
    let input = decompress::if_compressed(input).context(unreadable)?;
    let mut reader = Reader {
        input: Input::new(input),
        global: Records::default(),
        global_bytes: 0,
        omissions: Omissions::default(),
    };
    while let Some((entry, length)) = reader.next_entry().context(unreadable)? {
        let end = reader.input.offset.saturating_add(length);
        sink.add(entry, &mut reader.input.by_ref().take(length))?;
        reader.input.skip(end - reader.input.offset).context(unreadable)?;
    }
    reader.input.check_end().context(unreadable)?;
    Ok(reader.omissions)
}

struct Reader {
    input: Input,
    global: Records,
    global_bytes: u64,
    omissions: Omissions,
}

impl Reader {
    /// With the length of the data that follows it.
    fn next_entry(&mut self) -> io::Result<Option<(Entry, u64)>> {
        let (mut local, mut local_bytes) = (None::<Records>, 0);
        loop {
            let Some(header) = self.input.header()? else {
                return if local.is_some() { Err(self.input.damaged("header")) } else { Ok(None) };
            };
            match header.entry_type().as_byte() {
                b'g' => {
                    let bytes =
                        self.input.extension(&header, &mut self.global_bytes, MAX_GLOBAL_BYTES)?;
                    self.global.extend(self.input.records(&bytes)?);
                }
                b'x' | b'X' => {
                    let bytes =
                        self.input.extension(&header, &mut local_bytes, MAX_EXTENSION_BYTES)?;
                    local.get_or_insert_default().extend(self.input.records(&bytes)?);
                }
                long @ (b'L' | b'K') => {
                    let bytes =
                        self.input.extension(&header, &mut local_bytes, MAX_EXTENSION_BYTES)?;
                    let name = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
                    let key = if long == b'L' { "path" } else { "linkpath" };
                    local.get_or_insert_default().push(key, name);
                }
                // A label, whose size may be blank.
                b'V' => self.input.skip(header.entry_size().unwrap_or(0))?,
                _ => {
                    let mut records = self.global.clone();
                    records.extend(local.unwrap_or_default());
                    let in_header = header.path_bytes();
                    let path = records.get("GNU.sparse.name").or(records.get("path"));
                    let path = path.unwrap_or(&in_header);
                    return self.entry(path, &header, &records).map(Some).map_err(|error| {
                        io::Error::other(format!("{}: {error}", String::from_utf8_lossy(path)))
                    });
                }
            }
        }
    }

    fn entry(
        &mut self,
        path: &[u8],
        header: &Header,
        records: &Records,
    ) -> io::Result<(Entry, u64)> {
        let name = Name::parse(path).map_err(io::Error::other)?;
        let mut length = field(records, "size", pax::number, || header.entry_size())?;
        let in_header = header.link_name_bytes().unwrap_or_default();
        let link = records.get("linkpath").unwrap_or(&in_header);
        let node = |format| {
            let (major, minor) = (header.device_major()?, header.device_minor()?);
            let device = makedev(major.unwrap_or(0).into(), minor.unwrap_or(0).into());
            io::Result::Ok(Kind::Node { format, device })
        };
        let type_flag = header.entry_type().as_byte();
        if let b'1' | b'5' = type_flag {
            // These never have data, whatever size they state.
            length = 0;
        }
        let kind = match (type_flag, header.as_gnu()) {
            (b'0', _) if path.ends_with(b"/") => Kind::Directory,
            (b'0' | b'7', _) => {
                let mut data = self.input.by_ref().take(length);
                let kind = sparse::from_records(records, &mut data)?;
                length = data.limit();
                kind.unwrap_or_else(|| Kind::File { size: length, extents: dense(length) })
            }
            (b'S', Some(gnu)) => sparse::from_gnu_header(gnu, &mut self.input)?,
            (b'1', _) => Kind::HardLink(Name::parse(link).map_err(io::Error::other)?),
            (b'2', _) if link.is_empty() => {
                return Err(io::Error::other("it is a symlink to nothing"));
            }
            (b'2', _) => Kind::Symlink(link.into()),
            (b'3', _) => node(SFlag::S_IFCHR)?,
            (b'4', _) => node(SFlag::S_IFBLK)?,
            (b'5' | b'D', _) => Kind::Directory,
            (b'6', _) => Kind::Node { format: SFlag::S_IFIFO, device: 0 },
            (other, _) => {
                let other = other.escape_ascii();
                return Err(io::Error::other(format!("entries of type {other} are not supported")));
            }
        };
        if matches!(&kind, Kind::File { extents, .. } if data_bytes(extents) != length) {
            return Err(sparse::malformed());
        }
        if records.iter().any(|(key, _)| key.starts_with(b"SCHILY.acl.")) {
            self.omissions.note("access control lists were left out", &name);
        }
        if type_flag == b'D' || records.get("GNU.dumpdir").is_some() {
            self.omissions.note("the archive is incremental, but nothing was deleted from", &name);
        }
        let attributes = self.attributes(header, records)?;
        Ok((Entry { name, kind, attributes }, length))
    }

    fn attributes(&self, header: &Header, records: &Records) -> io::Result<Attributes> {
        let id = |key, in_header: fn(&Header) -> io::Result<u64>| {
            let id = field(records, key, pax::number, || in_header(header))?;
            let id = u32::try_from(id).ok().filter(|&id| id != u32::MAX);
            id.ok_or_else(|| io::Error::other(format!("its {key} is out of range")))
        };
        let mut owner = Owner { uid: id("uid", Header::uid)?, gid: id("gid", Header::gid)? };
        if let Some(exporter) = self.exporter() {
            let launcher = Owner::launcher();
            owner.uid = if owner.uid == exporter.uid { launcher.uid } else { owner.uid };
            owner.gid = if owner.gid == exporter.gid { launcher.gid } else { owner.gid };
        }
        let whole_seconds = || Ok(TimeSpec::new(header.mtime()? as i64, 0));
        Ok(Attributes {
            mode: header.mode()? & 0o7777,
            owner,
            accessed: field(records, "atime", |it| pax::parse_time(it).map(Some), || Ok(None))?,
            modified: field(records, "mtime", pax::parse_time, whole_seconds)?,
            xattrs: records.xattrs(),
        })
    }

    fn exporter(&self) -> Option<Owner> {
        let comment = str::from_utf8(self.global.get("comment")?).ok()?;
        let (uid, gid) = comment.strip_prefix(OWNER_COMMENT)?.split_once(':')?;
        Some(Owner { uid: uid.parse().ok()?, gid: gid.parse().ok()? })
    }
}

/// The value of a record, or else of the header's field.
fn field<T>(
    records: &Records,
    key: &str,
    parse: impl Fn(&[u8]) -> Option<T>,
    in_header: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    let Some(value) = records.get(key) else { return in_header() };
    parse(value).ok_or_else(|| io::Error::other(format!("its {key} is damaged")))
}

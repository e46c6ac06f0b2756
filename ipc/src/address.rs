//! The value of `FAASFS_INSTANCE`: all that a new program image needs to join its instance.
//!
//! It is numbers separated by commas, starting with the layout version, and then the mount path.
//! Every `exec` writes it anew, since the descriptors and the process record can change.

use crate::LAYOUT_VERSION;
use crate::layout::Geometry;

/// One of the descriptors that every process of an instance inherits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inherited {
    pub fd: u32,
    /// The server's own, to reopen it by if it has been closed.
    pub server_fd: u32,
    /// To tell whether `fd` is still this file.
    pub ino: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    Session = 0,
    Cache = 1,
    /// A deleted directory. Copies of it back the mount's descriptors, and it is the kernel's
    /// working directory while the program's is on the mount: a missed call fails there.
    Placeholder = 2,
    /// The session again, for mappings that `mprotect` must never make writable.
    ReadOnlySession = 3,
}

impl Region {
    pub const ALL: [Region; 4] =
        [Region::Session, Region::Cache, Region::Placeholder, Region::ReadOnlySession];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InstanceAddress<'a> {
    pub server_pid: u32,
    /// Indexed by [`Region`].
    pub inherited: [Inherited; Region::ALL.len()],
    pub geometry: Geometry,
    /// The token of the process record to carry on with, or zero.
    pub process: u32,
    /// Whether the host has something at the mount path, which a symlink could then reach.
    pub hides_host_files: bool,
    /// How much of `mount` leads to its first component that the host lacks, or all of it.
    pub top_len: u32,
    pub mount: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    OtherVersion,
    Malformed,
}

const NUMBERS: usize = 19;

impl<'a> InstanceAddress<'a> {
    pub const VARIABLE: &'static str = "FAASFS_INSTANCE";

    pub fn parse(text: &'a [u8]) -> Result<InstanceAddress<'a>, ParseError> {
        let mut fields = text.splitn(NUMBERS + 1, |byte| *byte == b',');
        let mut next = || fields.next().and_then(decimal).ok_or(ParseError::Malformed);
        if next()? != u64::from(LAYOUT_VERSION) {
            return Err(ParseError::OtherVersion);
        }
        let mut address = InstanceAddress { server_pid: next()? as u32, ..Default::default() };
        for inherited in &mut address.inherited {
            *inherited = Inherited { fd: next()? as u32, server_fd: next()? as u32, ino: next()? };
        }
        address.geometry = Geometry { cache_sets: next()? as u32, buffer_sets: next()? as u32 };
        address.process = next()? as u32;
        address.hides_host_files = next()? != 0;
        address.top_len = next()? as u32;
        address.mount = fields.next().ok_or(ParseError::Malformed)?;
        let is_sane = address.mount.starts_with(b"/")
            && (2..=address.mount.len()).contains(&(address.top_len as usize));
        if is_sane { Ok(address) } else { Err(ParseError::Malformed) }
    }

    /// Gives the text to `emit`, piece by piece.
    pub fn write(&self, mut emit: impl FnMut(&[u8])) {
        let mut number = |value: u64| {
            emit(digits(value, &mut [0; 20]));
            emit(b",");
        };
        number(LAYOUT_VERSION.into());
        number(self.server_pid.into());
        for inherited in self.inherited {
            number(inherited.fd.into());
            number(inherited.server_fd.into());
            number(inherited.ino);
        }
        let Geometry { cache_sets, buffer_sets } = self.geometry;
        for value in
            [cache_sets, buffer_sets, self.process, self.hides_host_files.into(), self.top_len]
        {
            number(value.into());
        }
        emit(self.mount);
    }
}

pub fn decimal(text: &[u8]) -> Option<u64> {
    let value = text.iter().try_fold(0_u64, |value, digit| {
        value.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
    });
    value.filter(|_| !text.is_empty())
}

pub fn digits(mut value: u64, space: &mut [u8; 20]) -> &[u8] {
    let mut count = 0;
    for digit in space.iter_mut().rev() {
        *digit = b'0' + (value % 10) as u8;
        value /= 10;
        count += 1;
        if value == 0 {
            break;
        }
    }
    &space[20 - count..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_mount_path_survives_the_round_trip() {
        let address = InstanceAddress {
            server_pid: 7,
            inherited: [1, 2, 3, 4].map(|n| Inherited {
                fd: n,
                server_fd: n + 10,
                ino: u64::MAX - u64::from(n),
            }),
            geometry: Geometry { cache_sets: 5, buffer_sets: 6 },
            process: 0,
            hides_host_files: true,
            top_len: 4,
            mount: b"/a,b/\xff c",
        };
        let mut text = Vec::new();
        address.write(|piece| text.extend_from_slice(piece));
        assert_eq!(InstanceAddress::parse(&text), Ok(address));
    }

    #[test]
    fn another_version_is_told_from_garbage() {
        assert_eq!(InstanceAddress::parse(b"999,whatever"), Err(ParseError::OtherVersion));
        for text in [&b""[..], b"x", b"1,2,3"] {
            assert_eq!(InstanceAddress::parse(text), Err(ParseError::Malformed));
        }
    }
}

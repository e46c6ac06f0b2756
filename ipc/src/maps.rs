//! A line of `/proc/PID/maps`, by which both sides find out where windows are mapped.

use core::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub struct MapsLine {
    pub addresses: Range<u64>,
    pub offset: u64,
    pub ino: u64,
}

impl MapsLine {
    pub fn parse(line: &[u8]) -> Option<MapsLine> {
        let hex = |text: &[u8]| u64::from_str_radix(core::str::from_utf8(text).ok()?, 16).ok();
        let mut fields = line.split(|byte| *byte == b' ');
        let mut addresses = fields.next()?.split(|byte| *byte == b'-').map(hex);
        Some(MapsLine {
            addresses: addresses.next()??..addresses.next()??,
            offset: hex(fields.nth(1)?)?,
            ino: crate::decimal(fields.nth(1)?)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_are_found() {
        assert_eq!(
            MapsLine::parse(b"7f00-7f10 rw-s 400000001000 00:01 2049    /memfd:a b (deleted)"),
            Some(MapsLine { addresses: 0x7f00..0x7f10, offset: 0x4000_0000_1000, ino: 2049 })
        );
        assert_eq!(MapsLine::parse(b""), None);
    }
}

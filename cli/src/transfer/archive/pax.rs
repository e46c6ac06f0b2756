//! The records of an extended header: `LENGTH KEY=VALUE` and a newline, where a value is any bytes.

use std::str::FromStr;

use nix::sys::time::TimeSpec;

const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";
const NANOS_PER_SECOND: i128 = 1_000_000_000;

#[derive(Clone, Default)]
pub struct Records(Vec<(Vec<u8>, Vec<u8>)>);

impl Records {
    pub fn parse(mut bytes: &[u8]) -> Option<Records> {
        let mut records = Records::default();
        while !bytes.iter().all(|&byte| byte == 0) {
            let space = bytes.iter().position(|&byte| byte == b' ')?;
            let record = bytes.split_off(..number::<usize>(&bytes[..space])?)?;
            let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = record.iter().position(|&byte| byte == b'=')?;
            records.push(&record[..equals], &record[equals + 1..]);
        }
        Some(records)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (key, value) in &self.0 {
            // The length counts its own digits.
            let digits = |number: usize| number.ilog10() as usize + 1;
            let rest = key.len() + value.len() + " =\n".len();
            let length = rest + digits(rest + digits(rest));
            bytes.extend([format!("{length} ").as_bytes(), key, b"=", value, b"\n"].concat());
        }
        bytes
    }

    pub fn push(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.0.push((key.as_ref().into(), value.as_ref().into()));
    }

    /// Adds records that take precedence.
    pub fn extend(&mut self, later: Records) {
        self.0.extend(later.0);
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(key, value)| (&key[..], &value[..]))
    }

    /// An empty value takes back an earlier one.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let (_, value) = self.iter().rfind(|(other, _)| *other == key.as_bytes())?;
        (!value.is_empty()).then_some(value)
    }

    /// GNU tar escapes the two bytes that a key cannot hold as they are.
    pub fn push_xattr(&mut self, name: &[u8], value: &[u8]) {
        let mut key = XATTR_PREFIX.to_vec();
        for &byte in name {
            match byte {
                b'%' => key.extend(b"%25"),
                b'=' => key.extend(b"%3D"),
                _ => key.push(byte),
            }
        }
        self.push(key, value);
    }

    pub fn xattrs(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let xattr = |(key, value): (&[u8], &[u8])| {
            let (mut rest, mut name) = (key.strip_prefix(XATTR_PREFIX)?, Vec::new());
            loop {
                let (byte, after) = match rest {
                    [b'%', b'2', b'5', after @ ..] => (b'%', after),
                    [b'%', b'3', b'D', after @ ..] => (b'=', after),
                    [byte, after @ ..] => (*byte, after),
                    [] => return Some((name, value.to_vec())),
                };
                name.push(byte);
                rest = after;
            }
        };
        self.iter().filter_map(xattr).collect()
    }
}

pub fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Seconds as a decimal fraction. Digits beyond nanoseconds are dropped.
pub fn parse_time(text: &[u8]) -> Option<TimeSpec> {
    let text = str::from_utf8(text).ok()?;
    if text.contains('e') {
        // Python writes a time near 1970 as it prints any small float.
        let seconds = text.parse::<f64>().ok().filter(|seconds| seconds.is_finite())?;
        return parse_time(format!("{seconds:.9}").as_bytes());
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let nanos: i128 = format!("{whole}{fraction:0<9.9}").parse().ok()?;
    let seconds = nanos.div_euclid(NANOS_PER_SECOND).try_into().ok()?;
    Some(TimeSpec::new(seconds, nanos.rem_euclid(NANOS_PER_SECOND) as i64))
}

pub fn format_time(time: TimeSpec) -> String {
    let nanos = i128::from(time.tv_sec()) * NANOS_PER_SECOND + i128::from(time.tv_nsec());
    let sign = if nanos < 0 { "-" } else { "" };
    format!("{sign}{}.{:09}", nanos.abs() / NANOS_PER_SECOND, nanos.abs() % NANOS_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_any_length_and_bytes_is_read_back() {
        for length in 0..1100 {
            let (name, value) = (b"user.a=%3D\n".to_vec(), vec![b'\n'; length]);
            let mut records = Records::default();
            records.push("k", &value);
            records.push_xattr(&name, &value);
            assert_eq!(Records::parse(&records.to_bytes()).unwrap().xattrs(), [(name, value)]);
        }
    }

    #[test]
    fn times_before_1970_count_their_fraction_backwards() {
        for (text, seconds, nanos) in
            [("-0.250000000", -1, 750_000_000), ("-2.000000000", -2, 0), ("1.000000001", 1, 1)]
        {
            assert_eq!(parse_time(text.as_bytes()), Some(TimeSpec::new(seconds, nanos)));
            assert_eq!(format_time(TimeSpec::new(seconds, nanos)), text);
        }
        assert_eq!(parse_time(b"7.1234567899"), Some(TimeSpec::new(7, 123_456_789)));
        assert_eq!(parse_time(b"1.5e-05"), Some(TimeSpec::new(0, 15_000)));
        for nonsense in ["7.-1", "1e999", "1e99", "never"] {
            assert_eq!(parse_time(nonsense.as_bytes()), None);
        }
    }
}

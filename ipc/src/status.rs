//! An inode's attributes, as programs see them.

const NANOS_PER_SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Timestamp {
    #[inline]
    pub fn from_nanos(nanos: u64) -> Timestamp {
        let seconds = (nanos / NANOS_PER_SECOND) as i64;
        Timestamp { seconds, nanos: (nanos % NANOS_PER_SECOND) as u32 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub ino: u64,
    pub mode: u32,
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u64,
    pub size: u64,
    /// Bytes that are not holes.
    pub data_bytes: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
}

impl Status {
    pub const WORDS: usize = 12;

    pub fn to_words(&self) -> [u64; Status::WORDS] {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        [
            self.ino,
            pair(self.mode, self.nlink),
            pair(self.uid, self.gid),
            self.rdev,
            self.size,
            self.data_bytes,
            self.atime.seconds as u64,
            self.mtime.seconds as u64,
            self.ctime.seconds as u64,
            self.btime.seconds as u64,
            pair(self.atime.nanos, self.mtime.nanos),
            pair(self.ctime.nanos, self.btime.nanos),
        ]
    }

    #[inline]
    pub fn from_words(words: [u64; Status::WORDS]) -> Status {
        let time =
            |seconds: u64, nanos: u64| Timestamp { seconds: seconds as i64, nanos: nanos as u32 };
        Status {
            ino: words[0],
            mode: words[1] as u32,
            nlink: (words[1] >> 32) as u32,
            uid: words[2] as u32,
            gid: (words[2] >> 32) as u32,
            rdev: words[3],
            size: words[4],
            data_bytes: words[5],
            atime: time(words[6], words[10]),
            mtime: time(words[7], words[10] >> 32),
            ctime: time(words[8], words[11]),
            btime: time(words[9], words[11] >> 32),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_survives_the_round_trip() {
        let words =
            core::array::from_fn(|index| 0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(index as u64 + 1));
        assert_eq!(Status::from_words(words).to_words(), words);
    }
}

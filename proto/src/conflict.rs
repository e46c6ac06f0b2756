//! Conflicts in words.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::wire::Conflict;
use crate::wire::conflict::Kind;

/// A path for a message.
pub fn quoted(path: &[u8]) -> String {
    format!("{:?}", OsStr::from_bytes(path))
}

impl Conflict {
    /// `path` is that of its inode.
    pub fn explain(&self, path: &[u8]) -> String {
        let path = match self.kind() {
            Kind::Name => {
                quoted(&[path.strip_suffix(b"/").unwrap_or(path), b"/", &self.name].concat())
            }
            _ => quoted(path),
        };
        let range = self.range.unwrap_or_default();
        let cause = match self.kind() {
            Kind::Attributes => format!("{path} was removed, moved or had its attributes changed"),
            Kind::Times => format!("the times of {path} changed"),
            Kind::Listing => format!("the listing of {path} changed"),
            Kind::Name => format!("the name {path} was made, removed or moved"),
            Kind::Bytes => {
                format!("bytes {}-{} of {path} changed", range.start, range.end.saturating_sub(1))
            }
            Kind::Size => format!("the size of {path} changed"),
            Kind::Lock => format!("another instance held a lock on {path}"),
            Kind::InodeTaken => "another instance chose the same inode number".into(),
            Kind::KeyTaken => "another transaction with the same key committed".into(),
            Kind::SnapshotGone => "the backend no longer has the transaction's snapshot".into(),
            Kind::Barred | Kind::LeaseLost | Kind::Unspecified => {
                "the backend refused the commit".into()
            }
        };
        match self.version {
            0 => cause,
            version => format!("{cause} in version {version}"),
        }
    }
}

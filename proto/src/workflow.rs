//! A workflow's id, as people pass it around.

use std::fmt;
use std::str::FromStr;

use crate::limits::COMMIT_ID_BYTES;

/// Written as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkflowId(pub [u8; COMMIT_ID_BYTES]);

impl FromStr for WorkflowId {
    type Err = String;

    fn from_str(text: &str) -> Result<WorkflowId, String> {
        let digits = text.trim();
        let is_id = digits.len() == 2 * COMMIT_ID_BYTES
            && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        match u128::from_str_radix(digits, 16) {
            Ok(id) if is_id => Ok(WorkflowId(id.to_be_bytes())),
            _ => Err(format!("{:?} is not an id, which is 32 hexadecimal digits", shown(text))),
        }
    }
}

fn shown(text: &str) -> String {
    text.chars().take(4 * COMMIT_ID_BYTES).collect()
}

impl fmt::Display for WorkflowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

//! What the receiving side cannot hold. Each kind gets one warning, however often it happened.

use std::collections::BTreeMap;

use super::entry::Name;
use crate::status::say;

#[derive(Default)]
pub struct Omissions(BTreeMap<String, (Name, u64)>);

impl Omissions {
    pub fn note(&mut self, what: impl Into<String>, name: &Name) {
        self.0.entry(what.into()).or_insert_with(|| (name.clone(), 0)).1 += 1;
    }

    pub fn warn(self) {
        for (what, (first, count)) in self.0 {
            match count - 1 {
                0 => say(format_args!("warning: {what}: {first}")),
                more => say(format_args!("warning: {what}: {first} and {more} more")),
            }
        }
    }
}

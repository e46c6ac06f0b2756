//! The process's link to its local server.

pub fn init(_environment: impl Iterator<Item = &'static [u8]>, _library_path: &'static [u8]) {}

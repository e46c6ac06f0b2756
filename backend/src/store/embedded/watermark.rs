//! A lower bound on how many batches the index holds, kept outside it.
//!
//! fjall takes damage in its journal for a torn last write and drops all that follows. This file
//! turns that silent loss into a refusal. It is written after each sync and never waited for: it
//! may lag, but cannot run ahead.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::file_error;
use crate::store::{StoreError, StoreResult, decode_numbers, encode_numbers};

const FILE: &str = "watermark";

pub struct Watermark {
    file: File,
    path: PathBuf,
}

impl Watermark {
    pub fn create(data: &Path) -> StoreResult<()> {
        let path = data.join(FILE);
        let file = File::create_new(&path).map_err(|error| file_error("create", &path, error))?;
        let watermark = Watermark { file, path };
        watermark.raise(0)?;
        watermark.file.sync_all().map_err(|error| file_error("sync", &watermark.path, error))
    }

    pub fn open(data: &Path) -> StoreResult<(Watermark, u64)> {
        let path = data.join(FILE);
        let mut bytes = [0; 16];
        let file = (File::options().read(true).write(true).open(&path))
            .and_then(|file| file.read_exact_at(&mut bytes, 0).map(|()| file))
            .map_err(|error| file_error("open", &path, error))?;
        match decode_numbers("watermark", &bytes)? {
            [batches, inverse] if batches == !inverse => Ok((Watermark { file, path }, batches)),
            _ => Err(StoreError::Damaged(format!("{path:?} is unreadable"))),
        }
    }

    pub fn raise(&self, batches: u64) -> StoreResult<()> {
        (self.file.write_all_at(&encode_numbers([batches, !batches]), 0))
            .map_err(|error| file_error("write", &self.path, error))
    }
}

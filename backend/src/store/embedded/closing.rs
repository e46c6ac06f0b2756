//! A clean close. fjall replays its whole journal at every start and has no call that shortens
//! it, so all of it is first saved as tables, and then emptied once fjall has let go.

use super::directory::Directory;
use super::journal::Journals;
use super::{EmbeddedStore, index};

/// Replaying less than this takes no longer than saving it as tables would.
const MIN_FLUSHED_JOURNAL_BYTES: u64 = 1 << 20;

/// Holds the directory's lock until fjall has closed, and then empties its journals if it may.
pub struct Closing {
    directory: Directory,
    is_flushed: bool,
}

impl Closing {
    pub fn new(directory: Directory) -> Closing {
        Closing { directory, is_flushed: false }
    }

    /// Nothing if the path now leads to another store.
    fn journals(&self) -> Option<Journals> {
        let found = Journals::find(&index::folder(&self.directory.data())).ok();
        found.filter(|_| self.directory.is_in_place())
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        let journal_bytes = self.closing.journals().map_or(0, |journals| journals.bytes());
        if journal_bytes >= MIN_FLUSHED_JOURNAL_BYTES && self.writer().is_ok() {
            match self.index.flush() {
                Ok(()) => self.closing.is_flushed = true,
                Err(error) => tracing::warn!("the next start will replay the journal: {error}"),
            }
        }
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        if self.is_flushed
            && let Some(Err(error)) = self.journals().map(|journals| journals.empty())
        {
            tracing::warn!("the next start will replay the journal: {error}");
        }
    }
}

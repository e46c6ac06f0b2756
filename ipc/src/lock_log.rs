//! Locking a file that nobody else wants, without calling the server.
//!
//! The server lends the log to one process and description. That process appends each lock and
//! unlock with a single compare-and-swap. Before anything else can depend on the file's locks, the
//! server recalls the log and replays it.

use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use crate::call::{LockKind, LockScope};
use crate::description::DescriptionId;
use crate::process::Token;

/// The end of a lock that reaches to the end of the file, however it grows.
pub const NO_END: u64 = 1 << 63;

const RECORDS: usize = 62;
const START_BITS: u32 = 36;
const LEN_BITS: u32 = 26;
/// A word below this is no record: it is the number of the loan while free, and zero once recalled.
const FIRST_RECORD: u64 = 1 << (START_BITS + LEN_BITS);

#[repr(C, align(64))]
pub struct LockLog {
    borrower: AtomicU64,
    loan: AtomicU64,
    records: [AtomicU64; RECORDS],
}

fn borrower(token: Token, description: DescriptionId, scope: LockScope) -> u64 {
    u64::from(token.0.get()) << 32 | u64::from(description.get()) << 8 | scope as u64
}

impl LockLog {
    /// False: the server must be asked.
    #[inline]
    pub fn append(
        &self,
        token: Token,
        description: DescriptionId,
        scope: LockScope,
        kind: LockKind,
        range: Range<u64>,
    ) -> bool {
        let len = if range.end == NO_END { 0 } else { range.end - range.start };
        let loan = self.loan.load(Acquire);
        if range.start >> START_BITS != 0
            || len >> LEN_BITS != 0
            || loan == 0
            || self.borrower.load(Acquire) != borrower(token, description, scope)
        {
            return false;
        }
        let record = ((kind as u64 + 1) * FIRST_RECORD) | (range.start << LEN_BITS) | len;
        let free = self.records.iter().find(|word| word.load(Acquire) < FIRST_RECORD);
        free.is_some_and(|word| word.compare_exchange(loan, record, SeqCst, SeqCst).is_ok())
    }

    /// `loan` must differ from earlier ones, and not be zero.
    pub fn lend(&self, token: Token, description: DescriptionId, scope: LockScope, loan: u64) {
        self.borrower.store(borrower(token, description, scope), Release);
        self.records.iter().for_each(|word| word.store(loan, Release));
        self.loan.store(loan, Release);
    }

    /// Ends the loan. The iterator must be run to its end.
    pub fn recall(&self) -> impl Iterator<Item = (LockKind, Range<u64>)> {
        self.loan.store(0, SeqCst);
        self.records.iter().filter_map(|word| {
            let record = word.swap(0, SeqCst);
            let kind = [LockKind::Unlock, LockKind::Shared, LockKind::Exclusive]
                .get(((record / FIRST_RECORD) as usize).checked_sub(1)?)?;
            let (start, len) = ((record % FIRST_RECORD) >> LEN_BITS, record % (1 << LEN_BITS));
            Some((*kind, start..if len == 0 { NO_END } else { start + len }))
        })
    }
}

#[cfg(test)]
mod tests {
    use core::num::NonZeroU32;

    use super::*;

    #[test]
    fn only_the_borrower_appends_and_only_until_the_recall() {
        let log = LockLog {
            borrower: AtomicU64::new(0),
            loan: AtomicU64::new(0),
            records: [const { AtomicU64::new(0) }; RECORDS],
        };
        let (token, other, id) =
            (Token(NonZeroU32::MIN), Token::SERVER, DescriptionId::new(7).unwrap());
        let append = |token, kind, range| log.append(token, id, LockScope::Process, kind, range);
        assert!(!append(token, LockKind::Shared, 0..1));
        log.lend(token, id, LockScope::Process, 1);
        let wanted = [
            (LockKind::Exclusive, 0x4000_0002..0x4000_0200),
            (LockKind::Unlock, 0..NO_END),
            (LockKind::Shared, 5..6),
        ];
        assert!(wanted.iter().all(|(kind, range)| append(token, *kind, range.clone())));
        assert!(
            !append(other, LockKind::Shared, 0..1)
                && !append(token, LockKind::Shared, 1 << 40..NO_END)
        );
        assert_eq!(log.recall().collect::<Vec<_>>(), wanted);
        assert!(!append(token, LockKind::Shared, 0..1));
    }
}

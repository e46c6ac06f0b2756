//! Bits that programs set to say what they have used, and that the server collects.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

#[derive(Clone, Copy)]
pub struct Marks<'a>(pub(crate) &'a [AtomicU64]);

impl Marks<'_> {
    /// Looks before it stores, so that repeated use keeps the cache line shared.
    #[inline]
    pub fn set(self, index: usize) {
        if let Some(word) =
            self.0.get(index / 64).filter(|word| word.load(Relaxed) >> (index % 64) & 1 == 0)
        {
            word.fetch_or(1 << (index % 64), SeqCst);
        }
    }

    /// Clears a mark, and says whether it was set.
    pub fn take(self, index: usize) -> bool {
        let bit = 1 << (index % 64);
        self.0.get(index / 64).is_some_and(|word| {
            word.load(SeqCst) & bit != 0 && word.fetch_and(!bit, SeqCst) & bit != 0
        })
    }

    /// The marks that are set.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        self.0.iter().enumerate().flat_map(|(index, word)| {
            let bits = core::iter::successors(Some(word.load(SeqCst)), |bits| {
                Some(bits & bits.wrapping_sub(1))
            });
            bits.take_while(|bits| *bits != 0)
                .map(move |bits| index * 64 + bits.trailing_zeros() as usize)
        })
    }

    /// The same, clearing each as it goes.
    pub fn drain(self) -> impl Iterator<Item = usize> {
        self.iter().filter(move |index| self.take(*index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_are_collected_once() {
        let words = [const { AtomicU64::new(0) }; 3];
        let marks = Marks(&words);
        [0, 63, 64, 191, 64, 5000].into_iter().for_each(|index| marks.set(index));
        assert!(marks.take(63) && !marks.take(63));
        assert_eq!(marks.drain().collect::<Vec<_>>(), [0, 64, 191]);
        assert_eq!(marks.iter().count(), 0);
    }
}

//! Hints to vacant slots, so that they are used before anything is evicted.
//!
//! A bit per slot, and above that a bit per word, up to a single word. A wrong hint costs a look
//! at the slot, and a lost one waits for the eviction clock, so a process may die anywhere in here.

use std::sync::atomic::Ordering::SeqCst;

use crate::sys::{AtomicU64, Region};

#[derive(Clone)]
pub(crate) struct FreeMap {
    words: Region<AtomicU64>,
    /// Where each level starts, the slots' own first.
    levels: Vec<usize>,
}

impl FreeMap {
    pub(crate) fn words_for(slots: usize) -> usize {
        level_sizes(slots).sum()
    }

    pub(crate) fn new(words: Region<AtomicU64>, slots: usize) -> Self {
        let starts =
            level_sizes(slots).scan(0, |next, size| Some(std::mem::replace(next, *next + size)));
        let levels = starts.collect();
        Self { words, levels }
    }

    pub(super) fn add(&self, slot: u32) {
        self.add_from(0, slot as usize);
    }

    pub(super) fn remove(&self, slot: u32) {
        self.take_bit(0, slot as usize);
    }

    pub(super) fn take(&self) -> Option<u32> {
        'tries: for _ in 0..TRIES {
            let mut at = 0;
            for level in (0..self.levels.len()).rev() {
                let word = self.word(level, at)?;
                let bits = word.load(SeqCst);
                if bits == 0 {
                    if level + 1 == self.levels.len() {
                        return None;
                    }
                    self.take_bit(level + 1, at);
                    if word.load(SeqCst) != 0 {
                        self.add_from(level + 1, at);
                    }
                    continue 'tries;
                }
                at = at * 64 + bits.trailing_zeros() as usize;
            }
            if self.take_bit(0, at) {
                return Some(at as u32);
            }
        }
        None
    }

    fn add_from(&self, first: usize, mut at: usize) {
        for level in first..self.levels.len() {
            let bit = 1 << (at % 64);
            at /= 64;
            if let Some(word) = self
                .word(level, at)
                .filter(|word| word.load(SeqCst) & bit == 0)
            {
                word.fetch_or(bit, SeqCst);
            }
        }
    }

    fn take_bit(&self, level: usize, at: usize) -> bool {
        let bit = 1 << (at % 64);
        self.word(level, at / 64)
            .is_some_and(|word| word.fetch_and(!bit, SeqCst) & bit != 0)
    }

    fn word(&self, level: usize, at: usize) -> Option<&AtomicU64> {
        self.words.get(self.levels.get(level)? + at)
    }
}

fn level_sizes(slots: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(slots.max(1).div_ceil(64)), |&size| {
        (size > 1).then(|| size.div_ceil(64))
    })
}

const TRIES: usize = 1024;

//! Invalidation of many records at once, by tag or by prefix.
//!
//! The group's stamp is written to four places of a table that all caches share, and readers compare
//! their record's stamp with it. A record is dropped needlessly only if other groups have since
//! raised all four.

use std::sync::atomic::Ordering::SeqCst;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Table;
use crate::sys::{AtomicU64, Region};

#[derive(Clone)]
pub(crate) struct Groups(pub(crate) Region<AtomicU64>);

impl Groups {
    fn places(&self, hash: u64) -> impl Iterator<Item = &AtomicU64> {
        let (start, step) = (hash as u32, (hash >> 32) as u32);
        (0..4).filter_map(move |turn| {
            let spot = start.wrapping_add(step.wrapping_mul(turn));
            self.0.get((spot as usize * self.0.len()) >> 32)
        })
    }

    fn raise(&self, hash: u64, stamp: u64) {
        for place in self.places(hash) {
            place.fetch_max(stamp, SeqCst);
        }
    }

    fn raised_since(&self, hash: u64, stamp: u64) -> bool {
        self.places(hash).all(|place| place.load(SeqCst) > stamp)
    }
}

impl Table {
    pub(crate) fn invalidate_tag(&self, tag: u64) {
        self.groups.raise(self.tag_place(tag), self.next_stamp());
    }

    /// `prefix` is no longer than a key.
    pub(crate) fn invalidate_prefix(&self, prefix: &[u8]) {
        let Some(bit) = prefix.len().checked_sub(1) else {
            return self.clear();
        };
        let Some(lengths) = self.control.prefix_lengths.get(bit / 64) else {
            return self.clear();
        };
        let stamp = self.next_stamp();
        self.groups.raise(self.prefix_place(prefix), stamp);
        lengths.fetch_or(1 << (bit % 64), SeqCst);
        self.control.prefix_stamp.fetch_max(stamp, SeqCst);
    }

    pub(super) fn tag_dropped(&self, tag: u64, stamp: u64) -> bool {
        self.groups.raised_since(self.tag_place(tag), stamp)
    }

    /// Whether any prefix at all was invalidated after `stamp`.
    #[inline(always)]
    pub(super) fn prefixes_since(&self, stamp: u64) -> bool {
        self.control.prefix_stamp.load(SeqCst) > stamp
    }

    pub(super) fn prefix_dropped(&self, key: &[u8], stamp: u64) -> bool {
        let words = self
            .control
            .prefix_lengths
            .iter()
            .take(key.len().div_ceil(64));
        for (word, lengths) in words.enumerate() {
            let mut lengths = lengths.load(SeqCst);
            while lengths != 0 {
                let prefix = key.get(..=word * 64 + lengths.trailing_zeros() as usize);
                if prefix.is_some_and(|prefix| {
                    self.groups.raised_since(self.prefix_place(prefix), stamp)
                }) {
                    return true;
                }
                lengths &= lengths - 1;
            }
        }
        false
    }

    fn tag_place(&self, tag: u64) -> u64 {
        xxh3_64_with_seed(&tag.to_le_bytes(), !self.seed)
    }

    fn prefix_place(&self, prefix: &[u8]) -> u64 {
        xxh3_64_with_seed(prefix, self.seed)
    }
}

/// A tag as it is stored, sent and backed up: the same on every node.
pub(crate) fn tag_hash(tag: &[u8]) -> u64 {
    xxh3_64(tag)
}

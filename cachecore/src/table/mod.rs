//! One cache's records: an index over equal slots, shared by processes that may die at any instruction.
//!
//! There is no lock. A writer claims single slots by putting its name into their state words, and a
//! dead writer's slots are claimed again by whoever meets them.
//!
//! ```text
//!  put                                   invalidate
//!  claim a slot, write it, index it      write the tombstone
//!  check tombstones and stamps           find the key's slots in the index
//!  claimed -> live, unless poked         live -> vacant; claimed -> poked
//! ```
//!
//! Each side writes before it reads, so either the put sees the tombstone or the invalidation sees
//! the slot. A poked writer checks again. Neither ever waits for the other.
//!
//! This module uses nothing of the crate but `sys`, so that the model checker can run it as it is.

mod allocate;
mod free;
mod groups;
mod index;
mod read;
mod slot;
mod tombstones;
mod write;

use std::sync::atomic::Ordering::{Acquire, SeqCst};

pub(crate) use self::free::FreeMap;
pub(crate) use self::groups::{Groups, tag_hash};
pub(crate) use self::index::Index;
pub(crate) use self::read::{Found, Miss, Proof};
pub(crate) use self::slot::{HEADER_WORDS, Meta, OWNER_BITS, Slots};
pub(crate) use self::tombstones::Tombstones;
pub(crate) use self::write::{Failure, Mode, Stored, Write};
use crate::sys::{AtomicU64, View};

#[derive(Clone)]
pub(crate) struct Table {
    pub(crate) common: View<Common>,
    pub(crate) control: View<Control>,
    pub(crate) index: Index,
    pub(crate) slots: Slots,
    pub(crate) free: FreeMap,
    pub(crate) tombstones: Tombstones,
    pub(crate) groups: Groups,
    pub(crate) seed: u64,
    pub(crate) key_len: usize,
    /// How long a record is served past its load or the frontier.
    pub(crate) stale_ms: u64,
    pub(crate) inv_timeout_ms: u64,
}

impl Table {
    /// `bytes` must be exactly as long as this table's keys.
    #[inline(always)]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(bytes, self.seed);
        Key { bytes, hash }
    }

    /// The moment to note before a load begins.
    #[inline]
    pub(crate) fn moment(&self, now: u64) -> Moment {
        let stamp = self.common.stamps.0.load(SeqCst);
        Moment { stamp, ms: now }
    }

    /// Drops every record and cancels every load in flight, at the same cost for any size.
    pub(crate) fn clear(&self) {
        self.control.floor.fetch_max(self.next_stamp(), SeqCst);
        self.control.supply.0.sweep.store(0, SeqCst);
    }

    /// A clear in place of keys that are not known. Any key may be one, so all get the `INV_TIMEOUT`.
    pub(crate) fn invalidate_unknown_keys(&self, now: u64) {
        // Raised first, so that a ticket which outlives the clear finds it.
        if self.inv_timeout_ms != 0 {
            let end = now.saturating_add(self.inv_timeout_ms);
            self.control.tombstone.fetch_max(end, SeqCst);
        }
        self.clear();
    }

    fn next_stamp(&self) -> u64 {
        self.common.stamps.0.fetch_add(1, SeqCst).wrapping_add(1)
    }

    #[inline(always)]
    fn frontier(&self) -> u64 {
        // Pairs with the agent's store, which follows the invalidations that the frontier covers.
        self.common.frontier.load(Acquire)
    }
}

/// A key with its hash.
#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: u64,
}

/// A point in the order of invalidations, and in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Moment {
    pub(crate) stamp: u64,
    pub(crate) ms: u64,
}

/// The process on whose behalf slots are claimed.
pub(crate) trait Claimant {
    /// Its name, of [`OWNER_BITS`] bits.
    fn name(&self) -> u32;
    /// True only if that process will never run again.
    fn is_dead(&self, other: u32) -> bool;
    /// Whether eviction should pass over a record of this many slots, given its value's first byte.
    #[inline(always)]
    fn spares(&self, _slots: usize, _first_byte: impl FnOnce() -> u8) -> bool {
        false
    }
}

/// What all tables of a segment share.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Common {
    pub(crate) frontier: AtomicU64,
    /// The one counter from which every stamp comes.
    stamps: Line<AtomicU64>,
}

/// One table's own words.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Control {
    /// Records with an older stamp were cleared.
    floor: AtomicU64,
    /// The end of an `INV_TIMEOUT` that holds for every key.
    tombstone: AtomicU64,
    /// The stamp of the latest invalidation by prefix.
    prefix_stamp: AtomicU64,
    /// A bit for each length that a prefix has had.
    prefix_lengths: [AtomicU64; MAX_KEY / 64],
    supply: Line<Supply>,
}

/// Where the next slot comes from.
#[derive(Default)]
#[repr(C)]
struct Supply {
    /// Slots from this one on were never used, so their pages cost nothing yet.
    fresh: AtomicU64,
    /// How far the search for cleared records has come.
    sweep: AtomicU64,
    /// The eviction clock's hand.
    hand: AtomicU64,
}

/// Keeps often-written words off their neighbours' cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct Line<T>(pub(crate) T);

pub(crate) const MAX_KEY: usize = 1024;
pub(crate) const MAX_TAGS: usize = 32;
/// The longest record, key included.
pub(crate) const MAX_RECORD: usize = 1 << 30;
/// Leaves four bits of hash in an index entry.
pub(crate) const MAX_SLOTS: usize = (1 << 28) - 1;

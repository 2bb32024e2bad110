//! Where everything is in a segment. Any change to this, or to a struct that it names, needs a new
//! [`VERSION`]. Offsets follow from the settings alone, so none is ever read from the segment.

use std::sync::atomic::Ordering::{Acquire, SeqCst};

use crate::counters::{self, Stripe};
use crate::settings::{CacheSettings, Settings};
use crate::sys::{AtomicU32, AtomicU64};
use crate::table::{Common, Control, FreeMap, HEADER_WORDS, Index, Line, MAX_SLOTS};
use crate::{blob, cursors, lease, owners, peers};

/// The start of a segment. The first four words keep their meaning in every version.
#[repr(C)]
pub(crate) struct Header {
    pub(crate) magic: AtomicU64,
    pub(crate) version: AtomicU64,
    state: AtomicU64,
    pub(crate) key: AtomicU64,
    pub(crate) log: Line<LogWords>,
    pub(crate) agent: Line<AgentWords>,
    pub(crate) replies: Line<ReplyWords>,
}

impl Header {
    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.state.load(Acquire) == State::Open as u64
    }

    pub(crate) fn state(&self) -> State {
        match self.state.load(SeqCst) {
            0 => State::Unpublished,
            1 => State::Open,
            2 => State::NoAccess,
            _ => State::Sealed,
        }
    }

    pub(crate) fn change(&self, from: State, to: State) -> bool {
        self.state
            .compare_exchange(from as u64, to as u64, SeqCst, SeqCst)
            .is_ok()
    }

    pub(crate) fn seal(&self) {
        self.state.store(State::Sealed as u64, SeqCst);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Unpublished = 0,
    Open = 1,
    /// Reads and puts are switched off. Invalidations go on.
    NoAccess = 2,
    /// For good: the segment is being removed, or has been.
    Sealed = 3,
}

#[repr(C)]
pub(crate) struct LogWords {
    /// Words reserved since the segment was made.
    pub(crate) head: AtomicU64,
    /// The agent has reported a gap up to here.
    pub(crate) given_up: AtomicU64,
    /// Whether the agent is awake, naps or sleeps.
    pub(crate) bell: AtomicU32,
    /// 1 if a caller has waited for replies since the agent last looked.
    pub(crate) urged: AtomicU32,
}

#[repr(C)]
pub(crate) struct AgentWords {
    /// The agent's name among the owners, or 0.
    pub(crate) owner: AtomicU32,
    pub(crate) read_only: AtomicU32,
    /// When the agent last showed that it runs.
    pub(crate) pulse: AtomicU64,
    /// The domain's longest wait for replies.
    pub(crate) reply_wait_ms: AtomicU64,
}

#[repr(C)]
pub(crate) struct ReplyWords {
    /// Every node has applied the log up to here.
    pub(crate) confirmed: AtomicU64,
    /// Every node has applied it up to here, or cannot be reached.
    pub(crate) settled: AtomicU64,
    /// Odd while the rows are being rewritten.
    pub(crate) roster: AtomicU64,
    pub(crate) rows: AtomicU32,
    /// Counts news in twos; the low bit says that somebody sleeps on it.
    pub(crate) news: AtomicU32,
}

/// Byte offsets of a segment's areas.
pub(crate) struct Layout {
    pub(crate) common: usize,
    pub(crate) epochs: usize,
    pub(crate) leases: usize,
    pub(crate) peers: usize,
    pub(crate) cursors: usize,
    pub(crate) status: usize,
    pub(crate) request: usize,
    pub(crate) reply: usize,
    pub(crate) groups: usize,
    pub(crate) logged: usize,
    pub(crate) log: usize,
    pub(crate) log_words: usize,
    pub(crate) caches: Vec<CacheLayout>,
    pub(crate) size: usize,
}

impl Layout {
    /// `settings` have passed their own checks, so nothing here can overflow.
    pub(crate) fn of(settings: &Settings) -> Self {
        let mut end = SETTINGS + blob::words_for(SETTINGS_BYTES) * 8;
        let mut place = |bytes: usize| {
            let start = end.next_multiple_of(LINE);
            end = start + bytes;
            start
        };
        let log_words = if settings.agent_service.is_some() {
            settings.size_log as usize * 128
        } else {
            0
        };
        let mut layout = Self {
            common: place(size_of::<Common>()),
            epochs: place(owners::MAX * 4),
            leases: place(lease::BUCKETS * size_of::<lease::Bucket>()),
            peers: place(peers::MAX * size_of::<peers::Row>()),
            cursors: place(cursors::MAX * size_of::<cursors::Row>()),
            status: place(blob::words_for(STATUS_BYTES) * 8),
            request: place(blob::words_for(MAIL_BYTES) * 8),
            reply: place(blob::words_for(MAIL_BYTES) * 8),
            groups: place(GROUP_WORDS * 8),
            logged: place(settings.caches.len() * 8),
            log: place(log_words * 8),
            log_words,
            caches: Vec::new(),
            size: 0,
        };
        for cache in &settings.caches {
            let shape = Shape::of(cache);
            layout.caches.push(CacheLayout {
                control: place(size_of::<Control>()),
                counters: place(counters::STRIPES * size_of::<Stripe>()),
                index: place(shape.buckets * LINE),
                tombstones: place(shape.tombstones * LINE),
                free: place(FreeMap::words_for(shape.slots) * 8),
                slots: place(shape.slots * shape.stride * 8),
                shape,
            });
        }
        layout.size = end.next_multiple_of(4096) + SIZE_MARK;
        layout
    }
}

pub(crate) struct CacheLayout {
    pub(crate) control: usize,
    pub(crate) counters: usize,
    pub(crate) index: usize,
    pub(crate) tombstones: usize,
    pub(crate) free: usize,
    pub(crate) slots: usize,
    pub(crate) shape: Shape,
}

/// How one cache spends its `SIZE_MEM`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) slots: usize,
    /// Words in a slot.
    pub(crate) stride: usize,
    pub(crate) buckets: usize,
    pub(crate) tombstones: usize,
}

impl Shape {
    /// The most slots that fit, and at least one.
    fn of(cache: &CacheSettings) -> Self {
        let budget = cache.size_mem as usize * 1024;
        let (mut fits, mut too_many) = (1, MAX_SLOTS + 1);
        while too_many - fits > 1 {
            let slots = fits.midpoint(too_many);
            if Self::with(cache, slots).bytes() <= budget {
                fits = slots;
            } else {
                too_many = slots;
            }
        }
        Self::with(cache, fits)
    }

    fn with(cache: &CacheSettings, slots: usize) -> Self {
        let room = (cache.size_rec as usize).next_multiple_of(8);
        // Two entries a slot, or SIZE_HASH of them if that leaves most of the memory to records.
        let entries = (slots * 2).max((cache.size_hash as usize).min(cache.size_mem as usize * 16));
        // Tombstones get what rounding leaves of 64 bytes a slot.
        let spare = 15 - (room - cache.size_rec as usize);
        Self {
            slots,
            stride: HEADER_WORDS + room / 8,
            buckets: entries.div_ceil(Index::WAYS),
            tombstones: (slots * spare).div_ceil(LINE),
        }
    }

    fn bytes(&self) -> usize {
        self.slots * self.stride * 8
            + (self.buckets + self.tombstones) * LINE
            + FreeMap::words_for(self.slots) * 8
    }
}

/// Whether a segment of this size can be one of ours, of any version. It spares us attaching others'.
pub(crate) fn has_our_size(size: usize) -> bool {
    size > 4096 && size % 4096 == SIZE_MARK
}

pub(crate) const MAGIC: u64 = u64::from_le_bytes(*b"tcmesh\0\x01");
pub(crate) const VERSION: u64 = 1;
pub(crate) const SETTINGS: usize = size_of::<Header>();
pub(crate) const SETTINGS_BYTES: usize = 128 * 1024;
pub(crate) const STATUS_BYTES: usize = 1024 * 1024;
pub(crate) const MAIL_BYTES: usize = 4096;
pub(crate) const GROUP_WORDS: usize = 256 * 1024;
const SIZE_MARK: usize = 1992;
const LINE: usize = 64;

const _: () = {
    assert!(size_of::<usize>() == 8, "tcmesh needs a 64-bit target");
    assert!(size_of::<Header>() == 256);
    assert!(size_of::<Common>() == 128);
    assert!(size_of::<Control>() == 256);
    assert!(size_of::<Stripe>() == 128);
    assert!(size_of::<lease::Bucket>() == 64);
    assert!(size_of::<peers::Row>() == 192);
    assert!(size_of::<cursors::Row>() == 128);
};

#[cfg(test)]
mod tests {
    use super::*;

    fn cache(size_mem: u64, size_rec: u32) -> CacheSettings {
        CacheSettings {
            name: "C".into(),
            size_mem,
            size_hash: 1024,
            size_key: 30,
            size_rec,
            inv_timeout: 0,
            stale_limit: 10,
            ttl: 0,
        }
    }

    #[test]
    fn holds_more_than_tcache_in_the_same_memory() {
        assert_eq!(Shape::of(&cache(6553, 2048)).slots, 3178);
    }

    #[test]
    fn a_slot_costs_at_most_64_bytes_and_the_budget_holds() {
        for size_rec in (30..300).chain([1024, 2047, 2048, 4001]) {
            for size_mem in [4096, 6553, 65536, 1 << 20] {
                let shape = Shape::of(&cache(size_mem, size_rec));
                assert!(shape.bytes() <= size_mem as usize * 1024);
                assert!(
                    shape.slots >= size_mem as usize * 1024 / (size_rec as usize + 64),
                    "{size_rec} {shape:?}"
                );
            }
        }
    }
}

//! The outgoing log: a ring of invalidations that outlive their caller and the agent.
//!
//! A position counts words since the segment was made. An entry is a checksum, a word with its kind,
//! cache and length, and its bytes. The checksum covers the position, so neither an entry of an
//! earlier lap nor the late write of a stopped caller can pass for the right one.
//!
//! Callers never wait for the agent: the ring overruns, and the reader reports what may be lost.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::layout::{Header, LogWords};
use crate::sys::{self, AtomicU64, Region, View, futex};

/// What an invalidation does to one cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Whole keys, end to end.
    Keys(&'a [u8]),
    Clear,
    Tag(u64),
    Prefix(&'a [u8]),
    /// Asks every node to read a canary, after planting it if so told.
    Probe {
        id: u64,
        plant: bool,
    },
    /// Nothing. Confirming it shows that a node has caught up with this segment.
    Barrier,
    /// Never appended: the reader's word for entries that are gone.
    Lost,
}

pub(crate) struct Log {
    pub(crate) header: View<Header>,
    pub(crate) ring: Region<AtomicU64>,
    /// For each cache, the end of its latest entry. It says which caches a gap can have touched.
    pub(crate) logged: Region<AtomicU64>,
    pub(crate) seed: u64,
}

impl Log {
    /// Returns the position after the entry. The bytes of `change` are at most [`MAX_BYTES`].
    pub(crate) fn append(&self, cache: usize, change: Change<'_>) -> u64 {
        let number;
        let (kind, bytes): (u64, &[u8]) = match change {
            Change::Keys(keys) => (KEYS, keys),
            Change::Clear | Change::Lost => (CLEAR, &[]),
            Change::Prefix(prefix) => (PREFIX, prefix),
            Change::Barrier => (BARRIER, &[]),
            Change::Tag(tag) => {
                number = tag.to_le_bytes();
                (TAG, &number)
            }
            Change::Probe { id, plant } => {
                number = id.to_le_bytes();
                (if plant { PLANT } else { PROBE }, &number)
            }
        };
        let Some(logged) = self.logged.get(cache).filter(|_| !self.ring.is_empty()) else {
            return 0;
        };
        let label = kind | (cache as u64) << 8 | (bytes.len() as u64) << 32;
        let mut end = 0;
        for attempt in 1..=APPEND_TRIES {
            let start = self.words().head.fetch_add(size(bytes.len()), SeqCst);
            end = start.wrapping_add(size(bytes.len()));
            logged.fetch_max(
                if attempt < APPEND_TRIES {
                    end
                } else {
                    u64::MAX
                },
                SeqCst,
            );
            let (at, body) = self.places(start);
            let (before_wrap, after_wrap) = bytes.split_at(self.room_from(body).min(bytes.len()));
            sys::copy_in(&self.ring, body * 8, before_wrap);
            sys::copy_in(&self.ring, 0, after_wrap);
            self.ring[self.after(at)].store(label, Relaxed);
            self.ring[at].store(self.checksum(start, label, bytes), Release);
            // A gap reported before `logged` was raised may have left this cache out.
            if self.words().given_up.load(SeqCst) <= start {
                break;
            }
        }
        self.ring_bell(ASLEEP);
        end
    }

    /// Wakes the agent even from a nap, for a caller that waits for it.
    pub(crate) fn urge(&self) {
        if self.words().urged.load(Relaxed) == 0 {
            self.words().urged.store(1, SeqCst);
        }
        self.ring_bell(NAPPING);
    }

    /// Returns when the head is no longer `seen`, at a ring, or after `limit`. True for a ring.
    ///
    /// After appends that nobody waits for, it first naps: those that follow ring no bell, and
    /// travel together.
    pub(crate) fn wait_for_work(&self, seen: u64, was_busy: bool, limit: Duration) -> bool {
        let LogWords { bell, urged, .. } = self.words();
        let nap = urged.swap(0, Relaxed) == 0 && was_busy;
        let (state, limit) = if nap { (NAPPING, NAP) } else { (ASLEEP, limit) };
        // Callers move the head, or urge, and then read the bell; we do the same the other way round.
        bell.store(state, SeqCst);
        if if nap {
            urged.load(SeqCst) == 0
        } else {
            self.head() == seen
        } {
            futex::wait(bell, state, limit);
        }
        bell.swap(AWAKE, SeqCst) == AWAKE
    }

    #[inline]
    fn ring_bell(&self, from: u32) {
        let bell = &self.words().bell;
        if bell.load(SeqCst) >= from && bell.swap(AWAKE, SeqCst) != AWAKE {
            futex::wake_all(bell);
        }
    }

    pub(crate) fn head(&self) -> u64 {
        self.words().head.load(SeqCst)
    }

    #[inline]
    pub(crate) fn words(&self) -> &LogWords {
        &self.header.log.0
    }

    /// The entry at `start` with its cache and end, unless it is unfinished or overwritten.
    fn entry<'a>(
        &self,
        start: u64,
        buffer: &'a mut [u8; MAX_BYTES],
    ) -> Option<(usize, Change<'a>, u64)> {
        let (at, body) = (!self.ring.is_empty()).then(|| self.places(start))?;
        let sum = self.ring[at].load(SeqCst);
        let label = self.ring[self.after(at)].load(Relaxed);
        let bytes = buffer.get_mut(..(label >> 32) as usize)?;
        let (before_wrap, after_wrap) = bytes.split_at_mut(self.room_from(body).min(bytes.len()));
        sys::copy_out(&self.ring, body * 8, before_wrap);
        sys::copy_out(&self.ring, 0, after_wrap);
        if sum != self.checksum(start, label, bytes) {
            return None;
        }
        let end = start.checked_add(size(bytes.len()))?;
        let number = bytes.first_chunk().copied().map(u64::from_le_bytes);
        let change = match label & 0xff {
            KEYS => Change::Keys(bytes),
            CLEAR => Change::Clear,
            TAG => Change::Tag(number?),
            PREFIX => Change::Prefix(bytes),
            kind @ (PLANT | PROBE) => Change::Probe {
                id: number?,
                plant: kind == PLANT,
            },
            BARRIER => Change::Barrier,
            _ => return None,
        };
        Some((label as u32 as usize >> 8, change, end))
    }

    /// Where an entry and its bytes begin in the ring.
    #[inline]
    fn places(&self, start: u64) -> (usize, usize) {
        let at = (start % self.ring.len() as u64) as usize;
        (at, self.after(self.after(at)))
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 < self.ring.len() { at + 1 } else { 0 }
    }

    #[inline]
    fn room_from(&self, at: usize) -> usize {
        (self.ring.len() - at) * 8
    }

    #[inline]
    fn checksum(&self, start: u64, label: u64, bytes: &[u8]) -> u64 {
        let place = (start ^ self.seed)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(29);
        xxh3_64_with_seed(bytes, place ^ label)
    }
}

/// The agent's side of the log.
pub(crate) struct Reader {
    buffer: Box<[u8; MAX_BYTES]>,
    /// Heads that were seen while an entry was unfinished, and when; the oldest first.
    waiting: VecDeque<(u64, u64)>,
    /// Entries before this have had their time to be finished.
    overdue: u64,
    /// How long a caller may take over one append before it counts as killed or stopped.
    patience_ms: u64,
}

impl Reader {
    /// Giving up costs other nodes a clear, and waiting holds back their frontiers. So the wait is as
    /// long as the smallest `STALE_LIMIT`, in seconds, can spare.
    pub(crate) fn new(stale_limit: Option<u32>) -> Self {
        let spare = stale_limit.map_or(u64::MAX, |seconds| u64::from(seconds) * 1000 / 5);
        Self {
            patience_ms: spare.min(MAX_PATIENCE_MS),
            buffer: Box::new([0; MAX_BYTES]),
            waiting: VecDeque::new(),
            overdue: 0,
        }
    }

    /// Visits what follows `after`, stopping once `max_bytes` are passed, and returns where it got to.
    /// `None` if there is nothing, or the next entry is still being written.
    pub(crate) fn read(
        &mut self,
        log: &Log,
        after: u64,
        max_bytes: usize,
        now_ms: impl FnOnce() -> u64,
        mut visit: impl FnMut(usize, Change<'_>) -> usize,
    ) -> Option<u64> {
        let head = log.head();
        let (mut at, mut bytes) = (after, 0);
        while at < head && bytes < max_bytes {
            let Some((cache, change, end)) = log.entry(at, &mut self.buffer) else {
                break;
            };
            bytes += visit(cache, change).max(1);
            at = end;
        }
        if at > after || at >= head {
            return (at > after).then_some(at);
        }
        let head = log.head();
        let overrun = head.saturating_sub(at) > log.ring.len() as u64;
        if !overrun && !self.is_overdue(at, head, now_ms()) {
            return None;
        }
        // Pairs with `append`: either we see its cache here, or it sees this and appends again.
        log.words().given_up.fetch_max(head, SeqCst);
        for (cache, logged) in log.logged.iter().enumerate() {
            if logged.load(SeqCst) > at {
                visit(cache, Change::Lost);
            }
        }
        Some(head)
    }

    fn is_overdue(&mut self, at: u64, head: u64, now: u64) -> bool {
        let expired = |&mut (_, since): &mut (u64, u64)| now >= since + self.patience_ms;
        while let Some((seen_head, _)) = self.waiting.pop_front_if(expired) {
            self.overdue = seen_head;
        }
        let watched = self.waiting.back().map_or(self.overdue, |&(head, _)| head);
        if at >= watched && self.waiting.len() < MAX_WAITS {
            self.waiting.push_back((head, now));
        }
        at < self.overdue
    }
}

/// Words in an entry.
fn size(bytes: usize) -> u64 {
    2 + bytes.div_ceil(8) as u64
}

pub(crate) const MAX_BYTES: usize = 4096;
const MAX_PATIENCE_MS: u64 = 2000;
/// Past this, an entry's time starts when an earlier one's is up.
const MAX_WAITS: usize = 4096;
const APPEND_TRIES: usize = 8;

/// The most that an invalidation which nobody waits for is held back under load.
const NAP: Duration = Duration::from_millis(1);

const AWAKE: u32 = 0;
const NAPPING: u32 = 1;
const ASLEEP: u32 = 2;

const KEYS: u64 = 1;
const CLEAR: u64 = 2;
const TAG: u64 = 3;
const PREFIX: u64 = 4;
const PLANT: u64 = 5;
const PROBE: u64 = 6;
const BARRIER: u64 = 7;

//! Per-process copies of hot records, for reads that borrow instead of copying.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::padded;
use crate::counters::Event;
use crate::sys::clock;
use crate::table::Proof;
use crate::{Cache, Error, Lookup};

impl Cache {
    /// A reader that keeps copies of hot records, for one thread.
    pub fn local(&self) -> LocalCache {
        LocalCache {
            cache: self.clone(),
            incarnation: 0,
            places: HashMap::default(),
            copies: Vec::new(),
            hand: 0,
            scratch: Vec::new(),
        }
    }
}

/// Reads without a copy, from copies that this process keeps.
///
/// Each hit is checked against the segment, so it is never staler than [`Cache::get`]. All readers
/// of one [`Segment`](crate::Segment) share `SIZE_LOCAL`; what does not fit is copied on each read.
pub struct LocalCache {
    cache: Cache,
    incarnation: u64,
    places: HashMap<u64, usize, BuildHasherDefault<AlreadyHashed>>,
    copies: Vec<Copy>,
    hand: usize,
    scratch: Vec<u8>,
}

impl LocalCache {
    /// The key's value, or a ticket with which to store it after loading it.
    #[inline]
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Lookup<&[u8]>, Error> {
        self.lookup(key.as_ref())
    }

    fn lookup(&mut self, key: &[u8]) -> Result<Lookup<&[u8]>, Error> {
        let tick = clock::tick();
        let bound = self.cache.open(tick)?;
        let table = &bound.area.table;
        let mut padding = None;
        let key = padded(table, key, &mut padding)?;
        let incarnation = bound.attachment.settings.incarnation;
        if incarnation != self.incarnation {
            self.incarnation = incarnation;
            self.forget_all();
        } else if let Some(&at) = self.places.get(&key.hash) {
            if table.still_serves(key, self.copies[at].proof, tick.ms) {
                bound.area.counters.add(tick, Event::Hit, 1);
                let copy = &mut self.copies[at];
                copy.used = true;
                return Ok(Lookup::Hit(&copy.value));
            }
            self.forget(at);
        }
        let scratch = &mut self.scratch;
        scratch.shrink_to(SCRATCH_KEPT);
        let found = self.cache.read(key.bytes, |found, key_len| {
            found.copy_to_vec(key_len, scratch).map(|()| found.proof())
        })?;
        // If the segment was replaced meanwhile, the next call forgets this copy with the rest.
        let proof = match found {
            Lookup::Hit(proof) => proof,
            Lookup::Miss(ticket) => return Ok(Lookup::Miss(ticket)),
        };
        if self.make_room(cost(&self.scratch)) {
            self.places.insert(key.hash, self.copies.len());
            self.copies.push(Copy {
                hash: key.hash,
                proof,
                used: false,
                value: self.scratch.as_slice().into(),
            });
        }
        Ok(Lookup::Hit(&self.scratch))
    }

    /// Takes `bytes` from the budget. The clock moves one step per try, so that a working set larger
    /// than the budget keeps its hot copies and does not allocate on every read.
    fn make_room(&mut self, bytes: usize) -> bool {
        let budget = &self.cache.segment.0.local_budget;
        if budget
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes))
            .is_ok()
        {
            return true;
        }
        self.hand = if self.hand + 1 < self.copies.len() {
            self.hand + 1
        } else {
            0
        };
        if self
            .copies
            .get_mut(self.hand)
            .is_some_and(|copy| !std::mem::take(&mut copy.used))
        {
            self.forget(self.hand);
        }
        false
    }

    fn forget(&mut self, at: usize) {
        let old = self.copies.swap_remove(at);
        self.places.remove(&old.hash);
        if let Some(moved) = self.copies.get(at) {
            self.places.insert(moved.hash, at);
        }
        self.cache
            .segment
            .0
            .local_budget
            .fetch_add(cost(&old.value), Relaxed);
    }

    fn forget_all(&mut self) {
        let freed = self.copies.drain(..).map(|copy| cost(&copy.value)).sum();
        self.places.clear();
        self.cache.segment.0.local_budget.fetch_add(freed, Relaxed);
    }
}

impl Drop for LocalCache {
    fn drop(&mut self) {
        self.forget_all();
    }
}

impl fmt::Debug for LocalCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "LocalCache({:?}, {} copies)",
            self.cache.name(),
            self.copies.len()
        )
    }
}

struct Copy {
    hash: u64,
    proof: Proof,
    used: bool,
    value: Box<[u8]>,
}

#[derive(Default)]
struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes
            .iter()
            .fold(self.0, |sum, &byte| sum << 8 | u64::from(byte));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

fn cost(value: &[u8]) -> usize {
    value.len() + BOOKKEEPING
}

/// A copy's entry in the list and in the map, with room for their growth.
const BOOKKEEPING: usize = 128;
const SCRATCH_KEPT: usize = 64 * 1024;

//! A cache in the segment of this moment, for callers whose key has no length until they ask.

use crate::cache::{Bound, padded};
use crate::sys::clock::{self, Tick};
use crate::table::Miss;
use crate::{Cache, Error, Lookup, Ticket};

/// Good for one call: it keeps the time at which it was made.
pub struct Opened<'a> {
    bound: &'a Bound,
    tick: Tick,
}

impl<'a> Opened<'a> {
    /// Fails as a read would.
    #[inline(always)]
    pub fn new(cache: &'a Cache) -> Result<Self, Error> {
        let tick = clock::tick();
        let bound = cache.open(tick)?;
        Ok(Self { bound, tick })
    }

    /// Its `SIZE_KEY`.
    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.bound.area.table.key_len
    }

    /// Its `SIZE_REC`.
    pub fn record_len(&self) -> usize {
        self.bound.attachment.settings.caches[self.bound.area.number].size_rec as usize
    }

    /// As [`Cache::ticket`].
    pub fn ticket(&self) -> Ticket {
        self.bound.ticket(self.tick)
    }

    /// As [`Cache::get_into`], but `buffer` changes only where the value goes.
    ///
    /// The exception is a record that changes during the copy: what was taken from it becomes zeros,
    /// since it may be another key's.
    #[inline(always)]
    pub fn get_into(self, key: &[u8], buffer: &mut [u8]) -> Result<Lookup<usize>, Error> {
        let mut touched = 0;
        let found = Cache::read_in(self.bound, self.tick, key, |found, key_len| {
            touched = touched.max(buffer.len().min(found.meta.len - key_len));
            found.copy_rest(key_len, buffer)
        })?;
        let good = match found {
            Lookup::Hit(len) => len,
            Lookup::Miss(_) => 0,
        };
        if good < touched {
            buffer[good..touched].fill(0);
        }
        Ok(found)
    }

    /// Whether the key has a record, even one that is hidden or being written. It counts as no read.
    pub fn holds(self, key: &[u8]) -> Result<bool, Error> {
        let table = &self.bound.area.table;
        let mut padding = None;
        let key = padded(table, key, &mut padding)?;
        Ok(table.read(key, self.tick.ms, |_| Some(())) != Err(Miss::Absent))
    }

    /// How many slots a record of `len` bytes takes with this many tags.
    pub fn slots_for(&self, len: usize, tags: usize) -> u64 {
        (len + tags * 8).div_ceil(self.bound.area.table.slots.room()) as u64
    }
}

/// [`Opened::get_into`] for the commonest hit alone. After `false`, that call must follow.
#[inline(always)]
pub fn get_plain(cache: &Cache, key: &[u8], buffer: &mut [u8]) -> bool {
    let mut touched = 0;
    let hit = cache.read_plain(
        key,
        #[inline(always)]
        |found| {
            touched = (found.meta.len - key.len()).min(buffer.len());
            found.copy_rest(key.len(), buffer)
        },
    );
    if hit.is_none() {
        buffer[..touched].fill(0);
    }
    hit.is_some()
}

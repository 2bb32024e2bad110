//! Each thread's memory of its misses, which ties a put to the get before it.
//!
//! The latest unfilled misses are known exactly. Older ones move into a filter that has one ticket
//! for all of its keys, the oldest: a long batch of gets makes more puts fail, never fewer. A filter
//! is dropped in time, or a thread that has missed many keys could never put without a get again.
//!
//! A forked child inherits the forking thread's memory, and its tickets are as good there.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use cachecore::Ticket;
use cachecore::internal::{now, void_ticket};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Names a key of a cache.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    cache: u64,
    key: u64,
}

impl Load {
    pub(crate) fn of(cache: &[u8], key: &[u8]) -> Self {
        let cache = xxh3_64(cache);
        let key = xxh3_64_with_seed(key, cache);
        Self { cache, key }
    }

    /// Notes that the caller is about to load this record.
    pub(crate) fn begin(self, ticket: Ticket) {
        with(|misses| misses.remember(self.key, ticket, now));
    }

    /// The ticket that a put of this record must show, if it follows a miss.
    pub(crate) fn ticket(self) -> Option<Ticket> {
        // A thread that is ending has lost its memory, so any of its puts may be late.
        with(|misses| misses.ticket(self, now)).unwrap_or(Some(void_ticket()))
    }

    /// Spends the ticket.
    pub(crate) fn end(self) {
        with(|misses| misses.spend(self.key));
    }

    /// Notes that the caller is about to load a record whose key could not be read.
    pub(crate) fn begin_unknown(cache: &[u8]) {
        with(|misses| misses.blur([xxh3_64(cache)], void_ticket(), now()));
    }
}

#[derive(Default)]
struct Misses {
    young: Generation,
    old: Generation,
    /// The older first.
    filters: Vec<Filter>,
}

impl Misses {
    fn remember(&mut self, key: u64, ticket: Ticket, now: impl Fn() -> Duration) {
        self.old.remove(key);
        if self.young.tickets.len() >= REMEMBERED && !self.young.tickets.contains_key(&key) {
            let oldest = std::mem::replace(&mut self.old, std::mem::take(&mut self.young));
            if let Some(ticket) = oldest.floor {
                self.blur(oldest.tickets.into_keys(), ticket, now());
            }
        }
        self.young.floor = Some(stricter(self.young.floor.unwrap_or(ticket), ticket));
        self.young.tickets.insert(key, ticket);
    }

    fn ticket(&mut self, load: Load, now: impl Fn() -> Duration) -> Option<Ticket> {
        let exact = (self.young.tickets.get(&load.key)).or_else(|| self.old.tickets.get(&load.key));
        if exact.is_some() || self.filters.is_empty() {
            return exact.copied();
        }
        self.expire(now());
        (self.filters.iter())
            .filter(|filter| filter.may_hold(load.key) || filter.may_hold(load.cache))
            .map(|filter| filter.ticket)
            .reduce(stricter)
    }

    fn spend(&mut self, key: u64) {
        self.young.remove(key);
        self.old.remove(key);
    }

    fn blur(&mut self, keys: impl IntoIterator<Item = u64>, ticket: Ticket, now: Duration) {
        self.expire(now);
        let open = self.filters.pop_if(|last| now < last.opened + FILTER_SPAN);
        let mut filter = open.unwrap_or_else(|| Filter {
            bits: vec![0; FILTER_BITS / 64],
            ticket,
            opened: now,
        });
        filter.ticket = stricter(filter.ticket, ticket);
        for bit in keys.into_iter().flat_map(Filter::bits_of) {
            filter.bits[bit / 64] |= 1 << (bit % 64);
        }
        self.filters.push(filter);
    }

    fn expire(&mut self, now: Duration) {
        self.filters
            .retain(|filter| now < filter.opened + 2 * FILTER_SPAN);
    }
}

#[derive(Default)]
struct Generation {
    tickets: BTreeMap<u64, Ticket>,
    /// At least as strict as each of them. `None` when there are none.
    floor: Option<Ticket>,
}

impl Generation {
    fn remove(&mut self, key: u64) {
        if self.tickets.remove(&key).is_some() && self.tickets.is_empty() {
            self.floor = None;
        }
    }
}

/// A Bloom filter. It takes keys for one `FILTER_SPAN`, and lives for another.
struct Filter {
    bits: Vec<u64>,
    ticket: Ticket,
    opened: Duration,
}

impl Filter {
    fn may_hold(&self, key: u64) -> bool {
        Self::bits_of(key)
            .iter()
            .all(|bit| self.bits[bit / 64] >> (bit % 64) & 1 == 1)
    }

    fn bits_of(key: u64) -> [usize; 3] {
        [0, 21, 42].map(|shift| (key >> shift) as usize % FILTER_BITS)
    }
}

/// Of two tickets in the order of their issue, the one that fewer puts pass with.
fn stricter(earlier: Ticket, later: Ticket) -> Ticket {
    if later == void_ticket() {
        later
    } else {
        earlier
    }
}

fn with<T>(work: impl FnOnce(&mut Misses) -> T) -> Option<T> {
    let borrowed = |misses: &RefCell<Misses>| Some(work(&mut *misses.try_borrow_mut().ok()?));
    MISSES.try_with(borrowed).ok().flatten()
}

thread_local! {
    static MISSES: RefCell<Misses> = RefCell::default();
}

/// At least this many misses are known exactly, and at most twice as many.
const REMEMBERED: usize = 256;
/// 128 KB, in which 20,000 keys are mistaken for one other key in 5,000.
const FILTER_BITS: usize = 1 << 20;
const FILTER_SPAN: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    fn load(number: usize) -> Load {
        Load::of(b"C", &number.to_le_bytes())
    }

    #[test]
    fn a_miss_outlasts_any_number_of_others_for_a_span_and_then_goes() {
        let mut misses = Misses::default();
        let at = |spans: u32| move || FILTER_SPAN * spans;
        for number in 0..20_000 {
            misses.remember(load(number).key, void_ticket(), at(0));
        }
        assert!(misses.young.tickets.len() + misses.old.tickets.len() <= 2 * REMEMBERED);
        let mut known = |numbers: std::ops::Range<usize>, spans| {
            numbers
                .filter(|&number| misses.ticket(load(number), at(spans)).is_some())
                .count()
        };
        assert_eq!(known(0..20_000, 1), 20_000);
        assert!(known(20_000..40_000, 1) < 20);
        assert_eq!(known(0..20_000 - 2 * REMEMBERED, 2), 0);
        assert_eq!(known(20_000 - REMEMBERED..20_000, 2), REMEMBERED);
    }

    #[test]
    fn filled_misses_leave_nothing_behind() {
        let mut misses = Misses::default();
        for number in 0..20_000 {
            misses.remember(load(number).key, void_ticket(), now);
            misses.spend(load(number).key);
        }
        assert!(misses.filters.is_empty() && misses.young.floor.is_none());
    }

    #[test]
    fn filters_do_not_pile_up() {
        let mut misses = Misses::default();
        for second in 0..600 {
            misses.blur([second], void_ticket(), Duration::from_secs(second));
            assert!(misses.filters.len() <= 2);
        }
    }
}

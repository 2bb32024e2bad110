//! One loader per key on the node. A lease only saves work: no promise rests on it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::owners::Owners;
use crate::sys::{AtomicU32, AtomicU64, Region, clock, futex};
use crate::table::Claimant;

pub(crate) struct Leases(pub(crate) Region<Bucket>);

impl Leases {
    /// Takes the lease on `hash`, or waits while another holds it. `None` if the other is done,
    /// `limit` has passed, or there is no place for it.
    pub(crate) fn take_or_wait(
        &self,
        hash: u64,
        owners: &Owners,
        limit: Duration,
    ) -> Option<Lease<'_>> {
        let bucket = self.0.get(hash as usize % BUCKETS)?;
        let print = (hash | 1 << 63) >> 32 << 32;
        let word = print | u64::from(owners.name());
        let holder = || {
            bucket
                .places
                .iter()
                .position(|place| place.load(SeqCst) >> 32 << 32 == print)
        };
        let deadline = clock::now() + limit;
        let mut waited = false;
        while clock::now() < deadline {
            let news = bucket.news.load(SeqCst);
            let takeable = |old: u64| old == 0 || owners.is_dead(old as u32);
            let take = |place: &AtomicU64| {
                let old = place.load(SeqCst);
                takeable(old) && place.compare_exchange(old, word, SeqCst, SeqCst).is_ok()
            };
            match holder() {
                None if waited => return None,
                None => {
                    let at = bucket.places.iter().position(take)?;
                    let lease = Lease { bucket, at, word };
                    // Of two that took a place at once, the earlier place wins.
                    if holder() == Some(at) {
                        return Some(lease);
                    }
                }
                Some(at) => {
                    let old = bucket.places[at].load(SeqCst);
                    if old >> 32 << 32 == print && owners.is_dead(old as u32) {
                        if bucket.places[at]
                            .compare_exchange(old, word, SeqCst, SeqCst)
                            .is_ok()
                        {
                            return Some(Lease { bucket, at, word });
                        }
                        continue;
                    }
                    waited = true;
                    if bucket
                        .news
                        .compare_exchange(news, news | 1, SeqCst, SeqCst)
                        .is_ok()
                    {
                        futex::wait(&bucket.news, news | 1, DEATH_CHECK);
                    }
                }
            }
        }
        None
    }
}

pub(crate) struct Lease<'a> {
    bucket: &'a Bucket,
    at: usize,
    word: u64,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let _ = self.bucket.places[self.at].compare_exchange(self.word, 0, SeqCst, SeqCst);
        announce(&self.bucket.news);
    }
}

/// Wakes those who sleep on `news`, having set its low bit. Without them it makes no system call.
pub(crate) fn announce(news: &AtomicU32) {
    let next = news.load(SeqCst).wrapping_add(2) & !1;
    if news.swap(next, SeqCst) & 1 != 0 {
        futex::wake_all(news);
    }
}

#[repr(C)]
pub(crate) struct Bucket {
    /// Half of the hash and the holder's name, or 0.
    places: [AtomicU64; 7],
    news: AtomicU32,
}

pub(crate) const BUCKETS: usize = 1024;
const DEATH_CHECK: Duration = Duration::from_millis(20);

//! The feed's stream as the mesh sees it: transactions that are visible, by the LSN of their end.
//!
//! Every transaction that ends at or before `head` is visible, and is either among the entries or
//! covered by `lost`. That holds for any position, so a restart needs only the slot's.
//!
//! WAL that was never read may hold commits that are not visible yet. So a log that is new, or has
//! skipped, is closed: it tells nobody a position or a clear until those commits are visible.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use tcmesh_mesh::protocol::{Batch, Op, Source};

use super::changes::{Change, Changes};
use super::plan::Watched;

/// One thread uses all clones, so the lock is never contended.
#[derive(Clone)]
pub(super) struct SharedLog(Arc<Mutex<Log>>);

impl SharedLog {
    /// Nothing is known of what came before `start`.
    pub fn new(incarnation: u64, start: u64, caches: Arc<[Watched]>) -> Self {
        Self(Arc::new(Mutex::new(Log {
            incarnation,
            head: start,
            floor: start,
            lost: vec![start; caches.len()],
            caches,
            entries: VecDeque::new(),
            bytes: 0,
            complete_until: None,
            is_open: false,
            grown: false,
            waker: None,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Log> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Source for SharedLog {
    fn incarnation(&self) -> u64 {
        self.lock().incarnation
    }

    /// A node that joins a closed log starts from 0, and so gets the clear too.
    fn head(&mut self) -> u64 {
        let log = self.lock();
        if log.is_open { log.head } else { 0 }
    }

    fn read(&mut self, after: u64, max_bytes: usize) -> Option<Batch> {
        let log = self.lock();
        log.is_open.then(|| log.read(after, max_bytes))?
    }

    /// A log that has been replaced proves no later time, so it may go on speaking.
    fn is_live(&mut self) -> bool {
        true
    }

    fn complete_until(&mut self, _now: u64) -> Option<u64> {
        let log = self.lock();
        log.complete_until.filter(|_| log.is_open)
    }
}

pub(super) struct Log {
    incarnation: u64,
    head: u64,
    /// Nothing up to here is kept, so the slot may move here.
    floor: u64,
    /// By cache: a reader before this position may have missed something.
    lost: Vec<u64>,
    caches: Arc<[Watched]>,
    entries: VecDeque<Entry>,
    bytes: usize,
    complete_until: Option<u64>,
    is_open: bool,
    grown: bool,
    waker: Option<Waker>,
}

/// One transaction's change to one cache.
struct Entry {
    end: u64,
    cache: usize,
    change: Change,
}

impl Log {
    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// Every commit in the WAL that was never read is visible, on the replicas too.
    pub fn open(&mut self) {
        (self.is_open, self.grown) = (true, true);
        self.waker.iter().for_each(Waker::wake_by_ref);
    }

    pub fn append(&mut self, end: u64, changes: Changes) {
        if end <= self.head {
            return;
        }
        for (cache, change) in changes.into_parts() {
            self.bytes += change.key_bytes() + ENTRY_BYTES;
            self.entries.push_back(Entry { end, cache, change });
        }
        self.advance(end);
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.entries.front()
        {
            self.forget(oldest.end);
        }
    }

    /// Everything that was visible at `time` ends by `position`, and has been appended.
    pub fn prove(&mut self, position: u64, time: u64) {
        self.advance(position);
        self.complete_until = self.complete_until.max(Some(time));
    }

    /// What lies between the head and `position` will never be known.
    pub fn skip_to(&mut self, position: u64) {
        self.advance(position);
        self.forget(position);
        self.lost.fill(position);
        self.is_open = false;
    }

    /// Readers before `position` will have to clear the caches that changed there.
    pub fn forget(&mut self, position: u64) {
        self.floor = self.floor.max(position.min(self.head));
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.end <= position) {
            self.bytes -= entry.change.key_bytes() + ENTRY_BYTES;
            self.lost[entry.cache] = entry.end;
        }
    }

    /// Ready once after each move of the head.
    pub fn poll_grown(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if mem::take(&mut self.grown) {
            return Poll::Ready(());
        }
        (self.waker.get_or_insert_with(|| cx.waker().clone())).clone_from(cx.waker());
        Poll::Pending
    }

    fn advance(&mut self, position: u64) {
        if position > self.head {
            (self.head, self.grown) = (position, true);
            self.waker.iter().for_each(Waker::wake_by_ref);
        }
    }

    /// A batch never ends at the floor, which may lie inside a commit record that a restart skips.
    fn read(&self, after: u64, max_bytes: usize) -> Option<Batch> {
        let is_lost = |cache: usize| after < self.lost[cache];
        let first = self.entries.partition_point(|entry| entry.end <= after);
        let (mut last, mut bytes) = (after, 0);
        let mut to = self.head;
        let mut entries = self.entries.range(first..).peekable();
        let mut taken = Vec::new();
        while let Some(&&Entry { end, .. }) = entries.peek() {
            let before = taken.len();
            while let Some(entry) = entries.next_if(|entry| entry.end == end) {
                bytes += entry.change.key_bytes() + 1;
                taken.push(entry);
            }
            if before > 0 && bytes > max_bytes {
                taken.truncate(before);
                to = last;
                break;
            }
            last = end;
        }

        // Order within a batch means nothing, so each cache needs one op at most.
        let name = |cache: usize| self.caches[cache].name.clone();
        let lost = (0..self.caches.len()).filter(|&cache| is_lost(cache));
        let mut ops: BTreeMap<_, _> = lost.map(|at| (at, Op::Lost { cache: name(at) })).collect();
        for entry in taken.into_iter().filter(|entry| !is_lost(entry.cache)) {
            let op = ops.entry(entry.cache).or_insert_with(|| Op::Keys {
                cache: name(entry.cache),
                key_len: self.caches[entry.cache].key_len,
                keys: Vec::new(),
            });
            match (op, &entry.change) {
                (Op::Keys { keys, .. }, Change::Keys(more)) => keys.extend_from_slice(more),
                (op, _) => {
                    let cache = name(entry.cache);
                    *op = Op::Clear { cache };
                }
            }
        }
        let ops = ops.into_values().collect();
        (to > after).then_some(Batch { to, ops })
    }
}

/// What is kept for nodes that are away, whatever `SIZE_WAL` allows.
const MAX_BYTES: usize = 256 << 20;
/// An entry, and the allocator's share of its keys.
const ENTRY_BYTES: usize = size_of::<Entry>() + 24;

#[cfg(test)]
mod tests {
    use tcmesh_config::CacheFile;

    use super::*;

    /// Caches `A` and `B`, with keys of one byte, from position 100.
    fn log_of(transactions: &[(u64, &[(usize, u8)])]) -> SharedLog {
        let text =
            b"SHMKEY=1\nCACHE_NAME=C\nSIZE_MEM=9\nSIZE_KEY=1\nSIZE_REC=1\nTABLE=t\nTABLE_KEY=k";
        let spec = CacheFile::parse("test", text).unwrap().caches.remove(0);
        let caches = ["A", "B"].map(|name| Watched {
            name: name.into(),
            key_len: 1,
            table: spec.table.clone().unwrap(),
        });
        let log = SharedLog::new(7, 100, caches.into());
        assert_eq!(log.clone().head(), 0);
        log.lock().open();
        for &(end, keys) in transactions {
            let mut changes = Changes::default();
            for &(cache, key) in keys {
                changes.add_key(cache, &[key]);
            }
            log.lock().append(end, changes);
        }
        log
    }

    fn read(log: &mut SharedLog, after: u64, max_bytes: usize) -> String {
        let batch = log.read(after, max_bytes).unwrap();
        let ops = batch.ops.iter().map(|op| match op {
            Op::Keys { cache, keys, .. } => format!(" {cache}{keys:?}"),
            Op::Lost { cache } => format!(" lost {cache}"),
            other => panic!("{other:?}"),
        });
        format!("{}{}", batch.to, ops.collect::<String>())
    }

    #[test]
    fn a_batch_holds_whole_transactions_from_any_position() {
        let mut log = log_of(&[(110, &[(0, 1), (1, 2)]), (120, &[(0, 3), (1, 4)])]);
        log.lock().prove(130, 5);
        assert_eq!(read(&mut log, 100, 1), "110 A[1] B[2]");
        assert_eq!(read(&mut log, 105, 99), "130 A[1, 3] B[2, 4]");
        assert_eq!(read(&mut log, 125, 99), "130");
        assert_eq!(log.read(130, 99), None);
        assert_eq!(log.read(u64::MAX, 99), None);
    }

    #[test]
    fn a_reader_clears_only_what_it_may_have_missed() {
        let mut log = log_of(&[(110, &[(0, 1)]), (120, &[(1, 2)])]);
        assert_eq!(read(&mut log, 99, 99), "120 lost A lost B");
        log.lock().forget(115);
        assert_eq!(read(&mut log, 100, 1), "120 lost A B[2]");
        assert_eq!(read(&mut log, 110, 99), "120 B[2]");
        log.lock().skip_to(200);
        log.lock().prove(200, 5);
        assert_eq!(log.head(), 0);
        assert_eq!((log.read(120, 99), log.complete_until(9)), (None, None));
        log.lock().open();
        assert_eq!(read(&mut log, 120, 99), "200 lost A lost B");
    }

    #[test]
    fn the_floor_never_passes_the_head_and_time_starts_unproved() {
        let mut log = log_of(&[(110, &[(0, 1)])]);
        log.lock().forget(u64::MAX);
        assert_eq!(log.lock().floor(), 110);
        assert_eq!(log.complete_until(99), None);
    }
}

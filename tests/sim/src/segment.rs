//! A model of the segment: records, tickets, the reader's rule, cursors and a bounded log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};

use tcmesh_mesh::protocol::{Batch, ClearCause, Cursor, Op, Origin, Sink, Source};

/// A defence to leave out, to show that the checker notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// Any load may store its result.
    Ticket,
    /// Readers ignore the frontier.
    Frontier,
    /// Gaps clear nothing.
    GapDetection,
}

#[derive(Clone)]
pub(crate) struct Shared(Arc<Mutex<Segment>>);

impl Shared {
    pub fn new(incarnation: u64, capacity: usize, sabotage: Option<Sabotage>) -> Self {
        Self(Arc::new(Mutex::new(Segment {
            incarnation,
            capacity,
            sabotage,
            live: true,
            ..Segment::default()
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Segment> {
        self.0.lock().expect("the simulator has one thread")
    }
}

#[derive(Default)]
pub(crate) struct Segment {
    pub incarnation: u64,
    sabotage: Option<Sabotage>,
    pub live: bool,

    log: VecDeque<Logged>,
    capacity: usize,
    /// The position before the oldest entry.
    floor: u64,
    pub head: u64,
    /// A caller is mid-append, so nothing after this position can be read.
    pub stalled_at: Option<u64>,
    /// The most entries that one read returns; 0 for no limit.
    pub batch_limit: usize,

    records: [Option<Record>; KEYS],
    stamp: u64,
    stamps: [u64; KEYS],
    cursors: BTreeMap<Origin, Cursor>,
    frontier: Option<u64>,
    /// The agent dies after this many more writes.
    pub fuse: Option<u32>,

    /// For the checker: the newest version of each key whose invalidation has passed here.
    pub passed: [u32; KEYS],
    pub clears: u64,
}

impl Segment {
    /// Drops the local record and appends `words` to the log. Returns the new head.
    pub fn invalidate(&mut self, key: usize, version: u32, words: u64) -> u64 {
        self.drop_key(key, version);
        self.head += words;
        self.log.push_back(Logged {
            to: self.head,
            key: key as u8,
            version,
        });
        if self.log.len() > self.capacity {
            self.floor = self.log.pop_front().map_or(0, |oldest| oldest.to);
        }
        self.head
    }

    pub fn ticket(&self, now: u64) -> Ticket {
        Ticket {
            stamp: self.stamp,
            began: now,
        }
    }

    pub fn store(&mut self, key: usize, version: u32, ticket: Ticket) -> bool {
        let good = ticket.stamp >= self.stamps[key] || self.sabotage == Some(Sabotage::Ticket);
        if good {
            let began = ticket.began;
            self.records[key] = Some(Record { version, began });
        }
        good
    }

    /// The version that a reader gets. Like the real one, it allows for drift and granularity.
    pub fn read(&self, key: usize, now: u64, stale_limit: u64) -> Option<u32> {
        let record = self.records[key]?;
        let trusted = record.began.max(self.frontier.unwrap_or(0));
        let fresh = now < trusted + stale_limit - stale_limit / 100 - 50;
        (fresh || self.sabotage == Some(Sabotage::Frontier)).then_some(record.version)
    }

    fn drop_key(&mut self, key: usize, version: u32) {
        self.stamp += 1;
        self.stamps[key] = self.stamp;
        self.records[key] = None;
        self.passed[key] = self.passed[key].max(version);
    }

    fn clear(&mut self) {
        if self.sabotage != Some(Sabotage::GapDetection) {
            self.clears += 1;
            self.stamp += 1;
            self.stamps = [self.stamp; KEYS];
            self.records = [None; KEYS];
        }
    }

    /// Whether the agent lives to make one more write.
    fn survives(&mut self) -> bool {
        let alive = self.fuse != Some(0);
        self.fuse = self.fuse.map(|left| left.saturating_sub(1));
        alive
    }
}

impl Source for Shared {
    fn incarnation(&self) -> u64 {
        self.lock().incarnation
    }

    fn head(&mut self) -> u64 {
        self.lock().head
    }

    fn read(&mut self, after: u64, max_bytes: usize) -> Option<Batch> {
        let segment = self.lock();
        let cache = String::from("rows");
        if after < segment.floor {
            let ops = vec![Op::Lost { cache }];
            let to = segment.floor;
            return Some(Batch { to, ops });
        }
        let limit = match segment.batch_limit {
            0 => max_bytes / KEY_LEN,
            limit => limit,
        };
        let first = segment.log.partition_point(|entry| entry.to <= after);
        let readable = |entry: &&Logged| segment.stalled_at.is_none_or(|at| entry.to <= at);
        let (mut to, mut keys) = (None, Vec::new());
        for entry in segment.log.range(first..).take(limit).take_while(readable) {
            keys.push(entry.key);
            keys.extend(entry.version.to_le_bytes());
            to = Some(entry.to);
        }
        let ops = vec![Op::Keys {
            cache,
            key_len: KEY_LEN as u32,
            keys,
        }];
        Some(Batch { to: to?, ops })
    }

    fn is_live(&mut self) -> bool {
        self.lock().live
    }
}

impl Sink for Shared {
    /// The witness is the version in the last key.
    fn apply(&mut self, _: &Origin, ops: &[Op]) -> Option<u64> {
        let mut segment = self.lock();
        let mut witness = None;
        for op in ops {
            if !segment.survives() {
                break;
            }
            let Op::Keys { keys, .. } = op else {
                segment.clear();
                continue;
            };
            for &[key, ref version @ ..] in keys.as_chunks::<KEY_LEN>().0 {
                let version = u32::from_le_bytes(*version);
                segment.drop_key(usize::from(key) % KEYS, version);
                witness = Some(version.into());
            }
        }
        witness
    }

    fn clear_all(&mut self, _: ClearCause) {
        let mut segment = self.lock();
        if segment.survives() {
            segment.clear();
        }
    }

    fn load_cursors(&mut self) -> Vec<(Origin, Cursor)> {
        self.lock().cursors.clone().into_iter().collect()
    }

    fn save_cursor(&mut self, origin: &Origin, cursor: Cursor) {
        let mut segment = self.lock();
        if !segment.survives() {
            return;
        }
        match segment.cursors.get_mut(origin) {
            Some(saved) => *saved = cursor,
            None => _ = segment.cursors.insert(origin.clone(), cursor),
        }
    }

    fn remove_cursor(&mut self, origin: &Origin) {
        let mut segment = self.lock();
        if segment.survives() {
            segment.cursors.remove(origin);
        }
    }

    fn set_frontier(&mut self, time: u64) {
        let mut segment = self.lock();
        if segment.survives() {
            segment.frontier = segment.frontier.max(Some(time));
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    stamp: u64,
    began: u64,
}

#[derive(Clone, Copy)]
struct Record {
    version: u32,
    began: u64,
}

struct Logged {
    to: u64,
    key: u8,
    version: u32,
}

/// Few, so that loads and invalidations often meet.
pub const KEYS: usize = 8;
/// A key travels with the version that made it old, which only the checker uses.
const KEY_LEN: usize = 5;

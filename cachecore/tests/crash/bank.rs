//! Rows that workers change, cache and check, with the truth kept outside the segment.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use cachecore::internal::Admin;
use cachecore::{Cache, Lookup, Put, PutOptions};

use crate::fixture::Node;
use crate::process::shared_words;

pub struct Bank {
    pub node: Node,
    /// So small that most puts evict.
    tight: Cache,
    rows: &'static [AtomicU64; ROWS],
    invalidated: &'static [AtomicU64; ROWS],
    /// What each worker is doing.
    doing: &'static [AtomicU64; 2],
}

impl Bank {
    pub fn new() -> Self {
        let node = Node::meshed(
            "STALE_LIMIT=0\nCACHE_NAME=TIGHT SIZE_MEM=4 SIZE_HASH=1 SIZE_KEY=12 SIZE_REC=64 STALE_LIMIT=0",
        );
        (0..BYSTANDERS).for_each(|n| node.put(format!("other{n}"), n.to_string()));
        Self {
            tight: node.segment.cache("TIGHT").unwrap(),
            node,
            rows: shared_words(),
            invalidated: shared_words(),
            doing: shared_words(),
        }
    }

    /// One random call. It panics at a torn or stale record.
    pub fn step(&self, worker: usize, rng: &mut fastrand::Rng) {
        let (row, tight) = (rng.usize(..ROWS), rng.bool());
        let begin = |phase| self.doing[worker].store(phase, SeqCst);
        match rng.u8(..60) {
            0 => {
                begin(RECOVER);
                Admin::new(&self.node.segment)
                    .unwrap()
                    .recover("TIGHT")
                    .unwrap();
            }
            1..15 => {
                begin(INVALIDATE);
                self.change(row);
            }
            _ => {
                let cache = if tight { &self.tight } else { &self.node.cache };
                begin(GET);
                if let Lookup::Miss(ticket) = self.read(cache, row) {
                    let value = record(row, self.rows[row].load(SeqCst));
                    begin(if tight { EVICT } else { PUT });
                    let _ = cache.put_with([row as u8], value, PutOptions::new().ticket(ticket));
                }
            }
        }
    }

    pub fn phase_of(&self, worker: usize) -> usize {
        self.doing[worker].load(SeqCst) as usize
    }

    pub fn check_all(&self) {
        for row in 0..ROWS {
            self.read(&self.tight, row);
            self.read(&self.node.cache, row);
        }
    }

    /// Changes every row, and shows that each can be stored and read again.
    pub fn change_and_refill_all(&self) {
        for row in 0..ROWS {
            self.change(row);
            let value = record(row, self.rows[row].load(SeqCst));
            assert_eq!(
                self.node.cache.put([row as u8], &value).unwrap(),
                Put::Stored
            );
            assert_eq!(self.node.get([row as u8]).unwrap(), value);
        }
    }

    /// No other record was lost, and every slot can be used again without an operator.
    pub fn check_nothing_was_lost(&self) {
        for n in 0..BYSTANDERS {
            assert_eq!(
                self.node.get(format!("other{n}")).unwrap(),
                n.to_string().as_bytes()
            );
        }
        for cache in [&self.tight, &self.node.cache] {
            let before = cache.stats().unwrap();
            assert!(before.hits > 0 && before.clears == 0, "{before:?}");
            cache
                .put("every slot", vec![0; before.slots as usize * 64 - 12])
                .unwrap();
        }
    }

    fn change(&self, row: usize) {
        let version = self.rows[row].fetch_add(1, SeqCst) + 1;
        self.tight.invalidate([row as u8]).unwrap();
        self.node.cache.invalidate([row as u8]).unwrap();
        self.invalidated[row].fetch_max(version, SeqCst);
    }

    fn read(&self, cache: &Cache, row: usize) -> Lookup<Vec<u8>> {
        let oldest = self.invalidated[row].load(SeqCst);
        let lookup = cache.get([row as u8]).unwrap();
        if let Lookup::Hit(value) = &lookup {
            let version = u64::from_le_bytes(value[..8].try_into().unwrap()) >> 8;
            assert_eq!(*value, record(row, version), "torn");
            assert!(version >= oldest, "revived");
        }
        lookup
    }
}

fn record(row: usize, version: u64) -> Vec<u8> {
    (version << 8 | row as u64)
        .to_le_bytes()
        .repeat(1 + (version as usize * 7 + row) % 30)
}

pub const PHASES: [&str; 5] = ["get", "put", "evict", "invalidate", "recover"];
const GET: u64 = 0;
const PUT: u64 = 1;
const EVICT: u64 = 2;
const INVALIDATE: u64 = 3;
const RECOVER: u64 = 4;
const ROWS: usize = 24;
const BYSTANDERS: usize = 200;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use cachecore::{Error, Lookup, PutOptions};

use crate::fixture::Node;

/// Rows change, and readers fill the cache from them, in a cache so small that everything collides.
#[test]
fn no_read_is_torn_or_older_than_an_invalidation() {
    let node = Node::new("SIZE_MEM=4");
    let rows: [AtomicU64; 16] = Default::default();
    let invalidated: [AtomicU64; 16] = Default::default();
    let work = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..60_000 {
            let row = rng.usize(..16);
            if rng.u8(..8) == 0 {
                let version = rows[row].fetch_add(1, SeqCst) + 1;
                node.cache.invalidate([row as u8]).unwrap();
                invalidated[row].fetch_max(version, SeqCst);
                continue;
            }
            let oldest = invalidated[row].load(SeqCst);
            match node.cache.get([row as u8]).unwrap() {
                Lookup::Hit(value) => {
                    let version = u64::from_le_bytes(value[..8].try_into().unwrap()) >> 8;
                    assert_eq!(value, record(row, version), "torn");
                    assert!(version >= oldest, "stale");
                }
                Lookup::Miss(ticket) => {
                    let value = record(row, rows[row].load(SeqCst));
                    let put =
                        node.cache
                            .put_with([row as u8], value, PutOptions::new().ticket(ticket));
                    assert!(matches!(
                        put,
                        Ok(_) | Err(Error::Busy | Error::NoRoom { .. })
                    ));
                }
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    let stats = node.cache.stats().unwrap();
    assert!(
        stats.hits > 1000 && stats.evictions > 1000 && stats.clears == 0,
        "{stats:?}"
    );
    node.put("all", vec![0; stats.slots as usize * 64 - 12]);
}

#[test]
fn rival_writers_leave_one_record() {
    let node = Node::new("");
    for round in 0..200 {
        let key = round.to_string();
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| node.put(&key, "1")))));
        assert!(node.has(&key));
    }
    assert_eq!(node.cache.stats().unwrap().records, 200);
}

fn record(row: usize, version: u64) -> Vec<u8> {
    (version << 8 | row as u64)
        .to_le_bytes()
        .repeat(1 + (version as usize * 7 + row) % 40)
}

use std::time::{Duration, Instant};

use cachecore::internal::{self, Admin, PatchError};
use cachecore::{Error, Lookup, Put, PutOptions};

use crate::fixture::{Node, eventually};

#[test]
fn stores_reads_and_replaces() {
    let node = Node::new("");
    assert_eq!(node.get("a"), None);
    node.put("a", "one");
    node.put("a", "two!");
    node.put("b", "");
    assert_eq!(node.get("a").unwrap(), b"two!");
    assert_eq!(node.get("a\0\0\0\0\0\0\0\0\0\0\0").unwrap(), b"two!");
    assert_eq!(node.get("b").unwrap(), b"");
    let mut short = [0; 2];
    assert_eq!(
        node.cache.get_into("a", &mut short).unwrap(),
        Lookup::Hit(4)
    );
    assert_eq!(&short, b"tw");
    let stats = node.cache.stats().unwrap();
    assert_eq!(
        (
            stats.records,
            stats.hits,
            stats.misses,
            stats.puts,
            stats.replacing_puts
        ),
        (2, 4, 1, 3, 1)
    );
}

#[test]
fn keys_of_every_length_differ_in_every_byte() {
    for len in (1..=17).chain([30, 1024]) {
        let node = Node::new(&format!("SIZE_KEY={len} SIZE_REC=1024 SIZE_MEM=4096"));
        let key = |at: usize| {
            (0..len)
                .map(|byte| u8::from(byte == at) + 1)
                .collect::<Vec<_>>()
        };
        (0..=len).for_each(|at| node.put(key(at), at.to_string()));
        (0..=len).for_each(|at| assert_eq!(node.get(key(at)).unwrap(), at.to_string().as_bytes()));
    }
}

#[test]
fn wrong_use_is_an_error_and_changes_nothing() {
    let node = Node::new("");
    node.put("a", "1");
    let long = "thirteen byte";
    assert!(matches!(
        node.cache.get(long),
        Err(Error::KeyTooLong {
            len: 13,
            size_key: 12
        })
    ));
    assert!(matches!(
        node.cache.invalidate_many(["a", long]),
        Err(Error::KeyTooLong { .. })
    ));
    assert!(matches!(
        node.cache.invalidate_prefix(long),
        Err(Error::KeyTooLong { .. })
    ));
    assert!(matches!(
        node.segment.cache("D"),
        Err(Error::UnknownCache(_))
    ));
    assert!(node.has("a"));
}

#[test]
fn a_value_too_large_to_store_still_ends_the_old_one() {
    let node = Node::new("");
    node.put("a", "old");
    node.put("b", "other");
    assert!(matches!(
        node.cache.put("a", vec![0; 300_000]),
        Err(Error::NoRoom { .. })
    ));
    assert!(!node.has("a") && node.has("b"));
}

#[test]
fn every_slot_fills_before_anything_is_evicted() {
    let node = Node::new("SIZE_MEM=6553 SIZE_KEY=30 SIZE_REC=2048 SIZE_HASH=1024");
    let slots = node.cache.stats().unwrap().slots;
    assert!(slots >= 2941);
    for round in ["first", "after a clear", "after invalidations"] {
        let keys: Vec<_> = (0..slots).map(|n| format!("{round}{n}")).collect();
        keys.iter().for_each(|key| node.put(key, [7; 2018]));
        assert!(keys.iter().all(|key| node.has(key)), "{round}");
        assert_eq!(node.cache.stats().unwrap().evictions, 0, "{round}");
        match round {
            "first" => drop(node.cache.invalidate_all().unwrap()),
            _ => assert_eq!(
                node.cache.invalidate_many(&keys).unwrap().held() as u64,
                slots
            ),
        }
    }
}

#[test]
fn eviction_spares_what_is_read() {
    let node = Node::new("");
    node.put("hot", "1");
    for n in 0..20_000 {
        node.put(n.to_string(), "cold");
        assert!(n % 100 != 0 || node.has("hot"));
    }
    let stats = node.cache.stats().unwrap();
    assert_eq!(
        (stats.records, stats.evictions),
        (stats.slots, 20_001 - stats.slots)
    );
}

#[test]
fn a_record_may_fill_the_whole_cache() {
    let node = Node::new("");
    let slots = node.cache.stats().unwrap().slots as usize;
    (0..5000).for_each(|n| node.put(n.to_string(), vec![1; n % 300]));
    let value: Vec<u8> = (0..slots * 64 - 12).map(|n| (n % 251) as u8).collect();
    node.put("all", &value);
    assert_eq!(node.get("all").unwrap(), value);
    assert_eq!(node.cache.stats().unwrap().used_slots as usize, slots);
    node.put("next", "1");
    assert!(node.has("next") && !node.has("all"));
}

#[test]
fn records_expire() {
    let node = Node::new("TTL=1");
    let start = Instant::now();
    node.cache
        .put_with(
            "short",
            "",
            PutOptions::new().ttl(Duration::from_millis(30)),
        )
        .unwrap();
    node.cache
        .put_with("never", "", PutOptions::new().ttl(Duration::ZERO))
        .unwrap();
    node.cache
        .put_with("longest", "", PutOptions::new().ttl(Duration::MAX))
        .unwrap();
    node.put("default", "");
    eventually("expiry", || !node.has("default"));
    assert!(start.elapsed() > Duration::from_millis(950));
    assert!(!node.has("short") && node.has("never") && node.has("longest"));
}

#[test]
fn a_late_fill_is_refused_even_after_churn() {
    for settings in ["", "INV_TIMEOUT=1"] {
        let node = Node::new(settings);
        let (ticket, other) = (node.miss("a"), node.miss("b"));
        node.cache.invalidate("a").unwrap();
        assert_eq!(node.fill("a", ticket), Put::Refused);
        assert_eq!(node.fill("b", other), Put::Stored);
        for n in 0..20_000 {
            node.cache.put(format!("put{n}"), "churn").unwrap();
            node.cache.invalidate(format!("gone{n}")).unwrap();
        }
        eventually("a fresh load is stored", || {
            node.fill("a", node.miss("a")) == Put::Stored
        });
        assert_eq!(node.fill("a", ticket), Put::Refused);
        assert!(node.has("a"), "a refused put leaves the record alone");
    }
}

#[test]
fn inv_timeout_refuses_puts_and_spoils_tickets() {
    let node = Node::new("INV_TIMEOUT=1");
    let start = Instant::now();
    assert_eq!(node.cache.invalidate("absent").unwrap().held(), 0);
    let inside = node.miss("absent");
    eventually("the window's end", || {
        node.cache.put("absent", "1").unwrap() == Put::Stored
    });
    assert!(start.elapsed() >= Duration::from_secs(1));
    assert_eq!(node.fill("absent", inside), Put::Refused);
}

#[test]
fn a_clear_cancels_loads_and_opens_no_window() {
    let node =
        Node::new("INV_TIMEOUT=100\nCACHE_NAME=D SIZE_MEM=64 SIZE_KEY=4 SIZE_REC=8 SIZE_HASH=1");
    let other = node.segment.cache("D").unwrap();
    other.put("a", "").unwrap();
    node.put("a", "1");
    let ticket = node.miss("b");
    node.cache.invalidate_all().unwrap();
    assert_eq!(node.fill("b", ticket), Put::Refused);
    assert_eq!(node.fill("a", node.miss("a")), Put::Stored);
    assert!(other.get("a").unwrap().hit().is_some());
}

#[test]
fn access_off_stops_reads_and_not_invalidations() {
    let node = Node::new("");
    node.put("a", "1");
    node.put("b", "1");
    let admin = Admin::new(&node.segment).unwrap();
    admin.set_access(false).unwrap();
    assert!(matches!(node.cache.get("a"), Err(Error::NoAccess)));
    assert!(matches!(node.cache.put("a", "2"), Err(Error::NoAccess)));
    assert!(node.cache.invalidate("a").unwrap().wait().is_confirmed());
    admin.set_access(true).unwrap();
    assert!(!node.has("a") && node.has("b"));
}

#[test]
fn a_patch_changes_only_its_bytes() {
    let node = Node::new("");
    for len in [10, 500] {
        let mut value = vec![b'.'; len];
        node.cache
            .put_with("a", &value, PutOptions::new().tag("t"))
            .unwrap();
        internal::patch(&node.cache, b"a", len - 3, b"end").unwrap();
        value[len - 3..].copy_from_slice(b"end");
        assert_eq!(node.get("a").unwrap(), value);
        assert!(matches!(
            internal::patch(&node.cache, b"a", len - 2, b"end"),
            Err(PatchError::PastEnd)
        ));
        node.cache.invalidate_tag("t").unwrap();
        assert!(matches!(
            internal::patch(&node.cache, b"a", 0, b"x"),
            Err(PatchError::Absent)
        ));
    }
}

#[test]
fn local_copies_are_never_staler_than_the_segment() {
    let node = Node::with("SIZE_LOCAL=4", "");
    let mut local = node.cache.local();
    let mut read = |key: &str| local.get(key).unwrap().hit().map(<[u8]>::to_vec);
    let drops: [&dyn Fn(); 5] = [
        &|| drop(node.cache.invalidate("a")),
        &|| drop(node.cache.invalidate_all()),
        &|| drop(node.cache.invalidate_tag("t")),
        &|| drop(node.cache.invalidate_prefix("a")),
        &|| node.recreate(),
    ];
    for drop_it in drops {
        for value in ["one", "two"] {
            node.cache
                .put_with("a", value, PutOptions::new().tag("t"))
                .unwrap();
            (0..3).for_each(|_| assert_eq!(read("a").unwrap(), value.as_bytes()));
        }
        drop_it();
        assert_eq!(read("a"), None);
    }
    for n in (0..500).map(|n| n.to_string()) {
        node.put(&n, &n);
        assert_eq!(read(&n).unwrap(), n.as_bytes());
    }
    let shown = format!("{local:?}");
    assert!(
        shown.contains(" 31 copies") || shown.contains(" 30 copies"),
        "4 KB hold 31: {shown}"
    );
}

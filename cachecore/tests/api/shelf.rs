//! The store's view of a cache.

use cachecore::internal::Shelf;

use crate::fixture::Node;

#[test]
fn eviction_takes_kept_records_last() {
    let node = Node::new("SIZE_KEY=8");
    let shelf = Shelf::new(&node.cache).unwrap();
    let capacity = shelf.capacity() as u64;
    let put = |key: u64, flag: u8| shelf.put(&key.to_le_bytes(), &[flag], Shelf::NEVER, 1);
    let has = |key: u64| shelf.get(&key.to_le_bytes(), 1, 0, &mut Vec::new());

    let kept = 0..capacity * 9 / 10;
    assert!(kept.clone().all(|key| put(key, Shelf::KEEP).is_ok()));
    let evicted: u64 = (capacity..capacity * 5).flat_map(|key| put(key, 0)).sum();
    assert_eq!(evicted, capacity * 3 + kept.end);
    assert!(kept.clone().all(|key| has(key).is_some()));

    // With nothing else left, kept records give way to each other.
    assert!((capacity * 5..capacity * 8).all(|key| put(key, Shelf::KEEP).is_ok()));
    assert!(has(capacity * 8 - 1).is_some());
}

#[test]
fn an_expired_record_can_be_reclaimed() {
    let node = Node::new("SIZE_KEY=8");
    let shelf = Shelf::new(&node.cache).unwrap();
    shelf.put(b"12345678", b"value", 100, 1).unwrap();
    let mut record = Vec::new();
    assert_eq!(shelf.get_at(0, 99, 10, &mut record).unwrap().len, 13);
    assert_eq!(record, b"12345678va");
    assert!(!shelf.reclaim(0, 99));
    assert!(shelf.reclaim(0, 100));
    assert_eq!(shelf.get(b"12345678", 99, 0, &mut record), None);
}

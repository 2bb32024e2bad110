use cachecore::internal::{self, Admin, Port};
use cachecore::{Error, Put, Segment};

use crate::fixture::{Node, eventually};

#[test]
fn creating_twice_fails_and_keeps_the_records() {
    let node = Node::new("");
    node.put("a", "1");
    assert!(matches!(
        internal::create(&node.file),
        Err(Error::Exists { .. })
    ));
    let again = Segment::open_or_create(&node.path).unwrap();
    assert_eq!(again.cache_names().unwrap(), ["C"]);
    assert_eq!(
        again.cache("C").unwrap().get("a").unwrap().hit().unwrap(),
        b"1"
    );
}

#[test]
fn handles_move_to_a_new_segment_and_old_tickets_do_not() {
    let node = Node::new("");
    node.put("a", "1");
    let ticket = node.miss("b");
    Segment::delete(&node.path).unwrap();
    assert!(matches!(node.cache.get("a"), Err(Error::Missing { .. })));
    internal::create(&node.file).unwrap();
    assert!(!node.has("a"));
    assert_eq!(node.fill("b", ticket), Put::Refused);
    assert_eq!(node.fill("b", node.miss("b")), Put::Stored);
}

#[test]
fn after_ipcrm_no_two_segments_serve_at_once() {
    let node = Node::new("");
    node.put("a", "old");
    node.ipcrm();
    let new = internal::create(&node.file).unwrap().cache("C").unwrap();
    new.put("b", "new").unwrap();
    assert!(!node.has("a"));
    assert_eq!(node.cache.invalidate("b").unwrap().held(), 1);
}

#[test]
fn ipcrm_alone_is_noticed() {
    let node = Node::new("");
    node.put("a", "old");
    node.ipcrm();
    eventually("the removal is seen", || {
        matches!(node.cache.get("a"), Err(Error::Missing { .. }))
    });
}

#[test]
fn a_segment_has_one_agent() {
    let node = Node::meshed("");
    let first = node.port();
    let other = Segment::open(&node.path).unwrap();
    assert!(Port::claim(&other).unwrap().is_none());
    drop(first);
    assert!(Port::claim(&other).unwrap().is_some());
}

#[test]
fn a_changed_file_is_told_from_the_segment() {
    let (node, other) = (Node::new(""), Node::new("SIZE_REC=128"));
    let admin = Admin::new(&node.segment).unwrap();
    assert!(admin.settings().differences(&node.file).is_empty());
    assert_eq!(
        admin.settings().differences(&other.file),
        ["SIZE_REC of C is 128 in the file and 64 in the segment"]
    );
}

#[test]
fn the_most_caches_with_the_longest_names_fit() {
    let block = |n| format!("CACHE_NAME={n:063} SIZE_MEM=2 SIZE_HASH=1 SIZE_KEY=4 SIZE_REC=8 ");
    let node = Node::new(&format!("\n{}", (1..1024).map(block).collect::<String>()));
    let last = node.segment.cache(&format!("{:063}", 1023)).unwrap();
    last.put("a", "1").unwrap();
    assert_eq!(last.get("a").unwrap().hit().unwrap(), b"1");
}

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cachecore::Put;
use cachecore::internal::{Change, Cursor, Origin, Port};

use crate::damage::with_words;
use crate::fixture::{Node, eventually};

const TWO_CACHES: &str = "SIZE_KEY=2\nCACHE_NAME=D SIZE_MEM=64 SIZE_KEY=2 SIZE_REC=8 SIZE_HASH=1";

#[test]
fn holds_invalidations_in_order_and_nothing_else() {
    let node = Node::meshed(TWO_CACHES);
    node.put("a", "1");
    node.cache.invalidate_many(["a", "bc"]).unwrap();
    node.segment.cache("D").unwrap().invalidate_all().unwrap();
    node.cache.invalidate_prefix("p").unwrap();
    let mut port = node.port();
    let (seen, end) = read(&mut port, 0);
    assert_eq!(
        seen,
        ["C Keys([97, 0, 98, 99])", "D Clear", "C Prefix([112])"]
    );
    assert_eq!(end, Some(port.head()));
    assert_eq!(read(&mut port, end.unwrap()), (vec![], None));
}

#[test]
fn entries_survive_every_place_of_the_wrap() {
    let node = Node::meshed("SIZE_KEY=30");
    let mut port = node.port();
    let mut at = 0;
    for n in 0..6000_u32 {
        let keys: Vec<[u8; 30]> = (0..1 + n % 3).map(|k| [(n + k) as u8; 30]).collect();
        node.cache.invalidate_many(&keys).unwrap();
        let mut seen = 0;
        let visit = |_: &_, change: Change<'_>| {
            assert_eq!(change, Change::Keys(keys.as_flattened()));
            seen += 1;
            1
        };
        at = port.read(at, usize::MAX, visit).unwrap();
        assert_eq!(seen, 1);
    }
}

#[test]
fn an_overrun_loses_only_the_caches_that_it_touched() {
    let node = Node::meshed(TWO_CACHES);
    let mut port = node.port();
    node.segment.cache("D").unwrap().invalidate("a").unwrap();
    let cursor = port.head();
    (0..1000).for_each(|_| drop(node.cache.invalidate("a")));
    assert_eq!(
        read(&mut port, cursor),
        (vec!["C Lost".into()], Some(port.head()))
    );
    assert_eq!(read(&mut port, 0).0, ["C Lost", "D Lost"]);
}

#[test]
fn an_append_that_is_never_finished_becomes_a_gap() {
    let node = Node::meshed(TWO_CACHES);
    let mut port = node.port();
    with_words(&node, |words| assert_eq!(words[8].fetch_add(3, SeqCst), 0));
    node.cache.invalidate("a").unwrap();
    assert_eq!(read(&mut port, 0), (vec![], None));
    eventually("the reader gives up", || {
        read(&mut port, 0) == (vec!["C Lost".into()], Some(6))
    });
    node.cache.invalidate("b").unwrap();
    assert_eq!(read(&mut port, 6).0, ["C Keys([98, 0])"]);
}

#[test]
fn later_unfinished_appends_do_not_put_off_an_earlier_gap() {
    let node = Node::with("AGENT_SVC=SPFMAGENT", "SIZE_KEY=2 STALE_LIMIT=1");
    let mut port = node.port();
    with_words(&node, |words| {
        words[8].fetch_add(3, SeqCst);
        eventually("the reader gives up", || {
            // A receiver that is past the gap keeps meeting callers at work.
            let latest = words[8].fetch_add(3, SeqCst);
            assert_eq!(read(&mut port, latest).1, None);
            read(&mut port, 0).1.is_some()
        });
    });
}

#[test]
fn lost_keys_keep_their_inv_timeout() {
    let node = Node::meshed("INV_TIMEOUT=1");
    let port = node.port();
    for lose in [|port: &Port| port.apply("C", Change::Lost), Port::lose_all] {
        let start = Instant::now();
        lose(&port);
        // A lost key's commit may still be to come, so a load may read the old row.
        eventually("the window's end", || {
            node.fill("a", node.miss("a")) == Put::Stored
        });
        assert!(start.elapsed() >= Duration::from_secs(1));
    }
}

#[test]
fn every_origin_of_the_largest_mesh_has_a_cursor_that_can_change() {
    let node = Node::meshed("");
    let mut port = node.port();
    let mut save = |number: u32, incarnation| {
        let (domain, name) = ([0; 16], number.to_string());
        let cursor = Cursor {
            incarnation,
            ..Cursor::default()
        };
        port.save_cursor(&Origin { domain, name }, cursor)
    };
    assert!((0..4096).all(|number| save(number, 1)));
    assert!(!save(4096, 1));
    assert!((0..4096).all(|number| save(number, 2)));
    drop(port);
    let cursors = node.port().cursors();
    assert_eq!(cursors.len(), 4096);
    assert!(cursors.iter().all(|(_, cursor)| cursor.incarnation == 2));
}

#[test]
fn cursors_outlive_the_agent() {
    let node = Node::meshed("");
    let origin = |name: &str| Origin {
        domain: *b"0123456789abcdef",
        name: name.into(),
    };
    let cursor = |position| Cursor {
        incarnation: 7,
        position,
        notes: [1, 2],
    };
    let mut port = node.port();
    for (name, position) in [("a", 1), ("b", 2), ("a", 3)] {
        assert!(port.save_cursor(&origin(name), cursor(position)));
    }
    port.remove_cursor(&origin("b"));
    drop(port);
    assert_eq!(node.port().cursors(), [(origin("a"), cursor(3))]);
}

fn read(port: &mut Port, after: u64) -> (Vec<String>, Option<u64>) {
    let mut seen = Vec::new();
    let end = port.read(after, usize::MAX, |cache, change| {
        seen.push(format!("{} {change:?}", cache.name));
        1
    });
    (seen, end)
}

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use cachecore::{Error, internal};

use crate::fixture::{Node, eventually};

#[test]
fn one_caller_loads_and_the_rest_wait() {
    let node = Node::new("");
    let loads = AtomicUsize::new(0);
    let load = |_: &mut _| {
        loads.fetch_add(1, SeqCst);
        eventually("all have missed", || {
            node.cache.stats().unwrap().misses == 8
        });
        Ok::<_, Error>(b"row".to_vec())
    };
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(node.cache.get_or_load("a", load).unwrap(), b"row"));
        }
    });
    assert_eq!(loads.load(SeqCst), 1);
}

#[test]
fn a_load_that_an_invalidation_overtook_is_returned_and_not_stored() {
    let node = Node::new("");
    let value = node
        .cache
        .get_or_load("a", |_| node.cache.invalidate("a").map(|_| b"old".to_vec()));
    assert_eq!(value.unwrap(), b"old");
    assert!(!node.has("a"));
}

#[test]
fn a_failed_load_stores_nothing_and_frees_the_key() {
    let node = Node::new("");
    let failed = node.cache.get_or_load("a", |_| {
        Err::<_, Box<dyn std::error::Error>>("no database".into())
    });
    assert_eq!(failed.unwrap_err().to_string(), "no database");
    let tagged = node.cache.get_or_load("a", |options| {
        options.tag("t");
        Ok::<_, Error>(b"row".to_vec())
    });
    assert_eq!(node.get("a"), tagged.ok());
    node.cache.invalidate_tag("t").unwrap();
    assert!(!node.has("a"));
}

#[test]
fn loading_goes_on_without_a_segment() {
    let node = Node::new("");
    internal::delete(&node.file).unwrap();
    assert_eq!(
        node.cache
            .get_or_load("a", |_| Ok::<_, Error>(b"row".to_vec()))
            .unwrap(),
        b"row"
    );
}

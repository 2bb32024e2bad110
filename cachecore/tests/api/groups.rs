use cachecore::{Error, Put, PutOptions};

use crate::fixture::Node;

#[test]
fn a_tag_chosen_during_the_load_is_covered() {
    let node = Node::new("");
    let ticket = node.miss("a");
    node.cache.invalidate_tag("branch 7").unwrap();
    let put = |tag| {
        node.cache
            .put_with("a", "1", PutOptions::new().ticket(ticket).tag("x").tag(tag))
            .unwrap()
    };
    assert_eq!(put("branch 7"), Put::Refused);
    assert_eq!(put("branch 8"), Put::Stored);
}

#[test]
fn a_prefix_drops_its_keys_and_cancels_their_loads() {
    let node = Node::new("");
    ["ab", "abc", "ac", "b"]
        .iter()
        .for_each(|key| node.put(key, ""));
    let ticket = node.miss("abd");
    node.cache.invalidate_prefix("ab").unwrap();
    assert_eq!(
        ["ab", "abc", "ac", "b"].map(|key| node.has(key)),
        [false, false, true, true]
    );
    assert_eq!(node.fill("abd", ticket), Put::Refused);
    assert_eq!(node.fill("ad", ticket), Put::Stored);
    assert_eq!(node.fill("abd", node.miss("abd")), Put::Stored);
}

#[test]
fn under_a_thousandth_of_records_fall_to_other_tags() {
    let node = Node::new("SIZE_MEM=4096");
    for n in (0..10_000).map(|n| n.to_string()) {
        node.cache
            .put_with(&n, "", PutOptions::new().tag(&n))
            .unwrap();
    }
    (10_000..20_000).for_each(|n| drop(node.cache.invalidate_tag(n.to_string())));
    let records = node.cache.stats().unwrap().records;
    assert!(records > 9_990, "{records} are left");
}

#[test]
fn the_thirty_third_tag_is_an_error() {
    let node = Node::new("");
    let mut options = PutOptions::new();
    for n in 0..32 {
        options.tag([n]);
    }
    assert_eq!(node.cache.put_with("a", "", &options).unwrap(), Put::Stored);
    assert!(matches!(
        node.cache.put_with("a", "", options.tag("more")),
        Err(Error::TooManyTags)
    ));
    node.cache.invalidate_tag([31]).unwrap();
    assert!(!node.has("a"));
}

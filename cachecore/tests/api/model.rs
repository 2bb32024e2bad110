//! Random calls, held against a map and a list of past invalidations.

use std::collections::BTreeMap;

use cachecore::{Put, PutOptions};

use crate::fixture::Node;

#[test]
fn a_roomy_cache_equals_the_model() {
    (0..12).for_each(|seed| run(seed, "SIZE_MEM=4096", true));
}

#[test]
fn a_tight_cache_may_only_miss() {
    (100..112).for_each(|seed| run(seed, "SIZE_MEM=4", false));
}

#[derive(Clone)]
enum Dropped {
    Key(String),
    Prefix(String),
    Tag(u8),
}

impl Dropped {
    fn covers(&self, key: &str, tags: &[u8]) -> bool {
        match self {
            Self::Key(dropped) => key == dropped,
            Self::Prefix(prefix) => key.starts_with(prefix),
            Self::Tag(tag) => tags.contains(tag),
        }
    }
}

fn run(seed: u64, settings: &str, exact: bool) {
    let node = Node::with("SIZE_LOCAL=2", settings);
    let cache = &node.cache;
    let mut local = cache.local();
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut records: BTreeMap<String, (Vec<u8>, Vec<u8>)> = BTreeMap::new();
    let mut history: Vec<Dropped> = Vec::new();
    let mut tickets = vec![(cache.ticket().unwrap(), 0)];
    for step in 0..4000 {
        let at = format!("seed {seed}, step {step}");
        let key = format!("{:02}", rng.u8(..60));
        let dropped = match rng.u8(..100) {
            0..35 => {
                let value: Vec<u8> = (0..if rng.bool() {
                    rng.usize(..60)
                } else {
                    rng.usize(..400)
                })
                    .map(|_| rng.u8(..))
                    .collect();
                let tags: Vec<u8> = (0..rng.u8(..3)).map(|_| rng.u8(..20)).collect();
                let mut options = PutOptions::new();
                for tag in &tags {
                    options.tag([*tag]);
                }
                let mut since = history.len();
                if rng.bool() {
                    let (ticket, issued) = tickets[tickets.len().saturating_sub(rng.usize(1..8))];
                    options.ticket(ticket);
                    since = issued;
                }
                let late = history[since..]
                    .iter()
                    .any(|dropped| dropped.covers(&key, &tags));
                match cache.put_with(&key, &value, &options).unwrap() {
                    Put::Stored => {
                        assert!(!late, "late fill: {at}");
                        records.insert(key, (value, tags));
                    }
                    Put::Refused => assert!(
                        late || !exact && since < history.len(),
                        "needless refusal: {at}"
                    ),
                }
                continue;
            }
            35..75 => {
                let found = if rng.bool() {
                    node.get(&key)
                } else {
                    local.get(&key).unwrap().hit().map(<[u8]>::to_vec)
                };
                if exact || found.is_some() {
                    assert_eq!(
                        found.as_ref(),
                        records.get(&key).map(|(value, _)| value),
                        "{at}"
                    );
                }
                continue;
            }
            75..82 => {
                tickets.push((cache.ticket().unwrap(), history.len()));
                continue;
            }
            82..84 => {
                let all: Vec<_> = cache.iter().unwrap().map(Result::unwrap).collect();
                assert_eq!(cache.stats().unwrap().records as usize, all.len(), "{at}");
                assert!(!exact || all.len() == records.len(), "{at}");
                for record in all {
                    let key = std::str::from_utf8(&record.key()[..2]).unwrap();
                    assert_eq!(
                        records.get(key).map(|(value, _)| &value[..]),
                        Some(record.value()),
                        "{at}"
                    );
                }
                continue;
            }
            84..95 => {
                let held = cache.invalidate(&key).unwrap().held();
                assert!(
                    !exact || held == usize::from(records.contains_key(&key)),
                    "{at}"
                );
                Dropped::Key(key)
            }
            95..98 => {
                let tag = rng.u8(..20);
                cache.invalidate_tag([tag]).unwrap();
                Dropped::Tag(tag)
            }
            98 => {
                cache.invalidate_prefix(&key[..1]).unwrap();
                Dropped::Prefix(key[..1].to_owned())
            }
            _ => {
                cache.invalidate_all().unwrap();
                Dropped::Prefix(String::new())
            }
        };
        records.retain(|key, (_, tags)| !dropped.covers(key, tags));
        history.push(dropped);
    }
}

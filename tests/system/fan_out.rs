//! In a healthy mesh an invalidation reaches everyone, and nothing else travels.

use std::thread;

use cachecore::Put;
use tcmesh_cli::testbed::Dial;

use crate::harness::{Mesh, Tap, bare, chain, holds};

#[test]
fn a_thousand_confirmed_invalidations_are_each_a_miss_in_three_domains() {
    let mesh = Mesh::running(&chain(&[2, 2, 2]));
    let nodes = mesh.nodes();
    let caches: Vec<_> = nodes.iter().map(|node| mesh.cache(node)).collect();
    let keys: Vec<_> = (0..1200).map(|n| format!("key-{n}")).collect();
    mesh.fill(&keys);

    let (invalidated, kept) = keys.split_at(1000);
    let mut rng = fastrand::Rng::with_seed(1);
    for key in invalidated {
        assert!(
            caches.iter().all(|cache| holds(cache, key)),
            "{key} went before its turn"
        );
        let origin = rng.usize(..nodes.len());
        let outcome = caches[origin].invalidate(key).unwrap().wait();
        let stale: Vec<_> = nodes
            .iter()
            .zip(&caches)
            .filter(|(_, cache)| holds(cache, key))
            .map(|(node, _)| node)
            .collect();

        assert!(
            outcome.is_confirmed(),
            "{key} from {}: {outcome}",
            nodes[origin]
        );
        assert!(
            stale.is_empty(),
            "{key} from {} is still on {stale:?}",
            nodes[origin]
        );
        let others: Vec<_> = nodes
            .iter()
            .filter(|node| **node != nodes[origin])
            .collect();
        assert_eq!(bare(outcome.confirmed()), others);
    }
    for cache in &caches {
        assert!(kept.iter().all(|key| holds(cache, key)));
        assert_eq!(cache.stats().unwrap().records, kept.len() as u64);
    }
}

#[test]
fn all_nodes_may_invalidate_at_once() {
    let mesh = Mesh::running(&chain(&[2, 1, 1]));
    let nodes = mesh.nodes();
    let caches: Vec<_> = nodes.iter().map(|node| mesh.cache(node)).collect();
    let keys: Vec<_> = (0..100 * nodes.len()).map(|n| format!("key-{n}")).collect();
    mesh.fill(&keys);
    mesh.fill(&["kept"]);

    thread::scope(|scope| {
        for (origin, keys) in caches.iter().zip(keys.chunks(100)) {
            scope.spawn(|| {
                for key in keys.iter() {
                    let outcome = origin.invalidate(key).unwrap().wait();
                    assert!(outcome.is_confirmed(), "{key}: {outcome}");
                    assert!(
                        !caches.iter().any(|cache| holds(cache, key)),
                        "{key} is stale"
                    );
                }
            });
        }
    });
    assert!(caches.iter().all(|cache| holds(cache, "kept")));
}

#[test]
fn fills_and_evictions_send_nothing() {
    let mut plan = chain(&[2, 1]);
    let tap = Tap::before(plan.gateway_address("b-a").unwrap());
    (plan.gateways[0].dial, plan.gateways[1].dial) = (Dial::Via(tap.address()), Dial::Never);
    let mesh = Mesh::running(&plan);
    let keys: Vec<_> = (0..FILLS).map(|n| format!("key-{n}")).collect();
    mesh.fill(&keys[..1]);
    let others = ["a2", "b1"].map(|node| mesh.cache(node));
    let clears = others.each_ref().map(|cache| cache.stats().unwrap().clears);

    let origin = mesh.cache("a1");
    let at_start = tap.bytes();
    for key in &keys {
        assert_eq!(origin.put(key, key).unwrap(), Put::Stored);
    }
    assert!(origin.stats().unwrap().evictions > FILLS as u64 / 2);
    // A stream keeps its order, so whatever the fills had sent has arrived once this is confirmed.
    assert!(origin.invalidate("marker").unwrap().wait().is_confirmed());
    let during_fills = tap.bytes() - at_start;

    for (cache, clears) in others.iter().zip(clears) {
        let stats = cache.stats().unwrap();
        assert_eq!(
            (stats.records, stats.remote_invalidations, stats.clears),
            (1, 1, clears)
        );
        assert!(holds(cache, &keys[0]));
    }
    // Heartbeats pass all the time, but they come to far less than a byte for each fill.
    assert!(
        during_fills < FILLS,
        "{during_fills} bytes crossed the gateways"
    );

    // The tap does see keys when they travel.
    assert!(
        origin
            .invalidate_many(&keys[..FILLS / 5])
            .unwrap()
            .wait()
            .is_confirmed()
    );
    assert!(tap.bytes() - at_start - during_fills > FILLS);
}

const FILLS: usize = 50_000;

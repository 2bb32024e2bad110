//! The promises under faults, with real processes. `cachecore`'s own tests kill its callers.

mod clocks;
mod cut_off;
mod gaps;
mod links;
mod operator;
mod paths;

use tcmesh_cli::testbed::Plan;

use crate::harness::{Mesh, caches, chain};

/// A chain of domains with a short `STALE_LIMIT`, in seconds.
fn hasty(sizes: &[usize], stale_limit: u32) -> Plan {
    let mut plan = chain(sizes);
    plan.nodes
        .iter_mut()
        .for_each(|node| node.caches = caches(stale_limit));
    plan
}

/// A chain of domains whose daemons notice silence soon, though `STALE_LIMIT` is long.
fn watchful(sizes: &[usize]) -> Plan {
    Plan {
        domain_items: "NLIVEINQ = 1".into(),
        ..chain(sizes)
    }
}

fn clears(mesh: &Mesh, node: &str) -> u64 {
    mesh.cache(node).stats().unwrap().clears
}

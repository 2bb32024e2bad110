//! One lost path, with another left, costs no invalidation and no trust.

use std::time::{Duration, Instant};

use tcmesh_cli::testbed::{Dial, Plan, Signal};

use super::{clears, hasty};
use crate::harness::{Mesh, holds, wait_for};

const LIMIT: u32 = 5;

/// Kills each gateway in turn. For longer than STALE_LIMIT, everything is confirmed and nothing hidden.
fn survives(plan: &Plan, gateways: [&str; 2]) {
    let mut mesh = Mesh::running(plan);
    mesh.fill(&["kept"]);
    let nodes = mesh.nodes();
    let cleared: Vec<_> = nodes.iter().map(|node| clears(&mesh, node)).collect();
    let caches: Vec<_> = nodes.iter().map(|node| mesh.cache(node)).collect();
    let mut origins = caches.iter().cycle();
    for gateway in gateways {
        mesh.end(gateway, Signal::KILL);
        let end = Instant::now() + Duration::from_secs((LIMIT + 1).into());
        wait_for("STALE_LIMIT to pass", || {
            caches
                .iter()
                .for_each(|cache| _ = cache.put("changed", "changed").unwrap());
            let outcome = origins
                .next()
                .unwrap()
                .invalidate("changed")
                .unwrap()
                .wait();
            assert!(outcome.is_confirmed(), "without {gateway}: {outcome}");
            assert!(
                caches
                    .iter()
                    .all(|cache| holds(cache, "kept") && !holds(cache, "changed")),
                "without {gateway}"
            );
            (Instant::now() >= end).then_some(())
        });
        let logged = mesh.testbed.log(gateway).len();
        mesh.start(gateway);
        wait_for("its link to the other domain", || {
            mesh.testbed.log(gateway)[logged..]
                .lines()
                .any(|line| line.contains("linked to") && line.contains("of domain"))
                .then_some(())
        });
    }
    assert_eq!(
        nodes
            .iter()
            .map(|node| clears(&mesh, node))
            .collect::<Vec<_>>(),
        cleared
    );
}

#[test]
fn two_gateways_in_each_domain() {
    let mut plan = hasty(&[2, 2], LIMIT);
    plan.add_link(("a-b2", "a1"), ("b-a2", "b2")).unwrap();
    survives(&plan, ["a-b", "b-a2"]);
}

#[test]
fn a_ring_of_domains() {
    let mut plan = hasty(&[1, 1, 1], LIMIT);
    plan.add_link(("c-a", "c1"), ("a-c", "a1")).unwrap();
    survives(&plan, ["a-b", "c-a"]);
}

#[test]
fn a_backup_address() {
    let mut plan = hasty(&[1, 2], LIMIT);
    plan.add_link(("unused", "a1"), ("backup", "b2")).unwrap();
    plan.gateways.retain(|gateway| gateway.name != "unused");
    for gateway in &mut plan.gateways {
        match &*gateway.name {
            "a-b" => gateway.remotes.push("backup".into()),
            _ => (gateway.remotes, gateway.dial) = (vec!["a-b".into()], Dial::Never),
        }
    }
    survives(&plan, ["b-a", "backup"]);
}

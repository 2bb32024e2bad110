//! A node that hears nothing serves no old value past STALE_LIMIT, and comes back warm.

use std::time::{Duration, Instant};

use tcmesh_cli::testbed::{Plan, Signal};

use super::{clears, hasty};
use crate::harness::{Mesh, Network, holds, wait_for};

const LIMIT: u32 = 2;

fn plan() -> Plan {
    hasty(&[2, 2], LIMIT)
}

/// `a1` invalidates while `cut` keeps that from `b2`.
#[track_caller]
fn check(mut mesh: Mesh, cut: impl FnOnce(&mut Mesh), heal: impl FnOnce(&mut Mesh)) {
    mesh.start_all();
    mesh.fill(&["changed", "kept"]);
    let (victim, cleared) = (mesh.cache("b2"), clears(&mesh, "b2"));
    cut(&mut mesh);
    let mut invalidation = mesh.cache("a1").invalidate("changed").unwrap();
    let bound = Instant::now() + Duration::from_secs(LIMIT.into());
    wait_for("STALE_LIMIT to pass", || {
        (Instant::now() >= bound).then_some(())
    });

    assert!(!holds(&victim, "changed"), "served past STALE_LIMIT");
    assert!(!invalidation.wait_timeout(Duration::ZERO).is_confirmed());
    // A node that can hear but not speak has had the invalidation, and keeps up until its links time out.
    wait_for("older records to be hidden", || {
        (!holds(&victim, "kept")).then_some(())
    });
    assert!(victim.stats().unwrap().hidden_records >= 1);
    assert_eq!(mesh.status("b2")["in_sync"], false);
    let load = |_: &mut _| Ok::<_, cachecore::Error>(b"fresh".to_vec());
    wait_for("a fresh load to hit", || {
        victim
            .get_or_load("fresh", load)
            .ok()
            .filter(|_| holds(&victim, "fresh"))
    });

    heal(&mut mesh);
    wait_for("the untouched record to serve again", || {
        let kept = holds(&victim, "kept");
        assert!(!holds(&victim, "changed"), "revived");
        kept.then_some(())
    });
    wait_for("the confirmation", || {
        invalidation.poll()?.is_confirmed().then_some(())
    });
    assert_eq!(clears(&mesh, "b2"), cleared);
}

#[test]
fn by_its_agents_death() {
    let kill = |mesh: &mut Mesh| _ = mesh.end("b2", Signal::KILL);
    check(Mesh::new(&plan()), kill, |mesh| mesh.start("b2"));
}

#[test]
fn by_its_agents_stop() {
    check(
        Mesh::new(&plan()),
        |mesh| mesh.pause("b2"),
        |mesh| mesh.resume("b2"),
    );
}

#[test]
fn by_the_origins_stopped_agent() {
    check(
        Mesh::new(&plan()),
        |mesh| mesh.pause("a1"),
        |mesh| mesh.resume("a1"),
    );
}

#[test]
fn by_the_far_gateways_death() {
    let kill = |mesh: &mut Mesh| _ = mesh.end("a-b", Signal::KILL);
    check(Mesh::new(&plan()), kill, |mesh| mesh.start("a-b"));
}

fn by_dropping(hook: &str, ends: &[&str]) {
    let (plan, network) = (plan(), Network::new());
    let port = plan
        .nodes
        .iter()
        .find(|node| node.name == "b2")
        .unwrap()
        .port;
    let cut = |_: &mut Mesh| {
        ends.iter()
            .for_each(|end| network.drop_packets(hook, &format!("udp {end} {port}")))
    };
    check(network.mesh(&plan), cut, |_| network.heal());
}

#[test]
#[ignore = "needs root and nftables; tests/run runs it"]
fn by_losing_packets_both_ways() {
    by_dropping("input", &["sport", "dport"]);
}

#[test]
#[ignore = "needs root and nftables; tests/run runs it"]
fn by_losing_packets_to_it() {
    by_dropping("input", &["dport"]);
}

/// At this hook the sender gets an error too.
#[test]
#[ignore = "needs root and nftables; tests/run runs it"]
fn by_losing_packets_from_it() {
    by_dropping("output", &["sport"]);
}

//! While a daemon is down the caller learns who has not confirmed, and afterwards caches stay warm.

use std::time::Duration;

use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Signal;

use crate::harness::{CACHE, Mesh, bare, chain, wait_for};

const KEYS: [&str; 3] = ["first", "second", "kept"];

fn filled(sizes: &[usize]) -> Mesh {
    let mut plan = chain(sizes);
    // Notices a killed peer sooner than the long STALE_LIMIT would ask for.
    plan.domain_items = "NLIVEINQ = 1".into();
    let mesh = Mesh::running(&plan);
    mesh.fill(&KEYS);
    mesh
}

/// With no more invalidations, every node comes to hold `kept` alone.
#[track_caller]
fn all_catch_up(mesh: &mut Mesh) {
    mesh.start_all();
    for node in mesh.nodes() {
        wait_for(&format!("{node} to catch up"), || {
            mesh.held(&node, &KEYS[..2]).is_empty().then_some(())
        });
        assert_eq!(mesh.held(&node, &KEYS), ["kept"], "on {node}");
    }
}

fn a_cousin_is_down(signal: Signal) {
    let mut mesh = filled(&[3, 1]);
    mesh.end("a2", signal);

    let outcome = mesh.cache("a1").invalidate("first").unwrap().wait();
    assert_eq!(
        (bare(outcome.confirmed()), bare(outcome.unconfirmed())),
        (vec!["a3", "b1"], vec!["a2"])
    );
    let ran = mesh.tcmesh("b1", &["invalidate", CACHE, "second"], Exit::Unconfirmed);
    assert!(ran.stderr.contains("a2"), "{ran}");
    for node in ["a1", "a3", "b1"] {
        assert_eq!(mesh.held(node, &KEYS), ["kept"], "on {node}");
    }
    assert_eq!(mesh.held("a2", &KEYS), KEYS);

    // In sync means caught up, so there is nothing more to wait for.
    mesh.start_all();
    assert_eq!(mesh.held("a2", &KEYS), ["kept"]);
    mesh.tcmesh("b1", &["invalidate", CACHE, "absent"], Exit::Done);
}

#[test]
fn a_stopped_cousin_is_named_and_catches_up() {
    a_cousin_is_down(Signal::TERM);
}

#[test]
fn a_killed_cousin_is_named_and_catches_up() {
    a_cousin_is_down(Signal::KILL);
}

fn the_local_agent_is_down(signal: Signal) {
    let mut mesh = filled(&[2, 1]);
    mesh.end("a1", signal);

    let outcome = mesh.cache("a1").invalidate("first").unwrap().wait();
    assert!(outcome.confirmed().is_empty(), "{outcome:?}");
    assert_eq!(bare(outcome.unconfirmed()), ["a2", "b1"]);
    // This one outlives its caller as well as its agent.
    mesh.tcmesh("a1", &["invalidate", CACHE, "second"], Exit::Unconfirmed);
    assert_eq!(mesh.held("a1", &KEYS), ["kept"]);
    assert_eq!(mesh.held("a2", &KEYS), KEYS);

    all_catch_up(&mut mesh);
}

#[test]
fn what_is_invalidated_while_the_local_agent_is_stopped_arrives_later() {
    the_local_agent_is_down(Signal::TERM);
}

#[test]
fn what_is_invalidated_while_the_local_agent_is_killed_arrives_later() {
    the_local_agent_is_down(Signal::KILL);
}

#[test]
fn both_sides_of_a_missing_gateway_catch_up() {
    let mut mesh = filled(&[2, 1]);
    mesh.stop("a-b");
    let outcome = mesh.cache("a1").invalidate("first").unwrap().wait();
    assert_eq!(
        (bare(outcome.confirmed()), bare(outcome.unconfirmed())),
        (vec!["a2"], vec!["b1"])
    );
    mesh.tcmesh(
        "b1",
        &["invalidate", CACHE, "second", "--no-wait"],
        Exit::Done,
    );
    all_catch_up(&mut mesh);
}

#[test]
fn a_slow_cousin_delays_no_other() {
    let mut mesh = filled(&[3]);
    mesh.pause("a2");
    let mut invalidation = mesh.cache("a1").invalidate_many(&KEYS[..2]).unwrap();
    let outcome = wait_for("a3 to confirm", || {
        Some(invalidation.wait_timeout(Duration::ZERO))
            .filter(|outcome| !outcome.confirmed().is_empty())
    });
    assert_eq!(
        (bare(outcome.confirmed()), bare(outcome.unconfirmed())),
        (vec!["a3"], vec!["a2"])
    );
    assert_eq!(mesh.held("a3", &KEYS), ["kept"]);

    mesh.resume("a2");
    wait_for("a2 to confirm", || {
        invalidation.poll()?.is_confirmed().then_some(())
    });
    assert_eq!(mesh.held("a2", &KEYS), ["kept"]);
}

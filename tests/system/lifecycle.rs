//! Daemons start in any order, find each other again by themselves, and stop cleanly.

use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Signal;

use crate::harness::{CACHE, Mesh, chain};

/// Checks that an invalidation from each node is confirmed and is a miss on all.
#[track_caller]
fn all_reach_all(mesh: &Mesh) {
    for origin in mesh.nodes() {
        mesh.fill(&["probe"]);
        mesh.tcmesh(&origin, &["invalidate", CACHE, "probe"], Exit::Done);
        for node in mesh.nodes() {
            assert_eq!(
                mesh.held(&node, &["probe"]),
                [""; 0],
                "from {origin} to {node}"
            );
        }
    }
}

#[test]
fn daemons_start_in_any_order() {
    for order in [
        ["a-b", "b-a", "b1", "a2", "a1"],
        ["a1", "a2", "b1", "b-a", "a-b"],
        ["b1", "b-a", "a2", "a-b", "a1"],
    ] {
        let mut mesh = Mesh::new(&chain(&[2, 1]));
        for (started, name) in order.into_iter().enumerate() {
            for node in order[..started].iter().filter(|name| !name.contains('-')) {
                mesh.tcmesh(node, &["status", "--wait", "0"], Exit::No);
            }
            mesh.start(name);
            mesh.wait_for_log(name, "listens on UDP");
        }
        mesh.wait_in_sync();
        all_reach_all(&mesh);
    }
}

#[test]
fn restarting_each_daemon_in_turn_keeps_caches_warm() {
    let mut mesh = Mesh::running(&chain(&[2, 1]));
    mesh.fill(&["kept"]);
    for name in mesh.members() {
        mesh.restart(&name);
        mesh.wait_in_sync();
        all_reach_all(&mesh);
        for node in mesh.nodes() {
            assert_eq!(
                mesh.held(&node, &["kept"]),
                ["kept"],
                "on {node} after restarting {name}"
            );
        }
    }
}

#[test]
fn sigterm_and_sigint_stop_daemons_cleanly_and_leave_the_segment() {
    let mut mesh = Mesh::running(&chain(&[1, 1]));
    mesh.fill(&["kept"]);
    for (name, signal) in [
        ("a1", Signal::TERM),
        ("a-b", Signal::TERM),
        ("b-a", Signal::INT),
        ("b1", Signal::INT),
    ] {
        assert_eq!(mesh.end(name, signal).code(), Some(0), "{name}");
        assert!(!mesh.testbed.log(name).contains("ERROR"), "{name}");
    }
    assert_eq!(mesh.status("a1")["in_sync"], false);

    mesh.start_all();
    for node in mesh.nodes() {
        assert_eq!(mesh.held(&node, &["kept"]), ["kept"], "on {node}");
    }
}

#[test]
fn a_daemon_runs_behind_a_prefix_and_heeds_its_log_level() {
    let mut mesh = Mesh::new(&chain(&[2]));
    mesh.prefixes
        .insert("a1".into(), vec!["env".into(), "TCMESH_LOG=off".into()]);
    mesh.start_all();
    mesh.stop("a1");
    assert_eq!(mesh.testbed.log("a1"), "");
    assert!(mesh.testbed.log("a2").contains("a1"));
}

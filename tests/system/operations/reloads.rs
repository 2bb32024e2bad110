//! Changing a mesh of real processes while it runs.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::thread;

use serde_json::{Value, json};
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::{Plan, Signal};

use super::site::{Site, assert_holds};
use crate::harness::{Mesh, PATIENCE, bare, chain, expect, holds, wait_for};

/// Sends SIGHUP, and waits until it has been obeyed.
#[track_caller]
fn reload(mesh: &mut Mesh, names: &[&str]) {
    for name in names {
        let count = |mesh: &Mesh| {
            mesh.testbed
                .log(name)
                .matches("reloaded the topology")
                .count()
        };
        let before = count(mesh);
        mesh.testbed.signal(name, Signal::HUP).unwrap();
        wait_for("the reload", || (count(mesh) > before).then_some(()));
    }
}

/// Writes the files of `plan`, and makes certificates for its new members.
fn grow(mesh: &mut Mesh, plan: &Plan) {
    let mut members = plan.write(mesh.testbed.folder()).unwrap();
    members.retain(|member| mesh.testbed.member(&member.name).is_err());
    mesh.testbed.add(members).unwrap();
}

fn cert(mesh: &Mesh, domain: &str, line: &str) {
    let mut command = mesh.testbed.command(&[]);
    command.current_dir(mesh.testbed.folder());
    command
        .args(["--certs", &format!("{domain}/certs"), "cert"])
        .args(line.split(' '));
    expect(Exit::Done, command);
}

#[track_caller]
fn await_status(mesh: &Mesh, node: &str, field: &str, value: Value) {
    wait_for(field, || (mesh.status(node)[field] == value).then_some(()));
}

#[track_caller]
fn await_confirmation_by(mesh: &Mesh, node: &str, others: &[&str]) {
    let cache = mesh.cache(node);
    wait_for(&format!("confirmation by {others:?}"), || {
        let outcome = cache.invalidate("probe").unwrap().wait();
        (outcome.is_confirmed() && bare(outcome.confirmed()) == others).then_some(())
    });
}

#[test]
fn a_node_is_added_and_removed_and_files_that_disagree_say_so() {
    let before = chain(&[2]);
    let mut mesh = Mesh::running(&before);
    let mut after = before.clone();
    after.add_nodes("a", &["a3"]).unwrap();
    grow(&mut mesh, &after);
    reload(&mut mesh, &["a1"]);
    await_status(&mesh, "a1", "disagreeing", json!(["a2"]));
    await_status(&mesh, "a2", "disagreeing", json!(["a1"]));
    mesh.wait_for_log("a2", "the domain file differs on a1");
    reload(&mut mesh, &["a2"]);
    mesh.start_all();
    await_status(&mesh, "a1", "disagreeing", json!([]));
    await_confirmation_by(&mesh, "a3", &["a1", "a2"]);
    await_confirmation_by(&mesh, "a1", &["a2", "a3"]);

    mesh.stop("a3");
    grow(&mut mesh, &before);
    reload(&mut mesh, &["a1", "a2"]);
    await_confirmation_by(&mesh, "a1", &["a2"]);
    await_status(&mesh, "a2", "in_sync", json!(true));
}

#[test]
fn a_gateway_and_its_domain_are_added_and_removed() {
    let mut before = chain(&[2]);
    before.add_nodes("b", &["b1"]).unwrap();
    let mut mesh = Mesh::running(&before);
    let mut after = before.clone();
    after.add_link(("a-b", "a1"), ("b-a", "b1")).unwrap();
    grow(&mut mesh, &after);
    reload(&mut mesh, &["a1", "a2", "b1"]);
    mesh.start_all();
    await_confirmation_by(&mesh, "b1", &["a1", "a2"]);
    await_confirmation_by(&mesh, "a2", &["a1", "b1"]);

    mesh.stop("a-b");
    mesh.stop("b-a");
    grow(&mut mesh, &before);
    reload(&mut mesh, &["a1", "a2", "b1"]);
    await_confirmation_by(&mesh, "a2", &["a1"]);
    await_confirmation_by(&mesh, "b1", &[]);
    mesh.wait_in_sync();
}

#[test]
fn a_bad_file_is_refused_and_a_changed_cache_file_is_explained() {
    let plan = chain(&[2]);
    let mut mesh = Mesh::new(&plan);
    Site::plan(&mut mesh, "a1", &[]);
    mesh.start_all();
    mesh.fill(&["kept"]);
    let (site, member) = (
        Site::of(&mesh, "a1"),
        mesh.testbed.member("a1").unwrap().clone(),
    );
    fs::write(&member.domain, "*DOMAIN\na\n*NODE\na1 TPORTNO = many\n").unwrap();
    mesh.testbed.signal("a1", Signal::HUP).unwrap();
    site.await_metric("tcmesh_reload_refused", |refused| refused == 1.0);
    mesh.wait_for_log("a1", "domain.m:4");
    assert_holds(&site.get("/api/view").1, &["reload was refused", "TPORTNO"]);
    await_confirmation_by(&mesh, "a1", &["a2"]);

    let mut changed = plan.clone();
    changed.nodes[0].caches = changed.caches.replace("SIZE_REC=64", "SIZE_REC=128");
    grow(&mut mesh, &changed);
    reload(&mut mesh, &["a1"]);
    assert_eq!(site.metric("tcmesh_reload_refused"), Some(0.0));
    assert_holds(
        &mesh.testbed.log("a1"),
        &[
            "does not match the cache file",
            "SIZE_REC",
            "segment delete",
        ],
    );
    assert_holds(
        &mesh.tcmesh("a1", &["status"], Exit::Done).stderr,
        &["SIZE_REC"],
    );
    assert_holds(
        &mesh.tcmesh("a1", &["doctor"], Exit::No).stdout,
        &["PROBLEM  segment", "SIZE_REC"],
    );
    assert_eq!(mesh.held("a1", &["kept"]), ["kept"]);

    mesh.tcmesh("a1", &["segment", "delete"], Exit::Done);
    mesh.wait_in_sync();
    assert_eq!(mesh.tcmesh("a1", &["status"], Exit::Done).stderr, "");
    assert_eq!(site.json("/api/status")["caches"][0]["records"], 0);
}

#[test]
fn renewal_and_rotation_lose_no_invalidation_and_distrust_disconnects() {
    let mut mesh = Mesh::running(&chain(&[2, 1]));
    mesh.fill(&["kept"]);
    let (near, far, own) = (mesh.cache("a1"), mesh.cache("b1"), ["a1", "a2", "a-b"]);
    let keys = thread::scope(|scope| {
        let rotation = scope.spawn(|| {
            for line in [
                "issue a1 a2 a-b",
                "rotate",
                "issue a1 a2 a-b",
                "rotate --finish",
            ] {
                cert(&mesh, "a", line);
                reload(&mut mesh, &own);
            }
            cert(&mesh, "b", "trust b-a a/certs/ca.pem");
            reload(&mut mesh, &["b-a"]);
        });
        let mut keys = Vec::new();
        while !rotation.is_finished() && keys.len() < 5000 {
            let key = keys.len().to_string();
            far.put(&key, &key).unwrap();
            let outcome = near.invalidate(&key).unwrap().wait();
            assert!(!outcome.is_confirmed() || !holds(&far, &key));
            keys.push(key);
            thread::sleep(std::time::Duration::from_millis(1));
        }
        keys
    });
    await_confirmation_by(&mesh, "a1", &["a2", "b1"]);
    assert!(keys.len() > 1 && !keys.iter().any(|key| holds(&far, key)));
    for node in mesh.nodes() {
        assert_eq!(mesh.held(&node, &["kept"]), ["kept"], "{node} was cleared");
    }

    fs::remove_file(mesh.testbed.folder().join("a/certs/ca.key")).unwrap();
    mesh.restart("a1");
    await_confirmation_by(&mesh, "a1", &["a2", "b1"]);
    cert(&mesh, "b", "untrust b-a a/certs/ca.pem");
    reload(&mut mesh, &["b-a"]);
    mesh.wait_for_log("a-b", "not trusted");
    wait_for("b1 to be out of reach", || {
        (!near.invalidate("probe").unwrap().wait().is_confirmed()).then_some(())
    });
    cert(&mesh, "a", "untrust a-b b/certs/ca.pem");
    reload(&mut mesh, &["a1", "a2", "a-b", "b1"]);
    await_confirmation_by(&mesh, "a1", &["a2"]);
    await_confirmation_by(&mesh, "b1", &[]);
}

#[test]
fn systemd_hears_of_readiness_and_of_life_and_the_log_can_be_json() {
    let mut mesh = Mesh::new(&chain(&[2, 1]));
    for name in ["a1", "a-b"] {
        let path = mesh.testbed.folder().join(format!("{name}.socket"));
        let systemd = UnixDatagram::bind(&path).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let start = format!(
            "NOTIFY_SOCKET={path:?} WATCHDOG_USEC=200000 WATCHDOG_PID=$$ TCMESH_LOG_FORMAT=json exec \"$@\""
        );
        mesh.prefixes.insert(
            name.into(),
            ["sh", "-c", &start, "sh"].map(Into::into).into(),
        );
        // Its peers are down: ready does not wait for them.
        mesh.start(name);
        for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
            let mut message = [0; 64];
            let length = systemd.recv(&mut message).unwrap();
            assert_eq!(message[..length].trim_ascii(), expected.as_bytes());
        }
        drop(systemd);
        mesh.stop(name);
        let log = mesh.testbed.log(name);
        assert!(log.lines().count() > 1);
        for line in log.lines() {
            assert!(serde_json::from_str::<Value>(line).unwrap()["message"].is_string());
        }
    }
}

//! Domains on a NATS backbone, against real servers.

mod access;
mod faults;
mod operator;
mod servers;

use std::fs;

use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::{Plan, Signal};

use self::operator::Operator;
use self::servers::Servers;
use crate::harness::{CACHE, Mesh, PATIENCE, bare, chain, expect, holds, plan, wait_for};

/// Gives `plan` the domains `a`, `b`, …, each with the node `a1` and the gateway `a-bus`.
fn add_domains(plan: &mut Plan, count: usize, servers: &Servers) {
    for domain in ('a'..='z').take(count) {
        let node = format!("{domain}1");
        plan.add_nodes(&domain.to_string(), &[&node]).unwrap();
        plan.add_to_backbone(&format!("{domain}-bus"), &node)
            .unwrap();
    }
    plan.backbone_items = servers.url_item();
}

fn running(domains: usize, servers: usize, settings: &str) -> (Servers, Mesh) {
    let mut plan = plan();
    let servers = Servers::start(plan.ip, servers, settings).unwrap();
    add_domains(&mut plan, domains, &servers);
    (servers, Mesh::running(&plan))
}

/// Invalidates `key`, waits out any outage until all have confirmed, and finds it gone everywhere.
#[track_caller]
fn invalidate_everywhere(mesh: &Mesh, node: &str, key: &str) {
    let mut invalidation = mesh.cache(node).invalidate(key).unwrap();
    wait_for(&format!("all to confirm {key}"), || {
        invalidation.poll()?.is_confirmed().then_some(())
    });
    for node in mesh.nodes() {
        assert!(!holds(&mesh.cache(&node), key), "{key} is stale on {node}");
    }
}

/// Runs `tcmesh cert` on the folder of `gateway`, and has the gateway read it again.
fn change_certificates(mesh: &mut Mesh, gateway: &str, action: &str, remote: &str) {
    let [own, remote] = [gateway, remote].map(|name| mesh.testbed.member(name).unwrap());
    let mut command = mesh.testbed.command(&[]);
    command.args(["cert", action, gateway]);
    command.arg(remote.certs.join("ca.pem"));
    command.arg("--certs").arg(&own.certs);
    command.arg("--domain").arg(&own.domain);
    expect(Exit::Done, command);
    mesh.testbed.signal(gateway, Signal::HUP).unwrap();
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn eight_domains_confirm_over_a_replicated_stream() {
    let (servers, mesh) = running(8, 3, "");
    let stream = Operator::of(&servers).stream();
    assert_eq!(stream["config"]["num_replicas"], 3);
    assert_eq!(stream["cluster"]["replicas"].as_array().unwrap().len(), 2);
    for bound in ["max_bytes", "max_age"] {
        assert!(stream["config"][bound].as_i64() > Some(0), "{stream}");
    }

    let nodes = mesh.nodes();
    mesh.fill(&nodes);
    mesh.fill(&["kept"]);
    for node in &nodes {
        let mut invalidation = mesh.cache(node).invalidate(node).unwrap();
        let outcome = wait_for("all to confirm", || {
            invalidation.poll().filter(|outcome| outcome.is_confirmed())
        });
        assert_eq!(outcome.confirmed().len(), 7);
        for other in &nodes {
            assert_eq!(mesh.held(other, &[node, "kept"]), ["kept"], "on {other}");
        }
    }
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_batch_larger_than_the_payload_limit_and_the_window_arrives() {
    let mut plan = plan();
    plan.caches = plan.caches.replace("SIZE_LOG=1024", "SIZE_LOG=8192");
    let servers = Servers::start(plan.ip, 1, "max_payload: 1024").unwrap();
    add_domains(&mut plan, 2, &servers);
    let mesh = Mesh::running(&plan);
    let keys: Vec<_> = (0..80_000).map(|number| format!("{number:016}")).collect();
    let samples: Vec<_> = keys.iter().step_by(100).map(String::as_str).collect();
    mesh.fill(&samples);
    mesh.fill(&["kept"]);

    let mut invalidation = mesh.cache("a1").invalidate_many(&keys).unwrap();
    assert!(invalidation.wait_timeout(PATIENCE).is_confirmed());
    assert_eq!(mesh.held("b1", &samples), [""; 0]);
    assert_eq!(mesh.held("b1", &["kept"]), ["kept"]);
    let log = mesh.testbed.log("b-bus");
    assert!(!log.contains("messages are missing"), "{log}");
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn cert_trust_says_who_is_waited_for_and_who_is_let_in() {
    let mut plan = plan();
    let servers = Servers::start(plan.ip, 1, "").unwrap();
    add_domains(&mut plan, 3, &servers);
    // a is the hub of b and c, and does not trust c yet.
    for (gateway, remote) in plan.gateways.iter_mut().zip(["b-bus", "a-bus", "a-bus"]) {
        gateway.remotes = vec![remote.into()];
    }
    let mut mesh = Mesh::new(&plan);
    mesh.members().iter().for_each(|name| mesh.start(name));
    mesh.wait_for_log("a-bus", "calls through NATS and is not trusted");
    mesh.tcmesh("b1", &["status", "--wait", "60"], Exit::Done);
    mesh.tcmesh("c1", &["invalidate", CACHE, "k"], Exit::Unconfirmed);

    change_certificates(&mut mesh, "a-bus", "trust", "c-bus");
    wait_for("b to hear of c", || {
        let outcome = mesh.cache("b1").invalidate("k").unwrap().wait();
        (bare(outcome.confirmed()) == ["a1", "c1"]).then_some(())
    });
    mesh.wait_in_sync();
    mesh.fill(&["k"]);
    invalidate_everywhere(&mesh, "c1", "k");

    change_certificates(&mut mesh, "a-bus", "untrust", "c-bus");
    mesh.wait_for_log("c-bus", "through NATS: the peer closed the link");
    mesh.tcmesh("c1", &["invalidate", CACHE, "k"], Exit::Unconfirmed);
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_site_moves_from_quic_to_nats_without_a_gap() {
    let mut plan = chain(&[1, 1]);
    let servers = Servers::start(plan.ip, 1, "").unwrap();
    let mut mesh = Mesh::running(&plan);
    mesh.fill(&["both", "nats", "kept"]);
    let reload = |mesh: &mut Mesh| {
        for name in mesh.members() {
            if mesh.testbed.process_id(&name).is_some() {
                mesh.testbed.signal(&name, Signal::HUP).unwrap();
            }
        }
    };

    plan.backbone_items = servers.url_item();
    plan.add_to_backbone("a-bus", "a1").unwrap();
    plan.add_to_backbone("b-bus", "b1").unwrap();
    let mut members = plan.write(mesh.testbed.folder()).unwrap();
    members.retain(|member| member.name.ends_with("-bus"));
    mesh.testbed.add(members).unwrap();
    reload(&mut mesh);
    mesh.start_all();
    for (gateway, node) in [("a-bus", "a1"), ("b-bus", "b1")] {
        mesh.wait_for_log(gateway, "-bus of domain");
        mesh.wait_for_log(gateway, &format!("linked to {node}"));
    }
    invalidate_everywhere(&mesh, "a1", "both");

    mesh.stop("a-b");
    mesh.stop("b-a");
    plan.gateways.drain(..2);
    plan.write(mesh.testbed.folder()).unwrap();
    reload(&mut mesh);
    invalidate_everywhere(&mesh, "b1", "nats");
    for node in ["a1", "b1"] {
        assert_eq!(mesh.held(node, &["kept"]), ["kept"], "on {node}");
    }
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_stream_that_does_not_fit_is_explained_and_a_reload_names_another() {
    let mut plan = plan();
    let servers = Servers::start(plan.ip, 1, "").unwrap();
    let config = r#"{"name": "TCMESH", "subjects": ["orders.>"]}"#;
    Operator::of(&servers).ask("STREAM.CREATE.TCMESH", config);
    add_domains(&mut plan, 2, &servers);
    let mut mesh = Mesh::new(&plan);
    for gateway in ["a-bus", "b-bus"] {
        mesh.start(gateway);
        mesh.wait_for_log(gateway, "has no limit on size or age");
        mesh.wait_for_log(gateway, "does not store tcmesh.TCMESH.link.>");
        let path = &mesh.testbed.member(gateway).unwrap().domain;
        let text = fs::read_to_string(path).unwrap();
        fs::write(path, text.replace("URL", "STREAM = OTHER, URL")).unwrap();
        mesh.testbed.signal(gateway, Signal::HUP).unwrap();
    }
    mesh.start_all();
}

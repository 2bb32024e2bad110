//! Whatever NATS does, nothing stale is served and nothing else is dropped.

use std::time::{Duration, Instant};

use cachecore::Cache;
use serde_json::Value;
use tcmesh_cli::testbed::Signal;

use super::{Operator, Servers, add_domains, invalidate_everywhere, running};
use crate::harness::{Mesh, bare, caches, holds, plan, wait_for};
use crate::operations::site::Site;

/// Invalidates filled keys from every node in turn, without waiting.
struct Load<'a> {
    mesh: &'a Mesh,
    caches: Vec<Cache>,
    keys: Vec<String>,
    sent: usize,
}

impl<'a> Load<'a> {
    fn on(mesh: &'a Mesh) -> Self {
        let keys: Vec<_> = (0..3000).map(|number| format!("key-{number}")).collect();
        mesh.fill(&keys);
        mesh.fill(&["kept"]);
        let caches = mesh.nodes().iter().map(|node| mesh.cache(node)).collect();
        Self {
            mesh,
            caches,
            keys,
            sent: 0,
        }
    }

    fn send(&mut self, count: usize) {
        for _ in 0..count {
            let cache = &self.caches[self.sent % self.caches.len()];
            drop(
                cache
                    .invalidate(&self.keys[self.sent % self.keys.len()])
                    .unwrap(),
            );
            self.sent += 1;
        }
    }

    /// Goes on until all that was sent so far is confirmed, and then checks every key everywhere.
    #[track_caller]
    fn check(mut self) {
        let marks = self.caches.iter().map(|cache| cache.invalidate("mark"));
        let mut marks: Vec<_> = marks.map(Result::unwrap).collect();
        wait_for("confirmations to come again", || {
            self.send(1);
            marks.retain_mut(|mark| !mark.poll().is_some_and(|outcome| outcome.is_confirmed()));
            marks.is_empty().then_some(())
        });
        let nodes = self.mesh.nodes();
        for node in &nodes {
            invalidate_everywhere(self.mesh, node, "mark");
        }
        for (node, cache) in nodes.iter().zip(&self.caches) {
            for (index, key) in self.keys.iter().enumerate() {
                assert_eq!(holds(cache, key), index >= self.sent, "{key} on {node}");
            }
            assert!(holds(cache, "kept"), "{node} was cleared");
        }
    }
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn killing_the_leader_under_load_loses_nothing() {
    let (mut servers, mesh) = running(3, 3, "");
    let operator = Operator::of(&servers);
    let leader = wait_for("a leader", || {
        operator.stream()["cluster"]["leader"]
            .as_str()?
            .parse()
            .ok()
    });
    let mut load = Load::on(&mesh);
    load.send(500);
    servers.kill(leader);
    load.send(500);
    load.check();
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn with_all_servers_down_caches_fall_back_and_then_recover_warm() {
    const STALE_LIMIT: u32 = 3;
    let mut plan = plan();
    plan.caches = caches(STALE_LIMIT);
    let mut servers = Servers::start(plan.ip, 3, "").unwrap();
    add_domains(&mut plan, 2, &servers);
    let mut mesh = Mesh::running(&plan);
    mesh.fill(&["changed", "kept"]);
    let far = mesh.cache("b1");

    servers.kill_all();
    let mut invalidation = mesh.cache("a1").invalidate("changed").unwrap();
    let bound = Instant::now() + Duration::from_secs(STALE_LIMIT.into());
    wait_for("the record to be hidden", || {
        let is_late = Instant::now() > bound;
        let is_served = holds(&far, "changed");
        assert!(!(is_late && is_served), "served after STALE_LIMIT");
        (!is_served).then_some(())
    });
    let outcome = wait_for("the caller to be told", || invalidation.poll());
    assert_eq!(bare(outcome.unconfirmed()), ["b1"]);
    wait_for("older records to be hidden", || {
        (!holds(&far, "kept")).then_some(())
    });
    wait_for("a new record to be served", || {
        far.put("new", "new").unwrap();
        holds(&far, "new").then_some(())
    });
    mesh.wait_for_log("b-bus", "cannot use NATS: cannot connect to nats://");

    servers.start_all().unwrap();
    mesh.wait_in_sync();
    wait_for("the older record to be served again", || {
        assert!(!holds(&far, "changed"));
        holds(&far, "kept").then_some(())
    });
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn deleting_the_stream_leaves_nothing_stale() {
    let (servers, mesh) = running(2, 3, "");
    let (operator, mut load) = (Operator::of(&servers), Load::on(&mesh));
    let created = operator.stream()["created"].take();
    load.send(500);
    operator.ask("STREAM.DELETE.TCMESH", "");
    load.send(500);
    load.check();
    assert_ne!(operator.stream()["created"], created);
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_standby_takes_over_and_the_monitor_shows_the_links() {
    let mut plan = plan();
    let mut servers = Servers::start(plan.ip, 1, "").unwrap();
    add_domains(&mut plan, 2, &servers);
    plan.add_to_backbone("b-standby", "b1").unwrap();
    for gateway in &mut plan.gateways[1..] {
        gateway.remotes = vec!["a-bus".into()];
    }
    let mut mesh = Mesh::new(&plan);
    Site::plan(&mut mesh, "b-standby", &[]);
    mesh.start_all();
    let site = Site::of(&mesh, "b-standby");
    let link = || {
        let peers = site.json("/api/status")["peers"].take();
        let is_nats = |peer: &&Value| peer["name"].as_str().unwrap().starts_with("nats:");
        let found = peers.as_array().unwrap().iter().find(is_nats);
        found.unwrap().clone()
    };
    wait_for("the standby to link", || {
        (link()["connected"] == true).then_some(())
    });

    mesh.fill(&["k", "kept"]);
    mesh.stop("b-bus");
    invalidate_everywhere(&mesh, "a1", "k");
    assert_eq!(mesh.held("b1", &["kept"]), ["kept"]);

    servers.kill_all();
    wait_for("the monitor to say why", || {
        let reason = link()["reason"].take();
        reason.as_str()?.contains("cannot connect").then_some(())
    });
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn an_outage_longer_than_the_log_ends_in_a_counted_clear() {
    let (mut servers, mut mesh) = running(2, 1, "");
    mesh.fill(&["changed", "other"]);
    let (near, far) = (mesh.cache("a1"), mesh.cache("b1"));
    let clears = far.stats().unwrap().clears;
    servers.kill_all();
    // Or its buffer would cover what the log does not.
    mesh.end("a-bus", Signal::KILL);
    drop(near.invalidate("changed").unwrap());
    let keys: Vec<_> = (0..10_000).map(|number| format!("{number:016}")).collect();
    for _ in 0..10 {
        drop(near.invalidate_many(&keys).unwrap());
    }

    servers.start_all().unwrap();
    mesh.start_all();
    assert_eq!(mesh.held("b1", &["changed", "other"]), [""; 0]);
    assert!(far.stats().unwrap().clears > clears);
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_deleted_consumer_is_noticed() {
    let (servers, mesh) = running(2, 1, "");
    let (operator, mut load) = (Operator::of(&servers), Load::on(&mesh));
    let names = operator.ask("CONSUMER.NAMES.TCMESH", "");
    for name in names["consumers"].as_array().unwrap() {
        let name = name.as_str().unwrap();
        operator.ask(&format!("CONSUMER.DELETE.TCMESH.{name}"), "");
    }
    load.send(500);
    load.check();
    mesh.wait_for_log("a-bus", "the consumer is silent");
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn what_retention_or_a_purge_drops_is_replayed() {
    // In parts this small, a batch outruns the consumer of a stream that keeps one message.
    let (servers, mesh) = running(2, 1, "max_payload: 1024");
    let (operator, mut load) = (Operator::of(&servers), Load::on(&mesh));
    let absent: Vec<_> = (0..1000).map(|number| format!("{number:016}")).collect();
    operator.change_stream("max_msgs", 1);
    wait_for("a message to be dropped", || {
        load.send(10);
        let batch = load.caches[0].invalidate_many(&absent);
        let _ = batch.unwrap().wait_timeout(Duration::from_secs(2));
        let log = mesh.testbed.log("b-bus");
        log.contains("messages are missing").then_some(())
    });
    operator.change_stream("max_msgs", -1);
    for _ in 0..20 {
        load.send(50);
        operator.ask("STREAM.PURGE.TCMESH", "");
    }
    load.check();
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn repeated_messages_confirm_nothing_and_move_no_frontier() {
    let mut plan = plan();
    let servers = Servers::start(plan.ip, 1, "").unwrap();
    add_domains(&mut plan, 2, &servers);
    let mut operator = Operator::of(&servers);
    let mut mesh = Mesh::new(&plan);
    mesh.start("a-bus");
    mesh.wait_for_log("a-bus", "using stream");
    operator.record();
    mesh.start_all();
    mesh.fill(&["account-1", "account-2"]);
    invalidate_everywhere(&mesh, "a1", "account-1");
    let recorded = operator.recorded();
    let shows_key = |bytes: &[u8]| bytes.windows(7).any(|part| part == b"account");
    assert!(!recorded.iter().any(|message| shows_key(&message.payload)));

    operator.repeat(&recorded);
    mesh.wait_for_log("a-bus", "NATS repeats messages");
    invalidate_everywhere(&mesh, "b1", "account-1");

    mesh.end("b-bus", Signal::KILL);
    let mut invalidation = mesh.cache("a1").invalidate("account-2").unwrap();
    let outcome = wait_for("the link to time out", || {
        operator.repeat(&recorded);
        invalidation.poll()
    });
    assert_eq!(bare(outcome.unconfirmed()), ["b1"]);
    // Now the recorded handshake meets a gateway that has no link.
    let age = || mesh.status("a1")["frontier_age_ms"].as_u64().unwrap();
    let (before, since) = (age(), Instant::now());
    wait_for("the recorded handshake to be refused", || {
        operator.repeat(&recorded);
        let log = mesh.testbed.log("a-bus");
        log.contains("cannot link to domain").then_some(())
    });
    let passed = since.elapsed().as_millis() as u64;
    assert!(age() + CLOCK_STEP_MS >= before + passed);
    assert!(!invalidation.wait().is_confirmed());
}

/// The segment's clock is a coarse one.
const CLOCK_STEP_MS: u64 = 20;

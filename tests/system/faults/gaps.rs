//! What cannot be replayed becomes a clear, and what was overtaken is not stored.

use std::process::Command;
use std::time::Duration;

use cachecore::internal::Admin;
use cachecore::{Lookup, Put, PutOptions, Segment};
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Signal;

use super::{clears, watchful};
use crate::harness::{Mesh, bare, chain, holds, run, wait_for};

#[test]
fn a_slow_load_is_refused_in_another_domain_even_after_churn() {
    let mesh = Mesh::running(&chain(&[1, 1]));
    let loader = mesh.cache("b1");
    let Lookup::Miss(ticket) = loader.get("row").unwrap() else {
        unreachable!()
    };
    assert!(
        mesh.cache("a1")
            .invalidate("row")
            .unwrap()
            .wait()
            .is_confirmed()
    );
    let fill = || {
        loader
            .put_with("row", "old", PutOptions::new().ticket(ticket))
            .unwrap()
    };
    assert_eq!(fill(), Put::Refused);
    let others: Vec<_> = (0..30_000).map(|number| number.to_string()).collect();
    others
        .iter()
        .for_each(|key| _ = loader.put(key, "churn").unwrap());
    assert!(
        loader
            .invalidate_many(&others)
            .unwrap()
            .wait()
            .is_confirmed()
    );
    assert!(loader.stats().unwrap().evictions > 10_000);
    assert_eq!(fill(), Put::Refused);
}

#[test]
fn an_origin_that_returns_with_a_new_segment_makes_the_others_clear() {
    let mut mesh = Mesh::running(&chain(&[2, 1]));
    mesh.fill(&["unsent"]);
    mesh.end("a1", Signal::KILL);
    mesh.cache("a1").invalidate("unsent").unwrap();
    mesh.tcmesh("a1", &["segment", "delete"], Exit::Done);
    assert_eq!(mesh.held("b1", &["unsent"]), ["unsent"]);
    mesh.start_all();
    assert!(
        mesh.cache("a1")
            .invalidate("other")
            .unwrap()
            .wait()
            .is_confirmed()
    );
    assert!(!holds(&mesh.cache("a2"), "unsent") && !holds(&mesh.cache("b1"), "unsent"));
}

#[test]
fn programs_and_agent_leave_a_removed_segment_and_lose_no_invalidation() {
    let plan = chain(&[2]);
    let mut mesh = Mesh::running(&plan);
    let (here, there) = (mesh.cache("a1"), mesh.cache("a2"));
    let key = plan.nodes[0].shm_key.to_string();
    // The second is what systemd's RemoveIPC does.
    for (removal, paused) in [
        (&["-M", &key][..], false),
        (&["-M", &key, "-S", &key], false),
        (&["-M", &key], true),
    ] {
        mesh.fill(&["in the old", "local"]);
        if paused {
            mesh.pause("a1");
        }
        let mut ipcrm = Command::new("ipcrm");
        ipcrm.args(removal);
        assert!(run(ipcrm).status.success());
        let accepted = here.invalidate("in the old");
        if paused {
            mesh.resume("a1");
        }
        let mut invalidation = wait_for("an invalidation to be accepted", {
            let mut first = accepted.ok();
            let here = &here;
            move || first.take().or_else(|| here.invalidate("in the old").ok())
        });
        wait_for("its confirmation", || {
            invalidation.poll()?.is_confirmed().then_some(())
        });
        assert!(!holds(&there, "in the old"));
        wait_for("the new segment", || {
            matches!(here.get("local"), Ok(Lookup::Miss(_))).then_some(())
        });
        mesh.wait_in_sync();
        mesh.fill(&["in the new"]);
        assert!(
            there
                .invalidate("in the new")
                .unwrap()
                .wait()
                .is_confirmed()
        );
        assert!(!holds(&here, "in the new"));
    }
}

#[test]
fn ten_million_invalidations_pass_a_dead_and_a_deaf_peer_which_then_clear() {
    let mut mesh = Mesh::running(&watchful(&[3, 2]));
    mesh.fill(&["never named"]);
    let before = ["a2", "b1"].map(|node| clears(&mesh, node));
    mesh.pause("a3");
    mesh.end("b2", Signal::KILL);

    let config = mesh.testbed.member("a1").unwrap().config().unwrap();
    let (cache, admin) = (
        mesh.cache("a1"),
        Admin::new(&Segment::open(config).unwrap()).unwrap(),
    );
    let memory =
        || ["a1", "a-b", "b-a"].map(|name| anonymous_kb(mesh.testbed.process_id(name).unwrap()));
    let mut early = None;
    for round in 0..250_u64 {
        let sent = cache
            .invalidate_many((0..40_000).map(|number| (round << 32 | number).to_le_bytes()))
            .unwrap();
        wait_for("the healthy peers", || {
            let done = admin
                .progress()
                .into_iter()
                .filter(|(_, progress)| progress.applied >= Admin::position(&sent));
            (bare(&done.map(|(name, _)| name).collect::<Vec<_>>()) == ["a2", "b1"]).then_some(())
        });
        early = early.or((round == 100).then(memory));
    }
    for (early, late) in early.unwrap().into_iter().zip(memory()) {
        assert!(
            late < early + 8192,
            "memory grew from {early} KB to {late} KB over 96 MB of keys"
        );
    }
    for (node, before) in ["a2", "b1"].into_iter().zip(before) {
        let stats = mesh.cache(node).stats().unwrap();
        assert!(
            stats.remote_invalidations >= 10_000_000 && stats.clears == before,
            "{node}: {stats:?}"
        );
        assert!(holds(&mesh.cache(node), "never named"));
    }

    mesh.resume("a3");
    mesh.start("b2");
    let mut last = cache.invalidate("last").unwrap();
    wait_for("the two to return", || {
        last.wait_timeout(Duration::ZERO)
            .is_confirmed()
            .then_some(())
    });
    for node in ["a3", "b2"] {
        assert!(
            !holds(&mesh.cache(node), "never named"),
            "{node} was away for longer than the log reaches"
        );
    }
}

fn anonymous_kb(process: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))
        .unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

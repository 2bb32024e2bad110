//! What an operator can declare and measure.

use cachecore::Error;
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Signal;

use super::{hasty, watchful};
use crate::harness::{CACHE, Mesh, bare, caches, chain, expect, holds, run, wait_for};

#[test]
fn retiring_a_node_clears_everywhere_and_ends_when_it_is_heard() {
    let mut mesh = Mesh::running(&watchful(&[2, 1]));
    mesh.fill(&["unsent"]);
    assert!(
        mesh.tcmesh("a1", &["node", "retire", "a2"], Exit::No)
            .stderr
            .contains("still heard")
    );
    mesh.tcmesh("a1", &["node", "retire", "nobody"], Exit::Usage);
    mesh.end("a2", Signal::KILL);
    mesh.cache("a2").invalidate("unsent").unwrap();
    wait_for("the retirement", || {
        run(mesh
            .testbed
            .client("b1", &["node", "retire", "a2"])
            .unwrap())
        .is(Exit::Done)
        .then_some(())
    });

    for node in ["a1", "b1"] {
        wait_for("the clear", || {
            (!holds(&mesh.cache(node), "unsent")).then_some(())
        });
        mesh.tcmesh(node, &["status", "--wait", "60"], Exit::Done);
    }
    mesh.restart("a1");
    mesh.tcmesh("a1", &["status", "--wait", "60"], Exit::Done);
    mesh.cache("a2").put("missed", "missed").unwrap();
    let outcome = mesh.cache("a1").invalidate("missed").unwrap().wait();
    assert_eq!(
        (bare(outcome.confirmed()), outcome.is_confirmed()),
        (vec!["b1"], true)
    );

    mesh.start_all();
    assert!(!holds(&mesh.cache("a2"), "missed"));
    wait_for("it to count again", || {
        (bare(
            mesh.cache("b1")
                .invalidate("any")
                .unwrap()
                .wait()
                .confirmed(),
        ) == ["a1", "a2"])
        .then_some(())
    });
}

#[test]
fn a_read_only_node_cannot_invalidate_and_its_silence_hides_nothing() {
    let mut plan = hasty(&[2, 1], 2);
    plan.nodes[0].items = "READ_ONLY = Y".into();
    let mut mesh = Mesh::running(&plan);
    mesh.fill(&["changed", "kept"]);
    assert!(matches!(
        mesh.cache("a1").invalidate("kept"),
        Err(Error::ReadOnly)
    ));
    mesh.tcmesh("b1", &["invalidate", CACHE, "changed"], Exit::Done);
    assert!(!holds(&mesh.cache("a1"), "changed"));

    mesh.end("a1", Signal::KILL);
    wait_for("its own records to be hidden", || {
        (!holds(&mesh.cache("a1"), "kept")).then_some(())
    });
    let silent = || mesh.status("a1")["frontier_age_ms"].as_u64().unwrap();
    wait_for("twice STALE_LIMIT", || (silent() > 4000).then_some(()));
    wait_for("the others to serve", || {
        (holds(&mesh.cache("a2"), "kept") && holds(&mesh.cache("b1"), "kept")).then_some(())
    });
    assert!(
        mesh.tcmesh("b1", &["invalidate", CACHE, "kept"], Exit::Unconfirmed)
            .stderr
            .contains("a1")
    );
}

#[test]
fn verify_times_every_node_and_touches_no_record() {
    let mut mesh = Mesh::running(&watchful(&[2, 1]));
    mesh.fill(&["kept"]);
    let before = mesh.cache("b1").stats().unwrap();
    let ran = mesh.tcmesh("a1", &["verify", "--rounds", "20", "--json"], Exit::Done);
    let report: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
    let nodes = report["nodes"].as_array().unwrap();
    assert_eq!(
        nodes
            .iter()
            .map(|node| node["name"].as_str().unwrap())
            .collect::<Vec<_>>(),
        ["a1", "a2", "b1@b"]
    );
    for node in nodes {
        let [p50, p99, worst] =
            ["p50_us", "p99_us", "worst_us"].map(|field| node[field].as_u64().unwrap());
        assert!(
            p50 <= p99 && p99 <= worst && node["canaries"] == 20 && node["stale"] == 0,
            "{node}"
        );
    }
    assert_eq!(mesh.cache("b1").stats().unwrap(), before);

    mesh.stop("b1");
    let ran = mesh.tcmesh("a1", &["verify", "--rounds", "3"], Exit::Unconfirmed);
    assert!(
        ran.stderr.contains("b1@b") && !ran.stderr.contains("a2"),
        "{ran}"
    );
}

#[test]
fn nodes_may_differ_in_their_caches() {
    let mut plan = chain(&[3]);
    plan.nodes[1].caches = caches(300).replace("SIZE_KEY=16", "SIZE_KEY=20");
    plan.nodes[2].caches = caches(300).replace(CACHE, "OTHER");
    let mesh = Mesh::running(&plan);
    mesh.cache("a2").put("unnamed", "unnamed").unwrap();
    mesh.tcmesh("a3", &["put", "OTHER", "changed", "1"], Exit::Done);
    mesh.tcmesh("a1", &["invalidate", CACHE, "changed"], Exit::Done);
    assert!(!holds(&mesh.cache("a2"), "unnamed"));
    mesh.wait_for_log("a2", "SIZE_KEY of ROWS is 20 here and differs on a1");
    mesh.tcmesh("a3", &["get", "OTHER", "changed"], Exit::Done);
}

#[test]
fn a_second_agent_on_one_segment_is_refused() {
    let mut plan = chain(&[2]);
    let mut mesh = Mesh::new(&plan);
    plan.nodes[1].shm_key = plan.nodes[0].shm_key;
    plan.write(mesh.testbed.folder()).unwrap();
    mesh.start("a1");
    wait_for("the first agent", || {
        let ran = run(mesh.testbed.client("a1", &["status", "--json"]).unwrap());
        ran.stdout.contains("\"running\"").then_some(())
    });
    let ran = expect(Exit::Failed, mesh.testbed.daemon("a2", &[]).unwrap());
    assert!(
        ran.stderr.contains("another agent runs on this segment"),
        "{ran}"
    );
}

//! Restarts and outages: what stays warm, what clears, and where the slot stands.

use rustix::process::{Pid, kill_process};
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Signal;

use super::{BRIEF, FEED, Site, has, store};
use crate::harness::{expect, wait_for};
use crate::operations::site::Site as Monitor;

const KEYS: [&str; 3] = ["1", "2", "3"];
const NONE: [&str; 0] = [];
/// Over 2 MB of WAL.
const BULK: &str = "INSERT INTO other SELECT generate_series(1, 40000)";

impl Site {
    /// Deletes a row, and returns a position from before that.
    fn delete(&self, id: u32) -> String {
        let before = "SELECT pg_current_wal_insert_lsn()";
        (self.db).sql(&format!("{before}; DELETE FROM accounts WHERE id = {id}"))
    }

    #[track_caller]
    fn slot_passes(&self, position: &str) {
        (self.db).wait_until(&format!(
            "confirmed_flush_lsn > '{position}' FROM pg_replication_slots"
        ));
    }
}

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn restarts_keep_caches_warm() {
    let mut site = Site::running(&[1, 1]);
    site.mesh
        .wait_for_log(FEED, "max_slot_wal_keep_size is unlimited");
    site.db.set("max_slot_wal_keep_size", "4GB");
    site.mesh.fill(&KEYS);
    site.mesh.end(FEED, Signal::KILL);
    site.delete(1);
    site.mesh.start(FEED);
    site.settle();
    assert_eq!(site.mesh.held("b1", &KEYS), ["2", "3"]);
    assert_eq!(
        site.mesh.testbed.log(FEED).matches("is unlimited").count(),
        1
    );

    // The slot waits for a node that is away, through a restart of both feed and database.
    site.mesh.stop("b1");
    let before = site.delete(2);
    site.db.sql(BULK);
    wait_for("a1", || {
        (site.mesh.held("a1", &KEYS) == ["3"]).then_some(())
    });
    site.db.end(Signal::INT);
    site.mesh.restart(FEED);
    site.db.start();
    let waits = format!("SELECT confirmed_flush_lsn <= '{before}' FROM pg_replication_slots");
    assert_eq!(site.db.sql(&waits), "t");
    site.mesh.start("b1");
    site.settle();
    for node in ["a1", "b1"] {
        assert_eq!(site.mesh.held(node, &KEYS), ["3"], "on {node}");
    }

    // It advances, and lets WAL go, while only other tables change.
    let end = site.db.sql(&format!("{BULK}; SELECT pg_current_wal_lsn()"));
    let mut session = site.db.session();
    wait_for("the slot to let go", || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        let released =
            format!("CHECKPOINT; SELECT restart_lsn > '{end}' FROM pg_replication_slots");
        (session.run(&released) == "t").then_some(())
    });
    assert_eq!(site.mesh.held("b1", &KEYS), ["3"]);
}

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn a_node_beyond_the_cap_clears() {
    let mut site = Site::accounts(&[2]);
    site.configure(&site.db.dsn("admin"), "SIZE_WAL = 1024");
    site.mesh.start_all();
    site.mesh.fill(&KEYS);
    site.mesh.stop("a2");
    site.delete(1);
    let after = site.db.sql("SELECT pg_current_wal_lsn()");
    site.db.sql(BULK);
    site.slot_passes(&after);
    wait_for("a1", || {
        (site.mesh.held("a1", &KEYS) == ["2", "3"]).then_some(())
    });
    site.mesh.start("a2");
    site.settle();
    assert_eq!(site.mesh.held("a1", &KEYS), ["2", "3"]);
    assert_eq!(site.mesh.held("a2", &KEYS), NONE);
}

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn a_slot_that_is_lost_or_moved_means_a_clear() {
    let site = &mut Site::running(&[1]);
    let name = site.db.sql("SELECT pubname FROM pg_publication");
    site.db.set("max_slot_wal_keep_size", "1MB");
    let switch = "INSERT INTO other VALUES ('x'); SELECT pg_switch_wal(); CHECKPOINT;".repeat(3);
    for loss in [
        switch + "SELECT 1 / count(*) FROM pg_replication_slots WHERE wal_status = 'lost'",
        format!("SELECT pg_drop_replication_slot('{name}')"),
        format!("SELECT pg_replication_slot_advance('{name}', pg_current_wal_lsn())"),
        format!("DROP PUBLICATION {name}"),
    ] {
        site.mesh.fill(&KEYS);
        site.mesh.stop(FEED);
        site.db.wait_until("NOT active FROM pg_replication_slots");
        site.db.sql(&format!(
            "UPDATE accounts SET balance = 1 WHERE id = 1; {loss}"
        ));
        site.mesh.start(FEED);
        site.settle();
        assert_eq!(site.mesh.held("a1", &KEYS), NONE, "after {loss}");
    }
    assert_eq!(
        site.dropped(&KEYS, &format!("DROP PUBLICATION {name}")),
        KEYS
    );
    assert_eq!(
        site.dropped(&KEYS, "DELETE FROM accounts WHERE id = 1"),
        ["1"]
    );
}

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn a_crash_or_a_new_timeline_means_a_clear() {
    let mut site = Site::running(&[1]);
    site.mesh.fill(&KEYS);
    let bystander = site.cache("a1", BRIEF);
    store(&bystander, "kept");
    site.db.end(Signal::QUIT);
    site.db.start();
    site.settle();
    assert_eq!(site.mesh.held("a1", &KEYS), NONE);
    wait_for("the record without a table", || {
        has(&bystander, "kept").then_some(())
    });

    site.mesh.fill(&KEYS);
    site.db.end(Signal::INT);
    site.db.write("standby.signal", "");
    site.db.start();
    site.mesh.wait_for_log(FEED, "is a standby");
    let mut promote = site.db.tool("pg_ctl");
    promote.arg("promote");
    expect(Exit::Done, promote);
    site.settle();
    assert!(!has(&bystander, "kept"));
    assert_eq!(site.mesh.held("a1", &KEYS), NONE);
    assert_eq!(
        site.dropped(&KEYS, "DELETE FROM accounts WHERE id = 1"),
        ["1"]
    );
}

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn a_stalled_stream_makes_caches_fall_back_to_stale_limit() {
    /// A child of the test's own server.
    struct Stopped(Pid);
    impl Drop for Stopped {
        fn drop(&mut self) {
            let _ = kill_process(self.0, Signal::CONT);
        }
    }

    let mut site = Site::accounts(&[1]);
    let arguments = site.mesh.arguments.get_mut(FEED).unwrap();
    arguments.extend(["--monitor".into(), "127.0.0.1:0".into()]);
    site.mesh.start_all();
    let monitor = Monitor::of(&site.mesh, FEED);
    site.mesh.fill(&KEYS);
    let sender = site.db.sql("SELECT active_pid FROM pg_replication_slots");
    let sender = Stopped(Pid::from_raw(sender.parse().unwrap()).unwrap());
    kill_process(sender.0, Signal::STOP).unwrap();
    site.delete(1);
    let brief = site.falls_back_to_stale_limit();
    let (code, why) = monitor.get("/readyz");
    assert_eq!(code, 503, "{why}");
    assert_eq!(monitor.get("/healthz").0, 200);

    drop(sender);
    site.settle();
    wait_for("readiness", || {
        (monitor.get("/readyz").0 == 200).then_some(())
    });
    wait_for("the hidden record", || has(&brief, "idle").then_some(()));
    assert_eq!(site.mesh.held("a1", &KEYS), ["2", "3"]);
}

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn text_that_the_client_encoding_lacks_means_a_clear() {
    let mut site = Site::accounts(&[1]);
    site.db.sql("ALTER TABLE accounts ADD note text");
    let dsn = format!("{} client_encoding=LATIN1", site.db.dsn("admin"));
    site.configure(&dsn, "");
    site.mesh.start_all();
    let euro = r"UPDATE accounts SET note = U&'\20AC' WHERE id = 1";
    assert_eq!(site.dropped(&KEYS, euro), KEYS);

    // Here it is the first thing in the stream.
    site.mesh.fill(&KEYS);
    site.mesh.stop(FEED);
    site.db.sql(euro);
    site.mesh.start(FEED);
    site.settle();
    assert_eq!(site.mesh.held("a1", &KEYS), NONE);
    let delete = "DELETE FROM accounts WHERE id = 2";
    assert_eq!(site.dropped(&KEYS, delete), ["2"]);
}

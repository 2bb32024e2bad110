//! One host's wall clock steps, or the host sleeps: nothing is stale, and nothing immortal.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use tcmesh_cli::exit::Exit;

use super::watchful;
use crate::harness::{CACHE, Mesh, run, wait_for};

const YEAR: i64 = 365 * 86_400;

#[test]
fn steps_of_the_wall_clock_change_nothing() {
    let host = Host::new();
    host.tcmesh(&["put", CACHE, "kept", "1"]);
    host.tcmesh(&["put", CACHE, "an hour", "1", "--ttl", "3600"]);
    for step in [20 * YEAR, -20 * YEAR] {
        host.tcmesh(&["put", CACHE, "changed", "1"]);
        host.tcmesh(&["put", CACHE, "brief", "1", "--ttl", "0.3"]);
        host.shift(step, 0);
        host.mesh
            .tcmesh("a1", &["invalidate", CACHE, "changed"], Exit::Done);
        assert!(!host.has("changed"));
        wait_for("the expiry", || (!host.has("brief")).then_some(()));
        assert!(host.has("kept") && host.has("an hour"));
    }
}

#[test]
fn time_asleep_counts() {
    let mut host = Host::new();
    for (key, ttl) in [("changed", "0"), ("kept", "0"), ("an hour", "3600")] {
        assert!(host.tcmesh(&["put", CACHE, key, "1", "--ttl", ttl]));
    }
    host.mesh.pause("a2");
    host.mesh.cache("a1").invalidate("changed").unwrap();
    host.shift(0, 7200);
    assert!(
        !host.has("changed") && !host.has("kept"),
        "served before the agent has woken"
    );
    host.mesh.resume("a2");
    wait_for("the untouched record", || host.has("kept").then_some(()));
    assert!(!host.has("changed") && !host.has("an hour"));
}

#[test]
#[ignore = "needs root; tests/run runs it"]
fn a_time_namespace_shifts_nothing() {
    let mesh = Mesh::running(&watchful(&[2]));
    let shifted = ["unshare", "--time", "--boottime", "100000", "--fork"].map(OsString::from);
    let inside = |arguments: &[&str]| {
        let mut command = mesh.testbed.command(&shifted);
        command
            .arg("--config")
            .arg(mesh.testbed.member("a1").unwrap().config().unwrap())
            .args(arguments);
        run(command).is(Exit::Done)
    };
    mesh.fill(&["outside"]);
    assert!(
        inside(&["get", CACHE, "outside"])
            && inside(&["put", CACHE, "brief", "brief", "--ttl", "0.3"])
    );
    wait_for("the expiry", || {
        mesh.held("a1", &["brief"]).is_empty().then_some(())
    });
}

/// Two cousins, of which `a2` and its commands run on shifted clocks.
struct Host {
    mesh: Mesh,
    shifts: File,
}

impl Host {
    fn new() -> Self {
        let mut mesh = Mesh::new(&watchful(&[2]));
        let [source, library, shifts] =
            ["clocks.c", "clocks.so", "shifts"].map(|name| mesh.testbed.folder().join(name));
        std::fs::write(&source, include_str!("clocks.c")).unwrap();
        std::fs::write(&shifts, [0; 16]).unwrap();
        let mut compile = Command::new("cc");
        compile
            .args(["-Wall", "-Werror", "-shared", "-fPIC", "-o"])
            .args([&library, &source]);
        let ran = run(compile);
        assert!(ran.status.success(), "{ran}");
        let prefix = [
            "env".into(),
            format!("LD_PRELOAD={}", library.display()),
            format!("TEST_CLOCKS={}", shifts.display()),
        ];
        mesh.prefixes
            .insert("a2".into(), prefix.map(OsString::from).into());
        mesh.start_all();
        Self {
            mesh,
            shifts: File::options().write(true).open(shifts).unwrap(),
        }
    }

    fn shift(&self, wall: i64, asleep: i64) {
        self.shifts
            .write_all_at([wall, asleep].map(i64::to_ne_bytes).as_flattened(), 0)
            .unwrap();
    }

    /// True for exit code 0, and false for a plain no.
    fn tcmesh(&self, arguments: &[&str]) -> bool {
        let mut command = self.mesh.testbed.command(&self.mesh.prefixes["a2"]);
        command
            .arg("--config")
            .arg(self.mesh.testbed.member("a2").unwrap().config().unwrap())
            .args(arguments);
        let ran = run(command);
        assert!(ran.is(Exit::Done) || ran.is(Exit::No), "{ran}");
        ran.is(Exit::Done)
    }

    fn has(&self, key: &str) -> bool {
        self.tcmesh(&["get", CACHE, key])
    }
}

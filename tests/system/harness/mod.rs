//! Builds any graph of domains from real daemons, and lets a test start, stop and watch each by name.
//!
//! ```ignore
//! let mut mesh = Mesh::running(&chain(&[2, 1]));   // a1 a2 ─ a-b ══ b-a ─ b1
//! mesh.fill(&["k"]);
//! mesh.end("a2", Signal::KILL);
//! ```
//!
//! Change the [`Plan`] for other addresses, caches or links. A failed test prints the daemons' logs.
//! Every process, segment and file goes when the [`Mesh`] is dropped.

mod network;
mod tap;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::process::{Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use cachecore::{Cache, Put, Segment};
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::{Plan, Ran, Signal, Testbed, process};

pub use network::Network;
pub use tap::Tap;

pub const TCMESH: &str = env!("CARGO_BIN_EXE_tcmesh");
/// The cache that [`plan`] gives every node.
pub const CACHE: &str = "ROWS";
/// How long a test waits for something that should happen at once. The machine may be loaded.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// An empty plan on a loopback address of its own.
///
/// `STALE_LIMIT` is long, so that a miss shows an invalidation and not a slow machine.
pub fn plan() -> Plan {
    let ip = Ipv4Addr::new(
        127,
        fastrand::u8(1..255),
        fastrand::u8(..),
        fastrand::u8(1..255),
    );
    Plan::new(ip.into(), &caches(300))
}

/// The text of [`Plan::caches`] for [`CACHE`] with this `STALE_LIMIT`.
pub fn caches(stale_limit: u32) -> String {
    format!(
        "SIZE_LOG=1024\nSTALE_LIMIT={stale_limit}\nCACHE_NAME={CACHE}\nSIZE_MEM=1024\nSIZE_KEY=16\nSIZE_REC=64\n"
    )
}

/// Domains `a`, `b`, … in a row, with `sizes` nodes each: `a1`, `a2`, `b1`, ….
///
/// Gateway `a-b`, on the last node of `a`, is linked to gateway `b-a`, on the first of `b`.
pub fn chain(sizes: &[usize]) -> Plan {
    let mut plan = plan();
    let mut previous = None;
    for (domain, size) in ('a'..='z').zip(sizes) {
        for number in 1..=*size {
            plan.add_nodes(&domain.to_string(), &[&format!("{domain}{number}")])
                .unwrap();
        }
        if let Some((left, left_size)) = previous.replace((domain, size)) {
            plan.add_link(
                (&format!("{left}-{domain}"), &format!("{left}{left_size}")),
                (&format!("{domain}-{left}"), &format!("{domain}1")),
            )
            .unwrap();
        }
    }
    plan
}

/// Returns what `condition` gives once it is `Some`, and fails the test after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Runs a command to its end, within a bound.
#[track_caller]
pub fn run(command: Command) -> Ran {
    process::run(command, || false).unwrap()
}

/// Runs a command, and fails the test unless it ends with `exit`.
#[track_caller]
pub fn expect(exit: Exit, command: Command) -> Ran {
    let ran = run(command);
    assert!(ran.is(exit), "expected {exit:?}, but {ran}");
    ran
}

pub struct Mesh {
    /// For whatever the methods here do not cover.
    pub testbed: Testbed,
    /// What a daemon is started behind, by its name: `ip netns exec NAME`, or `env LD_PRELOAD=…`.
    /// It must end in an `exec`, so that signals reach the daemon.
    pub prefixes: BTreeMap<String, Vec<OsString>>,
    /// More arguments for a daemon, by its name.
    pub arguments: BTreeMap<String, Vec<OsString>>,
}

impl Mesh {
    /// A folder, and no members yet.
    pub fn empty() -> Self {
        Self {
            testbed: Testbed::new(TCMESH, "tcmesh-test-").unwrap(),
            prefixes: BTreeMap::new(),
            arguments: BTreeMap::new(),
        }
    }

    /// Files and certificates, with nothing started.
    pub fn new(plan: &Plan) -> Self {
        let mut mesh = Self::empty();
        mesh.testbed
            .add(plan.write(mesh.testbed.folder()).unwrap())
            .unwrap();
        mesh
    }

    /// Everything started and in sync.
    pub fn running(plan: &Plan) -> Self {
        let mut mesh = Self::new(plan);
        mesh.start_all();
        mesh
    }

    /// The names of all nodes and gateways.
    pub fn members(&self) -> Vec<String> {
        self.testbed
            .members()
            .iter()
            .map(|member| member.name.clone())
            .collect()
    }

    pub fn nodes(&self) -> Vec<String> {
        let members = self.testbed.members().iter();
        members
            .filter(|member| member.config().is_ok())
            .map(|member| member.name.clone())
            .collect()
    }

    /// Starts every daemon that is not running, and waits until all nodes are in sync.
    #[track_caller]
    pub fn start_all(&mut self) {
        for name in self.members() {
            if self.testbed.process_id(&name).is_none() {
                self.start(&name);
            }
        }
        self.wait_in_sync();
    }

    #[track_caller]
    pub fn start(&mut self, name: &str) {
        let prefix = self.prefixes.get(name).map_or(&[][..], Vec::as_slice);
        let mut command = self.testbed.daemon(name, prefix).unwrap();
        command.args(self.arguments.get(name).into_iter().flatten());
        self.testbed.start(name, command).unwrap();
    }

    /// Sends `signal`, and waits for the daemon to end.
    #[track_caller]
    pub fn end(&mut self, name: &str, signal: Signal) -> ExitStatus {
        self.testbed.end(name, signal).unwrap()
    }

    /// Ends a daemon with SIGTERM, which must succeed.
    #[track_caller]
    pub fn stop(&mut self, name: &str) {
        let status = self.end(name, Signal::TERM);
        assert!(status.success(), "{name} ended with {status}");
    }

    #[track_caller]
    pub fn restart(&mut self, name: &str) {
        self.stop(name);
        self.start(name);
    }

    /// Stops a daemon with SIGSTOP, and returns once all its threads stand still.
    #[track_caller]
    pub fn pause(&mut self, name: &str) {
        self.testbed.signal(name, Signal::STOP).unwrap();
        let threads = format!("/proc/{}/task", self.testbed.process_id(name).unwrap());
        wait_for("the daemon to stand still", || {
            let mut states = std::fs::read_dir(&threads)
                .ok()?
                .flatten()
                .map(|thread| thread.path().join("status"));
            states
                .all(|path| {
                    std::fs::read_to_string(path).is_ok_and(|text| text.contains("State:\tT"))
                })
                .then_some(())
        });
    }

    #[track_caller]
    pub fn resume(&mut self, name: &str) {
        self.testbed.signal(name, Signal::CONT).unwrap();
    }

    /// A node clears its caches when it first hears another, so this comes before the first put.
    #[track_caller]
    pub fn wait_in_sync(&mut self) {
        for node in self.nodes() {
            let command = self.client(
                &node,
                &["status", "--wait", &PATIENCE.as_secs().to_string()],
            );
            let ran = process::run(command, || !self.testbed.dead().is_empty()).unwrap();
            assert_eq!(self.testbed.dead(), [], "daemons have died");
            assert!(ran.is(Exit::Done), "{node} is not in sync: {ran}");
        }
    }

    /// Waits until a daemon has printed `words`.
    #[track_caller]
    pub fn wait_for_log(&self, name: &str, words: &str) {
        wait_for(&format!("`{words}` in the log of {name}"), || {
            self.testbed.log(name).contains(words).then_some(())
        });
    }

    /// Runs `tcmesh` on `node`, and fails the test unless it ends with `exit`.
    #[track_caller]
    pub fn tcmesh(&self, node: &str, arguments: &[&str], exit: Exit) -> Ran {
        expect(exit, self.client(node, arguments))
    }

    /// The result of `status --json`.
    #[track_caller]
    pub fn status(&self, node: &str) -> serde_json::Value {
        let ran = run(self.client(node, &["status", "--json"]));
        serde_json::from_str(&ran.stdout).unwrap_or_else(|error| panic!("{error}: {ran}"))
    }

    /// [`CACHE`] on `node`, as an application in this process sees it.
    #[track_caller]
    pub fn cache(&self, node: &str) -> Cache {
        let config = self.testbed.member(node).unwrap().config().unwrap();
        Segment::open(config).unwrap().cache(CACHE).unwrap()
    }

    /// Stores each key, with itself as its value, on every node.
    #[track_caller]
    pub fn fill(&self, keys: &[impl AsRef<str>]) {
        for node in self.nodes() {
            let cache = self.cache(&node);
            for key in keys.iter().map(AsRef::as_ref) {
                assert_eq!(cache.put(key, key).unwrap(), Put::Stored, "{key} on {node}");
            }
        }
    }

    /// Those of the filled `keys` that `node` serves.
    #[track_caller]
    pub fn held<'a>(&self, node: &str, keys: &[&'a str]) -> Vec<&'a str> {
        let cache = self.cache(node);
        keys.iter()
            .copied()
            .filter(|key| holds(&cache, key))
            .collect()
    }

    #[track_caller]
    fn client(&self, node: &str, arguments: &[&str]) -> Command {
        self.testbed.client(node, arguments).unwrap()
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.testbed.log_tails(LOG_LINES));
            return;
        }
        let (dead, cleared) = (self.testbed.dead(), self.testbed.clear());
        let logs = self.testbed.log_tails(usize::MAX);
        assert!(
            dead.is_empty() && !logs.contains("panicked at"),
            "a daemon failed by itself: {dead:?}\n{logs}"
        );
        cleared.unwrap();
    }
}

/// Whether `cache` serves `key`. A hit must have the value that [`Mesh::fill`] gave it.
#[track_caller]
pub fn holds(cache: &Cache, key: &str) -> bool {
    let value = cache.get(key).unwrap().hit();
    assert!(
        value.as_ref().is_none_or(|value| value == key.as_bytes()),
        "{key} has the value {value:?}"
    );
    value.is_some()
}

/// Names as an outcome lists them, sorted and without their domains.
pub fn bare(names: &[String]) -> Vec<&str> {
    let mut names: Vec<_> = names
        .iter()
        .filter_map(|name| name.split('@').next())
        .collect();
    names.sort_unstable();
    names
}

const LOG_LINES: usize = 60;

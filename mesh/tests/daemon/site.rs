//! Domains on disk, and daemons that run from them.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, Once, mpsc};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use tcmesh_config::{CacheFile, Topology};
use tcmesh_mesh::cert::Folder;
use tcmesh_mesh::daemon::{Daemon, Error, Handle, Report, Setup};
use tempfile::TempDir;
use tokio::sync::oneshot;

use crate::node::Node;

/// A certificate folder and a domain file.
pub struct Site {
    dir: TempDir,
    pub certs: Folder,
}

impl Site {
    pub fn new(members: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let certs = Folder::new(dir.path());
        certs.init(None).unwrap();
        certs.issue(members, 100).unwrap();
        Self { dir, certs }
    }

    /// A domain of these nodes, with their addresses.
    pub fn cousins<const N: usize>(names: [&str; N]) -> (Self, [SocketAddr; N]) {
        let (site, addresses) = (Self::new(&names), names.map(|_| free_address()));
        let nodes: Vec<_> = names.into_iter().zip(addresses).collect();
        site.describe(&nodes, "");
        (site, addresses)
    }

    pub fn describe(&self, nodes: &[(&str, SocketAddr)], gateways: &str) {
        let mut text = String::from("*DOMAIN\nbank\n*NODE\n");
        for (name, address) in nodes {
            text += &format!(
                "{name} IP=\"{}\", TPORTNO={}\n",
                address.ip(),
                address.port()
            );
        }
        fs::write(
            self.path("domain.m"),
            format!("{text}*GATEWAY\n{gateways}\n"),
        )
        .unwrap();
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.dir.path().join(file)
    }

    pub fn trust(&self, gateway: &str, other: &Self) {
        self.certs
            .trust(gateway, &other.certs.ca_path(), false)
            .unwrap();
    }

    pub fn setup(&self, name: &str) -> Result<Setup, Error> {
        load(self.dir.path(), name)
    }

    pub fn start(&self, name: &str) -> Running {
        self.start_with(name, Node::default())
    }

    /// Starts a daemon on what an earlier one left, as an agent starts on an existing segment.
    pub fn start_with(&self, name: &str, node: Node) -> Running {
        static SUBSCRIBE: Once = Once::new();
        SUBSCRIBE.call_once(|| {
            let lines = tracing_subscriber::fmt()
                .with_ansi(false)
                .with_target(false);
            lines.with_writer(|| LOG.with_borrow(Log::clone)).init();
        });
        let setup = self.setup(name).unwrap();
        let (dir, name) = (self.dir.path().to_owned(), name.to_owned());
        let (log, host) = (Log::default(), node.clone());
        let (kill, killed) = oneshot::channel::<()>();
        let (bound, handle) = mpsc::channel();
        let thread_log = log.clone();
        let thread = thread::spawn(move || {
            LOG.set(thread_log);
            // Dropping the runtime drops quinn's tasks unpolled, so peers are told nothing.
            runtime().block_on(async {
                let daemon = Daemon::bind(setup, move || Ok(load(&dir, &name)?)).unwrap();
                bound
                    .send((daemon.handle(), tokio::runtime::Handle::current()))
                    .unwrap();
                tokio::select! {
                    result = daemon.run(host) => result.unwrap(),
                    _ = killed => {}
                }
            });
        });
        let (handle, runtime) = handle.recv().unwrap();
        Running {
            handle,
            runtime,
            node,
            log,
            kill: Some(kill),
            thread: Some(thread),
        }
    }
}

fn load(dir: &Path, name: &str) -> Result<Setup, Error> {
    let cache = b"SHMKEY=1\nAGENT_SVC=A\nINVALIDATE_TYPE=1\nCACHE_NAME=C\nSIZE_MEM=1024\nSIZE_KEY=8\nSIZE_REC=64\n";
    let cache = CacheFile::parse("cache.cfg", cache)?;
    let topology = Topology::load(&[dir.join("domain.m")], Some(&cache))?;
    match topology.gateway(name) {
        Ok(_) => Setup::gateway(topology, name, dir),
        Err(_) => Setup::node(topology, name, dir, &cache),
    }
}

/// A daemon. Dropping it is like SIGKILL.
pub struct Running {
    pub handle: Handle,
    pub node: Node,
    runtime: tokio::runtime::Handle,
    log: Log,
    kill: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Running {
    pub fn report(&self) -> Report {
        runtime().block_on(self.handle.report()).unwrap()
    }

    pub fn reload(&self) -> Result<(), Error> {
        // On the daemon's thread, as after SIGHUP, so that its log has the outcome.
        let handle = self.handle.clone();
        let reload = self.runtime.spawn(async move { handle.reload().await });
        runtime().block_on(reload).unwrap()
    }

    pub fn stop(mut self) {
        runtime().block_on(self.handle.stop());
        self.thread.take().unwrap().join().unwrap();
    }

    pub fn log(&self) -> String {
        String::from_utf8(self.log.0.lock().unwrap().clone()).unwrap()
    }

    #[track_caller]
    pub fn wait(&self, what: &str, condition: impl Fn() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !condition() {
            assert!(
                Instant::now() < deadline,
                "waited in vain for: {what}\n{}",
                self.log()
            );
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits for one line that holds all of `parts`.
    #[track_caller]
    pub fn wait_for_line(&self, parts: &[&str]) {
        let matches = |line: &str| parts.iter().all(|part| line.contains(part));
        self.wait(&parts.join(" … "), || self.log().lines().any(matches));
    }

    #[track_caller]
    pub fn wait_for_link(&self, peer: &str) {
        self.wait(&format!("a link to {peer}"), || {
            let links = self.report().links;
            links
                .iter()
                .any(|link| link.name == peer && link.reason.is_none())
        });
    }

    #[track_caller]
    pub fn wait_for_reason(&self, peer: &str, part: &str) {
        self.wait(&format!("{peer}: {part}"), || {
            let links = self.report().links;
            let mut about_peer = links.iter().filter(|link| link.name == peer);
            about_peer.any(|link| link.reason.as_ref().is_some_and(|why| why.contains(part)))
        });
    }

    #[track_caller]
    pub fn wait_for_sync(&self) {
        self.wait("being in sync", || self.report().status.caught_up);
    }

    /// Invalidates `count` new keys, and checks that `others` hold them once they are confirmed.
    #[track_caller]
    pub fn reaches(&self, others: &[&Self], count: usize) {
        others.iter().for_each(|other| other.wait_for_sync());
        let keys: Vec<_> = (0..count).map(|_| fastrand::u64(..)).collect();
        let position = self.node.append(&keys);
        self.wait("confirmation", || self.node.confirmed() >= position);
        for other in others {
            assert!(other.node.has_applied(&keys), "{}", other.log());
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.kill.take());
        let outcome = self.thread.take().map(thread::JoinHandle::join);
        assert!(thread::panicking() || outcome.is_none_or(|outcome| outcome.is_ok()));
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

thread_local!(static LOG: RefCell<Log> = RefCell::default());

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}

/// Each has a loopback address of its own, so no other test takes the port in the meantime.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    let (process, next) = (
        std::process::id() % 30_000 + 256,
        NEXT.fetch_add(1, Ordering::Relaxed),
    );
    free_port(Ipv4Addr::from(127 << 24 | process << 8 | next))
}

pub fn free_port(ip: Ipv4Addr) -> SocketAddr {
    UdpSocket::bind((ip, 0)).unwrap().local_addr().unwrap()
}

pub const PATIENCE: Duration = Duration::from_secs(60);

//! Real `nats-server` processes on a loopback address. The benchmark uses this file too.

use std::fmt::Write;
use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{io, thread};

use tcmesh_cli::testbed::free;
use tempfile::TempDir;

/// One server, or a cluster, with JetStream. They end when this is dropped.
pub struct Servers {
    pub addresses: Vec<SocketAddr>,
    /// By number, which is also the server's name.
    pub running: Vec<Option<Child>>,
    folder: TempDir,
}

impl Servers {
    /// `settings` is added to each server's file.
    pub fn start(ip: IpAddr, count: usize, settings: &str) -> io::Result<Self> {
        let address = |_| free::port(ip).map(|port| SocketAddr::new(ip, port));
        let addresses = || {
            let all: Result<Vec<_>, _> = (0..count).map(address).collect();
            all.map_err(|failure| io::Error::other(failure.to_string()))
        };
        let mut servers = Self {
            addresses: addresses()?,
            running: (0..count).map(|_| None).collect(),
            folder: tempfile::tempdir()?,
        };
        let cluster = addresses()?;
        let routes: Vec<_> = cluster.iter().map(|to| format!("nats://{to}")).collect();
        for (number, address) in servers.addresses.iter().enumerate() {
            let mut text = format!(
                "server_name: \"{number}\"\nlisten: \"{address}\"\n{settings}\n\
                 jetstream {{ store_dir: \"store-{number}\", max_file_store: 1G }}\n"
            );
            if count > 1 {
                let own = cluster[number];
                let _ = write!(
                    text,
                    "cluster {{ name: test, listen: \"{own}\", routes: {routes:?} }}"
                );
            }
            fs::write(servers.folder.path().join(format!("{number}.conf")), text)?;
        }
        servers.start_all()?;
        Ok(servers)
    }

    /// The `URL` item of a gateway's entry.
    pub fn url_item(&self) -> String {
        let urls = self.addresses.iter().map(|at| format!("nats://{at}"));
        format!("URL = \"{}\"", urls.collect::<Vec<_>>().join(", "))
    }

    /// Starts those that do not run, on the files that they left, and waits until all listen.
    pub fn start_all(&mut self) -> io::Result<()> {
        // Debian puts it where only root's PATH leads.
        let program = Some("/usr/sbin/nats-server").filter(|path| Path::new(path).exists());
        let folder = self.folder.path();
        for (number, place) in self.running.iter_mut().enumerate() {
            if place.is_none() {
                let log = folder.join(format!("{number}.log"));
                let child = Command::new(program.unwrap_or("nats-server"))
                    .args(["--config", &format!("{number}.conf")])
                    .current_dir(folder)
                    .stderr(File::options().create(true).append(true).open(log)?)
                    .spawn();
                *place = Some(child.map_err(|cause| {
                    io::Error::other(format!("cannot run nats-server; install it: {cause}"))
                })?);
            }
        }
        let deadline = Instant::now() + MAX_START;
        while (self.addresses.iter()).any(|at| TcpStream::connect(at).is_err()) {
            if Instant::now() > deadline {
                let logs = self.log_tails();
                return Err(io::Error::other(format!("no nats-server listens\n{logs}")));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// With SIGKILL.
    pub fn kill(&mut self, number: usize) {
        if let Some(mut child) = self.running[number].take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub fn kill_all(&mut self) {
        (0..self.running.len()).for_each(|number| self.kill(number));
    }

    fn log_tails(&self) -> String {
        let mut text = String::new();
        for number in 0..self.running.len() {
            let log = fs::read_to_string(self.folder.path().join(format!("{number}.log")));
            let log = log.unwrap_or_default();
            let _ = writeln!(text, "--- log of nats-server {number} ---");
            let early = log.lines().count().saturating_sub(LOG_LINES);
            text.extend(log.split_inclusive('\n').skip(early));
        }
        text
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        self.kill_all();
        if thread::panicking() {
            eprintln!("{}", self.log_tails());
        }
    }
}

const MAX_START: Duration = Duration::from_secs(30);
const LOG_LINES: usize = 20;

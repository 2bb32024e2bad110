//! `redis-benchmark` against one store node and against Redis, each with a processor to itself.

use std::cell::RefCell;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::host::{Pin, Process, built, wait_for};
use crate::report::{Report, figure, quantile};

pub fn run(report: &mut Report) {
    let folder = tempfile::tempdir().unwrap();
    let servers = {
        let _pin = Pin::to(0);
        [Server::redis(folder.path()), Server::store(folder.path())]
    };
    let _pin = Pin::to(1);
    for server in &servers {
        // Twenty writes a key leave none of them out, so every GET is a hit.
        server.measure("SET", 16, 20 * KEYS);
    }
    for (style, pipeline, requests) in [("plain", 1, 100_000), ("pipelined", 16, 1_000_000)] {
        for command in ["GET", "SET"] {
            let costs = RefCell::new([Vec::new(), Vec::new()]);
            let sample = |entrant: usize| {
                let (rate, cost) = servers[entrant].measure(command, pipeline, requests);
                costs.borrow_mut()[entrant].push(cost);
                rate / 1000.0
            };
            let race = report.race(
                &format!("redis-benchmark {command}, {style}"),
                "thousand/s",
                &mut [
                    ("Redis", &mut || sample(0)),
                    ("tcmesh store", &mut || sample(1)),
                ],
            );
            let [redis, store] = costs.take().map(|costs| figure(quantile(&costs, 0.5)));
            println!(
                "\nThe server's processor time a request, in µs: Redis {redis}; tcmesh store {store}"
            );
            report.at_least(
                &format!("Store {command}, {style}: rate over Redis"),
                race.ratio(1, 0),
                1.0,
            );
        }
    }
    for server in &servers {
        assert_eq!(server.info("evicted_keys"), "0");
        let [hits, misses] = ["keyspace_hits", "keyspace_misses"]
            .map(|name| server.info(name).parse::<u64>().unwrap());
        assert!(misses * 1000 < hits, "{hits} hits and {misses} misses");
    }
    servers[1].remove_segment(folder.path());
}

struct Server {
    process: Process,
    port: String,
}

impl Server {
    fn redis(folder: &Path) -> Self {
        let [port] = free_ports();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port, "--save", ""]);
        Self::start(command.current_dir(folder), port)
    }

    fn store(folder: &Path) -> Self {
        let ([port, http_port], path) = (free_ports(), folder.join("config.xml"));
        let config = format!(
            "<NodeConfiguration><WcfServerPortTcp>{port}</WcfServerPortTcp>\
             <WcfServerPort>{http_port}</WcfServerPort></NodeConfiguration>"
        );
        std::fs::write(&path, config).unwrap();
        let mut command = Command::new(built("tcmesh"));
        command
            .env_clear()
            .env("TCMESH_LOG", "warn")
            .arg("store")
            .arg(path);
        Self::start(&mut command, port)
    }

    fn start(command: &mut Command, port: String) -> Self {
        let process = Process::start(command.stdout(Stdio::null()));
        wait_for("a server", || {
            TcpStream::connect(format!("127.0.0.1:{port}")).ok()
        });
        Self { process, port }
    }

    /// Requests a second from 50 connections, and the server's microseconds for each.
    fn measure(&self, command: &str, pipeline: u32, requests: u32) -> (f64, f64) {
        let before = self.busy_ns();
        let options =
            format!("--csv -t {command} -P {pipeline} -n {requests} -r {KEYS} -d {VALUE_BYTES}");
        let table = self.tool("redis-benchmark", &options);
        let rate = table
            .lines()
            .last()
            .and_then(|row| row.split('"').nth(3)?.parse().ok());
        let cost = (self.busy_ns() - before) / 1000.0 / f64::from(requests);
        (rate.unwrap_or_else(|| panic!("no rate in {table}")), cost)
    }

    fn info(&self, name: &str) -> String {
        let text = self.tool("redis-cli", "INFO");
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value
            .unwrap_or_else(|| panic!("no {name} in {text}"))
            .into()
    }

    fn tool(&self, name: &str, options: &str) -> String {
        let mut command = Command::new(name);
        let output = command
            .args(["-p", &self.port])
            .args(options.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{command:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Of all its threads.
    fn busy_ns(&self) -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.0.id())).unwrap();
        let busy = |thread: std::fs::DirEntry| {
            let text = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            text.split(' ').next()?.parse::<f64>().ok()
        };
        threads.flatten().filter_map(busy).sum()
    }

    fn remove_segment(&self, folder: &Path) {
        let (key, path) = (self.info("shm_key"), folder.join("segment.cfg"));
        let text = format!("SHMKEY={key}\nCACHE_NAME=C\nSIZE_MEM=9\nSIZE_KEY=1\nSIZE_REC=1\n");
        std::fs::write(&path, text).unwrap();
        cachecore::Segment::delete(path).unwrap();
    }
}

fn free_ports<const N: usize>() -> [String; N] {
    let listeners = [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port().to_string())
}

const KEYS: u32 = 100_000;
const VALUE_BYTES: u32 = 100;

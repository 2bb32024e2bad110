//! Domains joined through NATS JetStream, beside the same joined by QUIC gateways.

#[path = "../../system/nats/servers.rs"]
mod servers;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use self::servers::Servers;
use crate::cluster::{Cluster, block, plan};
use crate::fan_out::through_mesh;
use crate::latency::confirmations;
use crate::report::{Report, figure, quantile};
use crate::work::key;

pub fn run(report: &mut Report) {
    beside_quic(report);
    println!(
        "\n| Stored in the stream, {DOMAINS} domains | idle, messages/s | idle, bytes/s \
         | messages for a key | bytes for a key |\n|---|--:|--:|--:|--:|"
    );
    traffic("each trusts all", DOMAINS);
    traffic("two hubs", 2);
}

fn beside_quic(report: &mut Report) {
    let quic = Cluster::two_domains(&block("ROWS", 10_000, 256));
    let [one, three] = [1, 3].map(|servers| Backbone::start(2, 2, servers));
    let race = |title, unit, sample: fn(&Cluster) -> f64| {
        report.race(
            title,
            unit,
            &mut [
                ("QUIC gateways", &mut || sample(&quic)),
                ("NATS gateways, one server", &mut || sample(&one.cluster)),
                ("NATS gateways, three replicas", &mut || {
                    sample(&three.cluster)
                }),
            ],
        );
    };
    race("Confirmed by another domain, p50", "µs", |cluster| {
        quantile(&confirmations(cluster), 0.5)
    });
    race(
        "Keys to another domain, one a call",
        "million/s",
        |cluster| through_mesh(cluster, &["n2"], 1),
    );
    race(
        "Keys to another domain, 256 a call",
        "million/s",
        |cluster| through_mesh(cluster, &["n2"], 256),
    );
}

/// What passes through the stream at rest, and for each key that the last domain has confirmed.
fn traffic(shape: &str, hubs: usize) {
    let backbone = Backbone::start(DOMAINS, hubs, 1);
    let cache = backbone.cluster.cache(&format!("n{DOMAINS}"), "ROWS");
    // Heartbeats are quicker for a moment after a start.
    thread::sleep(SPELL / 4);
    let (seconds, idle) = backbone.stored_during(|| thread::sleep(SPELL));
    let idle = idle.map(|total| total / seconds);
    let (seconds, busy) = backbone.stored_during(|| {
        for number in 0..CALLS {
            assert!(cache.invalidate(key(number)).unwrap().wait().is_confirmed());
        }
    });
    let each = [0, 1].map(|unit| (busy[unit] - idle[unit] * seconds) / f64::from(CALLS));
    let figures = [idle, each].concat().into_iter().map(figure);
    println!("| {shape} | {} |", Vec::from_iter(figures).join(" | "));
}

struct Backbone {
    cluster: Cluster,
    servers: Servers,
}

impl Backbone {
    /// `n1`, `n2`, … in a domain each. The first `hubs` trust all, and the others trust those.
    fn start(domains: usize, hubs: usize, servers: usize) -> Self {
        let mut plan = plan(&block("ROWS", 10_000, 256));
        let servers = Servers::start(plan.ip, servers, "").unwrap();
        plan.backbone_items = servers.url_item();
        for number in 1..=domains {
            let node = format!("n{number}");
            plan.add_nodes(&format!("d{number}"), &[&node]).unwrap();
            plan.add_to_backbone(&format!("g{number}"), &node).unwrap();
        }
        for spoke in &mut plan.gateways[hubs..] {
            spoke.remotes.truncate(hubs);
        }
        let cluster = Cluster::start(&plan);
        Self { cluster, servers }
    }

    /// The seconds that `work` takes, and the messages and bytes that the stream gains meanwhile.
    fn stored_during(&self, work: impl FnOnce()) -> (f64, [f64; 2]) {
        let (before, start) = (self.stored(), Instant::now());
        work();
        let (seconds, after) = (start.elapsed().as_secs_f64(), self.stored());
        (seconds, [0, 1].map(|unit| after[unit] - before[unit]))
    }

    fn stored(&self) -> [f64; 2] {
        let mut server = TcpStream::connect(self.servers.addresses[0]).unwrap();
        server.set_read_timeout(Some(SPELL)).unwrap();
        let request = "CONNECT {}\r\nSUB info 1\r\nPUB $JS.API.STREAM.INFO.TCMESH info 0\r\n\r\n";
        server.write_all(request.as_bytes()).unwrap();
        let mut lines = BufReader::new(server).lines().map(Result::unwrap);
        let answer = lines.find(|line| line.starts_with('{')).unwrap();
        let state = &serde_json::from_str::<serde_json::Value>(&answer).unwrap()["state"];
        assert_eq!(
            state["first_seq"], 1,
            "messages expired before they were counted"
        );
        ["messages", "bytes"].map(|unit| state[unit].as_f64().unwrap())
    }
}

const DOMAINS: usize = 10;
const SPELL: Duration = Duration::from_secs(10);
const CALLS: u32 = 200;

//! One confirmed invalidation at a time, with every process on one processor.

use std::cell::RefCell;
use std::time::Instant;

use crate::broker::{Broker, Kind};
use crate::cluster::{Cluster, block};
use crate::host::Pin;
use crate::report::{Report, figure, quantile};
use crate::work::key;

pub fn run(report: &mut Report) {
    let _pin = Pin::to(0);
    let caches = block("ROWS", 10_000, 256);
    let (cousins, domains) = (Cluster::cousins(2, &caches), Cluster::two_domains(&caches));
    let [mut redis, mut nats, mut two_nats] = [(Kind::Redis, 1), (Kind::Nats, 1), (Kind::Nats, 2)]
        .map(|(kind, servers)| Broker::start(kind, servers, 1, 1));
    let names = [
        "tcmesh, to a cousin",
        "tcmesh, through two gateways",
        "Redis, publish and reply",
        "NATS, one server",
        "NATS, two servers",
    ];
    let all = RefCell::new(vec![Vec::new(); names.len()]);
    let median = |entrant: usize, times: Vec<f64>| {
        all.borrow_mut()[entrant].extend(&times);
        quantile(&times, 0.5)
    };
    let race = report.race(
        "Confirmed invalidation on one core, p50",
        "µs",
        &mut [
            (names[0], &mut || median(0, confirmations(&cousins))),
            (names[1], &mut || median(1, confirmations(&domains))),
            (names[2], &mut || median(2, round_trips(&mut redis))),
            (names[3], &mut || median(3, round_trips(&mut nats))),
            (names[4], &mut || median(4, round_trips(&mut two_nats))),
        ],
    );
    let tails = names
        .iter()
        .zip(all.take())
        .map(|(name, times)| format!("{name} {}", figure(quantile(&times, 0.99))));
    println!("\np99 in µs: {}", tails.collect::<Vec<_>>().join("; "));
    report.at_most(
        "Confirmation by a cousin: time over Redis",
        race.ratio(0, 2),
        0.8,
    );
    report.at_most(
        "Confirmation by a cousin: time over two NATS servers",
        race.ratio(0, 4),
        0.5,
    );
    report.at_most(
        "Confirmation through two gateways: time over a cousin's",
        race.ratio(1, 0),
        3.0,
    );
    report.charted.push(race);
}

/// Microseconds for each invalidation on `n1` of a record that it and `n2` hold in `ROWS`.
pub fn confirmations(cluster: &Cluster) -> Vec<f64> {
    let (here, there) = (cluster.cache("n1", "ROWS"), cluster.cache("n2", "ROWS"));
    let one = |number| {
        let key = key(number);
        for cache in [&here, &there] {
            cache.put(key, [7; 256]).unwrap();
        }
        let start = Instant::now();
        let outcome = here.invalidate(key).unwrap().wait();
        let took = start.elapsed();
        assert!(outcome.is_confirmed() && there.get(key).unwrap().hit().is_none());
        took.as_secs_f64() * 1e6
    };
    (0..CALLS).map(one).collect()
}

fn round_trips(broker: &mut Broker) -> Vec<f64> {
    let one = |number| {
        let key = key(number);
        let start = Instant::now();
        broker.client.publish("keys", &key);
        broker.client.flush();
        broker.wait();
        start.elapsed().as_secs_f64() * 1e6
    };
    (0..CALLS).map(one).collect()
}

const CALLS: u32 = 2000;

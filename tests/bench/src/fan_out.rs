//! As many keys as possible, to two receivers. Every sender stays at most two windows ahead.

use std::time::Instant;

use crate::broker::{Broker, Kind};
use crate::cluster::{Cluster, block};
use crate::report::Report;
use crate::work::{Key, key};

pub fn run(report: &mut Report) {
    let cluster = Cluster::cousins(3, &block("ROWS", 10_000, 256));
    let [mut redis, mut nats] =
        [Kind::Redis, Kind::Nats].map(|kind| Broker::start(kind, 1, 2, WINDOW));
    for (batch, title, peer, what, goal) in [
        (
            1,
            "Keys to two receivers, one a call",
            1,
            "Single keys to two cousins: rate over Redis",
            1.5,
        ),
        (
            256,
            "Keys to two receivers, 256 a call",
            2,
            "Batches to two cousins: rate over NATS",
            1.0,
        ),
    ] {
        let race = report.race(
            title,
            "million/s",
            &mut [
                ("tcmesh", &mut || {
                    through_mesh(&cluster, &["n2", "n3"], batch)
                }),
                ("Redis, pipelined", &mut || {
                    through_broker(&mut redis, batch)
                }),
                ("NATS", &mut || through_broker(&mut nats, batch)),
            ],
        );
        report.at_least(what, race.ratio(0, peer), goal);
        if batch == 1 {
            report.charted.push(race);
        }
    }
}

/// Millions of keys a second from `n1`. Each must be applied by each receiver, without a clear.
pub fn through_mesh(cluster: &Cluster, receivers: &[&str], batch: usize) -> f64 {
    let counts = || {
        let stats = receivers
            .iter()
            .map(|node| cluster.cache(node, "ROWS").stats().unwrap());
        stats
            .map(|stats| (stats.remote_invalidations, stats.clears))
            .collect::<Vec<_>>()
    };
    let (cache, keys, before) = (cluster.cache("n1", "ROWS"), keys(), counts());
    let send = |keys: &[Key]| {
        if batch == 1 {
            cache.invalidate(keys[0])
        } else {
            cache.invalidate_many(keys)
        }
        .unwrap()
    };
    let start = Instant::now();
    let mut previous = None;
    for window in 0..=WINDOWS {
        let last = (window < WINDOWS)
            .then(|| keys.chunks(batch).map(send).reduce(|_, next| next))
            .flatten();
        if let Some(sent) = std::mem::replace(&mut previous, last) {
            assert!(sent.wait().is_confirmed());
        }
    }
    let rate = rate_since(start);
    for ((applied, clears), (earlier, earlier_clears)) in counts().into_iter().zip(before) {
        assert!(applied - earlier >= (WINDOW * WINDOWS) as u64 && clears == earlier_clears);
    }
    rate
}

fn through_broker(broker: &mut Broker, batch: usize) -> f64 {
    let keys = keys();
    let start = Instant::now();
    for window in 0..=WINDOWS {
        if window < WINDOWS {
            keys.chunks(batch)
                .for_each(|some| broker.client.publish("keys", some.as_flattened()));
            broker.client.flush();
        }
        if window > 0 {
            broker.wait();
        }
    }
    rate_since(start)
}

fn keys() -> Vec<Key> {
    (0..WINDOW as u32).map(key).collect()
}

fn rate_since(start: Instant) -> f64 {
    (WINDOW * WINDOWS) as f64 / start.elapsed().as_secs_f64() / 1e6
}

const WINDOW: usize = 32 * 1024;
const WINDOWS: usize = 32;

//! Eviction against an exact LRU that holds as many records.

use cachecore::Cache;

use crate::cluster::{Cluster, block};
use crate::report::Report;
use crate::work::{key, zipf};

pub fn run(report: &mut Report) {
    let names = ["A", "B", "C", "D", "E", "F"];
    let cluster = Cluster::cousins(1, &names.map(|name| block(name, 10_000, 2)).concat());
    let slots = cluster.cache("n1", "A").stats().unwrap().slots as u32;
    let (mut steep, mut flat, mut base, mut moving) = (
        zipf(100_000, 0.99),
        zipf(100_000, 0.7),
        zipf(100_000, 0.99),
        zipf(100_000, 0.99),
    );
    let traces: [(&str, &mut dyn FnMut(u32) -> u32); 6] = [
        ("Zipf 0.99 over 100k keys", &mut |_| steep()),
        ("Zipf 0.7 over 100k keys", &mut |_| flat()),
        (
            "Zipf 0.99, with a scan of 20k new keys every 100k reads",
            &mut |step| {
                if step % 100_000 < 20_000 {
                    100_000 + step
                } else {
                    base()
                }
            },
        ),
        (
            "Zipf 0.99, with all keys new every 200k reads",
            &mut |step| moving() + step / 200_000 * 100_000,
        ),
        ("Loop over 0.9 × the capacity", &mut |step| {
            step % (slots / 10 * 9)
        }),
        ("Loop over 1.2 × the capacity", &mut |step| {
            step % (slots / 10 * 12)
        }),
    ];
    println!("\n| Hit ratio, {slots} records, {READS} reads | tcmesh | exact LRU |\n|---|--:|--:|");
    let mut worst = f64::MAX;
    for ((title, next), name) in traces.into_iter().zip(names) {
        let [ours, lru] = replay(&cluster.cache("n1", name), slots, (0..READS).map(next));
        println!("| {title} | {ours:.1}% | {lru:.1}% |");
        worst = worst.min(ours - lru);
    }
    report.at_least(
        "Hit ratio less exact LRU's on the worst trace, in points",
        worst,
        0.0,
    );
}

fn replay(cache: &Cache, slots: u32, trace: impl Iterator<Item = u32>) -> [f64; 2] {
    let mut lru = lru::LruCache::new((slots as usize).try_into().unwrap());
    let mut hits = [0_u32; 2];
    for number in trace {
        let key = key(number);
        match cache.get(key).unwrap().hit() {
            Some(_) => hits[0] += 1,
            None => drop(cache.put(key, [0; 2])),
        }
        hits[1] += u32::from(lru.put(number, ()).is_some());
    }
    hits.map(|hits| f64::from(hits) * 100.0 / f64::from(READS))
}

const READS: u32 = 2_000_000;

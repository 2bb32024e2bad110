//! What a slot and an idle agent cost.

use std::fs;
use std::time::{Duration, Instant};

use crate::cluster::Cluster;
use crate::report::Report;

pub fn run(report: &mut Report) {
    let block = |size_rec| {
        format!(
            "CACHE_NAME=C{size_rec}\nSIZE_MEM={SIZE_MEM}\nSIZE_HASH=1024\nSIZE_KEY=30\nSIZE_REC={size_rec}\n"
        )
    };
    let cluster = Cluster::cousins(4, &[64, 286, 2048].map(block).concat());
    let overhead = |size_rec: u32| {
        let slots = cluster
            .cache("n1", &format!("C{size_rec}"))
            .stats()
            .unwrap()
            .slots;
        SIZE_MEM as f64 * 1024.0 / slots as f64 - f64::from(size_rec)
    };
    report.at_most(
        "Bytes of overhead for a slot",
        [64, 286, 2048]
            .map(overhead)
            .into_iter()
            .fold(0.0, f64::max),
        64.0,
    );

    let agent = cluster.0.process_id("n1").unwrap();
    let (start, before) = (Instant::now(), processor_time(agent));
    std::thread::sleep(IDLE);
    let share = (processor_time(agent) - before).as_secs_f64() / start.elapsed().as_secs_f64();
    report.at_most(
        "Idle agent with three cousins, % of a core",
        share * 100.0,
        0.5,
    );
    let status = fs::read_to_string(format!("/proc/{agent}/status")).unwrap();
    let kilobytes = |label| {
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(label)?
                    .split_whitespace()
                    .next()?
                    .parse::<f64>()
                    .ok()
            })
            .unwrap()
    };
    report.at_most(
        "Its resident MB beside the segment",
        (kilobytes("RssAnon:") + kilobytes("RssFile:")) / 1024.0,
        20.0,
    );
}

fn processor_time(process: u32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let ticks = stat
        .rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .skip(11)
        .take(2);
    // User and system time, in hundredths of a second, of threads that have ended too.
    Duration::from_millis(ticks.map(|ticks| ticks.parse::<u64>().unwrap() * 10).sum())
}

const SIZE_MEM: u64 = 65536;
const IDLE: Duration = Duration::from_secs(30);

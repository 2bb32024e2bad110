//! Puts, and invalidations that nobody waits for.

use std::process::{Command, ExitCode};

use cachecore::{Cache, Put, Segment};

use crate::cluster::{Cluster, block};
use crate::host::{Job, side_by_side};
use crate::peers::Lmdb;
use crate::reads::time_gets;
use crate::report::Report;
use crate::work::Work;

pub fn run(report: &mut Report) {
    let (work, overflow) = (Work::uniform(10_000), Work::uniform(100_000));
    let blocks = ["ROWS", "FULL", "GONE"]
        .map(|name| block(name, 10_000, 256))
        .concat();
    let cluster = Cluster::cousins(2, &format!("SIZE_LOG=262144\n{blocks}"));
    let [cache, full, gone] = ["ROWS", "FULL", "GONE"].map(|name| cluster.cache("n1", name));
    let folder = Lmdb::folder();
    let ours: Job<'_> = &|ready| put_job(&work, &cache, ready);
    let evicting: Job<'_> = &|ready| put_job(&overflow, &full, ready);
    let lmdb: Job<'_> = &|ready| {
        let mut lmdb = Lmdb::open(folder.path());
        work.fill::<256>(|key, value| lmdb.put(key, value));
        ready();
        work.time_writes::<256>(|key, value| lmdb.put(key, value))
    };
    for (writers, title, goal) in [
        (1, "Put, 10k × 256 B, one writer", 6.0),
        (2, "Put, 10k × 256 B, each of two writers", 12.0),
    ] {
        // The time that each writer would take if all went at the same pace.
        let each = |job| {
            writers as f64
                / side_by_side(&vec![job; writers])
                    .iter()
                    .map(|time| 1.0 / time)
                    .sum::<f64>()
        };
        let race = report.race(
            title,
            "ns",
            &mut [
                ("tcmesh", &mut || each(ours)),
                ("tcmesh, 9 in 10 evicting", &mut || each(evicting)),
                ("LMDB", &mut || each(lmdb)),
            ],
        );
        report.at_least(&format!("{title}: speed over LMDB"), race.ratio(2, 0), goal);
        if writers == 1 {
            report.charted.push(race);
        }
        time_gets::<256>(&work, &cache);
    }

    let confirmed =
        |cache: &Cache| assert!(cache.invalidate("last").unwrap().wait().is_confirmed());
    let race = report.race(
        "Invalidate without waiting, with a cousin applying",
        "ns",
        &mut [
            ("put", &mut || {
                work.time_writes::<256>(|key, value| drop(cache.put(key, value)))
            }),
            ("invalidate", &mut || {
                let each = work.time(|key, _| drop(gone.invalidate(key).unwrap()));
                confirmed(&gone);
                each
            }),
            ("put, then invalidate that record", &mut || {
                let each = work.time_writes::<256>(|key, value| {
                    gone.put(key, value).unwrap();
                    assert_eq!(gone.invalidate(key).unwrap().held(), 1);
                });
                confirmed(&gone);
                each
            }),
        ],
    );
    report.at_most(
        "Invalidate of a held record without waiting, in puts",
        race.ratio(2, 0) - 1.0,
        3.0,
    );
    let calls = system_calls(&cluster);
    println!("\nSystem calls in {TRACED_CALLS} invalidations without waiting: {calls}");
    report.at_most(
        "System calls per 1,000 of them",
        calls as f64 * 1000.0 / TRACED_CALLS as f64,
        0.1,
    );
}

fn put_job(work: &Work, cache: &Cache, ready: &mut dyn FnMut()) -> f64 {
    work.fill::<256>(|key, value| drop(cache.put(key, value)));
    ready();
    work.time_writes::<256>(|key, value| assert!(matches!(cache.put(key, value), Ok(Put::Stored))))
}

fn system_calls(cluster: &Cluster) -> usize {
    let trace = cluster.0.folder().join("trace");
    let mut strace = Command::new("strace");
    strace
        .arg("-o")
        .arg(&trace)
        .arg(std::env::current_exe().unwrap())
        .arg(TRACED)
        .arg(cluster.config("n1"));
    assert!(strace.status().unwrap().success());
    let trace = std::fs::read_to_string(trace).unwrap();
    let between_marks = trace
        .split("getppid")
        .nth(1)
        .expect("the trace has both marks");
    between_marks.lines().count() - 1
}

/// The process that `strace` watches.
pub fn traced(arguments: &[&str]) -> ExitCode {
    let cache = Segment::open(arguments[0]).unwrap().cache("GONE").unwrap();
    let work = Work::uniform(10_000);
    let mark = std::os::unix::process::parent_id;
    mark();
    for key in work.keys.iter().cycle().take(TRACED_CALLS) {
        cache.invalidate(key).unwrap();
    }
    mark();
    ExitCode::SUCCESS
}

pub const TRACED: &str = "--traced-invalidator";
const TRACED_CALLS: usize = 1_000_000;

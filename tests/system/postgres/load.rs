//! Under pgbench, and against the clock.

use std::process::{Child, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use cachecore::{Cache, Lookup, PutOptions};
use tcmesh_cli::testbed::{Signal, process};

use super::cluster::{Cluster, Session};
use super::{CLOCK_TICK_MS, FEED, Site, cache, has, store};
use crate::harness::{CACHE, PATIENCE, wait_for};

const ROWS: usize = 500;
const STALE_LIMIT: Duration = Duration::from_secs(2);
/// A record that outlives the kills of the feed, so no clear has made the cache right.
const UNTOUCHED: &str = "untouched";
const BALANCES: &str = "SELECT balance FROM accounts ORDER BY id";

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn under_pgbench_and_kills_no_row_is_stale_past_the_bound() {
    let schema = format!(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance int DEFAULT 0);
         INSERT INTO accounts SELECT generate_series(0, {ROWS} - 1)"
    );
    let caches = cache(CACHE, "accounts", "id") + &format!("STALE_LIMIT={}", STALE_LIMIT.as_secs());
    let mut site = Site::new(&[1, 1], &schema, &caches);
    site.mesh.start_all();
    let caches = ["a1", "b1"].map(|node| site.cache(node, CACHE));
    let watch = Watch::default();
    let psql = Mutex::new(site.db.psql());

    thread::scope(|scope| {
        let _stop = Stop(&watch.stop);
        scope.spawn(|| watch.sample(Client::new(&psql)));
        for (seed, cache) in (0..).zip(&caches) {
            let (watch, client) = (&watch, Client::new(&psql));
            scope.spawn(move || watch.read(cache, client, seed));
        }
        let bench = Bench::start(&site.db);
        watch.wait_for_work(1000);
        site.db.end(Signal::KILL);
        drop(bench);
        site.db.start();

        let bench = Bench::start(&site.db);
        site.settle();
        caches.iter().for_each(|cache| store(cache, UNTOUCHED));
        watch.wait_for_work(1000);
        site.mesh.end(FEED, Signal::KILL);
        let killed = Instant::now();
        while killed.elapsed() < STALE_LIMIT * 2 {
            watch.wait_for_work(0);
        }
        site.mesh.start(FEED);
        site.settle();
        watch.wait_for_work(1000);

        // The last changes can reach the caches only by replay.
        site.mesh.end(FEED, Signal::KILL);
        watch.wait_for_work(0);
        drop(bench);
    });
    (site.db).wait_until("count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
    site.mesh.start(FEED);
    site.settle();
    site.mesh.wait_in_sync();

    let balances = site.db.sql(BALANCES);
    for cache in &caches {
        let mut equal = 0;
        for (id, row) in balances.lines().enumerate() {
            // On a busy machine the frontier may hide a record for a moment.
            let held = wait_for("the frontier", || {
                let held = cache.get(id.to_string()).unwrap().hit();
                (held.is_some() || has(cache, UNTOUCHED)).then_some(held)
            });
            if let Some(held) = held {
                assert_eq!(held, row.as_bytes(), "row {id}");
                equal += 1;
            }
        }
        println!("{equal} of {ROWS} rows are cached, and equal to the database's");
        wait_for("a warm cache", || has(cache, UNTOUCHED).then_some(()));
    }
    let (hits, worst) = (watch.hits.load(Relaxed), watch.worst_ms.load(Relaxed));
    println!("{hits} hits; the stalest was served {worst} ms after its row had changed");
    assert!(worst > 0, "the outage was not felt");
    assert!(worst <= STALE_LIMIT.as_millis() as u64 + CLOCK_TICK_MS);
}

/// Prints figures, with `--nocapture`. The time runs from before `COMMIT` goes to `psql`.
#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn commit_to_miss_latency() {
    const COMMITS: usize = if cfg!(debug_assertions) { 100 } else { 2000 };
    let site = Site::running(&[1, 1]);
    let mut session = site.db.session();
    for (node, place) in [("a1", "the feed's domain"), ("b1", "the next domain")] {
        let cache = site.cache(node, CACHE);
        site.settle();
        let measure = |_| {
            store(&cache, "1");
            session.run("BEGIN; UPDATE accounts SET balance = balance + 1 WHERE id = 1");
            assert!(has(&cache, "1"));
            let start = Instant::now();
            session.send("COMMIT");
            while has(&cache, "1") {
                assert!(start.elapsed() < PATIENCE);
                thread::sleep(Duration::from_micros(10));
            }
            let took = start.elapsed();
            session.answer().unwrap();
            took
        };
        let mut times: Vec<_> = (0..COMMITS).map(measure).collect();
        times.sort();
        let [least, median, p99] = [0, 50, 99].map(|share| times[(COMMITS - 1) * share / 100]);
        println!(
            "commit to miss in {place}: least {least:.2?}, median {median:.2?}, p99 {p99:.2?}"
        );
    }
}

/// Balances only grow, so a hit is stale from the first sample that shows a larger one.
#[derive(Default)]
struct Watch {
    /// All balances, each time with a moment after they were read.
    samples: Mutex<Vec<(Instant, Vec<u64>)>>,
    hits: AtomicU64,
    worst_ms: AtomicU64,
    stop: AtomicBool,
}

impl Watch {
    fn sample(&self, mut client: Client<'_>) {
        while !self.stop.load(Relaxed) {
            if let Some(rows) = client.query(BALANCES) {
                let balances = rows.lines().map(|row| row.parse().unwrap()).collect();
                (self.samples.lock().unwrap()).push((Instant::now(), balances));
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn read(&self, cache: &Cache, mut client: Client<'_>, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        while !self.stop.load(Relaxed) {
            let (id, before) = (rng.usize(..ROWS), Instant::now());
            match cache.get(id.to_string()).unwrap() {
                Lookup::Hit(value) => {
                    let balance = str::from_utf8(&value).unwrap().parse().unwrap();
                    let samples = self.samples.lock().unwrap();
                    let first = samples.partition_point(|(_, all)| all[id] <= balance);
                    let stale = samples
                        .get(first)
                        .map_or(Duration::ZERO, |(at, _)| before - *at);
                    self.worst_ms.fetch_max(stale.as_millis() as u64, Relaxed);
                    self.hits.fetch_add(1, Relaxed);
                }
                Lookup::Miss(ticket) => {
                    let select = format!("SELECT balance FROM accounts WHERE id = {id}");
                    if let Some(row) = client.query(&select) {
                        let key = id.to_string();
                        let _stored = cache
                            .put_with(key, row, PutOptions::new().ticket(ticket))
                            .unwrap();
                    }
                }
            }
            thread::sleep(Duration::from_micros(100));
        }
    }

    /// Waits for so many more hits, and for more commits.
    fn wait_for_work(&self, hits: u64) {
        let progress = || {
            let samples = self.samples.lock().unwrap();
            let commits = samples.last().map_or(0, |(_, all)| all.iter().sum());
            (self.hits.load(Relaxed), commits)
        };
        let before = progress();
        wait_for("readers and writers", || {
            let now = progress();
            (now.0 >= before.0 + hits && now.1 > before.1 + 100).then_some(())
        });
    }
}

/// Ends the threads, also when the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// A session that connects again after a crash.
struct Client<'a> {
    psql: &'a Mutex<std::process::Command>,
    session: Option<Session>,
}

impl<'a> Client<'a> {
    fn new(psql: &'a Mutex<std::process::Command>) -> Self {
        let session = None;
        Self { psql, session }
    }

    fn query(&mut self, statement: &str) -> Option<String> {
        let connect = || Session::new(self.psql.lock().unwrap().stderr(Stdio::null()));
        let session = self.session.get_or_insert_with(connect);
        session.send(statement);
        let answer = session.answer();
        if answer.is_none() {
            self.session = None;
            thread::sleep(Duration::from_millis(100));
        }
        answer
    }
}

struct Bench(Child);

impl Bench {
    fn start(db: &Cluster) -> Self {
        let script = format!(
            "\\set id random(0, {ROWS} - 1)\nUPDATE accounts SET balance = balance + 1 WHERE id = :id;"
        );
        db.write("script", &script);
        let mut pgbench = db.tool("pgbench");
        pgbench.args([
            "--no-vacuum",
            "--client=4",
            "--rate=300",
            "--time=300",
            "--file=data/script",
        ]);
        Self(
            pgbench
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        let _ = process::wait_or_kill(&mut self.0, PATIENCE, || true);
    }
}

//! Robots: the executables of one folder, run on a schedule to fill the caches.

mod folder;
mod line;
mod run;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use serde::Serialize;
use tcmesh_mesh::link::Throttle;

pub(crate) use self::folder::Schedule;

use self::folder::Found;
use self::run::{Fault, Filled};
use crate::{Backend, Error, Metrics, lock};

/// Runs the robots. Dropping it kills those that are running.
pub struct Scheduler {
    robots: Robots,
    thread: Option<JoinHandle<()>>,
}

impl Scheduler {
    /// While the backend is not ready, robots that are due wait for it a little: a node clears its
    /// caches when it first hears another, and would refuse what they had loaded.
    pub fn start(folder: &Path, backend: Arc<dyn Backend>) -> Result<Self, Error> {
        let folder = folder::open(folder)?;
        let robots = Robots(Arc::new(Shared {
            folder,
            backend,
            table: Mutex::default(),
            throttle: Mutex::default(),
            is_stopping: AtomicBool::new(false),
        }));
        let own = robots.clone();
        let thread = thread::Builder::new()
            .name("robots".into())
            .spawn(move || own.keep());
        let thread =
            thread.map_err(|cause| Error::Failed(format!("cannot start a thread: {cause}")))?;
        Ok(Self {
            robots,
            thread: Some(thread),
        })
    }

    pub fn robots(&self) -> Robots {
        self.robots.clone()
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        self.robots.0.is_stopping.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

/// A view of the robots, for the monitor and the console.
#[derive(Clone)]
pub struct Robots(Arc<Shared>);

/// One robot, as `/api/robots` gives it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Robot {
    pub name: String,
    pub every_ms: u64,
    pub running: bool,
    pub runs: u64,
    pub failures: u64,
    /// Records stored and refused as late, over all runs.
    pub stored: u64,
    pub refused: u64,
    /// Whether its last run failed.
    pub failing: bool,
    /// What came of that run, in our words alone.
    pub last: String,
    /// More on a failure. It may quote what the robot printed.
    pub detail: String,
    /// In seconds since 1970.
    pub last_success: Option<u64>,
}

impl Robots {
    pub fn list(&self) -> Vec<Robot> {
        let table = lock(&self.0.table);
        table.values().map(|entry| entry.robot.clone()).collect()
    }

    pub(crate) fn install(
        &self,
        name: &str,
        program: &[u8],
        schedule: Option<Schedule>,
    ) -> Result<(), Error> {
        folder::install(&self.0.folder, name, program, schedule)?;
        tracing::warn!("robot {name} was uploaded through the monitor");
        Ok(())
    }

    /// False if there is no such robot.
    pub(crate) fn remove(&self, name: &str) -> Result<bool, Error> {
        let was_there = folder::remove(&self.0.folder, name)?;
        if was_there {
            tracing::warn!("robot {name} was removed through the monitor");
        }
        Ok(was_there)
    }

    #[rustfmt::skip]
    pub(crate) fn write_metrics(&self, metrics: &mut Metrics) {
        for robot in self.list() {
            let labels = [("robot", &*robot.name)];
            for (metric, help, value) in [
                ("tcmesh_robot_runs_total", "Runs that have ended.", robot.runs),
                ("tcmesh_robot_failures_total", "Runs that failed.", robot.failures),
                ("tcmesh_robot_stored_records_total", "Records stored.", robot.stored),
                ("tcmesh_robot_refused_records_total", "Records refused as late.", robot.refused),
            ] {
                metrics.counter(metric, help).add(&labels, value as f64);
            }
            metrics.gauge("tcmesh_robot_failing", "1 if the last run failed.")
                .add(&labels, robot.failing.into());
            metrics.gauge("tcmesh_robot_last_success_timestamp_seconds", "When a run last succeeded; 0 if none has.")
                .add(&labels, robot.last_success.unwrap_or(0) as f64);
        }
    }

    /// The scheduler's thread.
    fn keep(&self) {
        let begun = Instant::now();
        let mut runs: Vec<JoinHandle<()>> = Vec::new();
        let mut is_warm = false;
        while !self.0.is_stopping.load(Relaxed) {
            match folder::scan(&self.0.folder) {
                Ok(found) => self.follow(found),
                Err(why) => self.warn("", &format!("cannot list the robots: {why}")),
            }
            is_warm = is_warm
                || begun.elapsed() > WARM_UP
                || self.0.backend.health() == crate::Health::Ready;
            runs.retain(|run| !run.is_finished());
            while is_warm
                && runs.len() < MAX_RUNNING
                && let Some(found) = self.take_due()
            {
                runs.extend(self.launch(found));
            }
            thread::park_timeout(SCAN);
        }
        let deadline = Instant::now() + STOP_WAIT;
        while runs.iter().any(|run| !run.is_finished()) && Instant::now() < deadline {
            thread::sleep(STOP_POLL);
        }
    }

    /// Makes the table match the folder. A new or changed robot is due at once.
    fn follow(&self, found: Vec<Found>) {
        let mut table = lock(&self.0.table);
        table.retain(|name, entry| {
            entry.is_gone = !found.iter().any(|found| found.name == *name);
            entry.robot.running || !entry.is_gone
        });
        for found in found {
            let entry = table
                .entry(found.name.clone())
                .or_insert_with(|| Entry::new(&found));
            entry.robot.every_ms = found
                .schedule
                .as_ref()
                .map_or(0, |it| it.every.as_millis() as u64);
            if entry.found != found {
                (entry.found, entry.due) = (found, Instant::now());
            }
        }
    }

    /// The robot that has been due longest, which then counts as running.
    fn take_due(&self) -> Option<Found> {
        let (mut table, now) = (lock(&self.0.table), Instant::now());
        let idle = table
            .values_mut()
            .filter(|entry| !entry.robot.running && !entry.is_gone);
        let entry = idle
            .filter(|entry| entry.due <= now)
            .min_by_key(|entry| entry.due)?;
        entry.robot.running = true;
        entry.due = now + entry.found.schedule.clone().unwrap_or_default().every;
        Some(entry.found.clone())
    }

    fn launch(&self, found: Found) -> Option<JoinHandle<()>> {
        let (robots, name) = (self.clone(), found.name.clone());
        let work = move || {
            let Shared {
                folder,
                backend,
                is_stopping,
                ..
            } = &*robots.0;
            robots.finish(
                &found.name,
                run::run(folder, &found, &**backend, is_stopping),
            );
        };
        let spawned = thread::Builder::new().name("robot".into()).spawn(work);
        spawned
            .map_err(|cause| self.finish(&name, Err(Fault::Start(cause))))
            .ok()
    }

    fn finish(&self, name: &str, result: Result<Filled, Fault>) {
        let mut table = lock(&self.0.table);
        let Some(Entry { robot, due, .. }) = table.get_mut(name) else {
            return;
        };
        robot.running = false;
        let trouble = match result {
            Err(Fault::Stopping) => return,
            Err(Fault::BeingWritten) => return *due = Instant::now() + SCAN,
            Err(fault) => Some((fault.to_string(), fault.detail())),
            Ok(filled) => {
                robot.stored += filled.stored;
                robot.refused += filled.refused;
                robot.last = filled.to_string();
                filled.first_error.map(|error| (robot.last.clone(), error))
            }
        };
        robot.runs += 1;
        let was_failing = std::mem::replace(&mut robot.failing, trouble.is_some());
        if let Some((last, detail)) = trouble {
            robot.failures += 1;
            robot.detail = crate::console::printable(detail.trim().replace('\n', " ").as_bytes());
            robot.last = last;
            let text = format!("robot {name}: {}  {}", robot.last, robot.detail);
            drop(table);
            return self.warn(name, text.trim_end());
        }
        robot.detail.clear();
        robot.last_success = SystemTime::UNIX_EPOCH
            .elapsed()
            .ok()
            .map(|time| time.as_secs());
        let (is_news, last) = (was_failing || robot.runs == 1, robot.last.clone());
        drop(table);
        if is_news
            && lock(&self.0.throttle)
                .admit(&format!("{name}/ok"), Instant::now())
                .is_some()
        {
            tracing::info!("robot {name}: {last}");
        }
    }

    fn warn(&self, kind: &str, text: &str) {
        if let Some(repeats) = lock(&self.0.throttle).admit(kind, Instant::now()) {
            match repeats {
                0 => tracing::warn!("{text}"),
                _ => tracing::warn!(repeats, "{text}"),
            }
        }
    }
}

struct Shared {
    folder: PathBuf,
    backend: Arc<dyn Backend>,
    table: Mutex<BTreeMap<String, Entry>>,
    throttle: Mutex<Throttle>,
    is_stopping: AtomicBool,
}

struct Entry {
    robot: Robot,
    found: Found,
    due: Instant,
    /// Its file is gone, and its last run has not ended.
    is_gone: bool,
}

impl Entry {
    fn new(found: &Found) -> Self {
        Self {
            robot: Robot {
                name: found.name.clone(),
                last: "not run yet".into(),
                ..Robot::default()
            },
            found: found.clone(),
            due: Instant::now(),
            is_gone: false,
        }
    }
}

const SCAN: Duration = Duration::from_millis(200);
const WARM_UP: Duration = Duration::from_secs(5);
const MAX_RUNNING: usize = 16;
const STOP_WAIT: Duration = Duration::from_secs(2);
const STOP_POLL: Duration = Duration::from_millis(5);

//! What backup and restore tell the operator: times, progress, and one report per cache.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use time::{OffsetDateTime, UtcOffset};

use crate::exit::Failure;
use crate::outln;

/// The work on one cache. Scripts parse its labels, so they are TCache's.
pub(super) struct Report<'a> {
    pub(super) cache: &'a str,
    pub(super) file: &'a Path,
    pub(super) started: String,
    pub(super) succeeded: u64,
    /// Each reason for leaving records out, and how many it befell.
    pub(super) failed: &'a [(&'a str, u64)],
}

impl Report<'_> {
    pub(super) fn print(&self) -> Result<(), Failure> {
        let failed: u64 = self.failed.iter().map(|(_, count)| count).sum();
        outln!("Successfully Finished")?;
        outln!("CACHE NAME : [ {}]", self.cache)?;
        outln!("START TIME : [ {}]", self.started)?;
        outln!("END TIME : [ {}]", now())?;
        outln!("FILE NAME : [ {}]", self.file.display())?;
        outln!("TOTAL CNT : [ {}]", self.succeeded + failed)?;
        outln!("SUCCESS CNT : [ {}]", self.succeeded)?;
        outln!("FAIL CNT : [ {failed}]")?;
        for (reason, count) in self.failed.iter().filter(|(_, count)| *count > 0) {
            outln!("  {reason} : [ {count}]")?;
        }
        outln!()
    }
}

/// A line on the terminal that counts records, and goes when this is dropped.
pub(super) struct Progress {
    label: String,
    total: Option<u64>,
    done: u64,
    /// `None` without a terminal.
    due: Option<Instant>,
}

impl Progress {
    pub(super) fn new(label: String, total: Option<u64>) -> Self {
        let due = io::stderr().is_terminal().then(Instant::now);
        Self {
            label,
            total,
            done: 0,
            due,
        }
    }

    pub(super) fn step(&mut self) {
        self.done += 1;
        if self.due.is_some_and(|due| Instant::now() >= due) {
            self.due = Some(Instant::now() + REDRAW);
            let Self { label, done, .. } = &*self;
            draw(&match self.total {
                Some(total) => format!("{label}: {done} of {} records", total.max(*done)),
                None => format!("{label}: {done} records"),
            });
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.due.is_some() {
            draw("");
        }
    }
}

fn draw(line: &str) {
    // Progress is not worth failing for.
    let _ = io::stderr().write_all(format!("\r{line}\x1b[K").as_bytes());
}

/// Milliseconds since 1970.
pub(super) fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_millis() as u64)
}

/// `YYYYMMDD`, in local time.
pub(super) fn today() -> String {
    local_now().date().to_string().replace('-', "")
}

/// `YYYY-MM-DD hh:mm:ss`, in local time.
pub(super) fn now() -> String {
    let now = local_now();
    let (hour, minute, second) = now.to_hms();
    format!("{} {hour:02}:{minute:02}:{second:02}", now.date())
}

fn local_now() -> OffsetDateTime {
    OffsetDateTime::now_utc().to_offset(UtcOffset::current_local_offset().unwrap_or(UtcOffset::UTC))
}

/// A span of time, in the largest unit of which it has two.
pub(super) fn span(seconds: u64) -> String {
    let units = [(86_400, "days"), (3600, "hours"), (60, "minutes")];
    let (size, unit) = (units.into_iter().find(|(size, _)| seconds >= 2 * size))
        .unwrap_or((1, if seconds == 1 { "second" } else { "seconds" }));
    format!("{} {unit}", seconds / size)
}

const REDRAW: Duration = Duration::from_millis(100);

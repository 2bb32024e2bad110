//! A histogram that a hot path can afford, and its recent history.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;

use crate::metrics::number;
use crate::{Metrics, lock};

/// How long something takes. Observing takes no lock.
#[derive(Debug)]
pub struct Latency {
    pub(crate) title: &'static str,
    metric: &'static str,
    help: &'static str,
    /// One for each of [`BOUNDS_US`], and one for the rest.
    buckets: [AtomicU64; BOUNDS_US.len() + 1],
    sum_us: AtomicU64,
    /// Since the last tick.
    slowest_us: AtomicU64,
    history: Mutex<History>,
}

impl Latency {
    /// `title` heads the dashboard's chart; `metric` ends in `_seconds`.
    pub fn new(title: &'static str, metric: &'static str, help: &'static str) -> Self {
        Self {
            title,
            metric,
            help,
            buckets: Default::default(),
            sum_us: AtomicU64::new(0),
            slowest_us: AtomicU64::new(0),
            history: Mutex::default(),
        }
    }

    pub fn observe(&self, time: Duration) {
        let us = time.as_micros() as u64;
        self.slowest_us.fetch_max(us, Relaxed);
        self.sum_us.fetch_add(us, Relaxed);
        self.buckets[BOUNDS_US.partition_point(|&bound| bound < us)].fetch_add(1, Relaxed);
    }

    /// Ends one second of the history.
    pub(crate) fn tick(&self) {
        let count = self.buckets.iter().map(|bucket| bucket.load(Relaxed)).sum();
        let sum_us = self.sum_us.load(Relaxed);
        let mut history = lock(&self.history);
        let new = count - std::mem::replace(&mut history.count, count);
        let new_us = sum_us.wrapping_sub(std::mem::replace(&mut history.sum_us, sum_us));
        let slowest_us = self.slowest_us.swap(0, Relaxed);
        if history.seconds.len() == HISTORY_SECONDS {
            history.seconds.pop_front();
        }
        let second = new_us.checked_div(new).map(|mean_us| Second {
            mean_us,
            slowest_us: slowest_us.max(mean_us),
        });
        history.seconds.push_back(second);
    }

    /// Oldest first; `None` for a second in which nothing was observed.
    pub(crate) fn history(&self) -> Vec<Option<Second>> {
        lock(&self.history).seconds.iter().copied().collect()
    }

    pub(crate) fn write(&self, metrics: &mut Metrics) {
        let family = metrics.family(self.metric, "histogram", self.help);
        let bounds = BOUNDS_US.iter().map(|&us| us as f64 / 1e6);
        let mut count = 0;
        for (bucket, bound) in self.buckets.iter().zip(bounds.chain([f64::INFINITY])) {
            count += bucket.load(Relaxed);
            family.add_part("_bucket", &[("le", &number(bound))], count as f64);
        }
        family.add_part("_sum", &[], self.sum_us.load(Relaxed) as f64 / 1e6);
        family.add_part("_count", &[], count as f64);
    }
}

#[derive(Debug, Default)]
struct History {
    seconds: VecDeque<Option<Second>>,
    count: u64,
    sum_us: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Second {
    mean_us: u64,
    slowest_us: u64,
}

const BOUNDS_US: [u64; 17] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000,
];
const HISTORY_SECONDS: usize = 300;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_add_up_and_the_history_is_bounded() {
        let latency = Latency::new("", "t_seconds", "T.");
        for us in [100, 300, 20_000_000] {
            latency.observe(Duration::from_micros(us));
        }
        let mut metrics = Metrics::default();
        latency.write(&mut metrics);
        for line in [
            "t_seconds_bucket{le=\"0.00005\"} 0",
            "t_seconds_bucket{le=\"0.0001\"} 1",
            "t_seconds_bucket{le=\"10\"} 2",
            "t_seconds_bucket{le=\"+Inf\"} 3",
            "t_seconds_sum 20.0004",
            "t_seconds_count 3",
        ] {
            assert!(metrics.to_string().lines().any(|own| own == line), "{line}");
        }

        latency.tick();
        latency.tick();
        let first = Second {
            mean_us: 6_666_800,
            slowest_us: 20_000_000,
        };
        assert_eq!(latency.history(), [Some(first), None]);
        (0..1000).for_each(|_| latency.tick());
        assert_eq!(latency.history().len(), HISTORY_SECONDS);
    }
}

//! What the agent counts for its monitor.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tcmesh_monitor::mesh::count_clears;
use tcmesh_monitor::{Latency, Metrics};

/// Written by the mesh's thread and read by the monitor's, without a lock.
pub(crate) struct Meter {
    pub(crate) confirmation: Latency,
    losses: AtomicU64,
    mismatches: AtomicU64,
}

impl Meter {
    /// A cache was cleared because entries of another node's log are gone.
    pub(crate) fn count_loss(&self) {
        self.losses.fetch_add(1, Relaxed);
    }

    /// A cache was cleared because its `SIZE_KEY` differs on another node.
    pub(crate) fn count_mismatch(&self) {
        self.mismatches.fetch_add(1, Relaxed);
    }

    pub(crate) fn write(&self, metrics: &mut Metrics) {
        count_clears(metrics, "lost", self.losses.load(Relaxed));
        count_clears(metrics, "key_size", self.mismatches.load(Relaxed));
    }
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            confirmation: Latency::new(
                "Confirmation latency",
                "tcmesh_confirmation_seconds",
                "From when the agent takes up a batch of invalidations until every node has confirmed it.",
            ),
            losses: AtomicU64::new(0),
            mismatches: AtomicU64::new(0),
        }
    }
}

/// Times each move of the log's head until it is confirmed. A round without news costs two comparisons.
pub(crate) struct Stopwatch {
    meter: Arc<Meter>,
    /// `None` before the first round: nobody knows how old the entries are that it finds.
    head: Option<u64>,
    running: VecDeque<(u64, Instant)>,
}

impl Stopwatch {
    pub(crate) fn new(meter: Arc<Meter>) -> Self {
        Self {
            meter,
            head: None,
            running: VecDeque::new(),
        }
    }

    #[inline]
    pub(crate) fn note(&mut self, head: u64, confirmed: u64) {
        if self.head.replace(head).is_some_and(|old| old < head) && self.running.len() < MAX_RUNNING
        {
            self.running.push_back((head, Instant::now()));
        }
        while let Some((_, start)) = self.running.pop_front_if(|(at, _)| *at <= confirmed) {
            self.meter.confirmation.observe(start.elapsed());
        }
    }
}

/// Batches beyond these go untimed.
const MAX_RUNNING: usize = 1024;

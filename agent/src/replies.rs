//! Passes the other nodes' confirmations on to the callers that wait in the segment.

use std::sync::Arc;

use cachecore::internal::{Port, Progress};
use tcmesh_mesh::protocol::{Confirmations, Row};

use crate::meter::{Meter, Stopwatch};

pub(crate) struct Replies {
    roster_version: Option<u64>,
    /// The least position among all nodes, and among the reachable ones.
    confirmed: u64,
    settled: u64,
    stopwatch: Stopwatch,
}

impl Replies {
    pub(crate) fn new(meter: Arc<Meter>) -> Self {
        Self {
            roster_version: None,
            confirmed: 0,
            settled: 0,
            stopwatch: Stopwatch::new(meter),
        }
    }

    pub(crate) fn publish(&mut self, port: &Port, news: Option<Confirmations<'_>>) {
        if let Some(Confirmations {
            roster_version,
            rows,
            changed,
        }) = news
        {
            if self.roster_version.replace(roster_version) == Some(roster_version) {
                for (at, row) in changed.iter().filter_map(|&at| Some((at, rows.get(at)?))) {
                    port.set_progress(at, progress(row));
                }
            } else {
                port.set_roster(rows.iter().map(|row| (&*row.name, progress(row))));
            }
            (self.confirmed, self.settled) = (u64::MAX, u64::MAX);
            for row in rows.iter().map(progress) {
                self.confirmed = self.confirmed.min(row.applied);
                if !row.unreachable {
                    self.settled = self.settled.min(row.applied);
                }
            }
        }
        // Nothing is promised ahead of the log: the roster may grow, or this agent may die.
        let head = port.head();
        port.conclude(self.confirmed.min(head), self.settled.min(head));
        self.stopwatch.note(head, self.confirmed);
    }
}

fn progress(row: &Row) -> Progress {
    Progress {
        applied: row.position.unwrap_or(0),
        witness: row.witness.unwrap_or(0),
        unreachable: row.unreachable,
    }
}

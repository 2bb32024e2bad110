//! Holds transactions back until other sessions can see them, and works out what has been proved.
//!
//! The server streams a commit once it is on disk, but shows it only after the synchronous standbys
//! have answered. A record that was dropped in between would be loaded again as it was before.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::Error;
use super::decode::Commit;
use super::log::Log;

pub(super) struct Gate {
    delay: Duration,
    /// In the order of their commits.
    held: VecDeque<Commit>,
    /// When each of the first so many may pass. The others have not been seen visible.
    due: VecDeque<Instant>,
    bytes: usize,
    /// Every transaction that ends by here has arrived.
    received: u64,
    /// Ends of the WAL, each with a time before it was asked for.
    claims: VecDeque<(u64, u64)>,
}

impl Gate {
    pub fn new(start: u64, delay: Duration) -> Self {
        Self {
            delay,
            held: VecDeque::new(),
            due: VecDeque::new(),
            bytes: 0,
            received: start,
            claims: VecDeque::new(),
        }
    }

    pub fn received(&self) -> u64 {
        self.received
    }

    /// The stream should wait. The server keeps the rest.
    pub fn is_full(&self) -> bool {
        self.bytes > MAX_HELD_BYTES
    }

    pub fn reach(&mut self, position: u64) {
        self.received = self.received.max(position);
    }

    pub fn hold(&mut self, commit: Commit) {
        self.reach(commit.end);
        if !commit.changes.is_empty() {
            self.bytes += commit.changes.bytes();
            self.held.push_back(commit);
        }
    }

    /// Whatever was visible at `time` has its commit record before `position`.
    pub fn claim(&mut self, position: u64, time: u64) {
        // The oldest are kept, so a feed that always lags still reaches some.
        self.claims.truncate(MAX_CLAIMS - 1);
        self.claims.push_back((position, time));
    }

    pub fn has_unseen(&self) -> bool {
        self.held.len() > self.due.len()
    }

    /// Returns whether the snapshot shows any transaction that was not visible before.
    pub fn see(&mut self, snapshot: &Snapshot, now: Instant) -> bool {
        let unseen = self.held.range(self.due.len()..);
        let count = unseen.take_while(|held| snapshot.shows(held.xid)).count();
        self.due.resize(self.due.len() + count, now + self.delay);
        count > 0
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.due.front().copied()
    }

    pub fn release(&mut self, now: Instant, log: &mut Log) {
        while self.due.pop_front_if(|due| *due <= now).is_some()
            && let Some(commit) = self.held.pop_front()
        {
            self.bytes -= commit.changes.bytes();
            log.append(commit.end, commit.changes);
        }
        let passed = self.held.front().map_or(self.received, |held| held.start);
        while let Some((position, time)) = self.claims.pop_front_if(|claim| claim.0 <= passed) {
            log.prove(position, time);
        }
    }
}

/// The result of `pg_current_snapshot()`.
pub(super) struct Snapshot {
    /// Every transaction before this one has ended.
    pub oldest: u64,
    /// None from this one on has.
    horizon: u64,
    running: Vec<u64>,
}

impl Snapshot {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let numbers = text.split([':', ',']).filter(|part| !part.is_empty());
        let numbers: Result<Vec<u64>, _> = numbers.map(str::parse).collect();
        match numbers.as_deref() {
            Ok(&[oldest, horizon, ref running @ ..]) => Ok(Self {
                oldest,
                horizon,
                running: running.to_vec(),
            }),
            _ => Err(Error::malformed()),
        }
    }

    /// The stream has only the low half of an id, so ids are compared as the server does, in a circle.
    fn shows(&self, xid: u32) -> bool {
        xid.wrapping_sub(self.horizon as u32).cast_signed() < 0
            && self.running.iter().all(|&running| running as u32 != xid)
    }
}

const MAX_HELD_BYTES: usize = 128 << 20;
const MAX_CLAIMS: usize = 16_384;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_is_read_across_the_wrap_of_ids() {
        let base = 1u64 << 32;
        let text = format!("{}:{}:{},{}", base - 2, base + 9, base - 2, base + 5);
        let snapshot = Snapshot::parse(&text).unwrap();
        let xids = [u32::MAX - 2, u32::MAX - 1, u32::MAX, 4, 5, 8, 9, 10];
        assert_eq!(
            xids.map(|xid| snapshot.shows(xid)),
            [true, false, true, true, false, true, false, false]
        );
        assert!(Snapshot::parse("7:7:").unwrap().shows(6));
        assert!(Snapshot::parse("7").is_err());
    }
}

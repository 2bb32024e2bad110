//! Judges what readers get against the database's history. It sees no protocol state.

use std::fmt;

use crate::segment::KEYS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Confirmed,
    Bounded,
    NoLateFill,
    Warm,
    /// After healing, everyone gets back in sync and everything is confirmed.
    Convergence,
    /// No honest member makes another close a link for a violation.
    GoodManners,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub seed: u64,
    pub time: u64,
    pub promise: Promise,
    pub detail: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            seed,
            time,
            promise,
            detail,
        } = self;
        write!(f, "seed {seed} broke {promise:?} at {time} ms: {detail}")
    }
}

/// One commit, and the invalidation that followed it.
pub(crate) struct Commit {
    pub origin: usize,
    pub accepted: u64,
    /// Bounded does not cover an origin that is retired, or not yet listed by its cousins.
    pub bounded: bool,
    pub confirmed: bool,
    /// Nodes that Confirmed does not cover, for the same reasons.
    pub excused: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct Checker {
    /// Commit `n` of a key replaced version `n` with `n + 1`.
    pub history: [Vec<Commit>; KEYS],
    pub reads: u64,
}

impl Checker {
    pub fn version(&self, key: usize) -> u32 {
        self.history[key].len() as u32
    }

    pub fn served(
        &mut self,
        now: u64,
        node: usize,
        stale_limit: u64,
        key: usize,
        version: u32,
    ) -> Result<(), (Promise, String)> {
        self.reads += 1;
        for commit in self.history[key].iter().skip(version as usize) {
            let promise = if commit.confirmed && !commit.excused.contains(&node) {
                Promise::Confirmed
            } else if commit.bounded && now > commit.accepted + stale_limit {
                Promise::Bounded
            } else {
                continue;
            };
            let (origin, accepted) = (commit.origin, commit.accepted);
            let detail = format!(
                "host {node} served version {version} of key {key}, \
                 which host {origin} invalidated at {accepted} ms"
            );
            return Err((promise, detail));
        }
        Ok(())
    }
}

//! What a daemon supplies.

use std::time::Duration;

use crate::view::View;
use crate::{Error, Latency, Metrics};

/// One daemon, as operators see it.
///
/// Calls come from threads that may block, never from inside an async task. Each must return within
/// a bound of its own.
pub trait Backend: Send + Sync + 'static {
    /// For `/healthz` and `/readyz`. It should be cheap.
    fn health(&self) -> Health;

    /// For `/metrics`, `/api/status`, the dashboard and the console's `status`. Requests that arrive
    /// together share one call.
    fn snapshot(&self) -> Result<Snapshot, Error>;

    /// The console's `show node`: labels and values.
    fn describe(&self) -> Result<Vec<(&'static str, String)>, Error>;

    /// `None` where the daemon holds no records.
    fn records(&self) -> Option<&dyn Records> {
        None
    }

    /// What the dashboard plots over time, and `/metrics` gives as a histogram. It must not block.
    fn latency(&self) -> Option<&Latency> {
        None
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Ready,
    /// The daemon works, but is not in sync, for this reason.
    NotReady(String),
    /// The daemon's own loop does not answer.
    Stuck(String),
}

/// A daemon's state at one moment, in its three forms.
#[derive(Debug, Default)]
pub struct Snapshot {
    /// The body of `/api/status`.
    pub status: serde_json::Value,
    pub view: View,
    pub metrics: Metrics,
}

/// The records behind the console and the robots.
///
/// `cache` is one of [`Records::caches`], or empty where that list is.
pub trait Records {
    /// Empty where there is only one, unnamed, set of keys.
    fn caches(&self) -> Result<Vec<String>, Error>;

    fn get(&self, cache: &str, key: &[u8]) -> Result<Option<Vec<u8>>, Error>;

    /// At most `limit` of the keys that begin with `prefix`, in any order.
    fn keys(&self, cache: &str, prefix: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Error>;

    fn count(&self, cache: &str) -> Result<u64, Error>;

    /// Drops records everywhere, waits, and says what came of it.
    fn invalidate(&self, cache: &str, target: &Target) -> Result<String, Error>;

    /// Begins a load. Whatever is invalidated from now on, the load cannot store.
    fn begin_load(&self) -> Result<Box<dyn Load + '_>, Error>;
}

/// Stores records with a ticket from [`Records::begin_load`].
pub trait Load {
    /// False if the record is refused as late.
    fn put(&mut self, record: &Record) -> Result<bool, Error>;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub cache: String,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// `None` leaves it to the cache; zero is for ever.
    pub ttl: Option<Duration>,
    pub tags: Vec<Vec<u8>>,
    /// For the store: on every node.
    pub replicated: bool,
}

/// What an invalidation drops.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Keys(Vec<Vec<u8>>),
    Tag(Vec<u8>),
    Prefix(Vec<u8>),
    All,
}

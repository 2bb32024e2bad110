//! A cache of database rows in the host's shared memory, whose staleness is bounded.
//!
//! ```text
//!  your threads ── get, put ──▶ segment ◀── applies, moves the frontier ── agent ══ other nodes
//!               ── invalidate ▶   log   ──▶ sends, collects confirmations ─┘
//! ```
//!
//! This library starts no thread, installs no signal handler and takes no lock.
//!
//! ```no_run
//! # fn select(_: &str) -> Result<Vec<u8>, cachecore::Error> { Ok(Vec::new()) }
//! # fn main() -> Result<(), cachecore::Error> {
//! let accounts = cachecore::Segment::from_env()?.cache("ACCOUNT")?;
//!
//! let row = accounts.get_or_load("alice", |_| select("alice"))?;
//!
//! // After committing a change to that row:
//! let outcome = accounts.invalidate("alice")?.wait();
//! if !outcome.is_confirmed() {
//!     eprintln!("{outcome}");
//! }
//! # Ok(()) }
//! ```

mod attachment;
mod blob;
mod cache;
mod counters;
mod cursors;
mod error;
#[doc(hidden)]
pub mod internal;
mod invalidate;
mod layout;
mod lease;
mod lifecycle;
mod load;
mod local;
mod log;
mod owners;
mod peers;
mod reply;
mod segment;
mod settings;
mod survey;
mod sys;
mod table;

pub use cache::{Cache, Lookup, Put, PutOptions, Ticket};
pub use error::Error;
pub use local::LocalCache;
pub use reply::{Invalidation, Outcome};
pub use segment::Segment;
pub use survey::{Record, Records, Stats};

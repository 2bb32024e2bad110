//! The daemon that joins a domain to other domains.
//!
//! ```text
//! agents ─┬─ gateway ══ QUIC or NATS ══ remote gateways
//! siblings┘
//! ```
//!
//! A gateway runs on one thread, has no segment and keeps nothing on disk. It relays streams by
//! the cursors of those who ask, so after a restart it, or a sibling, carries on where they stand.

#![forbid(unsafe_code)]

mod nats;
pub mod postgres;

use rustix::time::{ClockId, clock_gettime};
use tcmesh_mesh::daemon::{Host, HostError};
use tcmesh_mesh::protocol::{Member, Settings};

pub use self::nats::Backbone;

/// The host of a gateway that only relays. Give it to `Daemon::run`, with a `Setup::gateway`.
#[derive(Debug, Default)]
pub struct Relay;

impl Host for Relay {
    /// `CLOCK_BOOTTIME` counts suspend, so a gateway that slept never passes old news off as fresh.
    fn now(&self) -> u64 {
        let time = clock_gettime(ClockId::Boottime);
        time.tv_sec.unsigned_abs() * 1000 + time.tv_nsec.unsigned_abs() / 1_000_000
    }

    async fn start(&mut self, seed: u64, settings: Settings) -> Result<Member, HostError> {
        Ok(Member::gateway(self.now(), seed, settings)?)
    }
}

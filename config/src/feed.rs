//! What a `*GATEWAY` entry with `GWTYPE=POSTGRES` adds.

use std::fmt;
use std::time::Duration;

use crate::Error;
use crate::item::Item;
use crate::limits::{MAX_REPLICA_DELAY_MS, MAX_SIZE_WAL, MIN_SIZE_WAL};

/// A gateway's database. `Debug` leaves out the `DSN`.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Feed {
    /// `DSN`: a libpq connection string, not checked yet. It may hold a password.
    pub dsn: String,
    /// `SIZE_WAL`: KB of WAL that the slot keeps for a node that is away.
    pub size_wal: u64,
    /// `REPLICA_DELAY_MS`: how long an invalidation waits after its transaction is visible.
    pub replica_delay: Duration,
}

impl Feed {
    pub(crate) fn read(
        dsn: &Item,
        size_wal: Option<&Item>,
        delay: Option<&Item>,
    ) -> Result<Self, Error> {
        let size_wal = size_wal.map(|item| item.number(MIN_SIZE_WAL..=MAX_SIZE_WAL, "KB"));
        let delay = delay.map(|item| item.number(0..=MAX_REPLICA_DELAY_MS, "milliseconds"));
        Ok(Self {
            dsn: dsn.value.clone(),
            size_wal: size_wal.unwrap_or(Ok(DEFAULT_SIZE_WAL))?,
            replica_delay: Duration::from_millis(delay.unwrap_or(Ok(0))?),
        })
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("size_wal", &self.size_wal)
            .field("replica_delay", &self.replica_delay)
            .finish_non_exhaustive()
    }
}

const DEFAULT_SIZE_WAL: u64 = 1 << 20;

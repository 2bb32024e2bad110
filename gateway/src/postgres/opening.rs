//! Opens a closed log once the commits in the WAL that it never read can be seen.
//!
//! Nothing tells which transactions those are, or whether the slot was moved while the feed was
//! down. But each had its id before the session began, so it is enough to outwait all such ids.

use std::time::Duration;

use tokio::time::Instant;

use super::Error;
use super::client::Connection;
use super::gate::Snapshot;
use super::log::SharedLog;
use super::upkeep::SURVEYS_BEFORE_WARNING;

pub(super) struct Opening {
    /// A transaction that began after the unread WAL was written.
    barrier: u64,
    /// When all before it were first seen to have ended.
    passed: Option<Instant>,
    surveys_waited: u32,
}

impl Opening {
    /// `None` if the log is open.
    pub async fn begin(sql: &mut Connection, log: &SharedLog) -> Result<Option<Self>, Error> {
        if log.lock().is_open() {
            return Ok(None);
        }
        let row = sql.query_one("SELECT pg_current_xact_id()").await?;
        Ok(Some(Self {
            barrier: row.number(0)?,
            passed: None,
            surveys_waited: 0,
        }))
    }

    /// Whether the log may open, with replicas that lag by `delay`.
    pub fn is_due(&mut self, snapshot: &Snapshot, delay: Duration) -> bool {
        let oldest = snapshot.oldest;
        if oldest > self.barrier {
            return self.passed.get_or_insert_with(Instant::now).elapsed() >= delay;
        }
        self.surveys_waited = self.surveys_waited.saturating_add(1);
        if self.surveys_waited == SURVEYS_BEFORE_WARNING {
            tracing::warn!("the feed is silent, waiting for transaction {oldest} to end");
        }
        false
    }
}

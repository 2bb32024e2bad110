//! The life of one pair of connections: one reads the stream, the other watches the database.
//!
//! Time is proved without the server's clock. The watcher reads its own clock, then asks where the
//! WAL ends. Whatever was visible at that time committed before that position, so once the log has
//! passed the position, it is complete up to the time.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::message::frontend::CopyData;
use tcmesh_mesh::daemon::Host;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::client::{Connection, Message, Reader};
use super::decode::{Decoder, Routes};
use super::gate::{Gate, Snapshot};
use super::log::SharedLog;
use super::opening::Opening;
use super::plan::Plan;
use super::survey::Survey;
use super::upkeep::Upkeep;
use super::{Error, admin};
use crate::Relay;

pub(super) struct Session<'a> {
    plan: &'a Plan,
    log: SharedLog,
    nonce: u64,
    state: Mutex<State>,
    /// A transaction has arrived.
    arrived: Notify,
}

struct State {
    gate: Gate,
    routes: Routes,
    /// A position to report as flushed, which moves the slot.
    confirm: Option<u64>,
}

impl<'a> Session<'a> {
    pub fn new(plan: &'a Plan, log: SharedLog, nonce: u64, survey: &Survey) -> Self {
        let state = State {
            gate: Gate::new(log.lock().head(), plan.delay),
            routes: survey.routes.clone(),
            confirm: None,
        };
        Self {
            plan,
            log,
            nonce,
            state: Mutex::new(state),
            arrived: Notify::new(),
        }
    }

    /// Ends only with an error.
    pub async fn read(&self, stream: &mut Connection) -> Result<(), Error> {
        let mut decoder = Decoder::new(self.plan);
        let (mut heard, mut next_report) = (Instant::now(), Instant::now());
        loop {
            let is_full = self.state().gate.is_full();
            tokio::select! {
                biased;
                () = sleep_until(next_report) => {
                    next_report = Instant::now() + self.plan.pace;
                    if is_full {
                        heard = Instant::now();
                    } else if heard.elapsed() > LONGEST_SILENCE {
                        return Err(Error::passing("the replication stream has gone silent"));
                    }
                    self.report(stream, !is_full).await?;
                }
                message = stream.receive(), if !is_full => {
                    heard = Instant::now();
                    if self.take(&message?, &mut decoder)? {
                        self.report(stream, false).await?;
                    }
                }
            }
        }
    }

    /// Returns whether the server wants an answer.
    fn take(&self, message: &Message, decoder: &mut Decoder) -> Result<bool, Error> {
        if message.tag != b'd' {
            return Err(Error::passing("the server has ended the stream"));
        }
        let (mut reader, mut state) = (Reader(&message.body), self.state());
        let mut wants_answer = false;
        match reader.u8()? {
            b'w' => {
                let _positions_and_time = reader.bytes(24)?;
                let Some(commit) = decoder.decode(reader.0, &state.routes)? else {
                    return Ok(false);
                };
                state.gate.hold(commit);
                self.arrived.notify_one();
            }
            b'k' => {
                let (position, _time) = (reader.u64()?, reader.u64()?);
                wants_answer = reader.u8()? == 1;
                if !decoder.in_transaction() {
                    state.gate.reach(position);
                }
            }
            _ => return Err(Error::malformed()),
        }
        state.gate.release(Instant::now(), &mut self.log.lock());
        Ok(wants_answer)
    }

    /// A flushed position is always taken back at once. While one stands, a server that is shutting
    /// down waits for it to reach the end of the WAL, and so would wait for the slowest node.
    async fn report(&self, stream: &mut Connection, ask: bool) -> Result<(), Error> {
        let (confirm, received) = {
            let mut state = self.state();
            (state.confirm.take(), state.gate.received())
        };
        let status = |out: &mut BytesMut, flushed: u64, ask: bool| {
            let (applied, time) = (0, 0);
            let numbers = [received, flushed, applied, time].map(u64::to_be_bytes);
            let body = [b"r", numbers.as_flattened(), &[ask.into()]].concat();
            CopyData::new(&body[..]).map(|data| data.write(out))
        };
        let both = |out: &mut BytesMut| {
            confirm.map_or(Ok(()), |flushed| status(out, flushed, false))?;
            status(out, 0, ask)
        };
        stream.send(both).await
    }

    /// Ends with `Ok` when the slot has to be moved from outside the stream.
    pub async fn watch(&self, sql: &mut Connection) -> Result<(), Error> {
        let mut upkeep = Upkeep::new(self.plan, self.nonce);
        let mut opening = Opening::begin(sql, &self.log).await?;
        let began = Instant::now();
        let (mut next_survey, mut next_look, mut pause) = (began, began, Duration::ZERO);
        let mut last_end = 0;
        loop {
            if Instant::now() >= next_survey {
                let time = Relay.now();
                let survey = Survey::take(sql, self.plan).await?;
                let is_due =
                    |opening: &mut Opening| opening.is_due(&survey.snapshot, self.plan.delay);
                if opening.take_if(is_due).is_some() {
                    self.log.lock().open();
                }
                if self.note(&survey) && opening.is_none() && began.elapsed() > SHORTEST_SESSION {
                    return Ok(());
                }
                if upkeep.settle(sql, &survey).await? {
                    self.state().gate.claim(survey.inserted, time);
                }
                // The server streams only what is on disk, and may leave a tail unwritten for long.
                if last_end > survey.flushed {
                    admin::flush_wal(sql, self.plan).await?;
                }
                (last_end, next_survey) = (survey.inserted, Instant::now() + self.plan.pace);
            }
            if self.state().gate.has_unseen() && Instant::now() >= next_look {
                let row = sql.query_one("SELECT pg_current_snapshot()").await?;
                let snapshot = Snapshot::parse(row.text(0))?;
                pause = match self.state().gate.see(&snapshot, Instant::now()) {
                    true => Duration::ZERO,
                    false => (pause * 2).clamp(SHORTEST_LOOK_PAUSE, LONGEST_LOOK_PAUSE),
                };
                next_look = Instant::now() + pause;
            }
            let wake_at = {
                let gate = &mut self.state().gate;
                gate.release(Instant::now(), &mut self.log.lock());
                let look = gate.has_unseen().then_some(next_look);
                (look.into_iter().chain(gate.next_due())).fold(next_survey, Instant::min)
            };
            if wake_at > Instant::now() {
                tokio::select! {
                    () = sleep_until(wake_at) => {}
                    () = self.arrived.notified() => {}
                }
            }
        }
    }

    /// Decides how the slot moves. Returns whether the stream has to stop for that.
    ///
    /// If `synchronous_standby_names` matches us, a flushed position would make commits wait for us,
    /// or confirm them in place of a real standby. So then none is ever reported.
    fn note(&self, survey: &Survey) -> bool {
        let (mut state, mut log) = (self.state(), self.log.lock());
        state.routes.clone_from(&survey.routes);
        let oldest_kept = log.head().saturating_sub(self.plan.max_wal_bytes);
        log.forget(oldest_kept);
        let is_standby = survey.takes_us_for_a_standby(self.plan);
        state.confirm = (!is_standby).then_some(log.floor());
        let confirmed = survey.slot.as_ref().and_then(|slot| slot.confirmed);
        let behind = confirmed.map_or(0, |confirmed| log.floor().saturating_sub(confirmed));
        is_standby && behind >= LONGEST_STEP.min(self.plan.max_wal_bytes)
    }

    /// One task runs both halves, so the lock is never contended.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Twice `wal_sender_timeout`, within half of which even a busy server answers.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// Between looks at a transaction that is not visible yet.
const SHORTEST_LOOK_PAUSE: Duration = Duration::from_micros(250);
const LONGEST_LOOK_PAUSE: Duration = Duration::from_millis(20);
/// How far the slot may trail, and how often the stream may stop to move it.
const LONGEST_STEP: u64 = 64 << 20;
const SHORTEST_SESSION: Duration = Duration::from_secs(5);

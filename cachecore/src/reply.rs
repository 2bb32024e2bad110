//! Waiting for the other nodes to confirm an invalidation.

use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::attachment::Attachment;
use crate::log::Change;
use crate::sys::{clock, futex};
use crate::{Error, Segment};

/// An invalidation that is done on this node and queued for the others.
///
/// Drop it, poll it or wait on it: delivery is the same. Getting one is `tpacall`, and waiting is `tpgetrply`.
#[derive(Debug)]
pub struct Invalidation {
    segment: Segment,
    incarnation: u64,
    pub(crate) position: u64,
    held: usize,
    /// Since when a segment was replaced under it, and its new agent may not be there yet.
    moved: Option<Duration>,
}

impl Invalidation {
    /// How many of its keys had a record on this node.
    pub fn held(&self) -> usize {
        self.held
    }

    /// The outcome, if every node has confirmed or is known to be unreachable. It never blocks.
    pub fn poll(&mut self) -> Option<Outcome> {
        let segment = self.segment.clone();
        self.check(&segment, true).ok()
    }

    /// Waits for the outcome, for at most the domain file's `BLOCKTIME` or `SVCTIME`.
    pub fn wait(mut self) -> Outcome {
        let limit = self.default_limit();
        self.wait_timeout(limit)
    }

    /// Waits for the outcome, for at most `limit`. It can be called again to wait some more.
    pub fn wait_timeout(&mut self, limit: Duration) -> Outcome {
        let segment = self.segment.clone();
        let deadline = clock::now().saturating_add(limit);
        let mut quiet = false;
        loop {
            let news = segment.0.current.get().peers.words().news.load(SeqCst);
            let attachment = match self.check(&segment, quiet) {
                Ok(outcome) => return outcome,
                Err(attachment) => attachment,
            };
            let nap = deadline.saturating_sub(clock::now()).min(AGENT_CHECK);
            match attachment {
                _ if nap.is_zero() => return self.outcome(attachment),
                None => std::thread::sleep(nap.min(Duration::from_millis(5))),
                Some(attachment) => {
                    let word = &attachment.peers.words().news;
                    if word
                        .compare_exchange(news, news | 1, SeqCst, SeqCst)
                        .is_ok()
                    {
                        futex::wait(word, news | 1, nap);
                    }
                    quiet = word.load(SeqCst) == news | 1;
                }
            }
        }
    }

    /// Like [`Invalidation::wait`], for async programs on any executor.
    ///
    /// This library has no thread that could wake a task, so it borrows the executor's timer:
    /// `invalidation.wait_async(tokio::time::sleep).await`.
    pub async fn wait_async<F: Future>(mut self, sleep: impl Fn(Duration) -> F) -> Outcome {
        let start = clock::now();
        let limit = self.default_limit();
        loop {
            if let Some(outcome) = self.poll() {
                return outcome;
            }
            let waited = clock::now().saturating_sub(start);
            if waited >= limit {
                return self.wait_timeout(Duration::ZERO);
            }
            sleep((waited / 8).clamp(Duration::from_micros(100), AGENT_CHECK)).await;
        }
    }

    #[inline]
    pub(crate) fn new(segment: Segment, incarnation: u64, position: u64, held: usize) -> Self {
        Self {
            segment,
            incarnation,
            position,
            held,
            moved: None,
        }
    }

    /// The outcome, or else the segment to wait on. `thorough` asks the kernel about the agent.
    fn check<'a>(
        &mut self,
        segment: &'a Segment,
        thorough: bool,
    ) -> Result<Outcome, Option<&'a Attachment>> {
        let attachment = match self.follow(segment) {
            Ok(attachment) => attachment,
            Err(_) if self.is_moving() => return Err(None),
            Err(_) => return Ok(self.outcome(None)),
        };
        attachment.log.urge();
        let settled = !attachment.has_mesh()
            || attachment.peers.words().settled.load(SeqCst) >= self.position;
        let agent_runs = || {
            if thorough {
                attachment.agent_runs()
            } else {
                attachment.agent_has_pulse()
            }
        };
        if !settled && (agent_runs() || self.is_moving()) {
            return Err(Some(attachment));
        }
        let outcome = self.outcome(Some(attachment));
        if attachment.is_live() {
            Ok(outcome)
        } else {
            Err(None)
        }
    }

    /// The node's segment, with this invalidation repeated in it if it is a new one.
    ///
    /// A node clears its caches when it first hears of a segment, and a new segment starts empty.
    /// So a barrier there stands for everything that the old one had accepted.
    fn follow<'a>(&mut self, segment: &'a Segment) -> Result<&'a Attachment, Error> {
        let live = segment.live();
        if !live
            .as_ref()
            .is_ok_and(|live| live.settings.incarnation == self.incarnation)
        {
            self.moved.get_or_insert_with(clock::now);
            if let Ok(live) = &live {
                self.incarnation = live.settings.incarnation;
                self.position = live.log.append(live.caches.len() - 1, Change::Barrier);
            }
        }
        live.map(|live| &**live)
    }

    fn is_moving(&self) -> bool {
        self.moved
            .is_some_and(|since| clock::now() < since + MOVE_WAIT)
    }

    fn outcome(&self, attachment: Option<&Attachment>) -> Outcome {
        let mut outcome = Outcome::default();
        let Some(attachment) = attachment else {
            outcome
                .unconfirmed
                .push("(other nodes: the segment is gone)".into());
            return outcome;
        };
        if !attachment.has_mesh() {
            return outcome;
        }
        let complete = || attachment.peers.words().confirmed.load(SeqCst) >= self.position;
        let was_complete = complete();
        for (name, progress) in attachment.peers.read().unwrap_or_default() {
            if progress.applied >= self.position {
                outcome.confirmed.push(name);
            } else if !was_complete {
                outcome.unconfirmed.push(name);
            }
        }
        // Success is the agent's word alone. The rows only name who is missing.
        if outcome.unconfirmed.is_empty() && !was_complete && !complete() {
            let runs = attachment.agent_runs();
            let why = if runs {
                "has not heard them"
            } else {
                "is not running"
            };
            outcome
                .unconfirmed
                .push(format!("(other nodes: this node's agent {why})"));
        }
        outcome
    }

    fn default_limit(&self) -> Duration {
        match self
            .segment
            .0
            .current
            .get()
            .header
            .agent
            .0
            .reply_wait_ms
            .load(SeqCst)
        {
            0 => DEFAULT_WAIT,
            ms => Duration::from_millis(ms),
        }
    }
}

/// Who has confirmed an invalidation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "an invalidation may be unconfirmed"]
pub struct Outcome {
    confirmed: Vec<String>,
    unconfirmed: Vec<String>,
}

impl Outcome {
    /// True if no process on any node can read the old record.
    pub fn is_confirmed(&self) -> bool {
        self.unconfirmed.is_empty()
    }

    /// The other nodes that have applied it.
    pub fn confirmed(&self) -> &[String] {
        &self.confirmed
    }

    /// Those that have not. Delivery to them goes on, and `STALE_LIMIT` bounds what they serve.
    ///
    /// Where nodes cannot be named, an entry says what stands between us and them.
    pub fn unconfirmed(&self) -> &[String] {
        &self.unconfirmed
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.confirmed[..], &self.unconfirmed[..]) {
            ([], []) => write!(f, "confirmed, with no other node to wait for"),
            (all, []) => write!(f, "confirmed by {}", all.join(", ")),
            (_, missing) => write!(f, "not confirmed by {}", missing.join(", ")),
        }
    }
}

/// How often a waiting caller looks whether the agent still runs.
const AGENT_CHECK: Duration = Duration::from_millis(50);
const MOVE_WAIT: Duration = Duration::from_secs(3);
const DEFAULT_WAIT: Duration = Duration::from_secs(30);

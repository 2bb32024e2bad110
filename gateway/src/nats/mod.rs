//! Links to other domains through a NATS JetStream stream.
//!
//! ```text
//!  pump ◀─▶ a Link for each remote gateway ── publishes ─────────▶ stream
//!                    ▲                                               │
//!                    └─ inbox ─ Switchboard ◀── one consumer ────────┘
//!                               calls, handshakes, notices silence
//! ```
//!
//! NATS is trusted with nothing. Each pair of gateways runs mutual TLS through the stream, with
//! the certificates and rules of a QUIC link, so a message can be lost or held up but not forged,
//! read or used twice. Nothing is repaired here either: whatever goes wrong ends a link, and the
//! protocol replays by its cursors on the next one.

mod access;
mod envelope;
mod link;
mod session;
mod stream;
mod switchboard;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tcmesh_config::Nats;
use tcmesh_mesh::cert::{self, Credentials};
use tcmesh_mesh::daemon::{Handle, Host, HostError, LinkStatus, Setup};
use tcmesh_mesh::link::Throttle;
use tcmesh_mesh::protocol::{DomainId, Member, Settings};
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::stream::Stream;
use self::switchboard::Switchboard;
use crate::Relay;

/// A [`Relay`] that also links through NATS, whenever its entry says `GWTYPE=NATS`.
pub struct Backbone {
    plan: watch::Sender<Option<Plan>>,
    state: watch::Receiver<State>,
    _task: JoinSet<()>,
}

impl Backbone {
    /// Connects in the background, and never gives up. Call it inside the daemon's runtime.
    pub fn new(setup: &Setup, daemon: Handle) -> Self {
        let (plan, plans) = watch::channel(Plan::of(setup));
        let (reports, state) = watch::channel(Err(CONNECTING.into()));
        let mut task = JoinSet::new();
        task.spawn(keep_linking(plans, reports, daemon));
        Self {
            plan,
            state,
            _task: task,
        }
    }

    /// Reads the files for TLS and credentials that the entry names, so that a wrong one refuses
    /// a start or a reload. Each connection reads them again.
    pub fn check(setup: &Setup) -> Result<(), cert::Error> {
        Plan::of(setup).map_or(Ok(()), |plan| access::options(&plan.nats).map(drop))
    }
}

impl Host for Backbone {
    fn now(&self) -> u64 {
        Relay.now()
    }

    async fn start(&mut self, seed: u64, settings: Settings) -> Result<Member, HostError> {
        Relay.start(seed, settings).await
    }

    /// One for each trusted domain, under a name that is the same whether it is linked or not.
    fn links(&self) -> Vec<LinkStatus> {
        let (plan, state) = (self.plan.borrow(), self.state.borrow());
        let trusted = plan
            .iter()
            .flat_map(|plan| plan.credentials.remote_domains());
        let rows = trusted.map(|domain| LinkStatus {
            name: format!("nats:{domain}"),
            peer: None,
            reason: match &*state {
                Ok(linked) if linked.contains(&domain) => None,
                Ok(_) => Some(UNANSWERED.into()),
                Err(why) => Some(why.clone()),
            },
        });
        rows.collect()
    }

    fn reloaded(&mut self, setup: &Setup) {
        self.plan.send_replace(Plan::of(setup));
    }
}

/// The domains that are linked, or why there is no connection.
type State = Result<BTreeSet<DomainId>, String>;

/// What the backbone takes from the files.
#[derive(Clone)]
struct Plan {
    nats: Nats,
    credentials: Credentials,
    connect_timeout: Duration,
}

impl Plan {
    fn of(setup: &Setup) -> Option<Self> {
        let topology = setup.topology();
        let limit = topology.timing.connect_limit;
        Some(Self {
            nats: topology
                .gateway(&setup.settings().name)
                .ok()?
                .nats
                .clone()?,
            credentials: setup.credentials().clone(),
            connect_timeout: limit.map_or(CONNECT_TIMEOUT, |limit| limit.min(CONNECT_TIMEOUT)),
        })
    }
}

/// Every failure has the same cure: a new connection, consumer and address, and new links.
async fn keep_linking(
    mut plans: watch::Receiver<Option<Plan>>,
    state: watch::Sender<State>,
    daemon: Handle,
) {
    let (mut log, mut pause) = (Log::default(), FIRST_PAUSE);
    loop {
        let Some(plan) = plans.borrow_and_update().clone() else {
            match plans.changed().await {
                Ok(()) => continue,
                Err(_) => return,
            }
        };
        let failure = match Stream::open(&plan, &mut log).await {
            Ok(stream) => {
                pause = FIRST_PAUSE;
                let board = Switchboard::new(stream, plan, &daemon, &mut log);
                let ended = board.run(&mut plans, &state).await.err();
                ended.map(|why| format!("lost NATS, and every link through it: {why}"))
            }
            Err(why) => Some(format!("cannot use NATS: {why}")),
        };
        if let Some(line) = &failure {
            log.warn(line.clone());
        }
        drop(state.send_replace(Err(failure.unwrap_or(CONNECTING.into()))));
        tokio::time::sleep(pause).await;
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
}

/// Anyone with access to NATS can cause a line, as often as they like.
#[derive(Default)]
struct Log(Throttle);

impl Log {
    fn info(&mut self, line: String) {
        if let Some(repeats) = self.0.admit(&line, Instant::now()) {
            tracing::info!(repeats = (repeats > 0).then_some(repeats), "{line}");
        }
    }

    fn warn(&mut self, line: String) {
        if let Some(repeats) = self.0.admit(&line, Instant::now()) {
            tracing::warn!(repeats = (repeats > 0).then_some(repeats), "{line}");
        }
    }
}

/// Text from NATS goes into the log, so it is cut short and cannot start a line of its own.
fn printable(text: impl ToString) -> String {
    let visible = |c: char| if c.is_control() { '?' } else { c };
    let text = text.to_string();
    text.chars().take(MAX_TEXT_CHARS).map(visible).collect()
}

fn random() -> Option<u64> {
    let mut bytes = [0; 8];
    aws_lc_rs::rand::fill(&mut bytes).ok()?;
    Some(u64::from_le_bytes(bytes))
}

const CONNECTING: &str = "connecting to NATS";
const UNANSWERED: &str = "its gateway must run, use the same stream and trust this domain";
/// For one server.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// No longer than the least `GWCHKINT`.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const MAX_TEXT_CHARS: usize = 400;

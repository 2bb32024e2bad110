//! The agent's part of the daemon: it holds the segment, and follows it when it is replaced.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use cachecore::Segment;
use cachecore::internal::{self, Port};
use tcmesh_config::CacheFile;
use tcmesh_mesh::daemon::{Handle, Host, HostError, Links, Setup, Wake};
use tcmesh_mesh::protocol::{Member, RetireError, Settings};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::bell::Listener;
use crate::bridge::Bridge;
use crate::meter::Meter;
use crate::node::Node;
use crate::replies::Replies;
use crate::request::{Reply, Request};
use crate::status::MeshStatus;

/// Give it to `Daemon::run`, with a `Setup::node`.
pub struct Agent {
    file: CacheFile,
    reread: Box<dyn Fn() -> Result<CacheFile, tcmesh_config::Error> + Send>,
    rules: Rules,
    hold: Option<Hold>,
    meter: Arc<Meter>,
}

impl Agent {
    /// `reread` gives the cache file as it is now, for a segment that has to be made again.
    pub fn new(
        file: CacheFile,
        setup: &Setup,
        reread: impl Fn() -> Result<CacheFile, tcmesh_config::Error> + Send + 'static,
    ) -> Self {
        Self {
            file,
            reread: Box::new(reread),
            rules: Rules::of(setup),
            hold: None,
            meter: Arc::default(),
        }
    }

    /// This agent as its monitor and its robots see it, once `daemon` runs it.
    pub fn node(&self, daemon: Handle, setup: &Setup) -> Node {
        let member = tcmesh_monitor::mesh::Member::new(daemon, setup);
        Node::of_agent(self.file.clone(), member, self.meter.clone())
    }

    /// Whether this cache file calls for an agent at all.
    pub fn check(file: &CacheFile) -> Result<(), Error> {
        file.agent_svc.as_ref().map(drop).ok_or(Error::NoService)
    }

    fn refresh_file(&mut self) {
        match (self.reread)() {
            Ok(file) if file.shm_key != self.file.shm_key || file.agent_svc.is_none() => {
                tracing::warn!(
                    "SHMKEY or AGENT_SVC has changed in the cache file; restart the agent to use it"
                );
            }
            Ok(file) => self.file = file,
            Err(error) => tracing::warn!("the cache file as last read stays in use: {error}"),
        }
    }

    /// Tells the segment the domain file's rules, and the operator where file and segment differ.
    fn adopt(&self, port: &Port) {
        port.set_rules(self.rules.read_only, self.rules.reply_wait);
        let differences = port.settings().differences(&self.file);
        if !differences.is_empty() {
            tracing::warn!(
                "the segment does not match the cache file, and its own settings hold: {}; \
                 `tcmesh segment delete` has it made anew, empty",
                differences.join("; ")
            );
        }
    }
}

impl Host for Agent {
    fn now(&self) -> u64 {
        internal::now().as_millis() as u64
    }

    async fn start(&mut self, seed: u64, mut settings: Settings) -> Result<Member, HostError> {
        if self.hold.take().is_some() {
            tracing::warn!("the segment was removed; moving to a new one");
            // Whoever removed it may be about to make the next, and would fail if we were first.
            let deadline = Instant::now() + REMOVER_GRACE;
            while Instant::now() < deadline && internal::attach(&self.file).is_err() {
                sleep(RETRY).await;
            }
            self.refresh_file();
        }
        let port = claim(self.file.clone()).await?;
        self.adopt(&port);
        settings.stale_limit_ms = stale_limit_ms(&port);
        let listener = Listener::start(port.bell()).map_err(Error::Thread)?;
        let bridge = Bridge::new(port, self.meter.clone());
        let member = Member::node(
            self.now(),
            seed,
            settings,
            Box::new(bridge.clone()),
            Box::new(bridge.clone()),
        )?;
        self.hold = Some(Hold {
            bridge,
            listener,
            replies: Replies::new(self.meter.clone()),
            next_pulse: 0,
            caught_up: false,
            disagreeing: Vec::new(),
        });
        Ok(member)
    }

    fn poll_wake(&mut self, cx: &mut Context<'_>) -> Poll<Wake> {
        match &mut self.hold {
            Some(hold) if !hold.bridge.port().is_live() => Poll::Ready(Wake::Restart),
            Some(hold) => match hold.listener.poll(cx.waker()) {
                true => Poll::Ready(Wake::Work),
                false => Poll::Pending,
            },
            None => Poll::Pending,
        }
    }

    fn after_round(&mut self, now: u64, member: &mut Member, links: &Links) {
        if let Some(hold) = &mut self.hold {
            hold.replies
                .publish(&hold.bridge.port(), member.poll_confirmations());
            hold.serve_request(now, member, links);
            if now >= hold.next_pulse {
                hold.pulse(now, member, links);
            }
        }
    }

    fn reloaded(&mut self, setup: &Setup) {
        self.rules = Rules::of(setup);
        self.refresh_file();
        if let Some(hold) = &self.hold {
            self.adopt(&hold.bridge.port());
        }
    }
}

/// What the agent has for as long as one segment lasts.
struct Hold {
    bridge: Bridge,
    listener: Listener,
    replies: Replies,
    next_pulse: u64,
    caught_up: bool,
    disagreeing: Vec<String>,
}

impl Hold {
    /// The member calls back into the bridge, so the port is never held across a call to it.
    fn serve_request(&mut self, now: u64, member: &mut Member, links: &Links) {
        let Some(letter) = self.bridge.port().take_request() else {
            return;
        };
        let reply = Request::serve(letter.text(), |request| match request {
            Request::Status => {
                self.publish_status(now, member, links);
                Reply::Done(String::new())
            }
            Request::Retire(name) => match member.retire(now, &name) {
                Ok(retired) => {
                    tracing::warn!(
                        "retired {retired}: nobody waits for it until it is heard again"
                    );
                    Reply::Done(retired)
                }
                Err(error @ RetireError::StillHeard(_)) => Reply::Declined(error.to_string()),
                Err(error) => Reply::BadRequest(error.to_string()),
            },
        });
        self.bridge.port().reply(&letter, &reply);
    }

    fn pulse(&mut self, now: u64, member: &mut Member, links: &Links) {
        let first = std::mem::replace(&mut self.next_pulse, now + PULSE_MS) == 0;
        self.bridge.port().pulse();
        // Readers go by the segment's STALE_LIMIT, whatever a reloaded file says.
        let limit = stale_limit_ms(&self.bridge.port());
        if member.settings().stale_limit_ms != limit {
            let settings = Settings {
                stale_limit_ms: limit,
                ..member.settings().clone()
            };
            if let Err(error) = member.reconfigure(now, settings) {
                tracing::error!("cannot pace heartbeats to the segment's STALE_LIMIT: {error}");
            }
        }
        let changed = std::mem::replace(&mut self.caught_up, member.caught_up()) != self.caught_up;
        match self.caught_up {
            true if changed => tracing::info!("caught up with every node"),
            false if changed => {
                tracing::warn!("no longer caught up with every node; `tcmesh status` says why")
            }
            _ => {}
        }
        let disagreeing = member.disagreeing();
        if disagreeing != self.disagreeing {
            match &disagreeing[..] {
                [] => tracing::info!("no member's domain file is known to differ any more"),
                names => tracing::warn!(
                    "the domain file differs on {}; give all the same file, and send SIGHUP",
                    names.join(", ")
                ),
            }
            self.disagreeing = disagreeing;
        }
        if first || changed {
            self.publish_status(now, member, links);
        }
    }

    fn publish_status(&self, now: u64, member: &Member, links: &Links) {
        let status = MeshStatus::new(member.settings(), member.status(now), links.status());
        let bytes = serde_json::to_vec(&status).unwrap_or_default();
        if !self.bridge.port().publish_status(&bytes) {
            let brief = MeshStatus {
                origins: Vec::new(),
                ..status
            };
            self.bridge
                .port()
                .publish_status(&serde_json::to_vec(&brief).unwrap_or_default());
        }
    }
}

/// What applications must know of the domain file.
struct Rules {
    read_only: bool,
    reply_wait: Duration,
}

impl Rules {
    fn of(setup: &Setup) -> Self {
        let Settings { cousins, name, .. } = setup.settings();
        Self {
            read_only: cousins
                .iter()
                .any(|cousin| cousin.name == *name && cousin.read_only),
            reply_wait: setup.topology().timing.reply_wait,
        }
    }
}

/// Waits a little for a predecessor that is still dying, or a segment that is still being replaced.
async fn claim(file: CacheFile) -> Result<Port, HostError> {
    let deadline = Instant::now() + CLAIM_WAIT;
    loop {
        let file = file.clone();
        let attempt = spawn_blocking(move || try_claim(&internal::attach_or_create(&file)?));
        match attempt.await? {
            Err(
                Error::Occupied
                | Error::Segment(cachecore::Error::Unavailable | cachecore::Error::Missing { .. }),
            ) if Instant::now() < deadline => sleep(RETRY).await,
            result => return Ok(result?),
        }
    }
}

fn try_claim(segment: &Segment) -> Result<Port, Error> {
    let port = Port::claim(segment)?.ok_or(Error::Occupied)?;
    port.settings().agent_service.as_ref().ok_or(Error::NoLog)?;
    Ok(port)
}

fn stale_limit_ms(port: &Port) -> Option<u64> {
    port.settings()
        .smallest_stale_limit()
        .map(|seconds| u64::from(seconds) * 1000)
}

const PULSE_MS: u64 = 200;
const REMOVER_GRACE: Duration = Duration::from_millis(300);
const CLAIM_WAIT: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(20);

//! Finds the gateways of trusted domains, makes a session with each, and sorts what arrives.
//!
//! A gateway calls each trusted domain, which tells that domain's gateways its address. Of two
//! gateways, the one with the lesser domain id dials; the other answers a call with a call.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use rustls_pki_types::{CertificateDer, UnixTime};
use tcmesh_mesh::cert::Identity;
use tcmesh_mesh::daemon::Handle;
use tcmesh_mesh::link::Error;
use tcmesh_mesh::protocol::{DomainId, Peer, Role};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::envelope::{Address, Body, Envelope};
use super::link::{Key, Link, Note, Part};
use super::session::Session;
use super::stream::{self, MAX_PART_BYTES, Stream};
use super::{Log, Plan, State, UNANSWERED, printable, random};

/// The links of one connection. They all end when it is dropped.
pub(super) struct Switchboard<'a> {
    stream: Stream,
    plan: Plan,
    daemon: &'a Handle,
    log: &'a mut Log,
    domains: BTreeMap<DomainId, Domain>,
    handshakes: JoinSet<(Key, Handshake)>,
    notes: mpsc::UnboundedReceiver<(Key, Note)>,
    note_sender: mpsc::UnboundedSender<(Key, Note)>,
    /// Counted in ticks, so that a pause of this process is not taken for the consumer's.
    silent_ticks: u32,
}

/// A trusted domain.
struct Domain {
    sessions: BTreeMap<Key, Entry>,
    next_call: Instant,
    /// Calls since it last had a link.
    vain_calls: u32,
}

impl Domain {
    fn is_linked(&self) -> bool {
        self.sessions.values().any(|entry| entry.proof.is_some())
    }
}

struct Entry {
    inbox: mpsc::Sender<Part>,
    /// `None` during the handshake.
    proof: Option<Proof>,
}

struct Proof {
    who: Identity,
    chain: Chain,
    verified_at: UnixTime,
}

type Chain = Vec<CertificateDer<'static>>;
type Handshake = Result<(Link, Chain), Error>;
type Outcome = Result<(), stream::Error>;

impl<'a> Switchboard<'a> {
    pub fn new(stream: Stream, plan: Plan, daemon: &'a Handle, log: &'a mut Log) -> Self {
        let (note_sender, notes) = mpsc::unbounded_channel();
        Self {
            stream,
            plan,
            daemon,
            log,
            domains: BTreeMap::new(),
            handshakes: JoinSet::new(),
            notes,
            note_sender,
            silent_ticks: 0,
        }
    }

    /// Runs until the connection fails, or a reload asks for another.
    pub async fn run(
        mut self,
        plans: &mut watch::Receiver<Option<Plan>>,
        state: &watch::Sender<State>,
    ) -> Outcome {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.follow_trust().await?;
        loop {
            tokio::select! {
                message = self.stream.deliveries.next() => {
                    self.silent_ticks = 0;
                    self.sort(message.ok_or(stream::Error::Disconnected)?.payload).await?;
                }
                message = self.stream.calls.next() => {
                    self.sort(message.ok_or(stream::Error::Disconnected)?.payload).await?;
                }
                Some((key, note)) = self.notes.recv() => match note {
                    Note::Ended(why) => self.close(key, &why).await?,
                    Note::Duplicate => self.log.warn(format!(
                        "NATS repeats messages of domain {}; they are passed over",
                        key.0.domain
                    )),
                },
                Some(Ok((key, result))) = self.handshakes.join_next() => {
                    if let Err(why) = result.and_then(|(link, chain)| self.adopt(key, link, chain)) {
                        self.close(key, &why).await?;
                    }
                }
                _ = ticks.tick() => {
                    let linked = self.domains.iter().filter(|(_, domain)| domain.is_linked());
                    drop(state.send_replace(Ok(linked.map(|(&id, _)| id).collect())));
                    self.tick().await?;
                }
                error = stream::trouble(&mut self.stream.events) => match error {
                    // A permission that lacks for one domain must not cut off the others.
                    stream::Error::Server(_) => self.log.warn(format!("NATS: {error}")),
                    _ => return Err(error),
                },
                Ok(()) = plans.changed() => {
                    let plan = plans.borrow_and_update().clone();
                    match plan.filter(|plan| plan.nats == self.plan.nats) {
                        Some(plan) => self.plan = plan,
                        None => return Ok(()),
                    }
                    self.follow_trust().await?;
                }
            }
        }
    }

    /// Keeps every link that the present certificates would have allowed, and closes the rest.
    async fn follow_trust(&mut self) -> Outcome {
        let credentials = self.plan.credentials.clone();
        let entries = self.domains.values().flat_map(|domain| &domain.sessions);
        let refused = entries.filter_map(|(key, entry)| {
            let proof = entry.proof.as_ref()?;
            let verdict = credentials.trust().verify(&proof.chain, proof.verified_at);
            Some((*key, Error::Certificate(verdict.err()?.to_string())))
        });
        for (key, why) in refused.collect::<Vec<_>>() {
            self.close(key, &why).await?;
        }
        let mut old = std::mem::take(&mut self.domains);
        for id in credentials.remote_domains() {
            let domain = old.remove(&id).unwrap_or_else(|| Domain {
                sessions: BTreeMap::new(),
                next_call: Instant::now(),
                vain_calls: 0,
            });
            self.domains.insert(id, domain);
        }
        Ok(())
    }

    async fn tick(&mut self) -> Outcome {
        let (stream, now) = (&self.stream, Instant::now());
        self.silent_ticks += 1;
        if self.silent_ticks > MAX_SILENT_TICKS {
            return Err(stream::Error::Silent);
        }
        if self.silent_ticks > PROBE_AFTER_TICKS {
            let own = stream.subjects.link(stream.address);
            stream.send(own, Body::Probe).await?;
        }
        for (&id, domain) in self.domains.iter_mut().filter(|(_, d)| d.next_call <= now) {
            if domain.is_linked() {
                domain.next_call = now + LINKED_CALL_INTERVAL;
            } else {
                domain.next_call = now + CALL_INTERVAL;
                domain.vain_calls = domain.vain_calls.saturating_add(1);
            }
            if domain.vain_calls > MAX_VAIN_CALLS {
                self.log
                    .warn(format!("no link to domain {id} through NATS; {UNANSWERED}"));
            }
            stream.send(stream.subjects.call(id), Body::Call).await?;
        }
        Ok(())
    }

    async fn sort(&mut self, message: Bytes) -> Outcome {
        let (Envelope { from, body }, bytes) = match Envelope::decode(&message) {
            Ok(decoded) => decoded,
            Err(why) => {
                self.log.warn(format!("passed over a NATS message: {why}"));
                return Ok(());
            }
        };
        let Some(domain) = self.domains.get(&from.domain) else {
            if body == Body::Call {
                self.log.warn(format!(
                    "domain {} calls through NATS and is not trusted; if it should be, run \
                     `tcmesh cert trust {} CA_PEM` and send SIGHUP",
                    from.domain,
                    self.plan.credentials.identity().name
                ));
            }
            return Ok(());
        };
        let we_dial = self.stream.address.domain < from.domain;
        match body {
            Body::Probe => {}
            Body::Call if domain.sessions.keys().any(|key| key.0 == from) => {}
            Body::Call if we_dial => {
                let key = (from, random().ok_or(stream::Error::Random)?);
                self.begin(key, Session::dial(&self.plan.credentials), None);
            }
            Body::Call => self.send(from, Body::Call).await?,
            Body::Part { session, number } => {
                let key = (from, session);
                match domain.sessions.get(&key) {
                    _ if bytes.len() > MAX_PART_BYTES => {
                        let (length, limit) = (bytes.len(), MAX_PART_BYTES);
                        self.close(key, &Error::Oversized { length, limit }).await?;
                    }
                    Some(entry) => {
                        // If it is full, the link finds the hole. If it is closed, a note follows.
                        let _ = entry.inbox.try_send((number, bytes));
                    }
                    None if number == 0 && !we_dial => {
                        self.begin(key, Session::answer(&self.plan.credentials), Some(bytes));
                    }
                    None => {
                        let reason = "it knows no such session".into();
                        self.send(from, Body::Close { session, reason }).await?;
                    }
                }
            }
            Body::Close { session, reason } => {
                self.forget((from, session), &Error::Closed(printable(reason)));
            }
        }
        Ok(())
    }

    /// A link that exists is left alone until this one has proved itself.
    fn begin(&mut self, key: Key, session: Result<Session, Error>, first: Option<Bytes>) {
        let id = key.0.domain;
        let Some(domain) = self.domains.get_mut(&id) else {
            return;
        };
        let session = match session {
            Ok(session) if domain.sessions.len() < MAX_SESSIONS => session,
            Ok(_) => return (self.log).warn(format!("domain {id} has {MAX_SESSIONS} sessions")),
            Err(why) => return (self.log).warn(format!("cannot link to domain {id}: {why}")),
        };
        let (mut link, inbox) = Link::new(session, key, &self.stream, self.note_sender.clone());
        if let Some(bytes) = first {
            let _ = inbox.try_send((0, bytes));
        }
        domain.sessions.insert(key, Entry { inbox, proof: None });
        self.handshakes.spawn(async move {
            let slow = Error::Transport("the handshake did not finish in time".into());
            let chain = timeout(HANDSHAKE_TIMEOUT, link.handshake()).await;
            (key, chain.unwrap_or(Err(slow)).map(|chain| (link, chain)))
        });
    }

    /// Hands a link to the member, if the certificates allow it now as they did at its handshake.
    fn adopt(&mut self, key: Key, link: Link, chain: Chain) -> Result<(), Error> {
        let verified_at = UnixTime::now();
        let who = self.plan.credentials.trust().verify(&chain, verified_at);
        let who = who.map_err(|refusal| Error::Certificate(refusal.to_string()))?;
        if who.domain != key.0.domain {
            return Err(Error::Certificate(format!("it is that of {who}")));
        }
        let domain = self.domains.get_mut(&who.domain).ok_or(Error::Abandoned)?;
        let mut entry = domain.sessions.remove(&key).ok_or(Error::Abandoned)?;
        let is_older = |old: &Entry| old.proof.as_ref().is_some_and(|old| old.who == who);
        domain.sessions.retain(|_, old| !is_older(old));
        domain.vain_calls = 0;
        self.log.info(format!("linked to {who} through NATS"));
        let peer = Peer {
            domain: who.domain,
            name: who.name.clone(),
            role: Role::Gateway,
        };
        entry.proof = Some(Proof {
            who,
            chain,
            verified_at,
        });
        domain.sessions.insert(key, entry);
        self.daemon.attach(peer, Box::new(link));
        Ok(())
    }

    /// Tells the peer why, so that its log says so too.
    async fn close(&mut self, key: Key, why: &Error) -> Outcome {
        if !self.forget(key, why) {
            return Ok(());
        }
        let (to, session) = key;
        let reason = match why {
            Error::Stopped => "stopping".into(),
            _ => printable(why),
        };
        self.send(to, Body::Close { session, reason }).await
    }

    /// Whether there was such a session.
    fn forget(&mut self, key: Key, why: &Error) -> bool {
        let id = key.0.domain;
        let Some(domain) = self.domains.get_mut(&id) else {
            return false;
        };
        let Some(entry) = domain.sessions.remove(&key) else {
            return false;
        };
        match entry.proof {
            Some(_) if *why == Error::Stopped => {}
            Some(Proof { who, .. }) => {
                domain.next_call = Instant::now();
                (self.log).warn(format!("lost the link to {who} through NATS: {why}"));
            }
            None => (self.log).warn(format!("cannot link to domain {id} through NATS: {why}")),
        }
        true
    }

    async fn send(&self, to: Address, body: Body) -> Outcome {
        self.stream.send(self.stream.subjects.link(to), body).await
    }
}

const TICK: Duration = Duration::from_millis(250);
/// Heartbeats come at least once a second, so only a gateway without links has to probe.
const PROBE_AFTER_TICKS: u32 = 5;
const MAX_SILENT_TICKS: u32 = 12;
const CALL_INTERVAL: Duration = Duration::from_millis(750);
/// For a second gateway of a domain, in case its own calls were lost.
const LINKED_CALL_INTERVAL: Duration = Duration::from_secs(5);
const MAX_VAIN_CALLS: u32 = 5;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// For one domain, handshakes included.
const MAX_SESSIONS: usize = 32;

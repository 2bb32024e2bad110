//! The state of each link. What waits to be sent is kept as state, never as a queue of frames, so
//! a peer that does not read costs no more than one that does.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::directory::{Card, Directory, Entry, Slot};
use super::identity::{LinkId, Peer, Role};
use super::output::{CloseReason, Event, Violation};
use super::time::{NEVER, Time};
use super::wire::{Ack, Id, Listing, Message, Writer};

#[derive(Default)]
pub(super) struct Links {
    links: BTreeMap<LinkId, Link>,
    events: VecDeque<Event>,
    opened: u64,
}

impl Links {
    pub fn open(&mut self, now: Time, id: LinkId, peer: Peer, slot: Slot, remote: bool) {
        self.opened += 1;
        let link = Link {
            peer,
            slot,
            remote,
            serial: self.opened,
            announced: false,
            last_heard: now,
            peer_interval: 0,
            quiet: false,
            peer_token: None,
            own_tokens: None,
            echo: None,
            beat_due: true,
            next_beat: now,
            writer: Writer::default(),
            told: Vec::new(),
            told_listings: BTreeMap::new(),
            mirror: Vec::new(),
            mirror_listings: BTreeMap::new(),
            requests: Requests::default(),
            subscriptions: BTreeMap::new(),
            ready: VecDeque::new(),
            reacks: BTreeMap::new(),
        };
        self.links.insert(id, link);
        self.wake(id);
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Link> {
        self.links.remove(&id)
    }

    pub fn tell_closed(&mut self, id: LinkId, reason: CloseReason) {
        self.events.push_back(Event::Close(id, reason));
    }

    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.links.get(&id)
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id)
    }

    /// The link, for a caller that is about to give it something to send.
    pub fn wake(&mut self, id: LinkId) -> Option<&mut Link> {
        let link = self.links.get_mut(&id)?;
        link.announce(id, &mut self.events);
        Some(link)
    }

    /// Sends a heartbeat on each link for which `due` says so.
    pub fn beat(&mut self, mut due: impl FnMut(&mut Link) -> bool) {
        for (&id, link) in &mut self.links {
            if due(link) {
                link.beat_due = true;
                link.announce(id, &mut self.events);
            }
        }
    }

    /// Treats every peer's token as having arrived `gap` later than it did.
    pub fn discount(&mut self, gap: Time) {
        for (_, arrived) in self
            .links
            .values_mut()
            .flat_map(|link| &mut link.peer_token)
        {
            *arrived += gap;
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter().map(|(&id, link)| (id, link))
    }

    pub fn len(&self) -> usize {
        self.links.len()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        loop {
            let event = self.events.pop_front()?;
            let Event::Transmit(id) = event else {
                return Some(event);
            };
            if let Some(link) = self.links.get_mut(&id) {
                link.announced = false;
                return Some(event);
            }
        }
    }
}

pub(super) struct Link {
    pub peer: Peer,
    pub slot: Slot,
    /// The peer is in another domain.
    pub remote: bool,
    /// Larger for newer links.
    pub serial: u64,
    announced: bool,

    pub last_heard: Time,
    pub peer_interval: Time,
    /// Heartbeats are overdue, so any other path is preferred.
    pub quiet: bool,
    /// The peer's latest token, and when it arrived.
    pub peer_token: Option<(u64, Time)>,
    /// Our first and latest token.
    pub own_tokens: Option<(Time, Time)>,
    /// The token of ours from which the peer's offsets count.
    pub echo: Option<Time>,
    pub beat_due: bool,
    pub next_beat: Time,

    pub writer: Writer,
    /// By our slot.
    told: Vec<Told>,
    pub told_listings: BTreeMap<usize, Arc<Listing<Slot>>>,
    /// By the peer's id.
    pub mirror: Vec<Option<Mirror>>,
    pub mirror_listings: BTreeMap<usize, Arc<Listing<Slot>>>,

    pub requests: Requests,
    pub subscriptions: BTreeMap<Slot, Subscription>,
    /// Subscriptions that may have something to send, in turn.
    pub ready: VecDeque<Slot>,
    pub reacks: BTreeMap<Slot, u16>,
}

impl Link {
    fn announce(&mut self, id: LinkId, events: &mut VecDeque<Event>) {
        if !self.announced {
            self.announced = true;
            events.push_back(Event::Transmit(id));
        }
    }

    /// A link carries traffic only once the peer has spoken on it.
    pub fn is_greeted(&self) -> bool {
        self.peer_token.is_some()
    }

    /// Whether what we say on this link goes no further than the peer.
    pub fn is_direct(&self, we_relay: bool) -> bool {
        !we_relay && self.peer.role == Role::Node
    }

    pub fn told(&mut self, slot: Slot) -> &mut Told {
        if self.told.len() <= slot.index() {
            self.told.resize_with(slot.index() + 1, Told::default);
        }
        &mut self.told[slot.index()]
    }

    /// Our id for `slot`, defined on this link first if need be.
    pub fn id(&mut self, directory: &Directory, slot: Slot) -> Id {
        let told = self.told(slot);
        if !told.defined {
            told.defined = true;
            let origin = &directory[slot].origin;
            self.writer.push(&Message::Define {
                id: slot.0,
                domain: origin.domain,
                name: &origin.name,
            });
        }
        slot.0
    }

    pub fn mirror(&mut self, id: Id) -> Result<&mut Mirror, Violation> {
        let mirror = self.mirror.get_mut(usize::from(id));
        mirror.and_then(Option::as_mut).ok_or(Violation::Undefined)
    }

    /// Our slot for the peer's `id`.
    pub fn resolve(&mut self, id: Id) -> Result<Slot, Violation> {
        Ok(self.mirror(id)?.slot)
    }

    /// Whether the peer would let us speak for `entry`.
    pub fn accepts(&self, slot: Slot, entry: &Entry) -> bool {
        slot != self.slot && !(self.remote && entry.origin.domain == self.peer.domain)
    }

    /// Whether the peer may speak for `entry`. `me` is our own slot and domain.
    pub fn speaks_for(&self, slot: Slot, entry: &Entry, me: (Slot, usize)) -> bool {
        match self.peer.role {
            Role::Node => slot == self.slot,
            _ if entry.is_domain() || slot == me.0 => false,
            Role::Gateway => !(self.remote && entry.domain == me.1),
        }
    }

    pub fn mark_ready(&mut self, slot: Slot) {
        if let Some(subscription) = self.subscriptions.get_mut(&slot)
            && !subscription.queued
        {
            subscription.queued = true;
            self.ready.push_back(slot);
        }
    }
}

/// What we have told the peer about one entry.
pub(super) struct Told {
    defined: bool,
    pub card: Option<Arc<Card>>,
    pub head: u64,
    pub time: Time,
    pub retired_at: Time,
}

impl Default for Told {
    fn default() -> Self {
        Self {
            defined: false,
            card: None,
            head: 0,
            time: NEVER,
            retired_at: NEVER,
        }
    }
}

/// What the peer has told us about one entry.
#[derive(Clone)]
pub(super) struct Mirror {
    pub slot: Slot,
    pub card: Option<Arc<Card>>,
    pub head: u64,
}

/// What we have yet to tell the peer about streams that we take from it.
#[derive(Default)]
pub(super) struct Requests {
    /// Incarnation and position to subscribe at, or `None` to unsubscribe.
    pub subscribe: BTreeMap<Slot, Option<(u64, u64)>>,
    pub fetch: Vec<(Slot, u64)>,
    /// By origin and node. A later acknowledgement replaces an earlier one.
    pub acks: BTreeMap<(Slot, Slot), Ack>,
}

impl Requests {
    /// Fetches and acknowledgements belong to one subscription, so they go with it.
    pub fn resubscribe(&mut self, origin: Slot, at: Option<(u64, u64)>) {
        self.subscribe.insert(origin, at);
        self.fetch.retain(|&(slot, _)| slot != origin);
        let nodes = (origin, Slot(0))..=(origin, Slot(Id::MAX));
        self.acks.extract_if(nodes, |_, _| true).for_each(drop);
    }
}

/// A stream that the peer takes from us.
pub(super) struct Subscription {
    pub incarnation: u64,
    pub sent: u64,
    pub fetches: Vec<u64>,
    pub queued: bool,
}

//! The state machine's entry points. The other files of this module each add one concern to it.

use super::buffer::Buffer;
use super::confirm::Table;
use super::directory::{Directory, Slot};
use super::frontier::Frontier;
use super::host::{Sink, Source};
use super::identity::{LinkId, Peer, Role, is_name};
use super::link::Links;
use super::output::{CloseReason, Counters, Event, Violation};
use super::own_card::OwnCard;
use super::pace::Pace;
use super::settings::{Settings, SettingsError};
use super::stream::Log;
use super::time::{self, Time};

/// One node or gateway of the mesh.
///
/// After any call that takes the time, drain [`poll_event`](Self::poll_event), look at
/// [`poll_confirmations`](Self::poll_confirmations) and re-arm the timer from
/// [`poll_timeout`](Self::poll_timeout).
pub struct Member {
    pub(super) settings: Settings,
    pub(super) me: Slot,
    pub(super) domain: usize,
    pub(super) now: Time,
    pub(super) log: Option<Log>,
    pub(super) sink: Option<Box<dyn Sink>>,
    pub(super) directory: Directory,
    pub(super) links: Links,
    pub(super) own: OwnCard,
    pub(super) pace: Pace,
    pub(super) frontier: Frontier,
    pub(super) table: Table,
    pub(super) buffer: Buffer,
    pub(super) counters: Counters,
    /// A card, a link or a retirement has changed, so routes and roster must be worked out again.
    pub(super) topology_changed: bool,
    /// Some entry is in the roster only until its removal is certain.
    pub(super) lingering: bool,
    /// The roster has more origins than a sink can hold cursors for.
    pub(super) overfull: bool,
    vetoed: bool,
}

impl Member {
    /// An agent. `seed` is a fresh random number for each member built.
    pub fn node(
        now: u64,
        seed: u64,
        settings: Settings,
        source: Box<dyn Source>,
        sink: Box<dyn Sink>,
    ) -> Result<Self, SettingsError> {
        Self::new(now, seed, settings, Some(source), Some(sink))
    }

    /// A gateway that only relays.
    pub fn gateway(now: u64, seed: u64, settings: Settings) -> Result<Self, SettingsError> {
        Self::new(now, seed, settings, None, None)
    }

    /// A gateway that is an origin itself, and relays for nobody.
    pub fn feed(
        now: u64,
        seed: u64,
        settings: Settings,
        source: Box<dyn Source>,
    ) -> Result<Self, SettingsError> {
        Self::new(now, seed, settings, Some(source), None)
    }

    fn new(
        now: u64,
        seed: u64,
        settings: Settings,
        source: Option<Box<dyn Source>>,
        sink: Option<Box<dyn Sink>>,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        let now = time::from_host(now);
        let role = match sink {
            Some(_) => Role::Node,
            None => Role::Gateway,
        };
        let log = source.map(Log::new);
        let mut directory = Directory::default();
        let incarnation = log.as_ref().map(|log| log.incarnation);
        let (me, own) = OwnCard::new(&mut directory, &settings, seed, role, incarnation)?;
        let mut member = Self {
            settings,
            me,
            domain: directory[me].domain,
            now,
            log,
            sink,
            directory,
            links: Links::default(),
            own,
            pace: Pace::new(now),
            frontier: Frontier::default(),
            table: Table::default(),
            buffer: Buffer::default(),
            counters: Counters::default(),
            topology_changed: true,
            lingering: false,
            overfull: false,
            vetoed: false,
        };
        member.load_cursors();
        member.settle();
        Ok(member)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes a new topology. Links to domains that are no longer trusted are closed.
    pub fn reconfigure(&mut self, now: u64, settings: Settings) -> Result<(), SettingsError> {
        if (settings.domain, &settings.name) != (self.settings.domain, &self.settings.name) {
            return Err(SettingsError::IdentityChanged);
        }
        settings.check()?;
        self.own.relist(&mut self.directory, &settings)?;
        self.advance(now);
        self.settings = settings;
        let refused = |peer| self.admit(peer).is_err();
        let links = self.links.iter().filter(|(_, link)| refused(&link.peer));
        for id in links.map(|(id, _)| id).collect::<Vec<_>>() {
            self.close(id, CloseReason::Untrusted);
        }
        self.spread_news();
        self.topology_changed = true;
        self.settle();
        Ok(())
    }

    /// Several links to one peer may be up at once; the newest is preferred.
    ///
    /// A member of this domain is admitted even if the settings do not list it, so that both
    /// sides can say that their files disagree.
    pub fn link_up(&mut self, now: u64, link: LinkId, peer: Peer) -> Result<(), Violation> {
        self.link_down(now, link);
        self.admit(&peer)?;
        if self.links.len() >= MAX_LINKS {
            return Err(Violation::TooMany("links"));
        }
        let slot = self.directory.intern(peer.domain, &peer.name);
        let slot = slot.ok_or(Violation::TooMany("names"))?;
        if self.vetoed {
            self.links.tell_closed(link, CloseReason::NotLive);
        } else {
            let remote = peer.domain != self.settings.domain;
            self.links.open(self.now, link, peer, slot, remote);
        }
        Ok(())
    }

    fn admit(&self, peer: &Peer) -> Result<(), Violation> {
        let settings = &self.settings;
        let mut own_entry = settings.gateways.iter().filter(|g| g.name == settings.name);
        if !is_name(&peer.name) {
            Err(Violation::BadName)
        } else if peer.domain == settings.domain {
            match peer.name == settings.name {
                true => Err(Violation::SameName),
                false => Ok(()),
            }
        } else if peer.role == Role::Node || !self.is_relay() {
            Err(Violation::Foreign)
        } else if own_entry.any(|gateway| gateway.trusts.contains(&peer.domain)) {
            Ok(())
        } else {
            Err(Violation::Untrusted)
        }
    }

    /// Unknown links are ignored, here and in every other call.
    pub fn link_down(&mut self, now: u64, link: LinkId) {
        self.advance(now);
        self.forget(link);
        self.settle();
    }

    /// One whole frame, without the transport's length prefix.
    pub fn handle_frame(&mut self, now: u64, link: LinkId, frame: &[u8]) -> Result<(), Violation> {
        self.advance(now);
        let result = self.receive(link, frame);
        if result.is_err() {
            self.counters.violations += 1;
            self.forget(link);
        }
        self.settle();
        result
    }

    /// The source's head may have moved.
    pub fn handle_append(&mut self, now: u64) {
        self.advance(now);
        self.look_at_log();
    }

    /// Harmless when called early.
    pub fn handle_timeout(&mut self, now: u64) {
        self.advance(now);
        if self.now >= self.pace.next_tick {
            self.tick();
            self.settle();
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> u64 {
        self.pace.next_tick as u64
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.links.poll_event()
    }

    /// The next frame for `link`. Call it only when the link can take more.
    pub fn poll_transmit(&mut self, now: u64, link: LinkId) -> Option<Vec<u8>> {
        self.advance(now);
        if self.links.get(link)?.writer.len() == 0 {
            let vouched = self.write_heartbeat(link) | self.write_requests(link);
            self.write_batches(link);
            if vouched && self.log.as_mut().is_some_and(|log| !log.source.is_live()) {
                self.fall_silent();
            }
        }
        let frame = self.links.get_mut(link)?.writer.pop()?;
        self.counters.frames_sent += 1;
        self.counters.bytes_sent += frame.len() as u64;
        Some(frame)
    }

    fn fall_silent(&mut self) {
        self.vetoed = true;
        for id in self.links.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.close(id, CloseReason::NotLive);
        }
        self.settle();
    }

    pub(super) fn is_relay(&self) -> bool {
        self.log.is_none()
    }

    pub(super) fn advance(&mut self, now: u64) {
        let now = self.now.max(time::from_host(now));
        if now > self.pace.next_tick.max(self.now) + OVERSLEPT {
            // After a suspend the clock's advance is only an estimate. Counting none of it
            // towards what we vouch for keeps a jump from making old news look fresh.
            self.links.discount(now - self.now);
        }
        self.now = now;
    }

    pub(super) fn close(&mut self, id: LinkId, reason: CloseReason) {
        if self.forget(id) {
            self.links.tell_closed(id, reason);
        }
    }

    fn forget(&mut self, id: LinkId) -> bool {
        let Some(link) = self.links.remove(id) else {
            return false;
        };
        for &origin in link.subscriptions.keys() {
            let subscribers = &mut self.directory[origin].stream.subscribers;
            subscribers.retain(|&other| other != id);
        }
        self.topology_changed = true;
        true
    }

    /// Draws the consequences of one call. The frontier moves last, after every clear.
    pub(super) fn settle(&mut self) {
        if self.topology_changed {
            self.topology_changed = false;
            self.update_routes();
            self.update_own_card();
            self.update_roster();
            for slot in self.directory.slots() {
                self.update_upstream(slot, None);
            }
            self.update_pace();
            self.update_reach();
            self.update_table();
        }
        self.publish_frontier();
    }
}

pub(super) const MAX_LINKS: usize = 4096;
/// A timer that is this late means that the process or the host was not running.
const OVERSLEPT: Time = 250;
